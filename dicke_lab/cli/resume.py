"""Naming and resuming a result file, for every command that takes shots."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from dicke_lab.errors import InputError

if TYPE_CHECKING:
    from dicke_lab.results.run import RunHeader


def result_path(output: Path | None, prefix: str, resume: bool, overwrite: bool) -> Path:
    """The -o file, or a fresh name; refused now if the job could not use it."""
    from dicke_lab.runs.job import check_output, fresh_path

    if resume and output is None:
        raise InputError("--resume needs the result file to continue. Name it with -o.")
    path = output or fresh_path(prefix)
    check_output(path, resume, overwrite)
    return path


def header_to_resume(context: typer.Context, path: Path, fixed: Iterable[str]) -> "RunHeader":
    """For `--resume -o FILE` alone. `fixed` names the parameters that the file decides."""
    from dicke_lab.results.run_file import read_run

    for name in fixed:
        source: Any = context.get_parameter_source(name)
        if source.name == "COMMANDLINE":
            raise InputError(
                f"{path} fixes --{name.replace('_', '-')} for the resumed run. Leave the option out."
            )
    return read_run(path).header
