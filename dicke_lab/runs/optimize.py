"""The closed loop as a job: photon counts in, and a stored calibration and circuit out."""

from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, Self

from dicke_lab.backend import Request, Shots
from dicke_lab.design.circuit import Circuit
from dicke_lab.design.circuit_document import circuit_to_dict, save_circuit
from dicke_lab.errors import InputError
from dicke_lab.files.documents import write_json
from dicke_lab.loop.answers import MissingIonsError
from dicke_lab.loop.closed_loop import ClosedLoop
from dicke_lab.loop.options import Options
from dicke_lab.measurement.readout import readout_model
from dicke_lab.results.run import RunHeader
from dicke_lab.trap.calibration_store import store
from dicke_lab.trap.model import Trap

KIND = "optimize"


def files_beside(path: Path) -> dict[str, Path]:
    """What is written next to the result file `path`."""
    endings = {"circuit": ".circuit.json", "schedule": ".schedule.json", "plot": ".png"}
    return {name: path.with_name(path.stem + ending) for name, ending in endings.items()}


class Optimization:
    def __init__(self, circuit: Circuit, trap: Trap, shots: int, seed: int, options: Options) -> None:
        self.loop = ClosedLoop(circuit, trap, shots, seed, **vars(options))
        self.total_shots = self.loop.budget
        schedule, stored = self.loop.result().schedule, {"shots": shots, **vars(options)}
        self.header = RunHeader(KIND, circuit.n_ions, trap, seed, circuit, schedule, stored)
        self._readout = readout_model(trap, circuit.n_ions)
        self._rejected_shots = 0
        self._missing_ions: str | None = None

    @classmethod
    def from_header(cls, header: RunHeader) -> Self:
        if header.kind != KIND or header.circuit is None:
            raise InputError(
                f"The result file holds a job of the kind '{header.kind}'. Resume it with that command."
            )
        known = {field.name for field in fields(Options)}
        options = Options(**{name: value for name, value in header.options.items() if name in known})
        return cls(header.circuit, header.trap, header.options.get("shots", 0), header.seed, options)

    def ask(self) -> list[Request]:
        return self.loop.ask()

    def tell(self, answers: Sequence[Shots]) -> None:
        """A batch that lacked ions is asked for again. It is in the file, so raising would block a resume."""
        self._missing_ions = None
        try:
            self.loop.tell([self._readout.histogram(shots.photons) for shots in answers])
        except MissingIonsError as error:
            self._missing_ions = str(error)
            self._rejected_shots += sum(len(shots.photons) for shots in answers)

    def take_missing_ions(self) -> str | None:
        """Why the last batch was rejected, once. A front end then waits for the operator or stops."""
        message, self._missing_ions = self._missing_ions, None
        return message

    def summary(self) -> dict[str, Any]:
        return {**self.loop.result().to_dict(), "rejected_shots": self._rejected_shots}

    def summary_rows(self) -> list[tuple[str, str]]:
        rejected = [("Rejected", f"{self._rejected_shots:,} more shots, in batches that lacked ions")]
        return self.loop.result().rows() + (rejected if self._rejected_shots else [])

    def store(self, path: Path, real: bool) -> str:
        """Put an adopted result in force for later runs on this trap, and say what was done."""
        result = self.loop.result()
        if not result.adopted:
            return "nothing, as the result was not adopted"
        entry = store(
            self.header.trap,
            KIND,
            real=real,
            n_ions=self.header.n_ions,
            values=result.model.errors if result.model else None,
            circuit=circuit_to_dict(result.circuit),
            run=path,
        )
        return f"{entry}, which later runs use" if entry else "nothing, as a preset keeps no calibration"

    def write_files(self, path: Path) -> None:
        from dicke_lab.results.convergence_plot import convergence_figure
        from dicke_lab.results.plots import save_figure

        result, files = self.loop.result(), files_beside(path)
        save_circuit(result.circuit, files["circuit"])
        write_json(files["schedule"], result.schedule.to_dict())
        save_figure(convergence_figure(result, self.total_shots), files["plot"])
