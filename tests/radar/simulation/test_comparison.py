import numpy as np
import pytest
from helpers import SMALL, db, nmae
from matplotlib.figure import Figure

from cvxpsd import compare, estimate, plot, simulate

METHODS = {"plain": {"method": "fourier"}, "smooth": {"method": "fourier", "daniell": 2}}
QUIET = {"workers": 1, "progress": False}


def test_the_table_holds_what_a_loop_by_hand_gives():
    row = compare(METHODS, SMALL, runs=4, seed=7, **QUIET).loc["storm", "plain"]
    runs = [simulate(SMALL, seed=seed) for seed in range(7, 11)]
    pairs = [(estimate(iq, SMALL, "fourier"), truth) for iq, truth in runs]
    errors = [nmae(*pair) for pair in pairs]
    velocity = np.array([f.mean_velocity - t.mean_velocity for f, t in pairs])
    velocity = (velocity + SMALL.nyquist) % (2 * SMALL.nyquist) - SMALL.nyquist
    assert row.nmae == pytest.approx(np.mean(errors), abs=1e-4)
    assert row.nmae_error == pytest.approx(np.std(errors, ddof=1) / 2, abs=1e-4)
    assert row.velocity_error == pytest.approx(np.sqrt(np.mean(velocity**2)), abs=1e-4)
    power = db(np.mean([f.power.sum() / t.power.sum() for f, t in pairs]))
    assert row.power_bias == pytest.approx(power, abs=1e-4)


@pytest.mark.fixed_seed
def test_workers_and_recorded_gates_give_the_same_table():
    iq, truth = zip(*(simulate(SMALL, seed=seed) for seed in range(3)), strict=True)
    mine = {"storm": (np.array(iq), np.array([each.psd for each in truth]))}
    simulated = compare(METHODS, SMALL, runs=3, workers=2, progress=False)
    np.testing.assert_array_equal(compare(METHODS, SMALL, mine, **QUIET).nmae, simulated.nmae)


def test_tuning_finds_the_best_value_and_never_sees_a_scored_run():
    seen = []

    def method(iq, radar, daniell):
        seen.append(iq[0, 0])
        return estimate(iq, radar, "fourier", daniell=daniell)

    table = compare({"m": method}, SMALL, runs=2, tune={"m": {"daniell": range(16)}}, **QUIET)
    every = {r: {"method": "fourier", "daniell": r} for r in range(16)}
    best = compare(every, SMALL, runs=10, **QUIET).nmae.idxmin()[1]
    assert abs(table.tuned.iloc[0]["daniell"] - best) <= 1
    assert not set(seen[-2:]) & set(seen[:-2])


def test_it_prints_whole_and_plots_names_as_text(capsys):
    table = compare({"$x^$\x1b[2J": METHODS["plain"]}, SMALL, ["storm", "noise"], runs=2, workers=1)
    assert "4/4" in capsys.readouterr().err
    assert all(name in str(table) for name in table.columns)
    assert "\x1b" not in str(table)
    ax = plot.comparison(table.rename(index=lambda name: name[:5]), Figure().subplots())
    ax.figure.draw_without_rendering()
    assert ax.patches[0].get_width() == table.nmae.iloc[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"methods": ["convex"]}, "methods must be like"),
        ({"methods": {"a": {"method": "convex", "lamda": 1}}}, "takes lam"),
        ({"scenes": "sleet"}, "scene must be one of"),
        ({"tune": {"other": {}}}, "each key of tune"),
        ({"scenes": (np.ones((16, 32)), np.ones((3, 32)))}, "truth must have shape"),
    ],
)
def test_slips_are_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        compare(**{"methods": METHODS, "radar": SMALL} | arguments)
