"""Any job as an ARTIQ experiment: arguments, pausing, live datasets and the result file.

ARTIQ imports this afresh for every file of a repository scan, so whatever is slow to import waits for a run.
"""

import contextlib
import logging
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from artiq.language import HasEnvironment, StringValue, TerminationRequested

from dicke_lab.errors import DickeLabError, DickeLabWarning, InputError, quoted, suggest
from dicke_lab.hardware.experiments.arguments import Checked, count
from dicke_lab.hardware.experiments.datasets import PREFIX, fits_broadcast, storable
from dicke_lab.hardware.lab_folder import APPLET_GROUP, TRAP_FILE, result_path

if TYPE_CHECKING:
    from dicke_lab.design.circuit import Circuit
    from dicke_lab.results.recording import Recording
    from dicke_lab.results.run import Record, RunHeader
    from dicke_lab.runs.job import Job
    from dicke_lab.trap.model import Trap

logger = logging.getLogger("dicke_lab")


class JobExperiment(HasEnvironment):
    """Derive from this and from EnvExperiment. It is no experiment itself, so a scan does not list it.

    A subclass declares its arguments in `build`, calls `super().build()` last, and gives `make_job`,
    `resumed_job` and `publish`.
    """

    kinds: ClassVar[tuple[str, ...]] = ()
    """The kinds of result file that it can resume."""
    applets: ClassVar[Mapping[str, str]] = {}
    """Each window's title, and its module in dicke_lab.hardware.applets."""
    concludes_in_run: ClassVar[bool] = False
    """Hold the trap until the result is worked out, because the next experiment needs it."""

    folder: ClassVar[Path]
    """Where artiq_master or artiq_run was started. Relative paths count from here."""
    real: bool
    """False on the virtual core."""
    job: Any = None
    recording: "Recording | None" = None

    def __init_subclass__(cls) -> None:
        # The worker imports the experiment's file first, and only then moves into the results folder.
        cls.folder = Path.cwd()

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        self._names: list[str] = []
        self._problems: list[str] = []
        self._circuit: Circuit | None = None
        self._status = "preparing"
        super().__init__(*arguments, **keywords)

    def make_job(self, trap: "Trap") -> "Job":
        raise NotImplementedError

    def resumed_job(self, header: "RunHeader") -> "Job":
        raise NotImplementedError

    def publish(self, records: "Sequence[Record]") -> None:
        """Show `self.job` as it stands; `records` are new since the last call. The trap waits meanwhile."""

    def conclude(self, result: Mapping[str, Any]) -> None:
        """Show or store the summary of a job that ran to its end."""

    def next_job(self, trap: "Trap") -> "Job | None":
        """A further job of the same submission, given the trap as it is now. Needs `concludes_in_run`."""
        return None

    def playing_trap(self) -> "Trap":
        """The trap whose wiring and detector the next batch needs. The kernel is rebuilt when it changes."""
        return self.job.header.trap

    def get_argument(self, key: str, processor: Any, *details: Any, **named: Any) -> Any:
        """ARTIQ's own, but a bad value ends in one line that names it."""
        self._names.append(key)
        return super().get_argument(key, Checked(key, processor, self._problems), *details, **named)

    def target_argument(self, default: str = "ruskai:0") -> None:
        tooltip = (
            "ghz:N, w:N, dicke:N:K, ruskai:0|1, gross:0|1 or haar:N:SEED; a file of amplitudes or a circuit "
            "file; or dataset:KEY for a dataset that holds a name, amplitudes or a circuit."
        )
        self.setattr_argument("target", StringValue(default), "State", tooltip)

    def build(self) -> None:
        self.setattr_device("scheduler")
        self.setattr_device("ccb")
        where = "Paths count from the folder in which the master was started."
        self.setattr_argument("trap", StringValue(TRAP_FILE), "Run", f"The trap file, or a preset. {where}")
        self.setattr_argument(
            "seed", count(0, lowest=0), "Run", "Seeds the circuit search and the order of shots."
        )
        tooltip = "The .dicke.h5 file of an unfinished run, to continue it with its own settings."
        self.setattr_argument("resume", StringValue(""), "Run", f"{tooltip} {where}")
        for name in (getattr(self.scheduler, "expid", None) or {}).get("arguments", ()):
            if name not in self._names:
                self._problems.append(f"There is no argument {quoted(name)}. {suggest(name, self._names)}")
                # Taken, so that ARTIQ does not answer with a traceback.
                super().get_argument(name, StringValue())

    def circuit(self, trap: "Trap") -> "Circuit":
        """The circuit for the `target` argument."""
        from dicke_lab.hardware.experiments.subject import find_circuit

        self._circuit = find_circuit(
            self.target, trap, self.seed, lambda key: self.get_dataset(key, archive=False)
        )
        return self._circuit

    def show(self, name: str, value: Any, unit: str | None = None, archive: bool = True) -> None:
        """Set the dataset dicke.`name`, for the applets and for ARTIQ's own result file."""
        value = storable(value)
        if self._status == "displaced" or not (fits_broadcast(value) or archive):
            return
        # ARTIQ would look the unit up and scale the display, but these values are already in their unit.
        metadata = {"unit": unit, "scale": 1.0} if unit else {}
        self.set_dataset(PREFIX + name, value, broadcast=fits_broadcast(value), archive=archive, **metadata)

    def prepare(self) -> None:
        self._results_folder = None if Path.cwd() == self.folder else Path.cwd()
        with self._stage():
            from dicke_lab.hardware.experiments.session import Session

            if self._problems:
                raise InputError(" ".join(self._problems))
            self.session: Session = Session(self, can_wait=self._results_folder is not None)
            self.real = self.session.real
            trap = self._load_trap()
            self.job = self._job_to_resume(trap) if self.resume else self.make_job(trap)
            self._prepared_for = trap
            self.session.get_ready(self.playing_trap())

    def run(self) -> None:
        if self._status != "failed":
            with self._stage():
                self._catch_up()
                self._play_jobs()
        self.set_status(self._status)

    def analyze(self) -> None:
        if self.recording is None or self.concludes_in_run or self._status == "failed":
            return
        # The next run may have the trap and the applets by now.
        stopped = self._status == "stopped"
        if self.get_dataset(PREFIX + "rid", None, archive=False) != self.scheduler.rid:
            self._status = "displaced"
        with self._stage():
            self._sum_up(self.recording, stopped)
            self.set_status("stopped" if stopped else "finished")

    def set_status(self, status: str) -> None:
        if self._status != "displaced":
            self._status = status
            self.show("status", status)

    def take_display(self) -> None:
        """Fill every dataset afresh, as another run may have used them."""
        assert self.recording is not None
        self.show("rid", self.scheduler.rid, archive=False)
        self.show("result_file", self._file_name())
        self.show("total_shots", self.job.total_shots)
        self._on_batch(())
        self.set_status("running")
        for title, module in self.applets.items():
            command = f'"$python" -m dicke_lab.hardware.applets.{module}'
            self.ccb.issue("create_applet", title, command, group=APPLET_GROUP)

    def _load_trap(self) -> "Trap":
        from dicke_lab.trap.load import PRESETS, load_trap

        if self.real and self.trap.lower() in PRESETS:
            raise InputError(
                f"The trap is the preset {quoted(self.trap)}, whose wiring is only an example, and the "
                f"core is real. Give your own trap file, such as {TRAP_FILE}."
            )
        return load_trap(self.trap, real=self.real)

    def _job_to_resume(self, trap: "Trap") -> "Job":
        from dicke_lab.results.run_file import read_run

        run = read_run(self.resume)
        if run.header.kind not in self.kinds:
            raise InputError(
                f"{self.resume} holds a run of the kind {quoted(run.header.kind)}. Resume it with the "
                "experiment that started it."
            )
        if run.result is not None:
            raise InputError(
                f"{self.resume} is a finished run. Clear the argument resume to start a new one."
            )
        if run.header.trap.wiring != trap.wiring:
            raise InputError(
                f"{self.resume} was taken with other wiring or limits than {self.trap} gives now. Give the "
                "trap file that it was started with, or start a new run."
            )
        saved = run.header.trap.model_copy(update={"store": trap.store})
        return self.resumed_job(replace(run.header, trap=saved))

    def _catch_up(self) -> None:
        """prepare() overlaps the previous experiment, which may since have stored new values."""
        if self.resume:
            return
        trap, circuit = self._load_trap(), self._circuit
        if trap != self._prepared_for or (circuit is not None and circuit != self.circuit(trap)):
            self.job = self.make_job(trap)

    def _play_jobs(self) -> None:
        from dicke_lab.runs.job import start

        resume = self.resume
        while True:
            path = resume or result_path(type(self).__name__, self.scheduler.rid, self._results_folder)
            backend = "crate" if self.real else "virtual core"
            self.recording = recording = start(self.job, path, resume=bool(resume), backend=backend)
            recording.on_batch = self._on_batch
            try:
                self.publish(recording.writer.records)
                self.session.play(recording)
            except TerminationRequested:
                self._status = "stopped"
                logger.warning("Stopped on request. %s", self._how_to_resume())
                return
            finally:
                self._archive(recording)
            if not self.concludes_in_run:
                self._status = "analysing"
                return
            self._sum_up(recording, stopped=False)
            self._status = "finished"
            if (job := self.next_job(self._load_trap())) is None:
                return
            self.job, resume = job, ""

    def _on_batch(self, records: "Sequence[Record]") -> None:
        assert self.recording is not None
        self.publish(records)
        self.show("shots", self.recording.shots)

    def _sum_up(self, recording: "Recording", stopped: bool) -> None:
        if not recording.shots:
            return
        result = self.job.summary()
        self.set_dataset(PREFIX + "result", storable(result))
        if not stopped:
            recording.writer.finish(result)
            self._archive(recording)
            self.conclude(result)
        rows = [*self.job.summary_rows(), ("Result file", self._file_name())]
        print("\n".join(f"{label}: {text}" for label, text in rows))

    def _archive(self, recording: "Recording") -> None:
        """It is not broadcast, so this works even once the master has stopped listening."""
        from dicke_lab.results.artiq_file import RUN_DATASET, run_as_array
        from dicke_lab.results.run import Run

        writer = recording.writer
        self.set_dataset(RUN_DATASET, run_as_array(Run(writer.header, writer.records, writer.result)))

    def _file_name(self) -> str:
        assert self.recording is not None
        path = self.recording.writer.path
        return (path.relative_to(self.folder) if path.is_relative_to(self.folder) else path).as_posix()

    def _how_to_resume(self) -> str:
        if self.recording is None or not self.recording.shots or self.recording.writer.result is not None:
            return ""
        return f'{self.recording.shots:,} shots are saved. Continue with resume="{self._file_name()}".'

    @contextlib.contextmanager
    def _stage(self) -> Iterator[None]:
        """Work in the lab's folder, with notices and a user's errors as one line of the log each."""
        with contextlib.chdir(self.folder), warnings.catch_warnings():
            warnings.simplefilter("always", DickeLabWarning)
            warnings.showwarning = self._log_once
            try:
                yield
            except (DickeLabError, KeyboardInterrupt) as error:
                self._status = "failed"
                line = " ".join(f"{str(error) or 'Interrupted.'} {self._how_to_resume()}".split())
                if self._results_folder is None:
                    raise SystemExit(f"Error: {line}") from None
                logger.error("%s", line)

    def _log_once(self, message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in self._problems:
            self._problems.append(str(message))
            logger.warning("%s", message)
