"""dicke-lab design."""

from pathlib import Path
from typing import Annotated

import typer

from dicke_lab.cli.options import TARGET_HELP, JsonOption, SeedOption, TrapOption
from dicke_lab.cli.output import keep_previous, print_json, say


def command(
    target: Annotated[str, typer.Argument(metavar="TARGET", help=TARGET_HELP)],
    layers: Annotated[int | None, typer.Option(help="Use exactly this many layers.")] = None,
    infidelity: Annotated[float, typer.Option(help="The largest acceptable 1 - F.")] = 1e-4,
    trap: TrapOption = "default",
    seed: SeedOption = 0,
    output: Annotated[Path, typer.Option("-o", "--output")] = Path("circuit.json"),
    as_json: JsonOption = False,
) -> None:
    """Find a circuit that prepares a target."""
    from dicke_lab.design.circuit_document import save_circuit
    from dicke_lab.design.search import design_circuit

    circuit = design_circuit(target, trap, layers=layers, infidelity=infidelity, seed=seed)
    keep_previous(output)
    save_circuit(circuit, output)
    if as_json:
        print_json({"layers": len(circuit.layers), "infidelity": circuit.infidelity()})
    else:
        say(f"{len(circuit.layers)} layers, infidelity {circuit.infidelity():.2e}, saved in {output}")
