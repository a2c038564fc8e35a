"""Pictures of a Solution, a comparison and a radar's gains."""

from typing import TYPE_CHECKING, Any

import numpy as np

from cvxpsd.model.solution import Solution
from cvxpsd.model.window import grid
from cvxpsd.plot.common import axes_or_new, db
from cvxpsd.radar.geometry import Radar, speed_per_cycle
from cvxpsd.radar.support.encoding import printable
from cvxpsd.support import checks

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def gains(radar: Radar, ax: "Axes | None" = None, *, part: str = "phase") -> "Axes":
    """The "phase" or the "size" of each element's gain, as `calibrate` found them."""
    if not isinstance(radar, Radar) or radar.gains is None:
        raise ValueError("radar must be a Radar with gains, such as cvxpsd.calibrate returns")
    labels = {"phase": "Phase (°)", "size": "Gain (dB)"}
    used = radar.gains != 0
    part = checks.choice("part", part, labels)
    label = labels[part]
    ax = axes_or_new(ax)
    values = np.angle(radar.gains, deg=True) if part == "phase" else 2 * db(abs(radar.gains))
    ax.stem(np.flatnonzero(used), values[used], basefmt="k-", markerfmt=".")
    if not used.all():
        ax.plot(np.flatnonzero(~used), np.zeros((~used).sum()), "rx", label="dead or noisy")
        ax.legend()
    ax.set(xlabel="Element", ylabel=label)
    ax.locator_params("x", integer=True)
    return ax


def solution(
    solved: Solution,
    ax: "Axes | None" = None,
    *,
    radar: Radar | None = None,
    span: float = 40,
    gate: int | None = None,
) -> "Axes":
    """Its σ² in dB, over the `span` below its peak: a line for one source, or else a map.

    The axes are in cycles per pulse and sources, or in m/s and degrees if the `radar` is given.
    Of several gates it shows the one `gate`, or else the sum of the sources in each.
    """
    if not isinstance(solved, Solution):
        raise TypeError(f"solved must come from Problem.solve, got {type(solved).__name__}")
    sources, pulses = solved.psd.shape[-2:]
    psd = solved.psd.reshape(-1, sources, pulses)
    if gate is not None and checks.count("gate", gate, least=0) >= len(psd):
        raise ValueError(f"gate must be below {len(psd)}, got {gate}")
    by_gate = gate is None and len(psd) > 1
    psd = psd.sum(axis=1) if by_gate else psd[gate or 0]
    ax = axes_or_new(ax)
    x = grid(pulses)
    y = np.arange(len(psd), dtype=float)
    levels = db(psd)
    names = ["Frequency (cycles per pulse)", "Gate" if by_gate else "Source"]
    top = float(db(psd.max() or 1))
    if radar is not None:
        if radar.shape[1] != sources:
            raise ValueError(f"radar must have the solution's {sources} sources, got {radar}")
        x = x * speed_per_cycle(radar)
        names[0] = "Frequency (Hz)"
        if radar.wavelength:
            names[0] = f"Velocity (m/s, positive {radar.velocity_positive})"
        if radar.angles is not None and not by_gate:
            y = np.sort(radar.angles)
            levels = levels[np.argsort(radar.angles)]
            names[1] = "Elevation (°)"
    if len(psd) == 1:
        ax.plot(x, levels[0])
        ax.set(xlabel=names[0], ylabel="σ² (dB)", ylim=(top - span, top + 3))
    else:
        mesh = ax.pcolormesh(x, y, levels, vmin=top - span, vmax=top, rasterized=True)
        ax.set(xlabel=names[0], ylabel=names[1])
        ax.figure.colorbar(mesh, ax=ax, label="σ² (dB)", extend="min")
        ax.locator_params("y", integer=True)
    if solved.status != "optimal":
        ax.set_title(f"Not converged: {solved.status}", size="medium")
    return ax


_SCORES = {
    "nmae": "NMAE, with its standard error",
    "power_bias": "Bias in power (dB)",
    "power_error": "Rms error in power (dB)",
    "velocity_error": "Rms error in velocity (m/s)",
    "width_error": "Rms error in width (m/s)",
    "seconds": "Seconds for a gate",
}


def comparison(table: Any, ax: "Axes | None" = None, *, score: str = "nmae") -> "Axes":
    """One column of `compare`'s table, as a bar for each method and scene."""
    score = checks.choice("score", score, _SCORES)
    label = _SCORES[score]
    if getattr(getattr(table, "index", None), "names", None) != ["scene", "method"]:
        raise ValueError("table must come from cvxpsd.compare, with its index")
    scenes = table.index.unique(0)
    methods = table.index.unique(1)
    ax = axes_or_new(ax)
    height = 0.8 / len(scenes)
    bars = []
    for i, scene in enumerate(scenes):
        rows = table.loc[scene].reindex(methods)
        position = np.arange(len(methods)) + (i + 0.5) * height
        errors = rows.nmae_error.fillna(0) if score == "nmae" else None
        bars.append(ax.barh(position - 0.4, rows[score], height, xerr=errors))
    ax.set_yticks(range(len(methods)), [printable(str(m)) for m in methods], parse_math=False)
    ax.set(xlabel=label, ylim=(len(methods) - 0.5, -0.5))
    legend = ax.legend(
        bars, [printable(f" {scene}") for scene in scenes], loc="upper left", bbox_to_anchor=(1, 1)
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    return ax
