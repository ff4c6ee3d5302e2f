"""dicke-lab calibrate show, history and rollback."""

from typing import TYPE_CHECKING, Annotated

import typer

from dicke_lab.cli.options import JsonOption
from dicke_lab.cli.output import print_json, print_table, say
from dicke_lab.errors import InputError

if TYPE_CHECKING:
    from dicke_lab.results.calibration_listing import Listing

TrapFileOption = Annotated[str, typer.Option("--trap", metavar="FILE", help="The trap file.")]
RealOption = Annotated[
    bool | None,
    typer.Option("--real/--simulated", help="Whose values. By default those of real ions, if there are any."),
]


def show(trap: TrapFileOption, real: RealOption = None, as_json: JsonOption = False) -> None:
    """The values and circuits in force, with their dates."""
    listing = _listing(trap, real)
    if as_json:
        print_json(listing.current())
    else:
        print_table(listing.current_table())


def history(trap: TrapFileOption, as_json: JsonOption = False) -> None:
    """Every entry, oldest first."""
    listing = _listing(trap, None)
    if as_json:
        print_json({"entries": listing.entries()})
    else:
        print_table(listing.history_table())


def rollback(
    trap: TrapFileOption,
    to: Annotated[
        int | None, typer.Option(metavar="ENTRY", help="Return to how things stood after it; 0 clears all.")
    ] = None,
    real: RealOption = None,
    as_json: JsonOption = False,
) -> None:
    """Undo the newest entry, or return to an earlier one."""
    from dicke_lab.trap.calibration_history import in_force, roll_back

    before = _listing(trap, real)
    if real is None and to:
        real = next((entry.real for entry in before.history if entry.number == to), None)
    elif real is None and in_force(before.history, True) and in_force(before.history, False):
        raise InputError(f"{trap} has values for real and for simulated ions. Add --real or --simulated.")
    entry = roll_back(trap, before.real if real is None else real, to)
    after = _listing(trap, entry.real)
    if as_json:
        print_json({"entry": entry.number, "back_to": entry.back_to, **after.current()})
    else:
        say(f"Rolled back to {f'entry {entry.back_to}' if entry.back_to else 'the trap file'}, as {entry}.\n")
        print_table(after.current_table())


def _listing(trap: str, real: bool | None) -> "Listing":
    from dicke_lab.results.calibration_listing import Listing

    return Listing(trap, real)
