"""Hold a change that should alter no result to the outputs from before it.

    python -m reference.snapshot store before.npz      # on the old code
    python -m reference.snapshot compare before.npz    # on the new

The cases use only the public interface, so they run on any commit. Outputs are compared bit for
bit, which means something only on one machine with one set of libraries.
"""

import contextlib
import hashlib
import io
import re
import sys
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import cvxpy as cp
import numpy as np
import xarray as xr

import cvxpsd
from cvxpsd import TGV, TV, Constraint, Custom, Problem, Radar, diff
from cvxpsd.cli import main

BEAM = Radar(wavelength=0.1, prt=1e-3)
SMALL = Radar(wavelength=0.0318, prt=4e-4, elements=16, spacing=0.0165, angles="-15:30:12")
METHODS = ["refined", "debiased", "convex", "l1", "group", "mmse", "capon", "fourier", "pulse-pair"]
SMOOTHNESS = {
    "none": None,
    "bound": TV(2) <= 300,
    "each source": TV() <= np.full(12, 30.0),
    "tgv": 0.05 * TGV(2),
    "both axes": [0.05 * TV(2), 0.02 * TV(axis="source")],
    "isotropic": 0.05 * TV(axis="both"),
    "huber": 0.05 * Custom(lambda s: cp.sum(cp.huber(diff(s), 2))),
    "square": Custom(lambda s: cp.sum_squares(diff(s, 2))) <= 500,
    "entropy": 0.01 * Custom(lambda s: -cp.sum(cp.entr(s))),
    "nuclear": 0.1 * Custom(cp.normNuc),
    "power": 0.01 * Custom(lambda s: cp.sum(cp.power(cp.abs(diff(s)), 1.5))),
    "limits": [0.05 * TV(), Constraint(lambda s: [s[:, :3] == 0, s <= 30, s[:, 8] >= 1])],
    "equality": Constraint(lambda s: cp.sum(s, axis=1) == 200),
}
COMMANDS = """
simulate -o iq.nc --elements 16 --angles=-15:30:12 --gates 6
simulate -o iq.npz --wavelength 0.1 --prt 1e-3 --gates 20 --scene two-winds
simulate -o scan.iwrf_ts --wavelength 0.107 --prt 1e-3 --polarizations HV --rays 8 --gates 12
info scan.iwrf_ts
estimate iq.nc -o a.nc --plot a.png --cfradial a-sweep.nc
estimate iq.nc --gate 3 -o b.nc --plot b.png --unfold
estimate iq.npz -o c.csv --plot c.png
estimate iq.npz --gate 10 -o d.nc --plot d.png
estimate scan.iwrf_ts --clutter -o e.nc --plot e.png --cfradial e-sweep.nc
estimate scan.iwrf_ts --gate 1,6 -o f.csv
estimate iq.nc --workers 1 -o g.zarr
export a.nc -o g.csv
plot e.nc --field mean_velocity_error -o h.png
calibrate iq.nc -o site.toml --plot gains.png
"""


