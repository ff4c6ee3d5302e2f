"""The RTIO system: a clock that the CPU's work moves on, queued events, DMA playback and input reads.

A trace that is played again from the same state of the crate must do the same again. So its first playback
goes through every check and every model, and later ones repeat what came out, after checking their slack.
"""

import heapq
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from artiq.coredevice.exceptions import RTIOOverflow, RTIOUnderflow

from dicke_lab.hardware.virtual.crate import Crate, DdsId, Rf, deliver
from dicke_lab.hardware.virtual.faults import VirtualFaultError
from dicke_lab.hardware.virtual.lanes import LEAST_SLACK_NS, Lanes
from dicke_lab.hardware.virtual.optics import Optics

Event = tuple[int, int, int]
"""Time, target and data."""
Report = tuple[int, Callable[..., None], tuple[Any, ...]]

DMA_EVENT_NS = 112
_LONG_AGO_NS = -(2**61)
# Longer than any transfer or pipeline, so that a trace's last event has had its whole effect.
_AFTERMATH_NS = 600


@dataclass(frozen=True)
class _Outcome:
    """What a trace does from one state of the crate. Times count from `start_ns`."""

    start_ns: int
    before: dict[Any, Any]
    after: dict[Any, Any]
    rf: dict[DdsId, Rf]
    reports: list[Report]
    end_ns: int
    slack_ns: int
    """The least that the playback can start with."""
    blocks_until_ns: int


@dataclass
class Trace:
    events: list[Event] = field(default_factory=list)
    duration_ns: int = 0
    outcome: _Outcome | None = None


