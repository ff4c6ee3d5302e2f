"""The chain and the mode that the gate drives."""

from typing import Literal

from pydantic import Field

from dicke_lab.trap.section import Section
from dicke_lab.trap.units import Hertz


class Ions(Section):
    species: str = "171Yb+"


class Mode(Section):
    """The centre-of-mass mode."""

    frequency_hz: Hertz = Field(ge=1e3, le=1e8)
    direction: Literal["axial", "radial"] = "axial"
    lamb_dicke: float = Field(default=0.03, gt=0, le=0.5)
    """η of this mode, so that each gate tone has the Rabi frequency coupling / η."""
