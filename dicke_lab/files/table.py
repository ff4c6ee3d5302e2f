"""A user's table: named columns, read as counts, angles or complex numbers."""

import math
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from dicke_lab.arrays import Integers, Real
from dicke_lab.errors import InputError, notice, quoted
from dicke_lab.files.numbers import parse_angle, parse_count
from dicke_lab.files.rows import Row, split_rows
from dicke_lab.files.text import PathLike, read_text
from dicke_lab.limits import MAX_TABLE_BYTES

Value = TypeVar("Value")
Naming = Callable[[str], str | None]
"""From a heading (lower case, underscores, no unit) to the column's name, if it is a known one."""

_WITH_UNIT = re.compile(r"(.+?)(?:\s*[(\[](.*)[)\]]|[\s_/]+(?:in )?(deg|degrees?|rad|radians?|°))")
_ANGLE_UNITS = dict.fromkeys(("deg", "degree", "degrees", "°"), "deg") | dict.fromkeys(
    ("rad", "radian", "radians"), "rad"
)
_ROW_NUMBERS = ("", "unnamed:_0", "index")
# Two turns, and a little for rounding. Few scans go further, and nearly every table in degrees does.
LARGEST_RADIANS = 4 * math.pi + 0.01


def split_heading(cell: str) -> tuple[str, str | None]:
    """The name and the unit: Polar (deg) gives polar and deg."""
    text = unicodedata.normalize("NFKC", cell[:200].replace("º", "°")).lower().strip(" '*:=")
    match = _WITH_UNIT.fullmatch(text)
    name, unit = (match[1], (match[2] or match[3] or "").strip()) if match else (text, None)
    return re.sub(r"[\s_-]+", "_", name), unit or None


@dataclass(frozen=True)
class Column:
    index: int
    heading: str
    unit: str | None = None


@dataclass(frozen=True)
class Table:
    source: str
    columns: dict[str, Column]
    rows: Sequence[Row]
    above: Sequence[Row] = ()
    """Titles and notes above the header."""
    unknown: Sequence[str] = ()
    """The headings that were not understood."""

    def only(self, rows: Sequence[Row]) -> "Table":
        return Table(self.source, self.columns, rows)

    def cells(self, name: str) -> list[str]:
        if name not in self.columns:
            found = quoted([column.heading for column in self.columns.values()])
            raise InputError(f"{self.source} has no column '{name}', only {found}. Add it.")
        index = self.columns[name].index
        return [row.cells[index] if index < len(row.cells) else "" for row in self.rows]

    def values(self, name: str, parse: Callable[[str], Value]) -> list[Value]:
        """`parse` of each cell. Its ValueError becomes a message with the line and the column."""
        cells = self.cells(name)
        parsed = {}
        for cell in dict.fromkeys(cells):
            try:
                parsed[cell] = parse(cell)
            except ValueError as error:
                where = f"{self.source}, line {self.rows[cells.index(cell)].line}"
                found = f"holds {quoted(cell)}" if cell else "is empty"
                raise InputError(
                    f"{where}: the column {quoted(self.columns[name].heading)} {found}: {error}."
                ) from None
        return [parsed[cell] for cell in cells]

    def counts(self, name: str) -> Integers:
        return np.array(self.values(name, lambda cell: parse_count(cell, self._decimal_mark)), dtype=np.int64)

    def angles(self, names: Iterable[str], unbounded: Collection[str] = ()) -> list[Real]:
        """Columns in radians. One with no unit that looks like degrees is refused, unless `unbounded`."""
        read = {name: self._angles(name) for name in names}
        in_degrees = [self.columns[name].heading for name, (_, unit) in read.items() if unit == "deg"]
        for name, (values, unit) in read.items():
            heading, largest = self.columns[name].heading, float(np.abs(values).max())
            fix = f"Name the column '{heading} (deg)' or '{heading} (rad)'."
            if unit is None and largest > LARGEST_RADIANS and name not in unbounded:
                raise InputError(
                    f"{self.source}: {quoted(heading)} reaches {largest:g}, above 4π, so it looks like "
                    f"degrees. {fix}"
                )
            if unit is None and largest and in_degrees:
                raise InputError(
                    f"{self.source}: '{in_degrees[0]}' is in degrees but '{heading}' has no unit. {fix}"
                )
        if in_degrees and 0 < max(np.abs(values).max() for values, _ in read.values()) < math.radians(6.3):
            notice(
                f"{self.source} is in degrees, yet no angle exceeds 6.3. "
                "If they are radians, correct the header."
            )
        return [values for values, _ in read.values()]

    def _angles(self, name: str) -> tuple[Real, str | None]:
        parsed, column = self.values(name, parse_angle), self.columns[name]
        if column.unit is not None and column.unit not in _ANGLE_UNITS:
            raise InputError(
                f"{self.source}: {quoted(column.heading)} has an unknown unit. Use (rad) or (deg)."
            )
        stated = _ANGLE_UNITS.get(column.unit or "")
        units = {unit or stated for value, unit in set(parsed) if value} | ({stated} if stated else set())
        if "deg" in units and len(units) > 1:
            raise InputError(
                f"{self.source}: only part of {quoted(column.heading)} is in degrees. Use one unit."
            )
        values = np.array([value for value, _ in parsed])
        if "deg" in units:
            return np.radians(values), "deg"
        return values, "rad" if units == {"rad"} else None

    @cached_property
    def _decimal_mark(self) -> str | None:
        """A mark after a lone zero, or before other than three digits, cannot group thousands."""
        sample = ";".join(cell for row in self.rows[:2000] for cell in row.cells)
        marks = {a or b for a, b in re.findall(r"\d([.,])(?:\d{1,2}|\d{4,})(?![\d.,])|\b0([.,])\d", sample)}
        return marks.pop() if len(marks) == 1 else None


