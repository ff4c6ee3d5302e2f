"""What RTIO output events do to the cards of a device database."""

import heapq
from collections.abc import Callable
from typing import Any, NamedTuple

from dicke_lab.hardware.device_check import dds_clock_hz
from dicke_lab.hardware.device_table import Device, DeviceTable
from dicke_lab.hardware.virtual.faults import CollisionError
from dicke_lab.hardware.virtual.inputs import Inputs
from dicke_lab.hardware.virtual.urukul import Card

DdsId = tuple[str, int]
"""A card's name and a channel of it."""

# From the SYNC_CLK edge that sees IO_UPDATE to the output; that edge comes 2 ns after an aligned pulse.
_PIPELINE_NS = {1e9: 89, 500e6: 180}
_SYNC_CLK_NS, _SYNC_CLK_EDGE_NS = 4, 2


class Rf(NamedTuple):
    """A DDS output from `since_ns` on. The accumulator gains the FTW at every clock cycle."""

    since_ns: int = 0
    accumulator: float = 0.0
    cleared_ns: int = -1
    ftw: int = 0
    pow: int = 0
    asf: int = 0

    def accumulated(self, time_ns: int, clock_hz: float) -> float:
        cycles = (time_ns - self.since_ns) * round(clock_hz / 500e6)
        return (self.accumulator + self.ftw * cycles % 2**33 / 2) % 2**32


