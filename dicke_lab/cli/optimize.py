"""dicke-lab optimize."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dicke_lab.cli.options import (
    TARGET_HELP,
    JsonOption,
    OverwriteOption,
    ResumeOption,
    SeedOption,
    TrapOption,
)
from dicke_lab.cli.output import keep_previous, print_json, print_rows, progress_bar, resumable
from dicke_lab.cli.resume import header_to_resume, result_path
from dicke_lab.errors import DickeLabError, InputError

if TYPE_CHECKING:
    from dicke_lab.runs.optimize import Optimization

_FIXED_AT_THE_START = (
    "trap", "shots", "seed", "strategy", "cost", "optimizer", "twist_cost", "stop_at", "trap_time", "track",
)  # fmt: skip


def command(
    context: typer.Context,
    subject: Annotated[
        str | None,
        typer.Argument(metavar="TARGET|CIRCUIT", help=f"A circuit file, or a target: {TARGET_HELP}"),
    ] = None,
    trap: TrapOption = "default",
    shots: Annotated[
        int, typer.Option(metavar="TOTAL", help="The most shots, including the fresh ones at the end.")
    ] = 20_000,
    seed: SeedOption = 0,
    output: Annotated[
        Path | None,
        typer.Option(
            "-o",
            "--output",
            help="The result file, by default optimize-DATE-TIME.h5. The other files go beside it.",
        ),
    ] = None,
    strategy: Annotated[
        str, typer.Option(metavar="model|paper", help="Fit the trap's errors, or use a black-box optimiser.")
    ] = "model",
    stop_at: Annotated[
        float | None, typer.Option(metavar="FIDELITY", help="End early once this is probably reached.")
    ] = None,
    trap_time: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="Take no more shots than fit in this time.")
    ] = None,
    track: Annotated[
        int | None,
        typer.Option(metavar="SHOTS", help="Follow a drift, forgetting counts over so many shots."),
    ] = None,
    cost: Annotated[
        str | None,
        typer.Option(
            metavar="FIRST[,THEN]",
            help="For paper: populations, proxy, fidelity or tomography.  [default: populations,fidelity]",
        ),
    ] = None,
    optimizer: Annotated[
        str | None, typer.Option(metavar="spsa|cma", help="For paper.  [default: spsa]")
    ] = None,
    twist_cost: Annotated[
        float | None,
        typer.Option(metavar="PER_US", help="For paper: what 1 µs of twisting adds to the cost."),
    ] = None,
    no_store: Annotated[
        bool, typer.Option("--no-store", help="Leave the trap's stored calibration as it is.")
    ] = False,
    resume: ResumeOption = False,
    overwrite: OverwriteOption = False,
    as_json: JsonOption = False,
) -> None:
    """Close the loop on a simulated trap: measure, correct, and check the result on fresh shots."""
    from dicke_lab.files.atomic import check_writable
    from dicke_lab.limits import check_seed
    from dicke_lab.loop.closed_loop import check_loop
    from dicke_lab.loop.options import Options
    from dicke_lab.runs.optimize import Optimization, files_beside
    from dicke_lab.runs.subject import load_subject, resolve_circuit
    from dicke_lab.simulation.method import choose_methods
    from dicke_lab.trap.load import load_trap

    path = result_path(output, "optimize", resume, overwrite)
    if path.suffix.lower() == ".png":
        raise InputError(f"{path} is where the plot would go. Give the result file a name that ends in .h5.")
    for other in files_beside(path).values():
        check_writable(other)
    if subject is not None:
        options = Options(strategy, cost, optimizer, twist_cost, stop_at, trap_time, track)
        loaded, ions = load_subject(subject), load_trap(trap, real=False)
        check_loop(loaded.n_ions, shots, options)
        choose_methods(ions, loaded.n_ions)
        with progress_bar("Designing") as progress:
            circuit = resolve_circuit(loaded, ions, check_seed(seed), progress)
        job = Optimization(circuit, ions, shots, seed, options)
    elif not resume:
        raise InputError("Name a target or a circuit, as in: dicke-lab optimize ruskai:0")
    else:
        job = Optimization.from_header(header_to_resume(context, path, _FIXED_AT_THE_START))
    is_new = _play(job, path, resume, overwrite)
    skipped = "nothing, as asked" if no_store else "nothing more, as this run had finished before"
    _show(job, path, job.store(path, real=False) if is_new and not no_store else skipped, as_json)


def _play(job: "Optimization", path: Path, resume: bool, overwrite: bool) -> bool:
    """Whether the run had yet to finish."""
    from dicke_lab.runs.job import start
    from dicke_lab.simulation.simulated_trap import SimulatedTrap

    def stop_without_ions(_: object) -> None:
        if missing := job.take_missing_ions():
            raise DickeLabError(f'{missing} To continue: dicke-lab optimize --resume -o "{path}"')

    with resumable("optimize", path), progress_bar("Optimising") as progress:
        recording = start(job, path, resume=resume, overwrite=overwrite, progress=progress)
        if recording.writer.result is not None:
            return False
        job.take_missing_ions()
        recording.on_batch = stop_without_ions
        SimulatedTrap(job.header.trap, job.header.seed).serve(recording)
        recording.writer.finish(job.summary())
    return True


def _show(job: "Optimization", path: Path, stored: str, as_json: bool) -> None:
    from dicke_lab.runs.optimize import files_beside

    if not as_json:
        print_rows([*job.summary_rows(), ("Stored", stored)])
    for other in files_beside(path).values():
        keep_previous(other)
    job.write_files(path)
    files = {"result": path, **files_beside(path)}
    if as_json:
        print_json({**job.summary(), "stored": stored, "files": files})
    else:
        print()
        print_rows((name.capitalize(), str(file)) for name, file in files.items())