def read_table(path: PathLike, naming: Naming, example: str) -> Table:
    """The table in a file. `example` is a header to show when none is found."""
    rows, _ = split_rows(read_text(path, MAX_TABLE_BYTES), str(path))
    if table := find_table(rows, str(path), naming):
        return table
    raise InputError(
        f"{path} has no header that names its columns. Put one above the data, such as {example}"
    )


def find_table(rows: Sequence[Row], source: str, naming: Naming) -> Table | None:
    """The table under the header: the first row near the top that names the most known columns."""
    scores = [_header_score(row, naming) for row in rows[:100]]
    if not max(scores):
        return None
    place = scores.index(max(scores))
    header = rows[place]
    for row in rows[:place]:
        if not row.commented and len(row.cells) == len(header.cells) > 1 and all(map(_is_numeric, row.cells)):
            raise InputError(
                f"{source}, line {row.line}: there are numbers above the header. Move them below it."
            )
    # Files joined end to end repeat their header.
    data = [row for row in rows[place + 1 :] if not row.commented and row.cells != header.cells]
    if not data:
        raise InputError(f"{source} has a header on line {header.line} and no rows below it. Add the data.")
    for row in data:
        if len(row.cells) > len(header.cells):
            raise InputError(
                f"{source}, line {row.line} has {len(row.cells)} cells and the header has "
                f"{len(header.cells)}. "
                "With decimal commas, separate the cells by semicolons."
            )
    columns, unknown = _columns(header, source, naming)
    return Table(source, columns, data, rows[:place], unknown)


def _is_numeric(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+−\d.,eE ]*\d", cell))


def _header_score(row: Row, naming: Naming) -> int:
    """Numbers may name columns, as in a counts table, but only beside a known word."""
    known = [cell for cell in row.cells if naming(split_heading(cell)[0])]
    return len(known) if any(not _is_numeric(cell) for cell in known) else 0


def _columns(header: Row, source: str, naming: Naming) -> tuple[dict[str, Column], list[str]]:
    columns: dict[str, Column] = {}
    unknown = []
    for index, cell in enumerate(header.cells):
        heading, unit = split_heading(cell)
        if (name := naming(heading)) in columns:
            raise InputError(f"{source}, line {header.line}: two columns both mean '{name}'. Remove one.")
        if name:
            columns[name] = Column(index, cell, unit)
        elif heading not in _ROW_NUMBERS:
            unknown.append(cell)
    if unknown:
        notice(f"{source}: ignoring the unknown columns {quoted(unknown)}.")
    return columns, unknown
