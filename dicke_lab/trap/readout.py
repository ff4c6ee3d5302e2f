"""The detector."""

import math
from typing import Literal

from pydantic import Field

from dicke_lab.trap.section import Section
from dicke_lab.trap.units import Fraction, Lifetime, Seconds


class Readout(Section):
    """A detector's mean count is dark_counts + bright_counts · (bright ions in its view)."""

    detector: Literal["pmt", "per-ion"] = "per-ion"
    """One counter for the whole chain, or one for each ion."""
    perfect: bool = False
    """No Poisson noise or background: each bright ion gives exactly round(bright_counts) photons."""
    bright_state: Literal[0, 1] = 1
    duration_s: Seconds = Field(default=300e-6, gt=0, le=1)
    bright_counts: float = Field(default=20.0, gt=0, le=1e5)
    dark_counts: float = Field(default=0.3, ge=0, le=1e5)
    crosstalk: Fraction = Field(default=0.0, ge=0, le=0.5)
    """Per-ion detectors also see this fraction of each neighbour's light."""
    dark_lifetime_s: Lifetime = Field(default=math.inf, gt=0)
    """The mean time for a dark ion to turn bright during detection."""
    bright_lifetime_s: Lifetime = Field(default=math.inf, gt=0)
    """The mean time for a bright ion to turn dark during detection."""