def solutions():
    y, _ = cvxpsd.simulate(SMALL, 32, seed=1)
    steering = SMALL.steering
    problems = {name: Problem(y, steering, 0.1, terms) for name, terms in SMOOTHNESS.items()}
    scattered = np.random.default_rng(0).random(y.shape) < 0.05
    trials = y.reshape(16, 2, 16).swapaxes(0, 1)
    dense = np.random.default_rng(0).standard_normal((2, 20, 8, 2)) @ (1, 1j)
    paper, _ = cvxpsd.simulate(Radar.pawr(), 128)
    problems |= {
        "window": Problem(trials, steering, 0.1, TV(2) <= 200, "hamming"),
        "window, zeros": Problem(trials, steering, 0.1, SMOOTHNESS["limits"], "hamming"),
        "masked": Problem(np.ma.array(y, mask=scattered), steering, 0.1, 0.05 * TV()),
        "lam by bin": Problem(y, steering, np.linspace(0.05, 0.2, 32), 0.05 * TV()),
        "one source": Problem(y[0], lam=0.1, smoothness=0.05 * TV(3)),
        "dense": Problem(y[0, :20], dense, 0.1, 0.05 * TV()),
        "full size": Problem(paper, Radar.pawr().steering, 0.1, TV(2) <= 4000, "hamming"),
    }
    for name, problem in problems.items():
        solution = problem.solve()
        yield f"{name}/plan", problem.plan()
        for field in "sigma", "u", "iterations", "objective", "gap", "violation":
            yield f"{name}/{field}", getattr(solution, field)
        yield f"{name}/multipliers", np.ravel(solution.multipliers)
    bounded = problems["bound"]
    yield "tight", bounded.solve(tol=1e-8).sigma
    yield "path", [each.sigma for each in bounded.path(alpha=[200, 250, 300, 350])]
    yield "warm", problems["tgv"].solve(start=bounded.solve()).sigma
    yield "from sigma", bounded.solve(start=np.ones((12, 32))).sigma
    yield "evaluate", bounded.evaluate(np.ones((12, 32))).gap
    for name, backend in ("window", "clarabel"), ("entropy", "clarabel"), ("bound", "scs"):
        yield f"{name}/{backend}", problems[name].solve(backend).sigma


def estimates():
    def run(radar, method="refined", pulses=32, gates=6, options=None, **scene):
        iq, _ = cvxpsd.simulate(radar, pulses, gates=gates, **scene)
        return cvxpsd.estimate(iq, radar, method, workers=1, **options or {})

    dual = replace(BEAM, polarizations="HV")
    staggered = replace(BEAM, prt=[1e-3, 1.5e-3])
    spoilt = {"spikes": 1, "zeros": 2, "clutter": 30}
    filtered = {"clutter": True}
    for method in METHODS:
        yield f"array/{method}", run(SMALL, method, gates=3)
        yield f"dual/{method}", run(dual, method, gates=4)
        yield f"spoilt/{method}", run(SMALL, method, gates=2, options=filtered, flaws=spoilt)
    windowed = {"window": "hamming", "segments": 2}
    custom = {"smoothness": [SMOOTHNESS["huber"], TV(), Constraint(lambda s: s <= 60)]}
    for method in "convex", "l1", "group", "capon":
        yield f"windowed/{method}", run(SMALL, method, gates=2, options=windowed)
    for method in "refined", "convex", "pulse-pair":
        yield f"staggered/{method}", run(staggered, method)
    for method in "convex", "debiased":
        yield f"custom/{method}", run(SMALL, method, 16, None, custom)
    yield "group, all zero", run(SMALL, "group", gates=None, options={"lam": 1e4})
    yield "thinned", run(replace(SMALL, angles="-15:30:300"), "convex", gates=None)
    for scene in "storm", "paper", "two-winds", "hail", "jet":
        yield f"pawr/{scene}", run(Radar.pawr(), gates=3, scene=scene)
        yield f"beam/{scene}", run(BEAM, pulses=64, gates=60, scene=scene)
    for flaws in {"gains": 6, "inverted": 1, "noisy": 1}, {"outside": 35}, {"weak": 2}:
        yield f"pawr/{flaws}", run(Radar.pawr(), gates=3, flaws=flaws, continuous=True)
    yield "long dwell", run(BEAM, pulses=1024)
    yield "known noise", run(BEAM, gates=60, options={"noise": 1.0})
    yield "beam clutter", run(dual, pulses=64, gates=40, options=filtered, flaws=spoilt)
    yield "array, dual", run(replace(SMALL, polarizations="HV"))
    for order in "HVHV", "HHVV":
        yield order, run(replace(BEAM, polarizations=order), pulses=64, gates=20)

    iq, truth = cvxpsd.simulate(BEAM, 64, rays=6, gates=8)
    yield "truth", truth
    yield "no wavelength", cvxpsd.estimate(iq[1], Radar(prt=1e-3))
    time = np.arange(64)
    yield "bird", cvxpsd.estimate(iq[1] + 8 * np.exp(2.5j * time), BEAM)
    yield "flash", cvxpsd.estimate(iq[1] * np.exp(-(((time - 30) / 6) ** 2)), BEAM)
    yield "aliased", cvxpsd.estimate(np.where(time % 2, np.nan, iq[1]), BEAM)
    intervals = {"ray_prt": ("ray", [1e-3, 1.5e-3] * 3)}
    rays = xr.DataArray(iq, intervals, ("ray", "gate", "pulse"))
    yield "dual prf", cvxpsd.estimate(rays, BEAM)
    yield "dual prf, lazy", cvxpsd.estimate(rays.chunk(ray=2), BEAM).compute()
    iq, _ = cvxpsd.simulate(Radar.pawr(), gates=3)
    yield "imbalance", cvxpsd.estimate(iq + 0.05 * iq.conj(), Radar.pawr(), workers=1)
    iq, _ = cvxpsd.simulate(SMALL, gates=40, flaws={"gains": 8})
    yield "calibrate", cvxpsd.calibrate(iq, SMALL).gains


