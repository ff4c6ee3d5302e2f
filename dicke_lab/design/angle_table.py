"""Angles found elsewhere, in the paper's form: θ̄ and φ̄, then φ, ξ and θ for each layer."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dicke_lab.arrays import Real
from dicke_lab.errors import InputError, quoted
from dicke_lab.files.documents import looks_like_json, parse_json
from dicke_lab.files.numbers import parse_angle
from dicke_lab.files.rows import Row, split_rows
from dicke_lab.files.table import Column, Table, find_table, split_heading

_SPELLINGS = {
    "twist": ("twist", "phi", "φ", "phi_k"),
    "ry": ("ry", "xi", "ξ", "xi_k"),
    "rz": ("rz", "theta", "θ", "theta_k"),
    "polar": ("polar", "theta_bar", "thetabar", "θ\u0304", "θ\u0305"),
    "azimuth": ("azimuth", "phi_bar", "phibar", "φ\u0304", "φ\u0305"),
    "n_ions": ("n_ions", "n", "ions"),
    "layer": ("layer", "k"),
}
_NAMES = {spelling: name for name, spellings in _SPELLINGS.items() for spelling in spellings}
_PER_LAYER = ("twist", "ry", "rz")
_FORMS = "Give columns phi, xi and theta with theta_bar and phi_bar, or one list: θ̄, φ̄, φ₁, ξ₁, θ₁, φ₂, …"


def names_angles(text: str) -> bool:
    """Whether a file's text has the headings or keys of an angle table."""
    return set(_PER_LAYER) <= {
        _NAMES.get(word) for word in re.findall(r"phi|xi|theta|twist|r[yz]|[φξθ]", text.lower())
    }


def angles_from_text(text: str, source: str) -> tuple[Real, int | None]:
    """The 3P + 2 angles in radians, and the number of ions if the file gives it."""
    rows = (
        _json_rows(parse_json(text, source), source) if looks_like_json(text) else split_rows(text, source)[0]
    )
    table = find_table(rows, source, _NAMES.get)
    if table is None:
        return _flat_list(rows, source), None
    if missing := [_SPELLINGS[name][1] for name in _PER_LAYER if name not in table.columns]:
        raise InputError(f"{source} has no column '{missing[0]}'. {_FORMS}")
    layers = table.only([row for row in table.rows if any(_cell(table, row, name) for name in _PER_LAYER)])
    if not layers.rows:
        raise InputError(f"{source} has no layers. {_FORMS}")
    single = {name: _single_value(table, name) for name in ("polar", "azimuth", "n_ions")}
    start = []
    for name in ("polar", "azimuth"):
        if (found := single[name]) is None:
            raise InputError(f"{source} does not give the initial angle {_SPELLINGS[name][1]}. {_FORMS}")
        start.append(found)
    angles = _in_radians(layers, *start)
    return angles, None if (size := single["n_ions"]) is None else int(size.counts("n_ions")[0])


def _in_radians(layers: Table, polar: Table, azimuth: Table) -> Real:
    """The initial angles join the layers as two more columns, so that all units are checked together."""
    columns = dict(layers.columns)
    extra: list[str] = []
    for name, single in (("polar", polar), ("azimuth", azimuth)):
        columns[name] = Column(-len(extra) - 1, single.columns[name].heading, single.columns[name].unit)
        extra.insert(0, single.cells(name)[0])
    width = max(column.index for column in columns.values()) + 1
    rows = [
        Row(row.line, [*row.cells, *[""] * (width - len(row.cells)), *extra], False) for row in layers.rows
    ]
    first, second, *per_layer = Table(layers.source, columns, rows).angles(
        ("polar", "azimuth", *_PER_LAYER), unbounded=("twist",)
    )
    order = np.arange(len(rows))
    if "layer" in columns:
        numbers = layers.counts("layer")
        order = np.argsort(numbers)
        if (np.diff(numbers[order]) != 1).any():
            raise InputError(
                f"{layers.source} has the layers {quoted(numbers.tolist())}. Give each one once."
            )
    return np.concatenate([first[:1], second[:1], np.column_stack(per_layer)[order].ravel()])


def _cell(table: Table, row: Row, name: str) -> str:
    return table.only([row]).cells(name)[0]


def _single_value(table: Table, name: str) -> Table | None:
    """From its own column, or from a line such as "theta_bar = 1.57" above the header."""
    found = []
    if name in table.columns:
        found = [table.only([row]) for row in table.rows if _cell(table, row, name)]
    for row in table.above:
        match = re.fullmatch(r"(.+?)[=:\s]+((?:[-+−.\dπ]|pi).*)", " ".join(row.cells)[:200], re.IGNORECASE)
        heading, unit = split_heading(match[1] if match else "")
        if match and _NAMES.get(heading) == name:
            found.append(
                Table(table.source, {name: Column(0, match[1], unit)}, [Row(row.line, [match[2]], False)])
            )
    if len({single.values(name, parse_angle)[0] for single in found}) > 1:
        values = quoted([single.cells(name)[0] for single in found])
        raise InputError(f"{table.source} gives several values of {_SPELLINGS[name][1]}: {values}. Give one.")
    return found[0] if found else None


def _flat_list(rows: Sequence[Row], source: str) -> Real:
    data = [row for row in rows if not row.commented]
    while len(data) > 1 and re.match(r"(?!pi|nan|inf)[^\W\d]{2}", data[0].cells[0], re.IGNORECASE):
        data = data[1:]
    widths = [len(row.cells) for row in data]
    if len(data) > 1 and set(widths) != {1} and (widths[0], set(widths[1:])) != (2, {3}):
        raise InputError(f"{source} has no header, and rows of {quoted(widths)} numbers. {_FORMS}")
    cells = [Row(row.line, [cell], False) for row in data for cell in row.cells]
    if len(cells) % 3 != 2:
        raise InputError(f"{source} has {len(cells)} angles, where 3P + 2 are needed. {_FORMS}")
    start = [
        Table(source, {name: Column(0, _SPELLINGS[name][1])}, [cells[i]])
        for i, name in enumerate(("polar", "azimuth"))
    ]
    if len(cells) == 2:
        return np.concatenate([table.angles(table.columns)[0] for table in start])
    layers = [
        Row(cells[i].line, [row.cells[0] for row in cells[i : i + 3]], False) for i in range(2, len(cells), 3)
    ]
    columns = {name: Column(index, _SPELLINGS[name][1]) for index, name in enumerate(_PER_LAYER)}
    return _in_radians(Table(source, columns, layers), *start)


def _json_rows(document: Any, source: str) -> list[Row]:
    """A JSON list is the flat list. In an object, lists are columns and the rest stands above the header."""
    if not isinstance(document, Mapping):
        return [Row(1, [str(value) for value in document] or [""], False)]
    lists = {key: value for key, value in document.items() if isinstance(value, list)}
    if len({len(values) for values in lists.values()}) != 1:
        lengths = quoted({key: len(values) for key, values in lists.items()})
        raise InputError(f"{source} needs lists phi, xi and theta of one length, but has {lengths}.")
    rows = [[key, str(value)] for key, value in document.items() if key not in lists]
    rows += [list(lists), *([str(value) for value in layer] for layer in zip(*lists.values(), strict=True))]
    return [Row(1, cells, False) for cells in rows]
