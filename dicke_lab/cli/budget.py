"""dicke-lab budget: which error costs how much."""

from pathlib import Path
from typing import Annotated

import typer

from dicke_lab.cli.options import JsonOption, SeedOption, TrapOption
from dicke_lab.cli.output import keep_previous, print_json, print_rows, print_table, progress_bar, say
from dicke_lab.cli.simulate import AfterOption


def command(
    subject: Annotated[str, typer.Argument(metavar="TARGET|CIRCUIT", help="A target or a circuit file.")],
    trap_name: TrapOption = "default",
    sweep: Annotated[
        str | None,
        typer.Option(
            metavar="KEY=VALUES",
            help="Repeat over a key of the trap file: noise.t2=1ms,5ms or KEY=FIRST:LAST:COUNT[:log].",
        ),
    ] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Draw it, as .png, .svg or .pdf.")] = None,
    after: AfterOption = "0 s",
    seed: SeedOption = 0,
    as_json: JsonOption = False,
) -> None:
    """Give the infidelity from each error source and from all together."""
    from dicke_lab.files.atomic import check_writable
    from dicke_lab.results.budget import Budget, Sweep
    from dicke_lab.runs.budget import error_budget
    from dicke_lab.runs.budget_sweep import SweptKey, budget_sweep
    from dicke_lab.runs.prediction import check_drift_time, circuit_to_simulate, parse_drift_time
    from dicke_lab.trap.load import load_trap

    if plot:
        from dicke_lab.results.budget_plot import budget_figure, sweep_figure
        from dicke_lab.results.plots import figure_format, save_figure

        figure_format(plot)
        check_writable(plot)
    trap, after_s = load_trap(trap_name, real=False), parse_drift_time(after)
    swept = None if sweep is None else SweptKey(sweep, trap)
    check_drift_time(after_s, swept.traps[-1] if swept else trap)
    circuit = circuit_to_simulate(subject, trap, None, seed)
    with progress_bar("Simulating") as progress:
        result: Budget | Sweep = (
            budget_sweep(circuit, swept, after_s, progress)
            if swept
            else error_budget(circuit, trap, after_s, progress)
        )
    if not as_json:
        say(f"{circuit.goal().name} on {trap.name}, N = {circuit.n_ions}\n")
        print_table(result.table())
        if isinstance(result, Budget) and result.misread:
            print_rows(
                [("Readout", f"misreads k in {result.misread:.2%} of shots; the analysis corrects for it")]
            )
        if isinstance(result, Budget) and result.retaken:
            print_rows([("Ion loss", f"adds {result.retaken:.2%} to the shots, which are taken again")])
    if plot:
        keep_previous(plot)
        save_figure(budget_figure(result) if isinstance(result, Budget) else sweep_figure(result), plot)
    if as_json:
        print_json(result.to_dict())
    elif plot:
        print_rows([("Plot", str(plot))])
