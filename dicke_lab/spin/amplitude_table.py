"""Amplitudes from a text file: a list, or a table with a header."""

import re
from collections.abc import Sequence

import numpy as np

from dicke_lab.arrays import Complex
from dicke_lab.errors import InputError, quoted
from dicke_lab.files.numbers import parse_complex, parse_real
from dicke_lab.files.rows import Row, split_rows
from dicke_lab.files.table import Column, Table, find_table

_NAMES = {
    "k": "k",
    **dict.fromkeys(("re", "real", "real_part"), "re"),
    **dict.fromkeys(("im", "imag", "imaginary", "imaginary_part"), "im"),
    **dict.fromkeys(("amplitude", "amplitudes"), "amplitude"),
}
_NOT_AMPLITUDES = re.compile(r"\b(prob|popul|phase|magnit|modulus|abs\b|arg\b)", re.IGNORECASE)
_HEADERS = "Put a header above the numbers: 'amplitude', 're,im' or 'k,re,im'."


def amplitudes_from_text(text: str, source: str) -> Complex:
    rows, separator = split_rows(text, source)
    first_line = next((row.cells for row in rows if _NAMES.get(row.cells[0].lower())), [])
    if separator == "," and len(first_line) == 1:
        # Under a single heading, a comma can only be a decimal comma.
        rows, separator = split_rows(re.sub(r",+ *$", "", text, flags=re.MULTILINE), source, ";")
    for row in rows:
        if len(row.cells) > 1 and not row.commented and any(map(_NOT_AMPLITUDES.match, row.cells)):
            raise _not_amplitudes(row, source)
    table = find_table(rows, source, _NAMES.get) or _without_header(rows, source, separator)
    if table.unknown and "im" not in table.columns:
        raise InputError(
            f"{source}: the columns {quoted(table.unknown)} could be part of the amplitudes. {_HEADERS}"
        )
    if "amplitude" in table.columns and {"re", "im"} & set(table.columns):
        raise InputError(f"{source} has both 'amplitude' and 're' or 'im' columns. Keep one kind.")
    if "amplitude" in table.columns:
        values = np.array(table.values("amplitude", parse_complex))
    else:
        values = np.array(table.values("re", parse_real), dtype=complex)
        if "im" in table.columns:
            values += 1j * np.array(table.values("im", parse_real))
    if "k" not in table.columns:
        return values
    k = table.counts("k")
    if missing := sorted(set(range(len(k))) - set(k.tolist())):
        raise InputError(
            f"{source} has no row for k = {missing[0]}. Give each k from 0 to N once, zeros too."
        )
    return values[np.argsort(k)]


def _without_header(rows: Sequence[Row], source: str, separator: str) -> Table:
    data = [row for row in rows if not row.commented]
    titles = next((place for place, row in enumerate(data) if not _is_title(row)), None)
    if titles is None:
        raise InputError(f"{source} holds no amplitudes. Give N+1 numbers, ordered by k.")
    data, last_title = data[titles:], data[titles - 1] if titles else None
    width = max(len(row.cells) for row in data)
    if last_title and (len(last_title.cells) == width > 1 or _NOT_AMPLITUDES.match(last_title.cells[0])):
        raise _not_amplitudes(last_title, source)
    if len(data) == 1 or width == 1:
        column = [Row(row.line, [cell], False) for row in data for cell in row.cells]
        return Table(source, {"amplitude": Column(0, "amplitude")}, column)
    if width > 2:
        raise InputError(f"{source} has {width} columns and no header to say what they are. {_HEADERS}")
    if separator == "," and not any("." in cell for row in data for cell in row.cells):
        sample = next(",".join(row.cells) for row in data if len(row.cells) == 2)
        raise InputError(
            f"{source}: {quoted(sample)} could have a decimal comma or be two columns. {_HEADERS}"
        )
    table = Table(source, {"re": Column(0, "re"), "im": Column(1, "im")}, data)
    first = np.array(table.values("re", parse_real))
    if (np.diff(first) == 1).all():
        raise InputError(
            f"{source}: the first column counts up, so it could be k or the real part. {_HEADERS}"
        )
    return table


def _is_title(row: Row) -> bool:
    """Words, not a mistyped number: dropping one of those would shift every k."""
    start = next(cell for cell in row.cells if cell)
    return bool(
        re.match(r"(?!nan|inf|null|none|sqrt|exp\W|pi\b)[^\W\d_]{2}|[^\W\d_][ :=]", start, re.IGNORECASE)
    )


def _not_amplitudes(row: Row, source: str) -> InputError:
    return InputError(f"{source}, line {row.line}: {quoted(row.cells)} does not name amplitudes. {_HEADERS}")
