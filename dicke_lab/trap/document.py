"""A trap to and from the nested tables of its file, with errors that name the key."""

import contextlib
import copy
import operator
from collections.abc import Mapping
from functools import reduce
from typing import Any, get_args

from pydantic import ValidationError
from pydantic.fields import FieldInfo
from pydantic_core import ErrorDetails

from dicke_lab.errors import InputError, quoted, suggest
from dicke_lab.files.documents import check_format
from dicke_lab.trap.model import Trap
from dicke_lab.trap.section import Section, file_key
from dicke_lab.trap.units import Dimension

FORMAT = "dicke-lab/trap"
VERSION = 1

_BOUNDS = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}


def trap_from_dict(document: Mapping[str, Any], source: str) -> Trap:
    """Validate a trap file's tables, after `extends` is resolved."""
    check_format({"format": FORMAT, "version": VERSION, **document}, FORMAT, VERSION, source)
    tables = {key: value for key, value in document.items() if key not in ("format", "version")}
    try:
        return Trap.model_validate(tables, context={"units_required": True})
    except ValidationError as error:
        problems = list(dict.fromkeys(_explain(problem, tables) for problem in error.errors()[:10]))
        raise InputError(f"{source}:" + ("\n  " if problems[1:] else " ") + "\n  ".join(problems)) from None


def trap_to_dict(trap: Trap) -> dict[str, Any]:
    """Every value with its unit, so that the result stands without any preset."""
    return {
        "format": FORMAT,
        "version": VERSION,
        **trap.model_dump(mode="json", by_alias=True, exclude_none=True),
    }


def with_values(trap: Trap, changes: Mapping[str, Any]) -> Trap:
    """A copy with dotted keys changed, such as {"noise.t2": "2 ms"}. Values are written as in a trap file."""
    document = trap_to_dict(trap)
    for key, value in changes.items():
        *tables, last = key.strip().lower().split(".")
        table: Any = document
        try:
            for name in tables:
                table = table[int(name)] if isinstance(table, list) else table.setdefault(name, {})
            table[int(last) if isinstance(table, list) else last] = copy.deepcopy(value)
        except (AttributeError, IndexError, TypeError, ValueError):
            raise InputError(
                f"{quoted(key)} is not a key of the trap file. Write it like noise.t2."
            ) from None
    return trap_from_dict(document, f"The trap '{trap.name}'")


def dimension_of(key: str) -> Dimension | None:
    """The dimension of the value at a dotted key; None for a plain number, a switch or a word."""
    field = _fields_at(tuple(key.lower().split(".")[:-1])).get(key.lower().split(".")[-1])
    return _find(Dimension, (field.annotation, *field.metadata)) if field else None


def _find(kind: type, annotations: tuple[Any, ...]) -> Any:
    """The first instance or subclass of `kind` anywhere inside some type annotations."""
    for item in annotations:
        if isinstance(item, kind) or (
            isinstance(item, type) and not get_args(item) and issubclass(item, kind)
        ):
            return item
        if found := _find(kind, get_args(item)):
            return found
    return None


def _fields_at(path: tuple[str | int, ...]) -> dict[str, FieldInfo]:
    fields = {file_key(name): field for name, field in Trap.model_fields.items()}
    for step in path:
        if step in fields and (section := _find(Section, (fields[str(step)].annotation,))):
            fields = {file_key(name): field for name, field in section.model_fields.items()}
    return fields


def _explain(problem: ErrorDetails, tables: Any) -> str:
    path, value, context = problem["loc"], problem["input"], problem.get("ctx", {})
    # Quote the value as it was written, not as it was parsed.
    with contextlib.suppress(LookupError, TypeError):
        value = reduce(operator.getitem, path, tables)
    key = ".".join(map(str, path))
    if problem["type"] == "extra_forbidden":
        return f"'{key}' is not a known key. {_nearest_key(path)}"
    if problem["type"] == "missing":
        return f"'{key}' is missing. Add it, or start the file with extends = \"default\"."
    if problem["type"] == "model_type":
        return f"{key} = {quoted(value)}: this is a table. Write [{key}] and its keys below it."
    reason = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should").rstrip(".")
    for bound, words in _BOUNDS.items():
        if bound in context:
            dimension = dimension_of(key)
            reason = (
                f"it must be {words} {dimension.show(float(context[bound])) if dimension else context[bound]}"
            )
    if isinstance(value, dict):
        return f"[{key}]: {reason}." if key else f"{reason}."
    return f"{key} = {quoted(value)}: {reason}."


def _nearest_key(path: tuple[str | int, ...]) -> str:
    word, here = str(path[-1]), _fields_at(path[:-1])
    homes = [
        name for name in Trap.model_fields if word in _fields_at((name,)) and word not in Trap.model_fields
    ]
    if homes:
        return f"It belongs under [{homes[0]}]."
    return suggest(word, here if path[:-1] else [*here, "extends"])
