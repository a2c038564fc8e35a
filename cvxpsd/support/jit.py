"""How every Numba kernel is compiled."""

import hashlib
import inspect
import logging
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import event

# Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning.
_OPTIONS = {
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    "error_model": "numpy",
    "nogil": True,
}
_ROOT = Path(__file__).parent.parent.parent
_IMPORT = re.compile(r"^from (cvxpsd[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, with a cache on disk if one can be written."""
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # Numba found no writable directory
        return numba.njit(**_OPTIONS)(function)
    if compiled is not function:  # it is, under NUMBA_DISABLE_JIT
        # Numba stamps its cache with the kernel's own file alone, though the compiled code holds
        # every kernel and constant that it uses. It has no public way to change the stamp.
        compiled._cache._cache_file._source_stamp = _fingerprint(Path(inspect.getfile(function)))
    return compiled


def inner_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function that only kernels call. It is compiled into each, and cached with it."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


@cache
def _fingerprint(path: Path) -> str:
    """A digest of a source file, and of all that it imports from cvxpsd, however indirectly."""
    files, unread = {path}, [path]
    while unread:
        new = _read(unread.pop())[1] - files
        files |= new
        unread += new
    return hashlib.sha256(b"".join(sorted(_read(file)[0] for file in files))).hexdigest()


@cache
def _read(path: Path) -> tuple[bytes, set[Path]]:
    """A file's bytes, and the files of cvxpsd that it imports."""
    source, imported = path.read_bytes(), set()
    for module, names in _IMPORT.findall(source.decode()):
        place = _ROOT.joinpath(*module.split("."))
        candidates = [place, *(place / name for name in re.findall(r"\w+", names))]
        imported |= {each.with_suffix(".py") for each in candidates}
    return source, {file for file in imported if file.is_file()}


class _Announcer(event.Listener):
    """Logs once that a kernel was not in the cache. The command shows that."""

    said = False

    def say(self) -> None:
        if not self.said:
            self.said = True
            logging.getLogger("cvxpsd").info(
                "compiling for this machine, which can take a minute; later runs use a cache"
            )

    def on_start(self, compiling: Any) -> None:
        if compiling.data["dispatcher"].__module__.startswith("cvxpsd."):
            self.say()

    def on_end(self, _: Any) -> None:
        pass


announcer = _Announcer()
event.register("numba:compile", announcer)
