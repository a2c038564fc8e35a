"""Dates, however they are written."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cvxpsd.radar.support import units
from cvxpsd.radar.support.encoding import as_text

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
            parsed = pd.to_datetime(items, utc=True, format="mixed", yearfirst=True)
            return parsed.tz_localize(None).as_unit("ns").values.reshape(values.shape)
    except (ValueError, OverflowError):
        pass
    raise ValueError(f"{name} must be a date such as 2024-06-01T12:00:00Z, got {items[0]!r}")


def _names_month(text: str) -> bool:
    month = re.search("jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", text, re.I)
    return bool(month and re.search(r"\d{4}", text))


def decoded(name: str, values: NDArray, attrs: Mapping[Any, Any]) -> NDArray:
    """Like `as_utc`; but numbers are taken too, with units such as "seconds since 2024-6-1"."""
    unit, since, origin = as_text(attrs.get("units")).partition(" since ")
    if not since or values.dtype.kind not in "iuf":
        return as_utc(name, values)
    calendar = as_text(attrs.get("calendar")).lower() or "standard"
    if calendar not in ("standard", "gregorian", "proleptic_gregorian"):
        raise ValueError(f"{name} must be in the usual calendar, got {calendar!r}")
    # CF writes a zone as "UTC", "-6:00" or "0:00", after a space.
    zone = re.fullmatch(r"(.*\d:\d[\d:.]*) +(?:UTC *)?([+-]?)(\d\d?)(?::?(\d\d))?", origin.strip())
    origin = f"{zone[1]}{zone[2] or '+'}{zone[3]:0>2}:{zone[4] or '00'}" if zone else origin
    start = as_utc(f"the origin of {name}", origin)
    tick = units.convert(name, 1e9, unit, "time")
    known = np.isfinite(values)
    whole, part = np.divmod(np.where(known, values, 0), 1)
    if abs(whole.astype(float) * tick + start.astype(float)).max(initial=0) > 9e18:
        raise ValueError(f"{name} must lie between the years 1700 and 2250")
    ticks = whole.astype(np.int64) * round(tick) + np.rint(part * np.float64(tick)).astype(np.int64)
    return np.where(known, start + ticks.astype("m8[ns]"), np.datetime64("NaT"))
