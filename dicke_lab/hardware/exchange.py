"""The host's end of the kernel's two RPCs: requests out as words, counts back as answers.

A batch travels as [shots in all, requests], then for each request
[shots, duration in ns, words shared with the first request, words of its own] and those words.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import takewhile

import numpy as np

from dicke_lab.arrays import Integers
from dicke_lab.backend import Feed, Request, Shots
from dicke_lab.errors import InputError
from dicke_lab.limits import check_shots
from dicke_lab.pulses.program import Program, shot_program
from dicke_lab.pulses.program_ops import OP_WORDS, Devices, Op, pack
from dicke_lab.trap.model import Trap

PLAYING, IONS_LOST, UNDERFLOW, OVERFLOW, NO_TRIGGER, NO_FRAME = range(6)
REQUEST_WORDS = 4
MOST_FLAGGED_RUNNING = 20
# Both lists live on the kernel's stack.
MOST_WORDS = MOST_COUNTS = 2**16


@dataclass
class _Task:
    request: Request
    program: Program
    pieces: list[Integers] = field(default_factory=list)
    retaken: int = 0

    @property
    def missing(self) -> int:
        return self.request.shots - sum(map(len, self.pieces))


class Exchange:
    """Holds the shots of an unfinished batch, so that none is lost when the kernel stops and starts again."""

    def __init__(self, trap: Trap, n_ions: int, on_batch: Callable[[int], None] | None = None) -> None:
        self.trap, self.n_ions, self.on_batch = trap, n_ions, on_batch
        self.devices = Devices(trap, n_ions)
        self.feed: Feed | None = None
        self.error: BaseException | None = None
        self.status, self.underflows = PLAYING, 0
        self._tasks: list[_Task] = []
        self._sent: list[tuple[_Task, int]] = []
        self._asked = False

    def open(self, feed: Feed) -> bool:
        """Take the first batch, so that an unplayable one is refused with the crate untouched."""
        self.feed, self.error, self.status, self.underflows = feed, None, PLAYING, 0
        return self._ask(feed)

    def fetch(self) -> list[int]:
        """The next words for the kernel, and none once it should stop."""
        if self.feed is None or self.error:
            return []
        try:
            return self._words() if self._asked or self._ask(self.feed) else []
        # An exception would cross the kernel and lose its type, so it waits here until the beams are safe.
        except BaseException as error:
            self.error = error
            return []

    def deliver(
        self, counts: list[int], taken: int, retaken: list[int], underflows: int, status: int
    ) -> None:
        self.status, self.underflows = int(status), self.underflows + int(underflows)
        try:
            photons = self._photons(
                np.array(counts, dtype=np.int64).reshape(-1, self.devices.columns)[:taken]
            )
            for (task, shots), again in zip(self._sent, retaken, strict=True):
                task.pieces.append(photons[:shots])
                task.retaken += int(again)
                photons = photons[shots:]
            if self.feed is not None and not any(task.missing for task in self._tasks):
                tasks, self._tasks, self._asked = self._tasks, [], False
                self.feed.tell([Shots(np.concatenate(task.pieces), task.retaken) for task in tasks])
        except BaseException as error:
            self.error = error

    def _ask(self, feed: Feed) -> bool:
        requests = list(feed.ask())
        if requests and requests != [task.request for task in self._tasks]:
            self._tasks = self._checked(requests)
            if self.on_batch:
                self.on_batch(requests[0].first_shot)
        self._asked = bool(requests)
        return self._asked

    def _checked(self, requests: Sequence[Request]) -> list[_Task]:
        for request in requests:
            check_shots(request.shots)
            if request.schedule.n_ions != self.n_ions:
                raise InputError(
                    f"A schedule is for {request.schedule.n_ions} ions, but the kernel was compiled for "
                    f"{self.n_ions}. Make one ArtiqTrap for each number of ions."
                )
        schedules = dict.fromkeys(request.schedule for request in requests)
        programs = {schedule: shot_program(schedule, self.trap, self.devices) for schedule in schedules}
        return [_Task(request, programs[request.schedule]) for request in requests]

    def _words(self) -> list[int]:
        self._sent, room = [], max(1, MOST_COUNTS // self.devices.columns)
        words: list[int] = []
        first: list[Op] = []
        for task in self._tasks:
            if shots := min(task.missing, room):
                ops = task.program.ops
                shared = sum(
                    1 for _ in takewhile(lambda pair: pair[0] == pair[1], zip(first, ops, strict=False))
                )
                own = pack(ops[shared:])
                words += [shots, task.program.duration_ns, shared * OP_WORDS, len(own), *own]
                self._sent.append((task, shots))
                first, room = first or ops, room - shots
            if not room or len(words) > MOST_WORDS:
                break
        return [sum(shots for _, shots in self._sent), len(self._sent), *words]

    def _photons(self, counts: Integers) -> Integers:
        detection = self.trap.wiring.detection
        if detection.kind != "grabber":
            return counts
        photons = np.rint((counts - detection.camera_offset) / detection.camera_gain)
        return np.maximum(photons, 0).astype(np.int64)
