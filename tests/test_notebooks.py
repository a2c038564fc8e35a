"""Each notebook's source, and the executed copy that a git host shows, stay in step."""

import re
from pathlib import Path

import jupytext
import pytest

FOLDER = Path(__file__).parent.parent / "notebooks"
NAMES = sorted({path.stem for pattern in ("*.py", "*.ipynb") for path in FOLDER.glob(pattern)})
ADVICE = "run make notebooks WRITE=1"


@pytest.mark.parametrize("name", NAMES)
def test_a_pair_is_in_step_and_executed(name):
    source, shown = (jupytext.read(FOLDER / f"{name}.{kind}").cells for kind in ("py", "ipynb"))
    assert [cell.source for cell in source] == [cell.source for cell in shown], ADVICE
    code = [cell for cell in shown if cell.cell_type == "code"]
    assert [cell.execution_count for cell in code] == list(range(1, len(code) + 1)), ADVICE
    outputs = [output for cell in code for output in cell.outputs]
    assert any("image/png" in output.get("data", ()) for output in outputs)
    assert not [x for x in outputs if x.output_type == "error" or x.get("name") == "stderr"]
    assert not [x for x in outputs if re.search(r"(^|\s)/\w+/", x.get("text", ""))], "a local path"
    assert (FOLDER / f"{name}.ipynb").stat().st_size < 500_000