class Rtio:
    def __init__(self, crate: Crate) -> None:
        self.crate = crate
        self.optics: Optics | None = None
        self.now_ns = 0
        self.repeats = True
        """Turned off, every playback goes event by event."""
        self._lanes = Lanes(crate.spi_channels)
        self._queue: list[tuple[int, int, int, int]] = []
        self._sent = 0
        self._playing: tuple[Trace, _Outcome, int] | None = None
        self._reported = 0

    def output(self, time_ns: int, target: int, data: int, cost_ns: int) -> None:
        self.now_ns += cost_ns
        if self._playing:
            self._spell_out()
        self.now_ns = self._lanes.admit(time_ns, target, self.now_ns)
        self._enqueue(time_ns, target, data)

    def play(self, trace: Trace, start_ns: int) -> None:
        self.advance(self.now_ns)
        quiet = (
            not (self._queue or self._playing) and self.crate.settled and self.optics and self.optics.is_dark
        )
        outcome = self._outcome(trace, start_ns) if quiet and self.repeats and trace.events else None
        if outcome is None or start_ns - self.now_ns < outcome.slack_ns:
            for time_ns, target, data in trace.events:
                self.output(start_ns + time_ns, target, data, DMA_EVENT_NS)
            return
        self.now_ns = max(self.now_ns + DMA_EVENT_NS * len(trace.events), start_ns + outcome.blocks_until_ns)
        self._playing, self._reported = (trace, outcome, start_ns), 0

    def read(self, channel: int, deadline_ns: float) -> tuple[int, int]:
        """The next input event's time and data, or -1 for its time if none comes by the deadline."""
        inputs = self.crate.inputs
        while not inputs.fifos[channel] and self._step(max(deadline_ns, self.now_ns)):
            pass
        if inputs.take_overflow(channel, self.now_ns):
            raise RTIOOverflow(f"RTIO input overflow on channel {channel}")
        fifo = inputs.fifos[channel]
        if fifo and fifo[0][0] <= max(deadline_ns, self.now_ns):
            self.now_ns = max(self.now_ns, fifo[0][0])
            return fifo.popleft()
        if math.isinf(deadline_ns):
            raise VirtualFaultError(
                f"The kernel would wait for ever: no input is coming on channel {channel}."
            )
        self.now_ns = max(self.now_ns, int(deadline_ns))
        return -1, 0

    def reset(self) -> None:
        """Drop every event that has not played yet."""
        try:
            if self._playing:
                self._spell_out()
            self.advance(self.now_ns)
        finally:
            self._queue, self._playing, self.crate.report = [], None, deliver
            self._lanes = Lanes(self.crate.spi_channels)
            self.crate.inputs.reset(self.now_ns)

    def advance(self, time_ns: float) -> None:
        while self._step(time_ns):
            pass
        if not self._playing:
            self.crate.settle(time_ns)

    def finish(self) -> None:
        """Queued events outlive the kernel that sent them."""
        ends_ns = [self._playing[2] + self._playing[1].end_ns] if self._playing else []
        self.now_ns = max([self.now_ns, *ends_ns, *(event[0] for event in self._queue)])
        self.advance(math.inf)

    def _enqueue(self, time_ns: int, target: int, data: int) -> None:
        self._sent += 1
        heapq.heappush(self._queue, (time_ns, self._sent, target, data))

    def _step(self, until_ns: float) -> bool:
        """Let the next thing happen, if it is due by then."""
        if self._playing:
            _, outcome, start_ns = self._playing
            if self._reported < len(outcome.reports):
                time_ns, receiver, arguments = outcome.reports[self._reported]
                if start_ns + time_ns > until_ns:
                    return False
                self._reported += 1
                receiver(start_ns + time_ns, *arguments)
                return True
            if start_ns + outcome.end_ns > until_ns:
                return False
            self._playing, self.crate.state, later_ns = None, dict(outcome.after), start_ns - outcome.start_ns
            for dds, rf in outcome.rf.items():
                self.crate.rf[dds] = Rf(
                    rf.since_ns + later_ns, rf.accumulator, rf.cleared_ns + later_ns, *rf[3:]
                )
            return True
        if not self._queue or self._queue[0][0] > until_ns:
            return False
        time_ns, _, target, data = heapq.heappop(self._queue)
        self.crate.execute(time_ns, target, data)
        return True

    def _spell_out(self) -> None:
        """Something else is happening before a repeated trace is over, so go on with it event by event."""
        self.advance(self.now_ns)
        if not self._playing:
            return
        (trace, _, start_ns), self._playing = self._playing, None
        for time_ns, target, data in trace.events:
            self._lanes.admit(start_ns + time_ns, target, _LONG_AGO_NS)
            self._enqueue(start_ns + time_ns, target, data)

        def deliver_new(time_ns: int, receiver: Callable[..., None], *arguments: Any) -> None:
            self._reported -= 1
            if self._reported < 0:
                receiver(time_ns, *arguments)

        self.crate.report = deliver_new

    def _outcome(self, trace: Trace, start_ns: int) -> _Outcome | None:
        """None if the trace has a fault, or might do something else another time."""
        crate, optics, known = self.crate, self.optics, trace.outcome
        if known and known.before == crate.state and (start_ns - known.start_ns) % 8 == 0:
            return known
        assert optics is not None
        before, rf_before, edges, lanes = crate.state, crate.rf, crate.random_edges, Lanes(crate.spi_channels)
        reports: list[Report] = []
        crate.state, crate.rf = dict(before), dict(rf_before)
        crate.report = lambda time_ns, receiver, *rest: reports.append((time_ns - start_ns, receiver, rest))
        optics.forget_origin()
        free_ns = _LONG_AGO_NS
        try:
            for time_ns, target, _ in trace.events:
                free_ns = lanes.admit(start_ns + time_ns, target, free_ns + DMA_EVENT_NS)
            for time_ns, target, data in sorted(trace.events, key=lambda event: event[0]):
                crate.execute(start_ns + time_ns, target, data)
        except (RTIOUnderflow, VirtualFaultError):
            return None
        finally:
            crate.settle(math.inf)
            ends_dark, after, rf_after = optics.is_dark, crate.state, crate.rf
            crate.state, crate.rf = before, rf_before
            crate.forget_transfers()
            optics.look(start_ns)
            crate.report = deliver
        changed = {dds: rf for dds, rf in rf_after.items() if rf != rf_before[dds]}
        cleared_ns = [
            optics.oldest_clear_ns,
            *(rf.cleared_ns for dds, rf in changed.items() if dds in optics.channels),
        ]
        optics.forget_origin()
        if not ends_dark or min(cleared_ns) < start_ns or crate.random_edges != edges:
            return None
        last_ns = max(time_ns + crate.latencies_ns.get(target >> 8, 0) for time_ns, target, _ in trace.events)
        slack_ns = max(DMA_EVENT_NS * sent - event[0] for sent, event in enumerate(trace.events, start=1))
        trace.outcome = _Outcome(
            start_ns,
            dict(before),
            after,
            changed,
            reports,
            last_ns + _AFTERMATH_NS,
            slack_ns + LEAST_SLACK_NS,
            free_ns - start_ns,
        )
        return trace.outcome
