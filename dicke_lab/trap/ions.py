"""The chain and the mode that the gate drives."""

import re
from typing import Literal

from pydantic import Field, field_validator

from dicke_lab.trap.section import Section
from dicke_lab.trap.units import Hertz

_ISOTOPES = {
    "Be": (7, 10), "Mg": (24, 26), "Ca": (40, 48), "Zn": (64, 70), "Sr": (84, 90), "Cd": (106, 116),
    "Ba": (130, 138), "Yb": (168, 176), "Lu": (175, 176), "Hg": (196, 204), "Ra": (223, 228),
}  # fmt: skip


class Ions(Section):
    species: str = "171Yb+"
    """Its mass sets the ions' spacing."""

    @field_validator("species")
    @classmethod
    def _known_species(cls, text: str) -> str:
        match = re.fullmatch(r"(\d{1,3})?[- ]?([a-z]{2})[- ]?(\d{1,3})?\+?", text.strip().lower())
        if not match or bool(match[1]) == bool(match[3]) or match[2].title() not in _ISOTOPES:
            raise ValueError(
                f'give the mass number and element, like "171Yb+", with one of: {", ".join(_ISOTOPES)}'
            )
        element, mass_number = match[2].title(), int(match[1] or match[3])
        lightest, heaviest = _ISOTOPES[element]
        if not lightest <= mass_number <= heaviest:
            raise ValueError(f"the mass number of {element} must be from {lightest} to {heaviest}")
        return f"{mass_number}{element}+"

    @property
    def mass_number(self) -> int:
        return int(self.species[:-3])


class Mode(Section):
    """The centre-of-mass mode."""

    frequency_hz: Hertz = Field(ge=1e3, le=1e8)
    direction: Literal["axial", "radial"] = "axial"
    axial_frequency_hz: Hertz = Field(default=250e3, ge=1e3, le=1e8)
    """The confinement along the chain when the gate mode is radial."""
    lamb_dicke: float = Field(default=0.03, gt=0, le=0.5)
    """η of this mode, so that each gate tone has the Rabi frequency coupling / η."""
