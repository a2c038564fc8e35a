"""Dates, however they are written."""

import re
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

_YEAR_FIRST = re.compile(r"\s*\d{4}([-/.]\d\d?[-/.]\d\d?|\d{4})(?!\d)|\s*\d{14}Z?\s*$")


def as_utc(name: str, value: Any) -> NDArray:
    """datetime64 in UTC, which is what a time without a zone is taken to be.

    A bare number has no origin, and in 06/01/2024 either could be the month, so both are refused.
    """
    values = np.asarray(value)
    if values.dtype.kind == "M":
        return values.astype("M8[ns]")
    items = [x.decode() if isinstance(x, bytes) else x for x in values.ravel().tolist()]
    items = [x.isoformat() if hasattr(x, "isoformat") else x for x in items]
    try:
        if all(isinstance(x, str) and (_YEAR_FIRST.match(x) or _names_month(x)) for x in items):
            found = pd.to_datetime(items, utc=True, format="mixed", yearfirst=True)
            return found.tz_localize(None).as_unit("ns").values.reshape(values.shape)
    except (ValueError, OverflowError):
        pass
    raise ValueError(f"{name} must be a date such as 2024-06-01T12:00:00Z, got {items[0]!r}")


def _names_month(text: str) -> bool:
    month = re.search("jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", text, re.I)
    return bool(month and re.search(r"\d{4}", text))