class Crate:
    """`state` holds all that decides what an event does, as immutable values; `rf` the running phases."""

    def __init__(self, table: DeviceTable, default_revision: int) -> None:
        self.table = table
        self.inputs = Inputs()
        self.state: dict[Any, Any] = {}
        self.rf: dict[DdsId, Rf] = {}
        self.clocks_hz: dict[DdsId, float] = {}
        self.own_switches: dict[DdsId, int] = {}
        self.spi_channels: set[int] = set()
        self.on_change: Callable[[int], None] = lambda time_ns: None
        self.latencies_ns: dict[int, int] = {}
        self.report: Callable[..., None] = deliver
        """Everything that leaves the crate goes through here, so that it can be recorded and repeated."""
        self.random_edges = 0
        self._handlers: dict[int, tuple[Callable[[int, int, int, Any], None], Any]] = {}
        self._sync: dict[DdsId, int] = {}
        self._busy_until_ns: dict[int, int] = {}
        self._later: list[tuple[int, int, Callable[..., None], tuple[Any, ...]]] = []
        self._scheduled = 0
        for ttl in table.of_kind("TTLOut", "TTLInOut"):
            self._handlers[ttl.arguments["channel"]] = self._ttl, ttl.arguments["channel"]
            self.state["drives", ttl.arguments["channel"]] = ttl.kind == "TTLOut"
        for counter in table.of_kind("EdgeCounter"):
            self._handlers[counter.arguments["channel"]] = (
                self._input,
                (self.inputs.count, counter.arguments["channel"]),
            )
        for grabber in table.of_kind("Grabber"):
            base = grabber.arguments["channel_base"]
            self._handlers[base] = self._input, (self.inputs.place_region, base)
            self._handlers[base + 1] = self._input, (self.inputs.gate_regions, base)
        for card in table.of_kind("CPLD"):
            self._add_card(card, default_revision)
        for dds in table.of_kind("AD9910"):
            self._add_dds(dds)

    def channel_of(self, name: str) -> int:
        return self.table.find(name).arguments["channel"]

    def dds_of(self, name: str) -> DdsId:
        arguments = self.table.find(name).arguments
        return self.table.find(arguments["cpld_device"]).key, arguments["chip_select"] - 4

    def level(self, channel: int) -> int:
        """Of a TTL output, as the switch behind it has seen it so far."""
        return self.state.get(("seen", channel), 0)

    def execute(self, time_ns: int, target: int, data: int) -> None:
        if self._later:
            self.settle(time_ns)
        if handler := self._handlers.get(target >> 8):
            handler[0](time_ns, target & 0xFF, data, handler[1])

    def settle(self, time_ns: float) -> None:
        """Let the changes that are still on their way arrive, up to this time."""
        while self._later and self._later[0][0] <= time_ns:
            arrival_ns, _, change, arguments = heapq.heappop(self._later)
            change(arrival_ns, *arguments)
            if not (self._later and self._later[0][0] == arrival_ns):
                self.on_change(arrival_ns)

    @property
    def settled(self) -> bool:
        return not self._later

    def forget_transfers(self) -> None:
        self._busy_until_ns.clear()

    def _add_card(self, card: Device, default_revision: int) -> None:
        self.state[card.key] = Card(card.arguments.get("proto_rev", default_revision))
        bus = self.channel_of(card.arguments["spi_device"])
        self._handlers[bus] = self._spi, (card.key, bus)
        self.spi_channels.add(bus)
        if name := card.arguments.get("io_update_device"):
            self._handlers[self.channel_of(name)] = self._io_update, card.key

    def _add_dds(self, device: Device) -> None:
        dds, arguments = self.dds_of(device.key), device.arguments
        card = self.table.find(dds[0])
        self.rf[dds], self.clocks_hz[dds] = Rf(), dds_clock_hz(device, card)
        if name := arguments.get("sw_device"):
            self.own_switches[dds] = self.channel_of(name)
        if card.arguments.get("sync_device") and arguments.get("sync_delay_seed", -1) != -1:
            delay = arguments.get("io_update_delay", 0)
            self._sync[dds] = 0 if isinstance(delay, str) else delay

    def _after(self, time_ns: int, change: Callable[..., None], *arguments: Any) -> None:
        self._scheduled += 1
        heapq.heappush(self._later, (time_ns, self._scheduled, change, arguments))

    def _input(self, time_ns: int, address: int, data: int, route: tuple[Callable[..., None], int]) -> None:
        self.report(time_ns, route[0], route[1], address, data)

    def _ttl(self, time_ns: int, address: int, data: int, channel: int) -> None:
        if address >= 2:
            self.report(time_ns, self.inputs.listen, channel, address, data)
            return
        self.state["drives" if address else "set", channel] = data & 1
        level = self.state["drives", channel] & self.state.get(("set", channel), 0)
        self._after(time_ns + self.latencies_ns.get(channel, 0), self._switch, channel, level)
        if channel == self.inputs.camera_trigger:
            self.report(time_ns, self.inputs.expose, level)

    def _switch(self, time_ns: int, channel: int, level: int) -> None:
        self.state["seen", channel] = level

    def _spi(self, time_ns: int, address: int, data: int, route: tuple[str, int]) -> None:
        key, bus = route
        if time_ns < self._busy_until_ns.get(bus, 0):
            raise CollisionError(
                f"RTIO busy error: channel {bus} got an SPI word at {time_ns} mu, mid-transfer."
            )
        if address:
            self.state["spi", bus] = data
            return
        settings, before = self.state.get(("spi", bus), 0), self.state[key]
        length, divider, select = (settings >> 8 & 31) + 1, (settings >> 16 & 0xFF) + 2, settings >> 24 & 7
        end_ns = self._busy_until_ns[bus] = time_ns // 8 * 8 + 8 * ((length + 1) * divider + 1)
        ttls = (
            0 if select >= 4 else sum(self.level(self.own_switches.get((key, n), -1)) << n for n in range(4))
        )
        card, reply = before.transferred(select, data >> 32 - length, length, bool(settings & 2), ttls)
        self.state[key] = card
        if settings & 4:
            self.report(time_ns, self.inputs.push, bus, end_ns - time_ns, reply)
        if select < 4:
            self._after(end_ns, lambda time_ns: None)
            # A change of profile does all that IO_UPDATE does.
            for channel in range(4):
                if card.profile(channel) != before.profile(channel):
                    self._update(end_ns, (key, channel))

    def _io_update(self, time_ns: int, address: int, data: int, key: str) -> None:
        if data & 1 and not self.state.get(("io_update", key)):
            for channel in range(4):
                self._update(time_ns, (key, channel))
        self.state["io_update", key] = data & 1

    def _update(self, time_ns: int, dds: DdsId) -> None:
        card = self.state[dds[0]]
        chip = card.chips[dds[1]].updated()
        if chip is not card.chips[dds[1]]:
            self.state[dds[0]] = card._replace(chips=(*card.chips[: dds[1]], chip, *card.chips[dds[1] + 1 :]))
        words = chip.words(card.profile(dds[1]))
        if dds not in self.rf or (words == self.state.get(("words", dds)) and not chip.clears_on_update):
            return
        self.state["words", dds] = words
        # SYNC fixes every chip's SYNC_CLK, and io_update_delay says when to pulse to meet it well. Without
        # SYNC the bench is calibrated for the first lock of the PLL, and each later one moves the edge.
        time_ns -= self._sync.get(dds, 0)
        skew_ns = 0 if dds in self._sync else max(chip.locks - 1, 0) * (dds[1] + 1)
        wait_ns = (_SYNC_CLK_EDGE_NS + skew_ns - time_ns) % _SYNC_CLK_NS
        if wait_ns == 0:
            # Right on the edge, a chip may see the pulse now or a cycle later.
            self.random_edges += 1
            wait_ns = _SYNC_CLK_NS * (self.random_edges**2 // 3 % 2)
        arrival_ns = time_ns + wait_ns + _PIPELINE_NS.get(self.clocks_hz[dds], _PIPELINE_NS[1e9])
        self._after(arrival_ns, self._emit, dds, words, chip.clears_on_update)

    def _emit(self, time_ns: int, dds: DdsId, words: tuple[int, int, int], clears: bool) -> None:
        rf = self.rf[dds]
        if clears:
            self.rf[dds] = Rf(time_ns, 0.0, time_ns, *words)
        else:
            self.rf[dds] = Rf(time_ns, rf.accumulated(time_ns, self.clocks_hz[dds]), rf.cleared_ns, *words)


def deliver(time_ns: int, receiver: Callable[..., None], *arguments: Any) -> None:
    receiver(time_ns, *arguments)
