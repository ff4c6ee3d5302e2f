"""The input FIFOs, and the counters, TTL inputs and camera that fill them."""

from collections import defaultdict, deque
from collections.abc import Callable

from dicke_lab.trap.wiring_parts import Detection

FIFO_DEPTH = 64
MAINS_PERIOD_NS = 20_000_000
_MAINS_PHASE_NS = 1_234_567
_CAMERA_READOUT_NS = 500_000
_NEW_FRAME = -(2**31)


class Inputs:
    def __init__(self) -> None:
        self.fifos: defaultdict[int, deque[tuple[int, int]]] = defaultdict(deque)
        self.photons: Callable[[int, int, int], int] = lambda detector, opened_ns, closed_ns: 0
        self.detectors: dict[int, int] = {}
        """Which detector is plugged into each channel."""
        self.mains: int | None = None
        self.camera_trigger: int | None = None
        self.camera = Detection()
        self._opened_ns: dict[int, int] = {}
        self._exposed_ns: int | None = None
        self._overflowed: set[int] = set()
        self._corners: dict[int, int] = {}
        self._gated: dict[int, int] = {}

    def push(self, time_ns: int, channel: int, after_ns: int, data: int) -> None:
        self.fifos[channel].append((time_ns + after_ns, (data + 2**31) % 2**32 - 2**31))

    def count(self, time_ns: int, channel: int, address: int, data: int) -> None:
        """An edge counter's configuration: bit 0 counts, bit 2 sends the total."""
        opened_ns = self._opened_ns.pop(channel, None)
        if data & 4:
            self.fifos[channel].append((time_ns, self._photons(channel, opened_ns, time_ns)))
        if data & 1:
            self._opened_ns[channel] = time_ns

    def listen(self, time_ns: int, channel: int, address: int, data: int) -> None:
        """A TTL input's gate."""
        fifo, opened_ns = self.fifos[channel], self._opened_ns.pop(channel, None)
        if data:
            self._opened_ns[channel] = time_ns if opened_ns is None else opened_ns
        if channel == self.mains and data:
            fifo.append((time_ns + (_MAINS_PHASE_NS - time_ns) % MAINS_PERIOD_NS, 1))
        elif channel == self.mains and fifo and fifo[-1][0] > time_ns:
            fifo.pop()
        elif not data and opened_ns is not None:
            edges = self._photons(channel, opened_ns, time_ns)
            fifo.extend((opened_ns + (time_ns - opened_ns) * edge // edges, 1) for edge in range(edges))

    def place_region(self, time_ns: int, base: int, address: int, data: int) -> None:
        self._corners[address] = data

    def gate_regions(self, time_ns: int, base: int, address: int, data: int) -> None:
        self._gated[base + 1] = data

    def expose(self, time_ns: int, level: int) -> None:
        """The camera integrates while its trigger is high, and is then read out."""
        opened_ns, self._exposed_ns = self._exposed_ns, time_ns if level else None
        if level or opened_ns is None:
            return
        camera = self.camera
        for channel, mask in self._gated.items():
            regions = [
                tuple(self._corners.get(4 * number + corner, 0) for corner in range(4))
                for number in range(32)
                if mask >> number & 1
            ]
            photons = [
                self.photons(camera.regions.index(region), opened_ns, time_ns)
                if region in camera.regions
                else 0
                for region in regions
            ]
            sums = [round(camera.camera_offset + camera.camera_gain * count) for count in photons]
            for data in [_NEW_FRAME, *sums] if mask else []:
                self.push(time_ns, channel, _CAMERA_READOUT_NS, data)

    def take_overflow(self, channel: int, time_ns: int) -> bool:
        """Whether events were lost by this time. Asking clears the flag."""
        if self._is_overfull(channel, time_ns):
            kept = [
                event
                for number, event in enumerate(self.fifos[channel])
                if number < FIFO_DEPTH or event[0] > time_ns
            ]
            self.fifos[channel] = deque(kept)
        elif channel not in self._overflowed:
            return False
        self._overflowed.discard(channel)
        return True

    def reset(self, time_ns: int) -> None:
        """As on a crate, open gates stay open and an overflow stays flagged."""
        for channel, fifo in self.fifos.items():
            if self._is_overfull(channel, time_ns):
                self._overflowed.add(channel)
            fifo.clear()

    def _is_overfull(self, channel: int, time_ns: int) -> bool:
        fifo = self.fifos[channel]
        return len(fifo) > FIFO_DEPTH and fifo[FIFO_DEPTH][0] <= time_ns

    def _photons(self, channel: int, opened_ns: int | None, closed_ns: int) -> int:
        if opened_ns is None or channel not in self.detectors:
            return 0
        return self.photons(self.detectors[channel], opened_ns, closed_ns)
