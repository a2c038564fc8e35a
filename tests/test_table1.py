import json

import numpy as np
import pytest
from support import nmae

from reference import comparison, published, table1

SETTING = published.SETTINGS[0]


def test_the_tables_smoothing_is_the_products():
    parameters = published.parameters(SETTING)["l1"] | {"daniell": 2}
    found = nmae(comparison.spectra(SETTING, 0, "l1", parameters), comparison.storm(SETTING, 0)[1])
    assert comparison.scores(SETTING, 0, "l1", parameters)[2] == pytest.approx(found)


def test_finished_pieces_are_not_redone(tmp_path):
    (tmp_path / "a.json").write_text(json.dumps("kept"))
    assert table1.gather("", tmp_path, {"a": (np.sqrt, 4), "b": (np.sqrt, 9)}) == {
        "a": "kept",
        "b": 3,
    }
