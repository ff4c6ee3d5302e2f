"""The RTIO output lanes, as the gateware's lane distributor fills them."""

from collections import deque
from collections.abc import Container

from artiq.coredevice.exceptions import RTIOUnderflow

from dicke_lab.hardware.virtual.faults import CollisionError, SequenceError

LANES, LANE_DEPTH = 8, 128
LEAST_SLACK_NS = 128


class Lanes:
    def __init__(self, no_replacing: Container[int]) -> None:
        self._no_replacing = no_replacing
        self._lanes = [deque([-(2**62)], maxlen=LANE_DEPTH) for _ in range(LANES)]
        self._current = 0
        self._taken: dict[tuple[int, int], tuple[int, int]] = {}

    def admit(self, time_ns: int, target: int, now_ns: int) -> int:
        """Queue an event sent at `now_ns`. Returns when the sender may go on: a full lane blocks it."""
        channel, coarse = target >> 8, time_ns >> 3
        if time_ns - now_ns < LEAST_SLACK_NS:
            raise RTIOUnderflow(
                f"RTIO underflow at {time_ns} mu, channel {channel}, slack {time_ns - now_ns} mu"
            )
        number = (
            self._current if coarse > self._lanes[self._current][-1] >> 3 else (self._current + 1) % LANES
        )
        lane = self._lanes[number]
        if coarse <= lane[-1] >> 3:
            raise SequenceError(
                f"RTIO sequence error on channel {channel} at {time_ns} mu: the next of the {LANES} lanes "
                f"already holds an event at {lane[-1]} mu."
            )
        other = self._taken.get((channel, coarse))
        if other and (other != (time_ns, target) or channel in self._no_replacing):
            raise CollisionError(
                f"RTIO collision on channel {channel}: events at {other[0]} and {time_ns} mu."
            )
        if len(self._taken) > 16 * LANES * LANE_DEPTH and now_ns > 0:
            self._taken = {key: event for key, event in self._taken.items() if event[0] > now_ns}
        self._taken[channel, coarse] = time_ns, target
        self._current = number
        lane.append(time_ns)
        return max(now_ns, lane[0]) if len(lane) == LANE_DEPTH else now_ns
