import pytest
from support import nmae

from cvxpsd import estimate
from reference import comparison, published, table1

SETTING = published.SETTINGS[0]


def test_a_row_has_the_papers_parameters_and_a_finished_table_is_kept(tmp_path, monkeypatch):
    methods, grids = comparison.rows(SETTING)
    few = {name: methods[name] for name in ("mmse + Daniell", "mmse + Daniell, Table 2")}
    monkeypatch.setattr(table1, "rows", lambda _: (few, {k: grids[k] for k in list(few)[:1]}))
    table = table1.scores(SETTING, 2, 1, tmp_path)
    runs = [comparison.storm(SETTING, seed) for seed in (0, 1)]
    errors = [
        nmae(estimate(iq, comparison.RADAR, "mmse", noise=2.5, daniell=1), t) for iq, t in runs
    ]
    assert table.nmae.iloc[1] == pytest.approx(sum(errors) / 2, abs=1e-4)
    assert f"| 0.9217 | {table.nmae.iloc[1]:.4f} ±" in table1.section(SETTING, table)[3]
    monkeypatch.delattr(table1, "rows")
    assert table1.scores(SETTING, 2, 1, tmp_path).equals(table)
