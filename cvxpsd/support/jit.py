"""How every Numba kernel is compiled."""

import hashlib
import logging
import re
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache, partial
from importlib import resources
from pathlib import Path
from typing import Any

import numba
from numba.core import event

from cvxpsd.support.numba_internals import global_compiler_lock, stamp_cache

# Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning.
_OPTIONS = {
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    "error_model": "numpy",
    "nogil": True,
}
_PACKAGE = resources.files("cvxpsd")  # which may be inside a zip file
_IMPORT = re.compile(r"^from (cvxpsd[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, with a cache on disk if one can be written."""
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # Numba found no writable directory
        return numba.njit(**_OPTIONS)(function)
    if compiled is not function:  # it is, under NUMBA_DISABLE_JIT
        # Numba stamps its cache with the kernel's own file alone, though the compiled code holds
        # every kernel and constant that it uses.
        stamp_cache(compiled, _fingerprint(function.__module__))
        lock = Path(compiled.stats.cache_path, f"{function.__name__}.lock")
        compiled.compile = partial(_compile_with_lock, lock, compiled.compile)
    return compiled


@global_compiler_lock  # which comes first, so that two threads cannot wait for each other
def _compile_with_lock(lock: Path, load_or_compile: Callable[..., Any], signature: Any) -> Any:
    """Let one process compile a kernel while the others wait, and then find it in the cache."""
    with ExitStack() as held:
        with suppress(ImportError, OSError):  # with no locks, as on Windows, each compiles its own
            import fcntl

            fcntl.flock(held.enter_context(lock.open("a")), fcntl.LOCK_EX)
        return load_or_compile(signature)


def inner_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function that only kernels call. It is compiled into each, and cached with it."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


@cache
def _fingerprint(module: str) -> str:
    """A digest of a module's source, and of all that it imports from cvxpsd, however indirectly."""
    modules = {module}
    unread = [module]
    while unread:
        new = _read(unread.pop())[1] - modules
        modules |= new
        unread += new
    return hashlib.sha256(b"".join(sorted(_read(each)[0] for each in modules))).hexdigest()


@cache
def _read(module: str) -> tuple[bytes, set[str]]:
    """A module's source, and the names that it imports from cvxpsd. Nothing for any other name."""
    file = _PACKAGE / (module.removeprefix("cvxpsd.").replace(".", "/") + ".py")
    if not file.is_file():
        return b"", set()
    source = file.read_bytes()
    imported = set()
    for parent, names in _IMPORT.findall(source.decode()):
        imported |= {parent, *(f"{parent}.{name}" for name in re.findall(r"\w+", names))}
    return source, imported


class _Announcer(event.Listener):
    """Logs once that a kernel was not in the cache. As a warning, it shows with no set-up."""

    said = False

    def on_start(self, compiling: Any) -> None:
        if not self.said and compiling.data["dispatcher"].__module__.startswith("cvxpsd."):
            self.said = True
            logging.getLogger("cvxpsd").warning(
                "compiling for this machine, which can take half a minute; later runs use a cache"
            )

    def on_end(self, _: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
