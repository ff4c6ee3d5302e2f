"""From a pulse to AD9910 words, through the AOMs, and back.

With the axis p and the beat phase β, the light has these phases against the qubit's frame:

    carrier       θ = p
    ms            θ_blue = p + π/2 + β,   θ_red = p + π/2 − β
    light-shift   θ_blue − θ_red = β

A common AOM takes the part that all tones share, and the envelope.
"""

import math
from typing import NamedTuple

import numpy as np

from dicke_lab.arrays import Real
from dicke_lab.errors import UnplayableError
from dicke_lab.pulses.schedule import Kind, Pulse
from dicke_lab.trap.model import Trap
from dicke_lab.trap.wiring import Wiring
from dicke_lab.trap.wiring_parts import Tone

FTW_TURN = 2**32
POW_TURN = 2**16
FULL_ASF = 2**14 - 1


class ToneWords(NamedTuple):
    """What one DDS channel must do during one pulse."""

    role: str
    ftw: int
    asf: int
    phase_turns: float
    """The RF phase at the pulse's start, against a tone that has stayed at the centre."""


def ftw_of(frequency_hz: float, wiring: Wiring) -> int:
    return round(frequency_hz / wiring.dds_clock_hz * FTW_TURN)


def roles_of(kind: Kind, wiring: Wiring) -> tuple[str, ...]:
    """The tones that are on during a pulse."""
    own = ("carrier",) if kind == "carrier" else ("red", "blue")
    return ("common", *own) if wiring.common.enabled else own


def lead_role(kind: Kind, wiring: Wiring) -> str:
    """The tone whose words set a pulse's amplitude and axis."""
    if wiring.common.enabled and kind != "light-shift":
        return "common"
    return "carrier" if kind == "carrier" else "blue"


def relative_field(tone: Tone, asf: int) -> float:
    """The light's field as a share of full drive: ∝ [sin(π/2 · amplitude/saturation)]^passes."""
    drive, full = asf / FULL_ASF, round(tone.amplitude * FULL_ASF) / FULL_ASF
    if tone.saturation is not None:
        drive, full = (math.sin(math.pi / 2 * value / tone.saturation) for value in (drive, full))
    return (drive / full) ** tone.passes


def amplitude_levels(trap: Trap, kind: Kind) -> Real:
    """Every amplitude that `round_pulse` can return, rising from 0."""
    role = lead_role(kind, trap.wiring)
    lead: Tone = getattr(trap.wiring, role)
    highest = round(min(lead.max_amplitude, lead.saturation or 1) * FULL_ASF)
    gain = _gain(role, kind, trap)
    levels = np.array([gain * relative_field(lead, asf) for asf in range(highest + 1)])
    return levels[levels <= 1]


def round_pulse(pulse: Pulse, trap: Trap) -> Pulse:
    """The nearest pulse that the DDS words can give. Times are left alone."""
    wiring = trap.wiring
    role = lead_role(pulse.kind, wiring)
    lead: Tone = getattr(wiring, role)
    tone_words(pulse, trap)
    gain = _gain(role, pulse.kind, trap)
    asf = _asf(role, pulse.amplitude / gain, pulse, wiring)
    if (amplitude := gain * relative_field(lead, asf)) > 1:
        amplitude = gain * relative_field(lead, asf - 1)
    hertz, radians = wiring.dds_clock_hz / FTW_TURN, math.tau / POW_TURN
    axis = (0.0, 0.0)
    if pulse.kind != "light-shift":
        axis = (
            _nearest(pulse.offset_hz, lead.passes * hertz),
            _nearest(pulse.phase_rad, lead.passes * radians),
        )
    beat = (0.0, 0.0)
    if pulse.is_gate:
        passes = wiring.blue.passes
        beat = _nearest(pulse.beat_hz, passes * hertz), _nearest(pulse.beat_phase_rad, passes * radians)
    return Pulse(pulse.kind, pulse.start_ns, pulse.duration_ns, amplitude, *axis, *beat)


