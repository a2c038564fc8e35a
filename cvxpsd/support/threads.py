"""The matrices here are small, so BLAS threads only contend: for cores, and with other workers."""

import threading
from contextlib import ContextDecorator
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


class _OneThread(ContextDecorator):
    """The limit is process-wide, so it is lifted only when the last thread leaves."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.users = 0
        self.controller: Any = None

    def __enter__(self) -> None:
        with self.lock:
            if self.users == 0:
                self.controller = self.controller or ThreadpoolController()
                self.limit = self.controller.limit(limits=1, user_api="blas")
            self.users += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            if self.users == 0:
                self.limit.restore_original_limits()


one_blas_thread = _OneThread()


@cache
def has_small_matrix_kernels() -> bool:
    """Whether BLAS multiplies small matrices without packing them, as OpenBLAS does on AVX-512."""
    architectures = {library.get("architecture") for library in ThreadpoolController().info()}
    return bool(architectures & {"SkylakeX", "Cooperlake", "SapphireRapids"})
