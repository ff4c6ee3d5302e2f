"""The detectors and the line trigger. Classes of one kind have the same methods."""

from typing import Any

from artiq.coredevice.exceptions import RTIOOverflow
from artiq.language.core import at_mu, delay_mu, kernel, now_mu
from artiq.language.types import TBool, TInt32, TInt64, TNone
from numpy import int64

from dicke_lab.hardware.kernel.outputs import Words
from dicke_lab.trap.wiring_parts import Detection, LineTrigger

_CLOSE_MU = 25_000


class EdgeCounters:
    def __init__(self, core: Any, names: list[str]) -> None:
        self.core = core
        self.counters = [core.dmgr.get(name) for name in names]
        self.kernel_invariants = set(vars(self))

    @kernel
    def shut(self) -> TNone:
        for counter in self.counters:
            self.core.break_realtime()
            counter.set_config(False, False, False, True)
            delay_mu(8)

    @kernel
    def drain(self) -> TNone:
        pass

    @kernel
    def gate(self, number: TInt32, counting: TBool) -> TNone:
        self.counters[number].set_config(counting, False, not counting, counting)

    @kernel
    def read(self, counts: Words, offset: TInt32) -> TNone:
        for counter in self.counters:
            counts[offset] = counter.fetch_count()
            offset += 1


class TtlInputs:
    """Each edge is an event, and the CPU must take them out of a 64-event FIFO as they come."""

    def __init__(self, core: Any, names: list[str]) -> None:
        self.core = core
        self.inputs = [core.dmgr.get(name) for name in names]
        self.kernel_invariants = set(vars(self))

    @kernel
    def shut(self) -> TNone:
        """core.reset() leaves a gate open."""
        for number in range(len(self.inputs)):
            self.core.break_realtime()
            self.inputs[number].input()
            delay_mu(8)
            self.gate(number, False)
            delay_mu(8)

    @kernel
    def drain(self) -> TNone:
        """An overflow outlives core.reset(); only reading it clears it."""
        for ttl in self.inputs:
            overflowed = True
            while overflowed:
                try:
                    ttl.count(self.core.get_rtio_counter_mu())
                    overflowed = False
                except RTIOOverflow:
                    pass

    @kernel
    def gate(self, number: TInt32, counting: TBool) -> TNone:
        self.inputs[number]._set_sensitivity(1 if counting else 0)

    @kernel
    def read(self, counts: Words, offset: TInt32) -> TNone:
        for ttl in self.inputs:
            counts[offset] = ttl.count(now_mu())
            offset += 1


class Camera:
    """A Grabber, which reports the sum over each region once a triggered frame is read out."""

    def __init__(self, core: Any, name: str, detection: Detection, regions: int) -> None:
        self.core = core
        self.grabber = core.dmgr.get(name)
        self.corners = [pixel for region in detection.regions[:regions] for pixel in region]
        self.mask = -1 if regions == 32 else 2**regions - 1
        self.timeout_mu = int64(round(detection.camera_timeout_s * 1e9))
        self.kernel_invariants = set(vars(self))

    @kernel
    def shut(self) -> TNone:
        corners = self.corners
        for at in range(0, len(corners), 4):
            self.core.break_realtime()
            self.grabber.setup_roi(at // 4, corners[at], corners[at + 1], corners[at + 2], corners[at + 3])
        self.grabber.gate_roi(0)
        delay_mu(8)

    @kernel
    def drain(self) -> TNone:
        """A frame that is still being read out must not be taken for the next shot's."""
        self.core.wait_until_mu(now_mu() + self.timeout_mu)

    @kernel
    def gate(self, number: TInt32, counting: TBool) -> TNone:
        self.grabber.gate_roi(self.mask if counting else 0)

    @kernel
    def read(self, counts: Words, offset: TInt32) -> TNone:
        sums = [0] * (len(self.corners) // 4)
        self.grabber.input_mu(sums, now_mu() + self.timeout_mu)
        for number in range(len(sums)):
            counts[offset + number] = sums[number]


class FreeRunning:
    def __init__(self, core: Any) -> None:
        self.core = core
        self.kernel_invariants = set(vars(self))

    @kernel
    def shut(self) -> TNone:
        pass

    @kernel
    def drain(self) -> TNone:
        pass

    @kernel
    def wait(self) -> TInt64:
        return now_mu()


class Mains:
    def __init__(self, core: Any, trigger: LineTrigger) -> None:
        self.core = core
        self.line = TtlInputs(core, [trigger.device])
        self.ttl = self.line.inputs[0]
        self.timeout_mu = int64(round(trigger.timeout_s * 1e9))
        self.holdoff_mu = int64(round(trigger.holdoff_s * 1e9))
        self.kernel_invariants = set(vars(self))

    @kernel
    def shut(self) -> TNone:
        self.line.shut()

    @kernel
    def drain(self) -> TNone:
        self.line.drain()

    @kernel
    def wait(self) -> TInt64:
        """The hold-off after the first edge from the cursor on, or -1 if none comes."""
        # gate_rising() would queue its closing event far ahead, and a later pulse in that lane is dropped.
        self.line.gate(0, True)
        edge_mu = self.ttl.timestamp_mu(now_mu() + self.timeout_mu)
        at_mu(self.core.get_rtio_counter_mu() + _CLOSE_MU)
        self.line.gate(0, False)
        self.core.wait_until_mu(now_mu())
        self.line.drain()
        return edge_mu + self.holdoff_mu if edge_mu >= 0 else int64(-1)
