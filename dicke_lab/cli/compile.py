"""dicke-lab compile: from a circuit to pulses."""

from pathlib import Path
from typing import Annotated

import typer

from dicke_lab.cli.options import JsonOption, TrapOption
from dicke_lab.cli.output import keep_previous, print_json, print_rows, print_table


def command(
    circuit_path: Annotated[
        Path, typer.Argument(metavar="CIRCUIT", help="A circuit file or a table of angles.")
    ],
    trap_name: TrapOption = "default",
    output: Annotated[
        Path | None, typer.Option("-o", "--output", metavar="FILE", help="Save the schedule as JSON.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the timing diagram, as .png, .svg or .pdf.")
    ] = None,
    setting: Annotated[
        tuple[float, float] | None,
        typer.Option(
            metavar="POLAR AZIMUTH", help="Merge in the analysis pulse of this setting, in radians."
        ),
    ] = None,
    robust: Annotated[
        bool, typer.Option("--robust", help="Use two or more centred loops, against a mode that drifts.")
    ] = False,
    loops: Annotated[int | None, typer.Option(metavar="K", help="In place of the trap's gate.loops.")] = None,
    ramp: Annotated[
        str | None, typer.Option(metavar="TIME", help="In place of the trap's gate.ramp, such as 4us.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Turn a circuit into pulses, and print them."""
    from dicke_lab.design.circuit_file import load_circuit
    from dicke_lab.files.documents import write_json
    from dicke_lab.pulses.compiler import compile_circuit
    from dicke_lab.pulses.table import pulse_table
    from dicke_lab.trap.document import with_values
    from dicke_lab.trap.load import load_trap

    _check_outputs(circuit_path, output, plot)
    circuit, trap = load_circuit(circuit_path), load_trap(trap_name)
    changes: dict[str, object] = (
        {"gate.loop_shape": "centred", "gate.loops": max(2, trap.gate.loops)} if robust else {}
    )
    changes |= {
        key: value for key, value in (("gate.loops", loops), ("gate.ramp", ramp)) if value is not None
    }
    if changes:
        trap = with_values(trap, changes)
    schedule = compile_circuit(circuit, trap, setting)
    if plot:
        from dicke_lab.results.plots import new_figure, save_figure
        from dicke_lab.results.timing_diagram import draw_schedule

        figure = new_figure(9, 2.8)
        draw_schedule(figure.subplots(), schedule)
        keep_previous(plot)
        save_figure(figure, plot)
    if output:
        keep_previous(output)
        write_json(output, schedule.to_dict())
    if as_json:
        times = {"duration_ns": schedule.duration_ns, "twisting_ns": schedule.twisting_ns}
        print_json({**schedule.to_dict(), **times})
        return

    if schedule.pulses:
        print_table(pulse_table(schedule, trap))
    gates = sum(run[0].is_gate for run in schedule.runs)
    rows = [
        ("Trap", f"{trap.name}, N = {schedule.n_ions}"),
        ("Gates", f"{gates}, lasting {schedule.twisting_ns / 1e3:.3f} µs"),
        ("Carrier pulses", str(len(schedule.runs) - gates)),
        ("Duration", f"{schedule.duration_ns / 1e3:.3f} µs"),
        ("Final frame", f"{schedule.frame_rad:+.4f} rad about z, never played"),
    ]
    print_rows(
        rows + [(label, str(path)) for label, path in (("Schedule", output), ("Diagram", plot)) if path]
    )


def _check_outputs(circuit_path: Path, output: Path | None, plot: Path | None) -> None:
    from dicke_lab.errors import InputError
    from dicke_lab.files.atomic import check_writable

    if plot:
        from dicke_lab.results.plots import figure_format

        figure_format(plot)
    if output and output.resolve() == circuit_path.resolve():
        raise InputError(f"-o {output} would replace the circuit. Give the schedule another name.")
    if output and plot and output.resolve() == plot.resolve():
        raise InputError(f"-o and --plot are both {output}. Give two names.")
    for path in filter(None, (output, plot)):
        check_writable(path)
