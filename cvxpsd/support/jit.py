"""How every Numba kernel is compiled."""

import logging
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event

# Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning.
_OPTIONS = {
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    "error_model": "numpy",
    "nogil": True,
}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, with a cache on disk if one can be written."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # Numba found no writable directory
        return numba.njit(**_OPTIONS)(function)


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
