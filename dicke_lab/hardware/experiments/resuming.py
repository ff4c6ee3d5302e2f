"""Whether a result file may be continued on the trap as it is now."""

from collections.abc import Collection

from dicke_lab.errors import InputError, quoted
from dicke_lab.results.run import RunHeader
from dicke_lab.results.run_file import read_run
from dicke_lab.trap.model import Trap


def header_to_resume(path: str, kinds: Collection[str], trap: Trap, backend: str) -> RunHeader:
    """The run keeps the calibration that it started with, but never wiring or limits that no longer hold."""
    run = read_run(path)
    header = run.header
    if header.kind not in kinds:
        raise InputError(
            f"{path} holds a run of the kind {quoted(header.kind)}. Resume it with the experiment that "
            "started it."
        )
    if run.result is not None:
        raise InputError(f"{path} is a finished run. Clear the argument resume to start a new one.")
    if header.backend != backend:
        raise InputError(
            f"The shots in {path} are from the backend {quoted(header.backend)}, and this is '{backend}'. "
            "One run cannot mix them, so start a new one."
        )
    if header.trap.wiring != trap.wiring:
        raise InputError(
            f"{path} was taken with other wiring or limits than the trap '{trap.name}' has now. Give the "
            "trap file that it was started with, or start a new run."
        )
    return header