def tone_words(pulse: Pulse, trap: Trap) -> list[ToneWords]:
    """The words of every tone of a pulse. Refuses what an AOM's band or a safety limit forbids."""
    if not (0 <= pulse.amplitude <= 1 + 1e-9 and math.isfinite(pulse.phase_rad + pulse.beat_phase_rad)):
        raise UnplayableError(
            f"{describe(pulse)} has the amplitude {pulse.amplitude:g} and the phases {pulse.phase_rad:g} and "
            f"{pulse.beat_phase_rad:g} rad. Give an amplitude from 0 to 1 and finite phases."
        )
    wiring = trap.wiring
    lead = lead_role(pulse.kind, wiring)
    axis_rad = pulse.phase_rad + (math.pi / 2 if pulse.kind == "ms" else 0)
    words = []
    for role in roles_of(pulse.kind, wiring):
        tone: Tone = getattr(wiring, role)
        leads = role == lead or (pulse.kind == "ms" and lead == "blue")
        offset_hz, phase_rad = (
            (pulse.offset_hz, axis_rad) if leads and pulse.kind != "light-shift" else (0, 0)
        )
        side = 1 if role == "blue" else -1 if role == "red" and pulse.kind == "ms" else 0
        beat_hz = pulse.beat_hz if side else 0.0
        _check_band(role, tone, (offset_hz + side * beat_hz) / tone.multiplier, pulse, wiring)
        # Rounded apart, so that FTW_red + FTW_blue is exactly twice the FTW of the axis.
        shift = ftw_of(offset_hz / tone.multiplier, wiring) + side * ftw_of(beat_hz / tone.multiplier, wiring)
        field = (pulse.amplitude if leads else 1.0) / _gain(role, pulse.kind, trap)
        light_rad = phase_rad + side * pulse.beat_phase_rad - tone.phase_offset_rad
        words.append(
            ToneWords(
                role,
                ftw_of(tone.centre_hz, wiring) + shift,
                _asf(role, field, pulse, wiring),
                light_rad / math.tau / tone.multiplier,
            )
        )
    return words


def describe(pulse: Pulse) -> str:
    return f"The {pulse.kind} pulse of {pulse.duration_ns} ns at {pulse.start_ns} ns"


def _nearest(value: float, step: float) -> float:
    return round(value / step) * step


def _gain(role: str, kind: Kind, trap: Trap) -> float:
    """How much stronger than its full-drive setting a sideband is believed to reach the ions."""
    side = {"blue": 1, "red": -1}.get(role, 0) if kind == "ms" else 0
    return 1 + side * trap.calibration.tone_imbalance


def _asf(role: str, field: float, pulse: Pulse, wiring: Wiring) -> int:
    tone: Tone = getattr(wiring, role)
    full, per_pass = round(tone.amplitude * FULL_ASF), field ** (1 / tone.passes)
    drive, limit, key = full * per_pass, tone.max_amplitude, "max_amplitude"
    if tone.saturation is not None:
        peak = tone.saturation * FULL_ASF
        share = per_pass * math.sin(math.pi / 2 * full / peak)
        drive = peak * (2 / math.pi * math.asin(share) if share <= 1 else share)
        limit, key = min((limit, key), (tone.saturation, "saturation"))
    if round(drive) > round(limit * FULL_ASF):
        raise UnplayableError(
            f"{describe(pulse)} needs the DDS amplitude {drive / FULL_ASF:.4f} on the {role} tone to balance "
            f"the sidebands, above wiring.{role}.{key} = {limit:g}. Lower wiring.{role}.amplitude and its "
            "attenuation together, or balance the tones on the bench."
        )
    return round(drive)


def _check_band(role: str, tone: Tone, shift_hz: float, pulse: Pulse, wiring: Wiring) -> None:
    low = max(tone.centre_hz - tone.bandwidth_hz / 2, 0.0)
    high = min(tone.centre_hz + tone.bandwidth_hz / 2, 0.4 * wiring.dds_clock_hz)
    if not low <= tone.centre_hz + shift_hz <= high:
        raise UnplayableError(
            f"{describe(pulse)} needs the {role} tone at {(tone.centre_hz + shift_hz) / 1e6:.6g} MHz, "
            f"outside its band of {low / 1e6:g} to {high / 1e6:g} MHz. Lower the detuning, or widen "
            f"wiring.{role}.bandwidth."
        )
