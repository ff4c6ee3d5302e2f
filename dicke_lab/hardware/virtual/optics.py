"""The true optical bench: from the RF that leaves the crate to the light at the ions.

Written from the light's side, with nothing taken from the compiler's pulses/words.py. Each pass through an
AOM adds order × the RF's frequency and phase. A tone of phase θ against the qubit drives the ions with
(Ω/2)·σ₊·e^{−iθ}·e^{iη(a+a†)} + h.c., so to first order in η two tones make a force along the axis
(θ_high + θ_low)/2 − π/2, beating at (θ_high − θ_low)/2.
"""

import math
from dataclasses import replace
from typing import NamedTuple

from dicke_lab.hardware.virtual.crate import Crate, DdsId, Rf
from dicke_lab.hardware.virtual.ions import VirtualIons
from dicke_lab.pulses.schedule import Pulse
from dicke_lab.trap.wiring_parts import Beam, Tone

_BEAM_TOLERANCE_HZ = 1e3


class _Path(NamedTuple):
    dds: DdsId | None
    ttl: int | None
    inverted: bool


class _Light(NamedTuple):
    """What one AOM does to the light at some time, against having stayed at its centre and full drive."""

    field: float = 1.0
    shift_hz: float = 0.0
    phase_rad: float = 0.0


