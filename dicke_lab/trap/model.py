"""The trap as a whole."""

from pydantic import Field

from dicke_lab.errors import InputError
from dicke_lab.limits import MAX_IONS
from dicke_lab.trap.deviations import Deviations, StoreUse
from dicke_lab.trap.drive import Carrier, Gate, Timing
from dicke_lab.trap.ions import Ions, Mode
from dicke_lab.trap.noise import Noise, Physics
from dicke_lab.trap.readout import Readout
from dicke_lab.trap.section import Section
from dicke_lab.trap.wiring import Wiring


class Trap(Section):
    """A validated trap file. Only the simulator may read `truth`."""

    name: str = "trap"
    n_ions: int | None = Field(default=None, ge=1, le=MAX_IONS)
    """Left out, the trap fits any number of ions."""
    ions: Ions = Field(default_factory=Ions)
    mode: Mode
    carrier: Carrier
    gate: Gate
    timing: Timing = Field(default_factory=Timing)
    physics: Physics = Field(default_factory=Physics)
    noise: Noise = Field(default_factory=Noise)
    readout: Readout = Field(default_factory=Readout)
    wiring: Wiring = Field(default_factory=Wiring)
    calibration: Deviations = Field(default_factory=Deviations)
    truth: Deviations = Field(default_factory=Deviations)
    store: StoreUse | None = None
    """Filled in by loading a file, never written in one."""

    def check_ions(self, n_ions: int) -> None:
        if self.n_ions not in (None, n_ions):
            raise InputError(
                f"The trap '{self.name}' holds {self.n_ions} ions, but this job is for {n_ions}. "
                f"Ask for {self.n_ions} ions, or change n_ions in the trap file."
            )
