"""What commands print: results on standard output, progress and notices on standard error."""

import contextlib
import json
import math
import shutil
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dicke_lab.errors import notice
from dicke_lab.files.atomic import replacing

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
    """Strict JSON: NumPy values become plain ones, and NaN and infinity become null."""
    print(json.dumps(_plain(document), allow_nan=False))


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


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
