"""Every use of a name that Numba does not document. pyproject.toml caps its version to match."""

from typing import Any

import numba

_CHANGED = (
    f"cvxpsd does not work with Numba {numba.__version__}, whose inner names have changed ({{}})."
    " Install the version that cvxpsd asks for"
)

try:
    from numba.core import cgutils
    from numba.core.compiler_lock import global_compiler_lock
    from numba.core.typeconv import Conversion
    from numba.core.typing.templates import AbstractTemplate, infer, infer_global, signature
    from numba.np.arrayobj import make_array, populate_array
except ImportError as error:
    raise ImportError(_CHANGED.format(error)) from error

__all__ = [
    "AbstractTemplate",
    "Conversion",
    "cgutils",
    "global_compiler_lock",
    "infer",
    "infer_global",
    "make_array",
    "populate_array",
    "signature",
    "stamp_cache",
]


def stamp_cache(kernel: Any, stamp: str) -> None:
    """Let a kernel load only what was cached under the same stamp.

    The stamp is compared first, so a stale index that names a class since renamed is never loaded.
    """
    try:
        kernel._cache._cache_file._version += stamp
    except AttributeError as error:
        raise ImportError(_CHANGED.format(error)) from error
