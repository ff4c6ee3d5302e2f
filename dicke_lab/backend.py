"""Between a procedure and a trap: schedules go in and photon counts come out.

The trap pulls its work from a `Feed`, so a kernel is compiled once and then fed by RPC.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from dicke_lab.arrays import Integers
from dicke_lab.pulses.schedule import Schedule


@dataclass(frozen=True)
class Request:
    """Play `schedule`, which includes its analysis pulse, `shots` times and detect along z."""

    schedule: Schedule
    shots: int
    setting: tuple[float, float] = (0.0, 0.0)
    """The (polar, azimuth) that the analysis pulse stands for. For the record only: no trap reads it."""
    label: str = ""
    """What the shots are for. For the record only."""
    first_shot: int = 0
    """How many shots the run took before these. A simulated trap takes its seed and its clock from it, so
    a resumed run continues exactly. The recording fills it in."""


@dataclass(frozen=True, eq=False)
class Shots:
    """The answer to one request."""

    photons: Integers
    """Shape (shots, detectors): one column for a single PMT, or one for each ion."""
    retaken: int = 0
    """How many more shots were flagged for ion loss or melting, dropped and taken again."""


class Feed(Protocol):
    """A procedure, as a trap sees it."""

    def ask(self) -> Sequence[Request]:
        """The next batch, and the same one again until it is answered. Empty when none is left."""

    def tell(self, answers: Sequence[Shots]) -> None:
        """Take one answer for each request of the batch, in order."""


class Backend(Protocol):
    """A trap, real or simulated."""

    def serve(self, feed: Feed) -> None:
        """Play batches until the feed has none."""
