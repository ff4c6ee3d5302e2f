"""Counts from a user's table: histograms, or one row a shot with a bit string or photon counts."""

import re

import numpy as np

from dicke_lab.arrays import Integers, Real
from dicke_lab.errors import InputError, TooLargeError, notice, quoted
from dicke_lab.files.table import Table, read_table
from dicke_lab.files.text import PathLike
from dicke_lab.limits import MAX_READINGS, MAX_SETTINGS, check_ions, whole_number
from dicke_lab.measurement.counts import Counts, PhotonCounts

_NAMES = {
    **dict.fromkeys(("polar", "polar_angle", "theta", "θ"), "polar"),
    **dict.fromkeys(("azimuth", "azimuth_angle", "azimuthal", "phi", "φ"), "azimuth"),
    **dict.fromkeys(("bits", "bitstring", "bit_string"), "bits"),
    **dict.fromkeys(("photons", "photon_count", "photon_counts"), "photons"),
    **dict.fromkeys(("shots", "count", "counts", "total"), "shots"),
}
_HEADERS = "polar,azimuth,0,1,2 or polar,azimuth,bits or polar,azimuth,photons"


def _name(heading: str) -> str | None:
    if match := re.fullmatch(r"(?:k_?=?_?)?([0-9]{1,9})(?:[.,]0+)?(?:e\+?0+)?", heading):
        return str(int(match[1]))
    if match := re.fullmatch(r"photons_?([0-9]{1,9})", heading):
        return f"photons_{int(match[1])}"
    return _NAMES.get(heading)


def load_counts(path: PathLike, n_ions: int | None = None) -> Counts | PhotonCounts:
    """`n_ions` is needed only for the photon counts of a single PMT, which do not show it."""
    table = read_table(path, _name, _HEADERS)
    kinds = {"bins" if name.isdecimal() else name.split("_")[0] for name in table.columns}
    kinds -= {"polar", "azimuth", "shots"}
    if len(kinds) != 1:
        raise InputError(
            f"{path} must hold one kind of data, but has {len(kinds)}. Use the header {_HEADERS}."
        )
    if numbered := [
        heading for heading in table.unknown if re.match(r"\W*(k\W*|photons\D*)?\d", heading, re.I)
    ]:
        raise InputError(
            f"{path}: the column {quoted(numbered[0])} looks like counts. Use the header {_HEADERS}."
        )
    settings = _settings(table)
    if kinds == {"bins"}:
        return _histograms(table, settings)
    repeats = table.counts("shots") if "shots" in table.columns else np.ones(len(settings), dtype=np.int64)
    _check_shots(table, int(repeats.sum()))
    # Each stretch of rows with one setting stays apart, so that the fit test can see drift.
    starts = np.flatnonzero(np.r_[True, (np.diff(settings, axis=0) != 0).any(axis=1)])
    stretch = np.searchsorted(starts, np.arange(len(settings)), side="right") - 1
    distinct = settings[starts]
    if len(starts) > MAX_SETTINGS:
        distinct, stretch = np.unique(settings, axis=0, return_inverse=True)
    whole_number(f"The number of settings in {path}", len(distinct), 1, MAX_SETTINGS)
    if kinds == {"bits"}:
        return _bit_strings(table, distinct, stretch.ravel(), repeats)
    return _photons(table, distinct, stretch.ravel(), repeats, n_ions)


def _settings(table: Table) -> Real:
    if not {"polar", "azimuth"} & set(table.columns):
        if "0" in table.columns and len(table.rows) > 1:
            table.cells("polar")
        notice(f"{table.source} has no polar and azimuth columns, so every shot counts as the σz setting.")
        return np.zeros((len(table.rows), 2))
    return np.column_stack(table.angles(("polar", "azimuth")))


def _check_shots(table: Table, shots: int) -> None:
    if not shots:
        raise InputError(
            f"{table.source} holds no shots: every count is zero. Check that it is the right file."
        )


def _histograms(table: Table, settings: Real) -> Counts:
    n_ions = check_ions(max(int(name) for name in table.columns if name.isdecimal()))
    whole_number(f"The number of rows in {table.source}", len(settings), 1, MAX_SETTINGS)
    histograms = np.column_stack([table.counts(str(k)) for k in range(n_ions + 1)])
    _check_shots(table, int(histograms.sum()))
    if "shots" in table.columns:
        for row, stated, found in zip(table.rows, table.counts("shots"), histograms.sum(axis=1), strict=True):
            if stated != found:
                raise InputError(
                    f"{table.source}, line {row.line} states {stated} shots, but its counts add up to "
                    f"{found}. "
                    "Check for a missing column."
                )
    return Counts(n_ions, settings, histograms)


def _bit_strings(table: Table, settings: Real, setting_of_row: Integers, repeats: Integers) -> Counts:
    def bits_of(cell: str) -> str:
        bits = re.sub(r"^0b|[\s_'\"|⟩>=]", "", cell)
        if not bits or bits.strip("01"):
            raise ValueError("write one 0 or 1 for each ion, and keep the column as text in a spreadsheet")
        return bits

    strings = table.values("bits", bits_of)
    n_ions = check_ions(max(map(len, strings)))
    for row, bits in zip(table.rows, strings, strict=True):
        if len(bits) != n_ions:
            raise InputError(
                f"{table.source}, line {row.line} has {len(bits)} bits and another line has {n_ions}. "
                "A spreadsheet drops leading zeros: keep the column as text."
            )
    histograms = np.zeros((len(settings), n_ions + 1), dtype=np.int64)
    np.add.at(histograms, (setting_of_row, np.array([bits.count("1") for bits in strings])), repeats)
    return Counts(n_ions, settings, histograms)


def _photons(
    table: Table, settings: Real, setting_of_row: Integers, repeats: Integers, n_ions: int | None
) -> PhotonCounts:
    numbers = sorted(int(name[8:]) for name in table.columns if name.startswith("photons_"))
    if numbers and "photons" in table.columns:
        raise InputError(f"{table.source} has both 'photons' and a column for each ion. Keep one kind.")
    if numbers:
        first = min(numbers[0], 1)
        n_ions = check_ions(numbers[-1] + 1 - first)
        names = [f"photons_{first + ion}" for ion in range(n_ions)]
    elif n_ions is None:
        raise InputError(
            f"{table.source} holds one PMT's counts, which do not show the number of ions. Give a target."
        )
    else:
        names = ["photons"]
    if (readings := int(repeats.sum()) * len(names)) > MAX_READINGS:
        raise TooLargeError(
            f"{table.source} holds {readings:,} photon counts, above the limit of {MAX_READINGS:,}. Split it."
        )
    order = np.argsort(setting_of_row, kind="stable")
    photons = np.repeat(
        np.column_stack([table.counts(name) for name in names])[order], repeats[order], axis=0
    )
    ends = np.cumsum(np.bincount(setting_of_row, weights=repeats)).astype(np.int64)
    return PhotonCounts(n_ions, settings, np.split(photons, ends[:-1]))
