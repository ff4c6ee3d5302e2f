"""A text file as rows of cells, whatever separates them."""

import csv
import re
import sys
from typing import NamedTuple

from dicke_lab.errors import InputError, TooLargeError
from dicke_lab.limits import MAX_TABLE_CELLS, MAX_TABLE_ROWS

_QUOTED = re.compile(r'"[^"]*"')
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060"))
# Spaces separate cells, except inside "polar (deg)", "90 deg" and "0.5 + 0.2 i".
_SPACES = re.compile(r"(?<![\s+])(?<!\s-)\s+(?!\s|[+-]\s|[(\[]\s*[^\W\d]|(?:[ij]|deg|rad|°)(?:\s|$))")


class Row(NamedTuple):
    line: int
    cells: list[str]
    commented: bool
    """Began with #. It is never data, but numpy.savetxt writes its header that way."""


def split_rows(text: str, source: str, separator: str | None = None) -> tuple[list[Row], str]:
    """The rows that hold anything, without their trailing empty cells, and the separator."""
    if text.count("\n") > MAX_TABLE_ROWS or sum(map(text.count, ",;\t |")) > MAX_TABLE_CELLS:
        raise TooLargeError(
            f"{source} is above the limit of {MAX_TABLE_ROWS:,} rows or {MAX_TABLE_CELLS:,} cells. "
            "Add up equal rows, or split the file."
        )
    lines = [
        (n, line) for n, line in enumerate(text.translate(_INVISIBLE).split("\n"), start=1) if line.strip()
    ]
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?', lines[0][1].strip(" "), re.IGNORECASE)):
        separator, lines = declared[1], lines[1:]
    separator = separator or _separator([line for _, line in lines[-50:] if not _is_comment(line)])
    rows = []
    for number, line in lines:
        commented = _is_comment(line)
        try:
            cells = _cells(line.lstrip()[1:] if commented else line, separator)
        except csv.Error as error:
            raise InputError(f"{source}, line {number}: {error}. Check its quotation marks.") from None
        if cells:
            rows.append(Row(number, cells, commented))
    if all(row.commented for row in rows):
        raise InputError(f"{source} holds no data. Check that it is the right file.")
    return rows, separator


def _is_comment(line: str) -> bool:
    # "#N/A" and "#VALUE!" are a spreadsheet's failed cells, and must not pass as comments.
    return line.lstrip().startswith("#") and not re.match(r"\s*#(N/A|[A-Z/0]+[!?])", line)


def _separator(lines: list[str]) -> str:
    """The comma comes last, since beside another separator it is a decimal comma."""
    bare = [_QUOTED.sub('""', line).strip() for line in lines]
    for candidate in ";\t|,":
        if 2 * sum(candidate in line for line in bare) > len(bare) or (bare and candidate in bare[-1]):
            padding = candidate == "\t" and re.search(r",\s*\t|\t\s*,", bare[-1])
            if not padding:
                return candidate
    return " "


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        cells = [cell.strip('"') for cell in _SPACES.split(line.strip())]
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    # Per-shot files repeat a few values millions of times.
    cells = [sys.intern(cell.strip()) for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells
