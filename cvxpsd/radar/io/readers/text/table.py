"""Finds a text's separator, its header and the rows that hold samples."""

import re
import unicodedata
from collections import Counter
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from cvxpsd.radar.io.readers.text import cells

_SPREADSHEET_ERROR = r"#(?:[A-Z/0]+[!?]|N/A)"
_COMMENT = re.compile(rf"^\s*(?!{_SPREADSHEET_ERROR})[#%]+")
_SEPARATORS = (";", "\t", ",", None, "\n")
# A row in which a quoted cell holds a line break.
_BROKEN = re.compile(
    r'^[^"\n]*(?:"[^"\n]*"[^"\n]*)*'
    r'(?<![^,;\t\n])"[^"\n]*\n[^"]{0,500}"(?![^,;\t\r\n])[^\r\n]*',
    re.M,
)
_HEAD = 200  # lines in which a header is sought
SAMPLES = "real", "imag", "complex"

Lines = list[tuple[int, str]]  # with their numbers in the file


class Table(NamedTuple):
    """`lines` and `cells` are indexed by the number of each line in the file."""

    names: list[str]  # of the columns; empty where there is no header
    units: list[str]
    lines: pd.Series
    cells: pd.DataFrame  # text, with a column for each name
    dated: bool  # its times were dates, and are now seconds

    def refuse(self, is_wrong: pd.Series, must: str) -> None:
        """Name the first line that is wrong, if one is."""
        if is_wrong.any():
            number = is_wrong.idxmax()
            raise ValueError(f"line {number} must {must}, got {self.lines[number][:60]!r}")


def find(text: str) -> Table:
    text = unicodedata.normalize("NFKC", text).translate({0x2212: "-", 0xFEFF: None, 0x1A: None})
    # Such a row is joined, and the later ones keep their line numbers.
    text = (
        _BROKEN.sub(lambda m: re.sub(r"[\r\n]", " ", m[0]) + "\n" * m[0].count("\n"), text)
        if '"' in text
        else text
    )
    lines = [(n, line) for n, line in enumerate(text.splitlines(), 1) if line.strip(" ")]
    original = pd.Series(dict(lines), dtype=object)
    while lines and _is_blank(lines[-1][1]):
        lines.pop()
    dated = cells.with_seconds([line for _, line in lines])
    if dated:
        lines = [(n, line) for (n, _), line in zip(lines, dated, strict=True)]
    names, units, body, separator = _by_header(lines) or _by_numbers(lines)
    width = len(names)
    rows = pd.Series(
        {
            n: _trimmed(cells.split(x, separator), width)
            for n, x in body
            if x.strip() or separator == "\t"
        },
        dtype=object,
    )
    fits = rows.map(len) == width
    frame = pd.DataFrame(rows[fits].tolist(), rows.index[fits], range(width), dtype=object)
    table = Table(names, (units + [""] * width)[:width], original, frame, bool(dated))
    table.refuse(~fits & rows.map(any), f"have {width} cells")
    return table


def _is_blank(line: str) -> bool:
    return not line.strip(' \t,;"')


def _trimmed(row: list[str], width: int = 0) -> list[str]:
    """Without empty cells at its end, beyond this width."""
    while len(row) > width and not row[-1]:
        row.pop()
    return row


def _uncommented(lines: Lines) -> Lines:
    return [(n, line) for n, line in lines if not _COMMENT.match(line)]


def _by_header(lines: Lines) -> tuple[list[str], list[str], Lines, str | None] | None:
    """The names, units, body and separator, if a line names I and Q and samples follow it."""
    for (at, (_, line)), separator in product(enumerate(lines[:_HEAD]), _SEPARATORS[:4]):
        names = _trimmed(cells.split(_COMMENT.sub("", line), separator))
        held = sorted(role for role in map(cells.role, names) if role in SAMPLES)
        if held in (["imag", "real"], ["complex"]) and len(names) > 1:
            below = _below_header(names, lines[at + 1 :], separator)
            if below:
                return names, *below, separator
    return None


