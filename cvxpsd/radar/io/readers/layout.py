"""Settles what a stored array's axes are: by the file's names, by --axes, or by default."""

from collections.abc import Sequence
from typing import NamedTuple

from cvxpsd.radar.pipeline import axes as roles


class AxisLayout(NamedTuple):
    stored: tuple[str, ...]  # the axes' names in the file's order
    order: tuple[int, ...]  # which brings them to (..., element, pulse)
    dims: tuple[str, ...]  # their names after that
    core: int  # how many of them are not gates
    settled_by: str


def settle(
    shape: tuple[int, ...],
    own: tuple[str, ...] | None,
    axes: str | Sequence[str] | None,
    elements: bool | None,
    both: bool,
) -> AxisLayout:
    """`elements` says whether the radar has an element axis, if that is known.

    `both` says whether it has two polarisations.
    """
    if axes is not None:
        names = _given(axes, shape, own)
        settled_by = "--axes"
        elements = False
    elif own and any(map(_role, own)):
        names = own
        settled_by = "the file"
    else:
        names = tuple(f"dim_{i}" for i in range(len(shape)))
        settled_by = "default"
    if elements is None:  # an axis whose name says nothing may be the elements
        unnamed = [x for x in own or names if not _role(x) and x.lower() not in roles.GATE_NAMES]
        elements = len(unnamed) > both + ("pulse" not in map(_role, names))
    elements = "element" in map(_role, names) or (elements and len(shape) > 1 + both)
    has = {"polarization": both and len(shape) > 1, "element": elements, "pulse": True}
    core = tuple(role for role, is_there in has.items() if is_there)
    order = roles.arrange(names, core)
    gates = tuple(names[i] for i in order[: -len(core)])
    if settled_by == "default" or len(set(gates)) < len(gates):
        gates = roles.gate_names(len(gates))
    return AxisLayout(names, tuple(order), gates + core, len(core), settled_by)


def _role(name: str) -> str | None:
    return next((role for role in ("element", "pulse") if roles.find(role, [name]) == 0), None)


def _given(
    axes: str | Sequence[str], shape: tuple[int, ...], own: tuple[str, ...] | None
) -> tuple[str, ...]:
    names = tuple(name.strip() for name in (axes.split(",") if isinstance(axes, str) else axes))
    # "time" may be the pulses or a gate axis, so it binds nobody.
    stated = [_role(name) for name in names if name.lower() != "time" and _role(name)]
    is_valid = all(names) and len(set(stated)) == len(stated) and "pulse" in map(_role, names)
    if len(names) != len(shape) or not is_valid:
        raise ValueError(
            f"--axes must name each axis of shape {shape}, one of them pulse, as in"
            f" gate,element,pulse; got {','.join(names)}"
        )
    for role in ("element", "pulse"):
        at = roles.find(role, own or ())
        if own and at is not None and own[at].lower() != "time" and _role(names[at]) != role:
            raise ValueError(
                f"it names its axes {','.join(own)}, and --axes says {','.join(names)}; drop --axes"
            )
    return names
