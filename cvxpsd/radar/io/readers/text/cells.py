"""A line's cells, and the numbers, times and column names in them."""

import csv
import re
from decimal import Decimal

import numpy as np
import pandas as pd

_UNSIGNED = r"(?:(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[ed][+-]?\d+)?|nan|inf(?:inity)?)"
_REAL = re.compile(rf"[+-]?{_UNSIGNED}", re.I | re.A)
_COMPLEX = re.compile(
    rf"(?:(?P<real>[+-]?{_UNSIGNED})\s*(?=[+-]))?(?P<sign>[+-]?\s*[+-]?)\s*(?P<imag>{_UNSIGNED})?\*?[ij]",
    re.I | re.A,
)
_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "null", "none", "missing"}
_STAMP = re.compile(
    r"(?<![\d.:])(\d{4}-\d\d-\d\d[T ])?\d\d:\d\d:\d\d(?:(?:\.|,(?=\d+[^,]*[;\t]))(\d+))?"
    r"(?:Z|[+-]\d\d:?\d\d(?![.\d]))?",
    re.A,
)
# The first that matches counts, so "pulse time" is a time.
_ROLES = {
    "real": "i re real inphase",
    "imag": "q im imag imaginary quadrature",
    "polar": "amplitude magnitude mag abs phase angle power frequency",
    "time": "t time timestamp datetime seconds",
    "range": "range distance",
    "gate": "gate bin",
    "ray": "ray",
    "polarization": "polarization polarisation pol",
    "element": "element channel antenna receiver rx",
    "index": "n index sample pulse",
    "complex": "iq z",
}


def split(line: str, separator: str | None) -> list[str]:
    """None is any white space, and a line end leaves the line whole."""
    if separator is None:
        cells = re.sub(r"\s+(?=\[|\([^\d+.-])", "", line).split()  # "time (s)" is one cell
    elif '"' not in line or separator == "\n":
        cells = line.split(separator)
    else:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip().strip("\"'").strip() for cell in cells]


def _plain(text: str) -> str:
    return text.replace(",", ".").replace("d", "e").replace("D", "e")


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def number(cell: str) -> float | complex | None:
    """NaN if the cell is empty or says that it is missing."""
    if _REAL.fullmatch(cell):
        return float(_plain(cell))
    if is_missing(cell):
        return np.nan
    bare = cell[1:-1].strip() if cell[:1] + cell[-1:] == "()" else cell
    match = _COMPLEX.fullmatch(bare) if len(bare) < 200 and bare != "I" else None
    if match:
        imag = float(_plain(match["imag"] or "1")) * (-1) ** match["sign"].count("-")
        return complex(float(_plain(match["real"] or "0")), imag)
    return None


def resolution(cells: list[str]) -> float:
    """The last digit's worth, among the later of these real numbers."""
    digits = (Decimal(_plain(x)).as_tuple().exponent for x in cells[len(cells) // 2 :][-1000:])
    return 10.0 ** min((d for d in digits if isinstance(d, int) and d < 300), default=-300)


def role(name: str) -> str | None:
    """What a column of this name holds."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    name = re.sub(r"in[- _]phase|[(\[].*", lambda m: "inphase" if m[0][0] == "i" else "", name)
    words = set(re.findall(r"[a-z]+", name.replace("i/q", "iq")))
    return next((each for each, names in _ROLES.items() if words & set(names.split())), None)


def with_seconds(lines: list[str]) -> list[str] | None:
    """With seconds in place of the ISO 8601 time in each line; None if most lines have none."""
    if sum(bool(_STAMP.search(line)) for line in lines[-100:]) <= len(lines[-100:]) / 2:
        return None
    matches = {i: match for i, match in enumerate(map(_STAMP.search, lines)) if match}
    stamps = [("" if m[1] else "1970-01-01T") + m[0].replace(",", ".") for m in matches.values()]
    times = pd.to_datetime(stamps, format="ISO8601", utc=True, errors="coerce").as_unit("ns")
    digits = min(max(len(m[2] or "") for m in matches.values()), 9)
    ticks = (times.asi8 - times.asi8[len(times) // 2]) // 10 ** (9 - digits)
    out = list(lines)
    for (i, m), tick, bad in zip(matches.items(), ticks, times.isna(), strict=True):
        if not bad and m[0] != lines[i].strip():  # alone, it is a title
            out[i] = f"{lines[i][: m.start()]}{tick}e-{digits}{lines[i][m.end() :]}"
    return out
