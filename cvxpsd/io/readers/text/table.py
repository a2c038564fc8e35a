"""Text for a single beam: two real columns, or one complex column."""

import csv
import re
from itertools import product
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cvxpsd.io.readers.stored import Contents, Variable
from cvxpsd.pipeline import axes
from cvxpsd.support.encoding import decode

MAX_BYTES = 128 * 2**20

_UNSIGNED = r"(?:(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[ed][+-]?\d+)?|nan|inf(?:inity)?)"
_REAL = re.compile(rf"[+-]?{_UNSIGNED}", re.I | re.A)
_COMPLEX = re.compile(
    rf"(?:(?P<real>[+-]?{_UNSIGNED})\s*(?=[+-]))?(?P<sign>[+-]?\s*[+-]?)\s*(?P<imag>{_UNSIGNED})?\*?[ij]",
    re.I | re.A,
)
_SPREADSHEET_ERROR = r"#(?:[A-Z/0]+[!?]|N/A)"
_COMMENT = re.compile(rf"^\s*(?!{_SPREADSHEET_ERROR})[#%]+")
_SEPARATORS = (";", "\t", ",", None, "\n")  # None is any white space; "\n" leaves a line whole
_ROLES = {
    "real": ("i", "re", "real", "inphase"),
    "imag": ("q", "im", "imag", "imaginary", "quadrature"),
    "index": ("t", "n", "time", "index", "sample", "pulse"),
    "other": ("amplitude", "magnitude", "mag", "abs", "phase", "angle", "power", "frequency"),
}


Lines = list[tuple[int, str]]  # with their numbers in the file


def _cells(line: str, separator: str | None) -> list[str]:
    if separator is None or '"' not in line or separator == "\n":
        cells = line.split(separator)
    else:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip().strip("\"'").strip() for cell in cells]


def _float(text: str) -> float:
    return float(text.replace(",", ".").replace("d", "e").replace("D", "e"))


def _number(cell: str) -> float | complex | None:
    if _REAL.fullmatch(cell):
        return _float(cell)
    bare = cell[1:-1].strip() if cell[:1] + cell[-1:] == "()" else cell
    if len(bare) < 200 and (found := _COMPLEX.fullmatch(bare)) and bare != "I":
        imag = _float(found["imag"] or "1") * (-1) ** found["sign"].count("-")
        return complex(_float(found["real"] or "0"), imag)
    return None


def _row(line: str, separator: str | None) -> list | None:
    """A line's numbers, or None unless every cell holds one."""
    cells = _cells(line, separator)
    while cells and not cells[-1]:
        cells.pop()
    numbers = [_number(cell) for cell in cells]
    return numbers if numbers and None not in numbers else None


