"""The carrier and gate beams, and the timing of their pulses."""

from typing import Literal

from pydantic import Field

from dicke_lab.trap.section import Section
from dicke_lab.trap.units import Hertz, Seconds


class Carrier(Section):
    rabi_hz: Hertz = Field(ge=10, le=1e8)
    """At full drive, so a π pulse takes 1 / (2·rabi)."""


class Gate(Section):
    kind: Literal["ms", "light-shift"]
    coupling_hz: Hertz = Field(ge=10, le=1e7)
    """ηΩ/2π at full drive."""
    stark_shift_hz: Hertz = Field(default=0.0, ge=-1e6, le=1e6)
    """The gate beams add 2π·stark_shift·amplitude²·J_z."""
    min_detuning_hz: Hertz = Field(default=1e3, gt=0)
    max_detuning_hz: Hertz = Field(default=500e3, gt=0)
    loops: int = Field(default=1, ge=1, le=64)
    ramp_s: Seconds = Field(default=0.0, ge=0, le=1e-3)


class Timing(Section):
    gap_s: Seconds = Field(default=1e-6, ge=0, le=1e-3)
    """The least dark time between two pulses."""
    max_duration_s: Seconds = Field(default=0.1, gt=0, le=10)
