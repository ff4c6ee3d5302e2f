"""What every table of a trap file has in common."""

import re
from typing import Any

from pydantic import BaseModel, ConfigDict, model_validator

_UNIT_SUFFIX = re.compile(r"_(hz_per_s|per_s|hz|s|rad|db|m)$")


def file_key(field_name: str) -> str:
    """In Python the unit is in the name (`t2_s`); in the file it is in the value (`t2 = "2 ms"`)."""
    return _UNIT_SUFFIX.sub("", field_name)


class Section(BaseModel):
    """Frozen, hashable and closed to unknown keys. Keys and fixed choices may be in any letter case."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", alias_generator=file_key, populate_by_name=True, defer_build=True
    )

    @model_validator(mode="before")
    @classmethod
    def _tidy(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        for name, field in cls.model_fields.items():
            # Pydantic would take true for the number 1.
            if field.annotation in (int, float, int | None) and isinstance(values.get(file_key(name)), bool):
                raise ValueError(f"{file_key(name)} = {values[file_key(name)]}: give a number")
        choices = {
            file_key(name) for name, field in cls.model_fields.items() if "Literal" in str(field.annotation)
        }
        return {
            key: value.strip().lower() if key in choices and isinstance(value, str) else value
            for key, value in values.items()
        }
