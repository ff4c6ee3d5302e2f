"""Records as the three flat tables that a result file stores."""

from collections.abc import Mapping, Sequence
from typing import get_args

import numpy as np

from dicke_lab.backend import Request, Shots
from dicke_lab.pulses.schedule import Kind, Pulse, Schedule
from dicke_lab.results.run import Record

REQUEST = np.dtype(
    [
        ("polar", "<f8"),
        ("azimuth", "<f8"),
        ("shots", "<i8"),
        ("retaken", "<i8"),
        ("pulses", "<i8"),
        ("frame_rad", "<f8"),
        ("label", "S120"),
    ]
)
PULSE = np.dtype(
    [
        ("kind", "S16"),
        ("start_ns", "<i8"),
        ("duration_ns", "<i8"),
        ("amplitude", "<f8"),
        ("offset_hz", "<f8"),
        ("phase_rad", "<f8"),
        ("beat_hz", "<f8"),
        ("beat_phase_rad", "<f8"),
    ]
)
NAMES = ("requests", "pulses", "photons")

Tables = dict[str, np.ndarray]

_KINDS = {kind.encode(): kind for kind in get_args(Kind)}


def to_tables(records: Sequence[Record]) -> Tables:
    """Each request owns the next `pulses` rows of pulses and the next `shots` rows of photons."""
    requests = [
        (*r.setting, r.shots, shots.retaken, len(r.schedule.pulses), r.schedule.frame_rad, r.label.encode())
        for r, shots in records
    ]
    pulses = [
        tuple(getattr(p, name) for name in PULSE.names or ()) for r, _ in records for p in r.schedule.pulses
    ]
    photons = np.concatenate([shots.photons for _, shots in records]) if records else np.zeros((0, 1))
    return {
        "requests": np.array(requests, dtype=REQUEST),
        "pulses": np.array(pulses, dtype=PULSE),
        "photons": photons.astype("<i2" if photons.max(initial=0) < 2**15 else "<i4"),
    }


def from_tables(tables: Mapping[str, np.ndarray], n_ions: int) -> list[Record]:
    """Raises ValueError or KeyError if the tables do not fit together."""
    pulses = [Pulse(_KINDS[kind], *rest) for kind, *rest in tables["pulses"].astype(PULSE).tolist()]
    photons = tables["photons"].astype(np.int64)
    if photons.ndim != 2 or photons.min(initial=0) < 0:
        raise ValueError("the photon counts are not a table of counts")
    records: list[Record] = []
    first_shot = first_pulse = 0
    for polar, azimuth, shots, retaken, count, frame_rad, label in (
        tables["requests"].astype(REQUEST).tolist()
    ):
        if not (0 < shots <= len(photons) - first_shot and 0 <= count <= len(pulses) - first_pulse):
            raise ValueError(f"request {len(records)} points outside the tables")
        schedule = Schedule(n_ions, tuple(pulses[first_pulse : first_pulse + count]), frame_rad)
        request = Request(schedule, shots, (polar, azimuth), label.decode(errors="ignore"), first_shot)
        records.append((request, Shots(photons[first_shot : first_shot + shots], retaken)))
        first_shot += shots
        first_pulse += count
    return records
