"""Options that several commands share. Nothing heavy is imported here, so that --help stays quick."""

from typing import Annotated

import typer

TrapOption = Annotated[
    str, typer.Option("--trap", metavar="TRAP", help="A TOML file, or default, ideal or ideal-light-shift.")
]
SeedOption = Annotated[int, typer.Option("--seed", help="The same seed gives the same result.")]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
ResumeOption = Annotated[bool, typer.Option("--resume", help="Continue the unfinished run in the -o file.")]
OverwriteOption = Annotated[bool, typer.Option("--overwrite", help="Replace the -o file if it exists.")]

TARGET_HELP = "ghz:N, w:N, dicke:N:K, ruskai:0|1, gross:0|1, haar:N:SEED, or a file of amplitudes."
