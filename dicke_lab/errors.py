"""Errors and notices meant for the user. A message names the value, the limit and the fix."""

import difflib
import warnings
from collections.abc import Iterable


class DickeLabError(Exception):
    """A failure that the user can act on. Front ends show the message without a traceback."""


class InputError(DickeLabError, ValueError):
    """A value or a file that cannot be used as given."""


class TooLargeError(InputError):
    """A job that would not fit in memory or time."""


class UnplayableError(DickeLabError):
    """A pulse or a gate outside what the trap can play."""


class StorageError(DickeLabError):
    """A file that could not be written."""


class DickeLabWarning(UserWarning):
    """The job goes on, but the user should know something."""


def notice(message: str) -> None:
    """Tell the user something without stopping."""
    warnings.warn(message, DickeLabWarning, stacklevel=3)


def suggest(word: str, known: Iterable[str]) -> str:
    """The sentence that follows an unknown name: its nearest match, or else all the choices."""
    choices = list(known)
    if nearest := difflib.get_close_matches(word.lower(), choices, n=1):
        return f"Did you mean '{nearest[0]}'?"
    return f"Use one of: {', '.join(choices)}."


def quoted(value: object, longest: int = 60) -> str:
    """A user's value for a message, cut short if it is long."""
    text = repr(value)
    return text if len(text) <= longest else text[: longest - 3] + "..."
