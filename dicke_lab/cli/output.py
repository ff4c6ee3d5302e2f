"""What commands print: results on standard output, progress and notices on standard error."""

import contextlib
import json
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dicke_lab.errors import StorageError, notice
from dicke_lab.files.atomic import replacing
from dicke_lab.files.documents import plain

if TYPE_CHECKING:
    from rich.console import Console


def console(stderr: bool = False) -> "Console":
    """Markup is off, so a user's text stays text."""
    from rich.console import Console

    return Console(stderr=stderr, markup=False, highlight=False, emoji=False)


def say(text: str, stderr: bool = False) -> None:
    """Print a line without wrapping it, so that paths and commands can be copied."""
    console(stderr).print(text, soft_wrap=True)


def print_json(document: Mapping[str, Any]) -> None:
    print(json.dumps(plain(document), allow_nan=False))


@contextlib.contextmanager
def progress_bar(description: str) -> Iterator[Callable[[float, float], None]]:
    """Yields a callback taking (done, total). The bar shows only on a terminal."""
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    screen = console(stderr=True)
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
    )
    with Progress(*columns, console=screen, transient=True, disable=not screen.is_terminal) as bar:
        task = bar.add_task(description, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def keep_previous(path: Path) -> None:
    """Call before writing `path`: a file already there is copied aside, and the user is told."""
    if path.is_file():
        backup = path.with_name(path.name + ".bak")
        with replacing(backup) as partial:
            shutil.copyfile(path, partial)
        notice(f"{path} already existed. Its previous content is now in {backup}.")


def print_rows(rows: Iterable[tuple[str, str]]) -> None:
    """Labels and their text in two columns. Long text is left to the terminal, so that paths stay whole."""
    rows = list(rows)
    width = max((len(label) for label, _ in rows), default=0) + 2
    for label, text in rows:
        say(label.ljust(width) + text.replace("\n", "\n" + " " * width))


def print_table(rows: Sequence[Sequence[str]]) -> None:
    """The first row is the header. Columns of numbers are aligned to the right."""
    columns = []
    for heading, *cells in zip(*rows, strict=True):
        width = max(map(len, (heading, *cells)))
        numeric = all(cell[0] in "0123456789+-−" for cell in cells if cell)
        columns.append([cell.rjust(width) if numeric else cell.ljust(width) for cell in (heading, *cells)])
    for line in zip(*columns, strict=True):
        say("  ".join(line).rstrip())
    say("")


@contextlib.contextmanager
def resumable(name: str, path: Path) -> Iterator[None]:
    """Around a running job: after Ctrl-C or a full disk, say how the command `name` continues it."""
    try:
        yield
    except (KeyboardInterrupt, StorageError) as stop:
        if not path.is_file():
            raise
        hint = f'Every completed batch is saved. To continue: dicke-lab {name} --resume -o "{path}"'
        if isinstance(stop, StorageError):
            raise StorageError(f"{stop} {hint}") from None
        say(f"Interrupted. {hint}", stderr=True)
        raise SystemExit(130) from None
