"""The moments as CSV: a row for each source of each gate."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cvxpsd.radar.pipeline.status import Status
from cvxpsd.radar.pipeline.trees import parts_of

_FORMULA = "=", "+", "-", "@"  # a spreadsheet runs a cell that begins with one of these


def write_moments(spectra: xr.Dataset | xr.DataTree, path: Path) -> None:
    """What is not known is an empty cell."""
    tables = [_table(part) for part in parts_of(spectra)]
    if len(tables) > 1:
        for number, each in enumerate(tables):
            each.drop(columns=["sweep", "sweep_number"], errors="ignore", inplace=True)
            each.insert(0, "sweep", number)
    table = pd.concat(tables)
    table["status"] = table["status"].map({int(s): s.name.lower() for s in Status})
    for name in table.select_dtypes(exclude=["number", "datetime", "timedelta", "bool"]):
        table[name] = table[name].map(_as_text, na_action="ignore")
    table = table.replace([np.inf, -np.inf], np.nan).rename(columns=_as_text)
    text = table.to_csv(index=False, lineterminator="\r\n", date_format="%Y-%m-%dT%H:%M:%S.%fZ")
    # Without the mark, Excel takes UTF-8 for the local code page.
    path.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig", "replace"))


def _table(spectra: xr.Dataset) -> pd.DataFrame:
    moments = spectra.drop_dims("frequency", errors="ignore")
    table = moments.to_dataframe([*spectra.noise.dims, "source"])
    return table[[*(x for x in table if x in moments.coords), *moments.data_vars]].reset_index()


def _as_text(value: Any) -> str:
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    is_formula = text.lstrip().startswith(_FORMULA) or text.startswith(("\t", "\r"))
    return "'" + text if is_formula else text
