"""What the simulated ions suffer besides the ideal Hamiltonians."""

import math

from pydantic import Field

from dicke_lab.trap.section import Section
from dicke_lab.trap.units import Fraction, Lifetime


class Noise(Section):
    """Random errors."""

    t2_s: Lifetime = Field(default=math.inf, gt=0)
    """Each ion's coherence decays as exp(−t/t2), from the first pulse to the end of the last."""
    intensity: Fraction = Field(default=0.0, ge=0, le=0.5)
    """The relative standard deviation of the Rabi frequencies from shot to shot."""


class Physics(Section):
    """Coherent terms that a real trap has. The simulator includes them; the compiler corrects for them."""

    off_resonant_carrier: bool = False
    other_modes: bool = False
    lamb_dicke_corrections: bool = False