class Optics:
    def __init__(self, crate: Crate, ions: VirtualIons) -> None:
        self.crate, self.ions, self.bench = crate, ions, ions.bench
        wiring = self.bench.wiring
        self.tones = {role: (tone, self._path(tone)) for role, tone in wiring.tones.items()}
        self.beams = [(beam, self._path(beam)) for beam in wiring.beams]
        self.channels = {crate.dds_of(tone.dds) for tone in wiring.tones.values()}
        self.oldest_clear_ns = math.inf
        """The earliest clearing of an accumulator that any light since has depended on."""
        self._lit: dict[str, tuple[Rf, float]] = {}
        self._lit_since_ns = 0
        self._origin_ns: int | None = None
        crate.state.pop("beams", None)

    @property
    def is_dark(self) -> bool:
        return not self._lit

    def _path(self, output: Tone | Beam) -> _Path:
        dds = self.crate.dds_of(output.dds) if output.dds else None
        ttl = self.crate.channel_of(output.switch) if output.switch else None
        delayed = self.crate.own_switches.get(dds) if dds and ttl is None else ttl
        if delayed is not None:
            self.crate.latencies_ns[delayed] = round(output.latency_s * 1e9)
        return _Path(dds, ttl, output.inverted)

    def _is_open(self, path: _Path) -> bool:
        crate, dds = self.crate, path.dds
        if path.ttl is not None and crate.level(path.ttl) == path.inverted:
            return False
        return (
            dds is None or crate.level(crate.own_switches[dds]) == 1 or crate.state[dds[0]].holds_open(dds[1])
        )

    def look(self, time_ns: int) -> None:
        """Called whenever a switch or a DDS output has changed."""
        crate = self.crate
        lit = {
            role: (crate.rf[path.dds], crate.state[path.dds[0]].attenuation_db(path.dds[1]))
            for role, (_, path) in self.tones.items()
            if path.dds and self._is_open(path)
        }
        if ("common" in self.tones and "common" not in lit) or list(lit) == ["common"]:
            lit = {}
        if lit != self._lit:
            if self._lit and time_ns > self._lit_since_ns:
                self._report(time_ns)
            self._lit, self._lit_since_ns = lit, time_ns
        beams = frozenset(
            beam.name for beam, path in self.beams if self._is_open(path) and self._drives(beam, path)
        )
        if beams != crate.state.get("beams"):
            crate.state["beams"] = beams
            crate.report(time_ns, self.ions.light, beams)
            self._origin_ns = None

    def forget_origin(self) -> None:
        self._origin_ns, self.oldest_clear_ns = None, math.inf

    def _drives(self, beam: Beam, path: _Path) -> bool:
        if path.dds is None or beam.frequency_hz is None:
            return True
        rf = self.crate.rf[path.dds]
        frequency_hz = rf.ftw / 2**32 * self.crate.clocks_hz[path.dds]
        return rf.asf > 0 and abs(frequency_hz - beam.frequency_hz) < _BEAM_TOLERANCE_HZ

    def _report(self, end_ns: int) -> None:
        cleared_ns = min(rf.cleared_ns for rf, _ in self._lit.values())
        self.oldest_clear_ns = min(self.oldest_clear_ns, cleared_ns)
        # Any one origin for all the tones of a shot will do: another only turns the whole shot about z.
        if self._origin_ns is None:
            self._origin_ns = cleared_ns
        roles = [role for role in self._lit if role != "common"]
        if len(roles) > 1 and len({self.tones[role][1].dds for role in roles}) < len(roles):
            # The carrier shares a sideband's channel: with the other sideband it is a gate, alone a carrier.
            roles = roles[1:] if len(roles) == 3 else roles[:1]
        common = self._light("common", self._origin_ns) if "common" in self._lit else _Light()
        lights = {role: self._light(role, self._origin_ns) for role in roles}
        pulse, imbalance = self._pulse(common, lights, end_ns - self._lit_since_ns)
        self.crate.report(end_ns, self.ions.drive, pulse, imbalance)

    def _light(self, role: str, origin_ns: int) -> _Light:
        (tone, path), (rf, attenuation_db) = self.tones[role], self._lit[role]
        assert path.dds is not None
        clock_hz, time_ns = self.crate.clocks_hz[path.dds], self._lit_since_ns
        centre = Rf(since_ns=origin_ns, ftw=round(tone.centre_hz / clock_hz * 2**32))
        turns = (
            rf.accumulated(time_ns, clock_hz) - centre.accumulated(time_ns, clock_hz)
        ) / 2**32 + rf.pow / 2**16
        drive = rf.asf / 0x3FFF * 10 ** ((tone.attenuation_db - attenuation_db) / 20)
        full = round(tone.amplitude * 0x3FFF) / 0x3FFF
        if tone.saturation:
            drive, full = (math.sin(math.pi / 2 * value / tone.saturation) for value in (drive, full))
        times = tone.order * tone.passes
        return _Light(
            abs(drive / full) ** tone.passes,
            times * (rf.ftw - centre.ftw) / 2**32 * clock_hz,
            times * math.tau * turns + tone.phase_offset_rad,
        )

    def _pulse(
        self, common: _Light, lights: dict[str, _Light], duration_ns: int
    ) -> tuple[Pulse | None, float]:
        """The pulse, starting at 0, and its tone imbalance. None for light that is no pulse of ours."""
        if list(lights) == ["carrier"]:
            own = lights["carrier"]
            axis = common.shift_hz + own.shift_hz, _wrapped(common.phase_rad + own.phase_rad)
            return Pulse("carrier", 0, duration_ns, common.field * own.field, *axis), 0.0
        if list(lights) != ["red", "blue"]:
            return None, 0.0
        if self.bench.gate.kind == "light-shift":
            low, high = sorted(lights.values(), key=lambda light: light.shift_hz)
            beat = high.shift_hz - low.shift_hz, _wrapped(high.phase_rad - low.phase_rad)
            return Pulse(
                "light-shift", 0, duration_ns, common.field**2 * low.field * high.field, 0.0, 0.0, *beat
            ), 0.0
        skew = self.bench.truth.tone_imbalance
        red, blue = (
            light._replace(field=light.field * gain)
            for light, gain in zip(lights.values(), (1 - skew, 1 + skew), strict=True)
        )
        low, high = sorted((red, blue), key=lambda light: light.shift_hz)
        pulse = Pulse(
            "ms",
            0,
            duration_ns,
            common.field * (high.field + low.field) / 2,
            common.shift_hz + (high.shift_hz + low.shift_hz) / 2,
            _wrapped(common.phase_rad + (high.phase_rad + low.phase_rad - math.pi) / 2),
            (high.shift_hz - low.shift_hz) / 2,
            _wrapped((high.phase_rad - low.phase_rad) / 2),
        )
        if abs(pulse.phase_rad) > math.pi / 2:
            # The same light. Choosing one of its two descriptions keeps the steps of a gate on one axis.
            phases = _wrapped(pulse.phase_rad + math.pi), _wrapped(pulse.beat_phase_rad + math.pi)
            pulse = replace(pulse, phase_rad=phases[0], beat_phase_rad=phases[1])
        return pulse, (high.field - low.field) / (high.field + low.field or 1)


def _wrapped(angle_rad: float) -> float:
    return math.remainder(angle_rad, math.tau)
