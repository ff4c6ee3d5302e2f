"""A schedule as the error model takes it: carrier pulses and whole gates."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from math import sqrt

from dicke_lab.pulses.schedule import Pulse, Schedule
from dicke_lab.pulses.sequence import Beams, beams
from dicke_lab.trap.model import Trap
from dicke_lab.trap.noise import Physics


@dataclass(frozen=True)
class Drive:
    """A carrier pulse, or the abutting steps of one gate."""

    pulses: tuple[Pulse, ...]
    key: Hashable = None
    """Names its free offsets."""
    gain: float = 1.0
    """Its believed strength over the plain Hamiltonian's. The compiler has made up for that already, so the
    fit must not take it for an error."""

    @property
    def is_gate(self) -> bool:
        return self.pulses[0].is_gate


Drives = tuple[Drive, ...]


def drives_of(schedule: Schedule, trap: Trap, keys: Sequence[Hashable]) -> Drives:
    """`keys` go to the drives in order. There may be more of them."""
    keyed = zip(schedule.runs, keys, strict=False)
    if trap.physics == Physics():
        return tuple(Drive(run, key) for run, key in keyed)
    both = [beams(one, schedule.n_ions) for one in (trap, trap.model_copy(update={"physics": Physics()}))]
    return tuple(Drive(run, key, _gain(run, *both)) for run, key in keyed)


def circuit_drives(schedule: Schedule, trap: Trap) -> Drives:
    """The key of each is its place in the schedule."""
    return drives_of(schedule, trap, range(len(schedule.runs)))


def twisting_s(drives: Drives) -> float:
    return 1e-9 * sum(drive.pulses[-1].end_ns - drive.pulses[0].start_ns for drive in drives if drive.is_gate)


@lru_cache(maxsize=256)
def _gain(run: tuple[Pulse, ...], believed: Beams, plain: Beams) -> float:
    ratio = abs(believed.believed_angle(run) / (plain.believed_angle(run) or 1.0))
    return sqrt(ratio) if run[0].is_gate else ratio