def _separator(lines: list[str]) -> str | None:
    """The one under which most lines are samples."""
    sample = lines[:: max(1, len(lines) // 100)]

    def samples(separator: str | None) -> int:
        rows = [row for line in sample if (row := _row(line, separator))]
        joined = [row for row in rows if isinstance(row[-1], complex)]
        if separator == "," and any(len(row) == 2 for row in joined):
            # "1,5+2i" has a decimal comma, unless the first column counts the rows.
            steps = np.diff([row[0].real for row in rows])
            return len(rows) if len(steps) and steps[0] > 0 and np.allclose(steps, steps[0]) else 0
        # Spreadsheets write a complex number with no imaginary part as a plain one.
        return sum(len(row) > 1 or bool(joined) for row in rows)

    return max(_SEPARATORS, key=samples)


def _role(name: str) -> str | None:
    words = re.findall(
        r"[a-z]+",
        re.sub(r"in[- _]phase|[(\[].*", lambda m: "inphase" * (m[0][0] == "i"), name.lower()),
    )
    return next((role for role, names in _ROLES.items() if set(words) & set(names)), None)


def _series(table: NDArray, joined: bool, header: list[str]) -> NDArray:
    width = table.shape[1]
    roles: list[str | None] = (
        [_role(name) for name in header] if len(header) == width else [None] * width
    )
    if width == 3 - joined and (joined or "index" in roles or header[:1] == [""]):
        column = roles.index("index") if "index" in roles else 0
        axes.check_timing(f"column {column + 1}", table[:, column].real)
        table, roles = np.delete(table, column, axis=1), roles[:column] + roles[column + 1 :]
    if joined and table.shape[1] == 1 and table.imag.any():
        return table[:, 0]
    if joined or table.shape[1] != 2:
        raise ValueError(
            f"it has {width} {'complex' if joined else 'real'} column{'s' * (width > 1)}, and"
            " I/Q as text is two real columns or one such as 1+2j. With decimal commas, separate"
            " the columns by semicolons"
        )
    if "other" in roles or ("index" in roles and roles != ["index"] * 2):
        raise ValueError(f"its columns must be I and Q, got {header}")
    real, imag = table.real.T[:: -1 if roles == ["imag", "real"] else 1]
    return np.column_stack([real, imag]).view(complex)[:, 0]


def _named_columns(lines: Lines) -> Lines:
    """If a header names I and Q among other columns, only those two and any time."""
    for (at, (_, line)), separator in product(enumerate(lines[:50]), _SEPARATORS[:3]):
        roles = [_role(name) for name in _cells(line, separator)]
        if len(roles) > 2 and roles.count("real") == roles.count("imag") == 1:
            kept = [roles.index(role) for role in ("index", "real", "imag") if role in roles]
            rows = [(n, _cells(line, separator)) for n, line in lines[at:]]
            if len(rows) > 1 and len(rows[1][1]) == len(roles):
                return [(n, "\t".join(c[i] if i < len(c) else "?" for i in kept)) for n, c in rows]
    return lines


def _is_damaged_sample(cells: list[str], width: int, separator: str | None) -> bool:
    """Whether the line above the first sample was meant as one, and must not pass for a header."""
    numeric = [bool(re.match(rf"\(?[+-]?[.,]?\d|{_SPREADSHEET_ERROR}", cell)) for cell in cells]
    if separator in (None, "\n"):  # words and numbers mix in a title
        return len(cells) == width and numeric[0] and (width == 1 or not cells[-1].isalpha())
    return len(cells) == width and any(numeric) and not all(map(_role, cells))


def parse(text: str) -> NDArray:
    text = text.translate({0x2212: "-", 0xA0: " ", 0x202F: " ", 0xFEFF: None, 0x1A: None})
    lines = [(n, line) for n, line in enumerate(text.splitlines(), 1) if line.strip(' \t,;"')]
    content = _named_columns([(n, line) for n, line in lines if not _COMMENT.match(line)])
    separator = _separator([line for _, line in content])
    rows = [_row(line, separator) for _, line in content]
    first = next((i for i, row in enumerate(rows) if row), None)
    if first is None:
        raise ValueError("no line of it is just two numbers or one such as 1+2j")
    width = len(rows[(first + len(rows)) // 2] or rows[first] or [])
    if len(rows[first] or []) < width and not rows[first + 1]:  # a title that is a number
        first = next(i for i, row in enumerate(rows) if row and i > first)
    # The header is the last line before the samples, even if it is a comment.
    above = (dict(lines) | dict(content)).get(
        max((n for n, _ in lines if n < content[first][0]), default=0), ""
    )
    header = _cells(_COMMENT.sub("", above), separator)
    if first and above == content[first - 1][1] and _is_damaged_sample(header, width, separator):
        first -= 1
    for (n, line), row in zip(content[first:], rows[first:], strict=True):
        if row is None or len(row) != width:
            raise ValueError(
                f"line {n} must be {width} number{'s' * (width > 1)}, got {line[:60]!r}"
            )
    body = "".join(line for _, line in content[first:])
    if separator != "," and "," in body and "." in body:
        raise ValueError("its numbers mix '.' and ',', so the decimal mark is ambiguous; use one")
    joined = any(isinstance(value, complex) for row in rows[first:] for value in row or [])
    return _series(np.array(rows[first:], complex), joined, header[:width])


def read_text(path: Path) -> Contents:
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"it is too large for text, at over {MAX_BYTES // 2**20} MiB; use .npy")
    return Contents("text", [Variable.of("samples", parse(decode(path.read_bytes())), ("pulse",))])