def commands():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for line in COMMANDS.strip().splitlines():
            printed = io.StringIO()
            with contextlib.redirect_stdout(printed), contextlib.suppress(SystemExit):
                main(line.split())
            yield line, re.sub(r"[\d.]+ s\n", "\n", printed.getvalue())
        for path in sorted(Path().iterdir()):
            if path.suffix == ".zarr":  # which lists its variables in no fixed order
                store = xr.load_dataset(path, consolidated=False)
                del store.attrs["input_digest"]
                yield (
                    path.name,
                    xr.Dataset({k: store.variables[k] for k in sorted(store)}, attrs=store.attrs),
                )
            elif path.suffix == ".nc":
                yield path.name, xr.load_dataset(path, decode_times=False)
            elif path.suffix != ".npz":  # an archive holds the time at which it was written
                yield path.name, hashlib.sha256(path.read_bytes()).hexdigest()


def outputs():
    """Every output as an array, by name. A Dataset's layout and attributes count too."""
    arrays = {}
    for cases in solutions, estimates, commands:
        for name, output in cases():
            if not isinstance(output, xr.Dataset):
                arrays[name] = np.asarray(output)
                continue
            arrays[f"{name}/layout"] = np.array(repr([list(output.variables), output.attrs]))
            for key, variable in output.variables.items():
                labels = variable.dims, variable.dtype, variable.attrs
                arrays[f"{name}/{key}/labels"] = np.array(repr(labels))
                arrays[f"{name}/{key}"] = variable.values
    return arrays


def difference(before, now):
    """In words; empty if there is none."""
    if before is None or now is None or before.shape != now.shape:
        return "is missing, or has another shape"
    if before.dtype.kind not in "fc":
        return "" if np.array_equal(before, now) else f"was {before}, is {now}"
    if np.array_equal(before, now, equal_nan=True):
        return ""
    if not np.array_equal(np.isfinite(before), np.isfinite(now)):
        return "is finite in other places"
    finite = np.isfinite(before)
    return f"differs by {abs(now - before)[finite].max() / abs(before[finite]).max():.1e}"


if __name__ == "__main__":
    action, path = sys.argv[1:]
    warnings.simplefilter("ignore")
    now = outputs()
    if action == "store":
        np.savez(path, **now)
        sys.exit()
    before = dict(np.load(path))
    changes = {name: difference(before.get(name), now.get(name)) for name in before | now}
    changes = {name: change for name, change in changes.items() if change}
    for name, change in changes.items():
        print(name, change)
    print(f"{len(changes)} of {len(before)} outputs have changed")
    sys.exit(bool(changes))
