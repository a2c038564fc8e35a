import numpy as np
import pytest
from helpers import nmae

from cvxpsd import estimate, simulate
from reference import comparison, published, table1
from reference.comparison import RADAR


def test_a_cell_has_the_papers_parameters_and_its_figure():
    settings = published.SETTINGS[:2]
    tables = {setting: table1.scores(setting, 2) for setting in settings}
    runs = [simulate(RADAR, scene="paper", seed=seed) for seed in (0, 1)]
    errors = [nmae(estimate(iq, RADAR, "mmse", noise=2.5, daniell=1), truth) for iq, truth in runs]
    assert tables[settings[0]].nmae["mmse + Daniell"] == pytest.approx(np.mean(errors), abs=1e-4)
    lines = table1.beside_the_published(tables)
    assert f"| {np.mean(errors):.2f} (0.92) |" in lines[2] and "(fitted)" in lines[2]
    assert "(0.95)" in lines[3] and "(fitted)" not in lines[3]


def test_the_stand_in_gives_the_papers_figures_in_a_setting_that_it_was_not_fitted_to():
    setting = published.Setting(32, 2, "hamming")
    runs = [simulate(RADAR, seed=seed, **comparison.scene(setting)) for seed in range(6)]
    for name in ("l1 + Daniell", "convex"):
        method = comparison.rows(setting)[name]
        error = np.mean([nmae(estimate(iq, RADAR, **method), truth) for iq, truth in runs])
        assert error == pytest.approx(published.nmae(setting)[name], abs=0.06)
