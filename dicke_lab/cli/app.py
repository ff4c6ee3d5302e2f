"""The command's entry point: the list of commands, and errors turned into messages."""

import importlib
import io
import sys
import warnings
from typing import Annotated

import typer

from dicke_lab.cli.output import say
from dicke_lab.errors import DickeLabError, DickeLabWarning
from dicke_lab.version import __version__

# Each is a module of this package whose `command` is a function or a group of them.
COMMANDS = (
    "run", "design", "convert", "compile", "simulate", "analyze", "plan", "optimize", "calibrate", "budget",
    "reproduce", "init", "check",
)  # fmt: skip


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"dicke-lab {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Design, compile, play and measure symmetric states of trapped ions."""


def build_app() -> typer.Typer:
    app = typer.Typer(
        no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
    )
    app.callback()(_root)
    for name in COMMANDS:
        command = importlib.import_module(f"dicke_lab.cli.{name}").command
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name)
        else:
            app.command(name)(command)
    return app


def _show_warning(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
    say(f"{'Note' if issubclass(category, DickeLabWarning) else category.__name__}: {message}", stderr=True)


def main(arguments: list[str] | None = None) -> None:
    """Run the command line. Always ends by raising SystemExit."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A Windows code page lacks most Greek letters.
            stream.reconfigure(errors="replace")
    with warnings.catch_warnings():
        warnings.simplefilter("default", DickeLabWarning)
        # Libraries warn about each other; that is no concern of the user's.
        warnings.simplefilter("ignore", DeprecationWarning)
        warnings.showwarning = _show_warning
        try:
            build_app()(arguments, prog_name="dicke-lab")
        except DickeLabError as error:
            say(f"Error: {error}", stderr=True)
            sys.exit(1)
