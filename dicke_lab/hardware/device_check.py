"""A trap's wiring against a device database. Nothing is connected and no driver is imported."""

from numbers import Real

from dicke_lab.errors import InputError, quoted
from dicke_lab.hardware.device_table import Device, DeviceTable
from dicke_lab.hardware.virtual.inputs import FIFO_DEPTH
from dicke_lab.hardware.wiring_notes import wiring_notes
from dicke_lab.pulses.program import expected_cooling_counts
from dicke_lab.pulses.program_ops import detector_names
from dicke_lab.trap.model import Trap
from dicke_lab.trap.wiring_parts import Beam, Tone

_OUTPUTS = ("TTLOut", "TTLInOut")
_DETECTORS = {"edge-counter": "EdgeCounter", "ttl": "TTLInOut", "grabber": "Grabber"}
_ON_A_CHANNEL = (*_OUTPUTS, "EdgeCounter", "SPIMaster")
_SHOWN_DETECTORS = 3


class DeviceCheck:
    """An error stops every experiment; a note is advice.

    `found` maps each use in the trap file to the name given there and the device behind it.
    """

    def __init__(self, trap: Trap, table: DeviceTable, n_ions: int) -> None:
        self.trap, self.table, self.n_ions = trap, table, n_ions
        self.errors: list[str] = []
        self.notes = wiring_notes(trap, n_ions)
        self.found: dict[str, tuple[str, Device]] = {}
        self._cards: dict[str, Device] = {}
        self._channels: dict[int, str] = {}
        self._core()
        for role, tone in trap.wiring.tones.items():
            self._output(f"tone {role}", tone)
        for beam in trap.wiring.beams:
            self._output(f"beam {beam.name}", beam)
        if trigger := trap.wiring.line_trigger:
            self._need("line trigger", trigger.device, "TTLInOut")
        self._detectors()
        self._coherence()
        self._distinct()
        self._one_type()
        self.errors = list(dict.fromkeys(self.errors))

    def rows(self) -> list[tuple[str, str]]:
        """What each name in the trap file turned out to be. Of many detectors, the first few."""
        hidden = {f"detector {number}" for number in range(_SHOWN_DETECTORS, self.n_ions - 1)}
        return [
            (use, f"{name}{f' → {device.key}' * (name != device.key)}  ({device.kind})")
            for use, (name, device) in self.found.items()
            if use not in hidden and not use.endswith("sw_device")
        ]

    def _need(self, use: str, name: object, *kinds: str, listed: bool = True) -> Device | None:
        try:
            device = self.table.find(name, *kinds)
        except InputError as error:
            self.errors.append(f"{use}: {error}")
            return None
        if device.kind not in kinds:
            what = quoted(name) + (f" (an alias of '{device.key}')" if device.key != name else "")
            self.errors.append(
                f"{use}: the class of {what} is {device.kind}. Name one of class {' or '.join(kinds)}."
            )
            return None
        if device.kind in _ON_A_CHANNEL:
            channel = device.arguments.get("channel")
            if not isinstance(channel, int):
                self.errors.append(f"{use}: '{device.key}' has no RTIO channel number. Add it.")
            elif (first := self._channels.setdefault(channel, device.key)) != device.key:
                self.errors.append(
                    f"'{first}' and '{device.key}' are both RTIO channel {channel}. "
                    "Take the numbers from your gateware's database."
                )
        if listed:
            self.found[use] = str(name), device
        return device

    def _core(self) -> None:
        self._need("DMA", "core_dma", "CoreDMA")
        if core := self._need("core", "core", "Core", "VirtualCore"):
            timing = core.arguments.get("ref_period"), core.arguments.get("ref_multiplier", 8)
            if timing != (1e-9, 8):
                self.errors.append(
                    f"core: ref_period is {timing[0]} and ref_multiplier {timing[1]}. Schedules count whole "
                    "nanoseconds on an 8 ns grid, so the crate needs a 125 MHz RTIO clock: 1e-09 and 8."
                )
            if core.kind == "Core" and core.arguments.get("host") is None:
                self.errors.append("core: host is None, so no kernel would run. Give the crate's address.")

    def _output(self, use: str, output: Tone | Beam) -> None:
        if output.switch:
            self._need(f"{use} switch", output.switch, *_OUTPUTS)
        if not (output.dds and (dds := self._need(use, output.dds, "AD9910"))):
            return
        if dds.arguments.get("chip_select") not in (4, 5, 6, 7):
            self.errors.append(
                f"{use}: '{dds.key}' is not a single channel. Name one with a chip_select of 4 to 7."
            )
        if name := dds.arguments.get("sw_device"):
            self._need(f"{use} sw_device", name, *_OUTPUTS)
        else:
            self.errors.append(
                f"{use}: '{dds.key}' has no sw_device, so no TTL drives its RF switch. Add one."
            )
        card = self._need(f"{use} cpld_device", dds.arguments.get("cpld_device"), "CPLD", listed=False)
        if card is None:
            return
        self._cards[use] = card
        self._need(f"'{card.key}' spi_device", card.arguments.get("spi_device"), "SPIMaster", listed=False)
        if name := card.arguments.get("io_update_device"):
            self._need(f"'{card.key}' io_update_device", name, "TTLOut", listed=False)
        else:
            self.errors.append(f"'{card.key}' has no io_update_device, so no TTL times its updates. Add one.")
        if (clock_hz := dds_clock_hz(dds, card)) != self.trap.wiring.dds_clock_hz:
            self.errors.append(
                f"{use}: '{dds.key}' runs at {clock_hz / 1e6:g} MHz, but wiring.dds_clock is "
                f"{self.trap.wiring.dds_clock_hz / 1e6:g} MHz. Correct refclk, pll_n or dds_clock."
            )

    def _detectors(self) -> None:
        detection, before = self.trap.wiring.detection, len(self.errors)
        try:
            names = detector_names(self.trap, self.n_ions)
        except InputError as error:
            self.errors.append(str(error))
            return
        for number, name in enumerate(names):
            if len(self.errors) - before >= _SHOWN_DETECTORS:
                self.errors.append(
                    f"{len(names) - number} more of the {len(names)} detectors were not checked."
                )
                break
            self._need(f"detector {number}", name, _DETECTORS[detection.kind])
        if detection.kind == "grabber":
            self._need("camera trigger", detection.camera_trigger, *_OUTPUTS)
        loss = self.trap.wiring.loss
        most = max(self.trap.readout.bright_counts, expected_cooling_counts(self.trap) * loss.enabled)
        if detection.kind == "ttl" and len(names) > 1 and most + 5 * most**0.5 > FIFO_DEPTH:
            self.errors.append(
                f"TTL inputs are read in turn and each holds {FIFO_DEPTH} photons, but an ion gives "
                f"{most:.0f} on average. Use edge counters, or shorten wiring.loss.duration and detection."
            )

    def _coherence(self) -> None:
        wiring = self.trap.wiring
        uses = [f"tone {role}" for role in wiring.tones if f"tone {role}" in self._cards]
        if wiring.phase == "clear" and len({self._cards[use].key for use in uses}) > 1:
            places = ", ".join(f"{use.removeprefix('tone ')} on '{self._cards[use].key}'" for use in uses)
            self.errors.append(
                f'The tones are on different cards ({places}), but wiring.phase = "clear" needs one shared '
                'IO_UPDATE. Move them to one card, or use phase = "sync".'
            )
        delays: dict[str, set[int]] = {}
        for use in uses:
            dds, card = self.found[use][1], self._cards[use]
            seed, delay = dds.arguments.get("sync_delay_seed", -1), dds.arguments.get("io_update_delay", 0)
            if isinstance(delay, int):
                delays.setdefault(card.key, set()).add(delay)
            if wiring.phase == "sync" and not card.arguments.get("sync_device"):
                self.errors.append(
                    f"wiring.phase asks for SYNC, but '{card.key}' has no sync_device. Use gateware with "
                    'synchronization, or put the tones on one card and use phase = "clear".'
                )
            elif wiring.phase == "sync" and not (
                isinstance(seed, str) or (isinstance(seed, int) and seed >= 0)
            ):
                self.errors.append(f"{use}: SYNC is off for '{dds.key}'. Give it a sync_delay_seed.")
        for key, values in delays.items():
            if len(values) > 1:
                self.errors.append(
                    f"The tones on '{key}' share one IO_UPDATE but have the io_update_delays "
                    f"{sorted(values)}. Give them one value."
                )
        shifts = [tone.multiplier * tone.centre_hz for tone in (wiring.carrier, wiring.blue)]
        if self.trap.gate.kind == "ms" and abs(shifts[0] - shifts[1]) > 1:
            self.errors.append(
                f"The carrier's AOM shifts the light by {shifts[0] / 1e6:g} MHz and the sidebands' by "
                f"{shifts[1] / 1e6:g} MHz, so both cannot be resonant. Correct centre, order or passes."
            )

    def _distinct(self) -> None:
        """Tones may share a device, and so may beams, but only by one name, which the trap file sees."""
        users: dict[str, tuple[str, tuple[str, str, bool]]] = {}
        for use, (name, device) in self.found.items():
            group = "tones" if use.startswith("tone") else "beams" if use.startswith("beam") else use
            sharing = group, name, use.endswith("sw_device")
            first, allowed = users.setdefault(device.key, (use, sharing))
            if sharing != allowed:
                self.errors.append(f"{first} and {use} are both '{device.key}'. Give each its own device.")

    def _one_type(self) -> None:
        """ARTIQ's compiler needs all drivers of one class to have attributes of the same types."""
        cards = self._cards.values()
        channels = [self.found[use][1] for use in self._cards]
        differences = {
            "have a sync_device": {bool(card.arguments.get("sync_device")) for card in cards},
            "set proto_rev = 8": {card.arguments.get("proto_rev") == 8 for card in cards},
            "read SYNC from EEPROM": {isinstance(d.arguments.get("sync_delay_seed"), str) for d in channels},
            "use a driver of the lab's own": {dds.module != "artiq.coredevice.ad9910" for dds in channels},
        }
        for what, values in differences.items():
            if len(values) > 1:
                self.errors.append(
                    f"Only some of the Urukuls in use {what}, and ARTIQ cannot compile such a mix. Make them "
                    "alike, or give the beams on the odd card only a switch and no dds."
                )


def require_devices(trap: Trap, table: DeviceTable, n_ions: int) -> None:
    if errors := DeviceCheck(trap, table, n_ions).errors:
        raise InputError("\n  ".join([f"The trap '{trap.name}' does not fit the device database:", *errors]))


def dds_clock_hz(dds: Device, card: Device) -> float:
    """As ARTIQ's AD9910 driver works it out; NaN if the entries do not say."""
    reference, factor = card.arguments.get("refclk", 125e6), dds.arguments.get("pll_n", 40)
    divider = card.arguments.get("clk_div", 0)
    if not (isinstance(reference, Real) and isinstance(factor, Real) and divider in (0, 1, 2, 3)):
        return float("nan")
    return float(reference) / (4, 1, 2, 4)[divider] * (float(factor) if dds.arguments.get("pll_en", 1) else 1)
