"""The memory allocator, which the speed of many short steps depends on."""

from functools import cache

import numpy as np

_LARGEST_BLOCK = 31 * 2**20  # bytes


@cache
def keep_freed_memory() -> None:
    """Let each step reuse the last one's memory, which saves up to a fifth of the time.

    The GNU allocator gives freed memory back to the system, unless there is less of it than twice
    the largest block that it has seen freed, up to 32 MB (see mallopt's M_MMAP_THRESHOLD). So it is
    shown such a block. Once is enough.
    """
    np.empty(_LARGEST_BLOCK, np.uint8)
