"""The kernel's instruction set, and the numbering of the devices that it refers to."""

from typing import NamedTuple

from dicke_lab.errors import InputError
from dicke_lab.trap.model import Trap
from dicke_lab.trap.wiring_parts import Beam, Tone

WRITE, AUTOCLEAR, UPDATE, UPDATE_TONES, SWITCH, GATE = range(6)
OP_WORDS = 4
CODE_BITS = 3


class Op(NamedTuple):
    """WRITE takes a profile's two words. AUTOCLEAR, SWITCH and GATE take 1 or 0 in `first`."""

    time_ns: int
    code: int
    device: int = 0
    first: int = 0
    second: int = 0


def pack(ops: list[Op]) -> list[int]:
    """OP_WORDS 32-bit words for each op."""
    return [
        word for op in ops for word in (op.time_ns, op.device << CODE_BITS | op.code, op.first, op.second)
    ]


class Switch(NamedTuple):
    device: str
    own: bool = False
    """The device is a DDS channel, and this is its own RF switch."""
    inverted: bool = False
    latency_ns: int = 0


def switches_of(output: Tone | Beam) -> list[Switch]:
    """In the order of the signal. The last one makes the edges."""
    latency_ns = round(output.latency_s * 1e9)
    own = [Switch(output.dds, True, False, 0 if output.switch else latency_ns)] if output.dds else []
    return own + ([Switch(output.switch, False, output.inverted, latency_ns)] if output.switch else [])


def detector_names(trap: Trap, n_ions: int) -> list[str]:
    """The devices that count photons: one for each detector, or the one Grabber."""
    detection, per_ion = trap.wiring.detection, trap.readout.detector == "per-ion"
    needed = n_ions if per_ion else 1
    default = ("pmt{ion}" if per_ion else "pmt") + ("_counter" if detection.kind == "edge-counter" else "")
    names = list(detection.devices or (default,))
    if len(names) == 1 and "{ion}" in names[0]:
        names = [names[0].replace("{ion}", str(ion)) for ion in range(needed)]
    key, given = ("regions", detection.regions) if detection.kind == "grabber" else ("devices", names)
    if len(given) < needed or (not per_ion and len(given) > 1):
        raise InputError(
            f'wiring.detection.{key} lists {len(given)}, but readout.detector = "{trap.readout.detector}" '
            f"needs {needed} for {n_ions} ions. Make the two agree."
        )
    return names[:needed]


class Devices:
    """The DDS channels, switches and detectors of a wiring, in the order in which ops number them."""

    def __init__(self, trap: Trap, n_ions: int) -> None:
        wiring = trap.wiring
        outputs: list[Tone | Beam] = [*wiring.tones.values(), *wiring.beams]
        self.tone_channels = list(dict.fromkeys(tone.dds for tone in wiring.tones.values()))
        self.attenuations_db = {output.dds: output.attenuation_db for output in outputs if output.dds}
        self.channels = list(self.attenuations_db)
        trigger = wiring.detection.camera_trigger if wiring.detection.kind == "grabber" else None
        self.camera_trigger = Switch(trigger) if trigger else None
        switches = [switch for output in outputs for switch in switches_of(output)]
        self.switches = list(dict.fromkeys(switches + ([self.camera_trigger] if self.camera_trigger else [])))
        self.detectors = detector_names(trap, n_ions)
        self.columns = n_ions if trap.readout.detector == "per-ion" else 1
        """How many counts a shot gives."""

    def switch_op(self, time_ns: int, switch: Switch, is_open: bool) -> Op:
        """The TTL edge that has the switch open or shut at `time_ns`."""
        level = int(is_open != switch.inverted)
        return Op(time_ns - switch.latency_ns, SWITCH, self.switches.index(switch), level)