def _below_header(
    names: list[str], below: Lines, separator: str | None
) -> tuple[list[str], Lines] | None:
    """Any row of units, and the body. None if what follows shows that the line was a title."""
    units = [""]
    numeric = [i for i, name in enumerate(names) if cells.role(name) in (*SAMPLES, "time", "index")]
    for i, (_, line) in enumerate(below[:_HEAD]):
        row = _trimmed(cells.split(_COMMENT.sub("", line), separator), len(names))
        fits = len(row) == len(names)
        words = [row[k] for k in numeric if k < len(row) and cells.number(row[k]) is None]
        is_units = fits and words and units == [""] and not re.search(r"\d|#", "".join(words))
        is_skipped = _COMMENT.match(line) or (_is_blank(line) and not (fits and i == 0))
        if is_units and any(cells.role(word) in SAMPLES for word in words):
            return None  # this line is the true header
        if is_units:
            units = row
        elif not is_skipped:
            is_sample = fits and (not words or separator is not None)
            return (units, _uncommented(below[i:])) if is_sample else None
    return None


def _row(line: str, separator: str | None) -> list | None:
    """A line's numbers, or None unless every cell holds one or is missing."""
    numbers = [cells.number(cell) for cell in _trimmed(cells.split(line, separator))]
    return numbers if numbers and None not in numbers else None


def _separator(lines: list[str]) -> str | None:
    """The one under which most lines are samples."""
    sample = lines[:: max(1, len(lines) // 100)]

    def samples(separator: str | None) -> tuple[int, int]:
        rows = list(filter(None, (_row(line, separator) for line in sample)))
        joined = [row for row in rows if isinstance(row[-1], complex)]
        if separator == "," and any(len(row) == 2 and row[0] == row[0] for row in joined):
            # "1,5+2i" has a decimal comma, unless the first column counts the rows.
            steps = np.diff([row[0].real for row in rows])
            if not (len(steps) and steps[0] > 0 and np.allclose(steps, steps[0], rtol=0.3)):
                return 0, 0
        # Spreadsheets write a complex number with no imaginary part as a plain one.
        rows = [row for row in rows if len(row) > 1 or joined]
        return sum(not np.isnan(row).any() for row in rows), len(rows)

    return max(_SEPARATORS, key=samples)


def _by_numbers(lines: Lines) -> tuple[list[str], list[str], Lines, str | None]:
    """The samples begin at the first line that is all numbers."""
    content = _uncommented(lines)
    separator = _separator([line for _, line in content])
    rows = [_row(line, separator) for _, line in content]
    first = next((i for i, row in enumerate(rows) if row), None)
    if first is None:
        raise ValueError("no line of it is just two numbers or one such as 1+2j")
    widths = Counter(len(row) for row in rows if row)
    width = max(widths, key=lambda each: (widths[each], each))
    own = len(cells.split(content[first][1], separator))
    if own < width and (not rows[first + 1] or np.isnan(rows[first] or 0).all()):  # a title
        first = next(i for i, row in enumerate(rows) if row and i > first)
    # The header is the last line before the samples, even if it is a comment.
    above = [line for n, line in lines if n < content[first][0] and not _is_blank(line)][-2:]
    heads = [_trimmed(cells.split(_COMMENT.sub("", x), separator), width) for x in ["", "", *above]]
    if first and above[-1:] == [content[first - 1][1]] and _is_damaged(heads[-1], width, separator):
        return [""] * width, [], content[first - 1 :], separator
    named = [len(head) == width and any(map(cells.role, head)) for head in heads[-2:]]
    names, units = (
        heads[-2:] if named == [True, False] and len(heads[-1]) == width else (heads[-1], [])
    )
    if len(names) == width and names[0] == "" and any(names):  # as pandas writes its index
        names[0] = "index"
    return names if len(names) == width else [""] * width, units, content[first:], separator


def _is_damaged(row: list[str], width: int, separator: str | None) -> bool:
    """Whether the line above the first sample was meant as one, and must not pass for a header."""
    numeric = [bool(re.match(rf"\(?[+-]?[.,]?\d|{_SPREADSHEET_ERROR}", cell)) for cell in row]
    if separator in (None, "\n"):  # words and numbers mix in a title
        return len(row) == width and numeric[0] and (width == 1 or not row[-1].isalpha())
    return len(row) == width and any(numeric) and not all(map(cells.role, row))
