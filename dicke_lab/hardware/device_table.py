"""An ARTIQ device database, read without ARTIQ and without making any device."""

import contextlib
import runpy
import sys
import traceback
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dicke_lab.errors import InputError, quoted, suggest
from dicke_lab.files.text import read_start

INSTALL_ARTIQ = (
    "Install dicke-lab into your lab's ARTIQ environment, or get ARTIQ 8 or 9 first: "
    "https://m-labs.hk/artiq/manual/installing.html"
)
VIRTUAL_CORE = "dicke_lab.hardware.virtual.core"


@dataclass(frozen=True)
class Device:
    key: str
    """Its name once every alias is followed."""
    module: str
    kind: str
    """The driver's class, or the entry's type where it is not a local device."""
    arguments: Mapping[str, Any]


class DeviceTable:
    def __init__(self, entries: Mapping[str, Any]) -> None:
        self.entries = entries

    @property
    def is_virtual(self) -> bool:
        return self.find("core").module == VIRTUAL_CORE

    def find(self, name: object, *kinds: str) -> Device:
        """`kinds` only narrows what is suggested for an unknown name."""
        chain = [name]
        while isinstance(key := chain[-1], str) and isinstance(self.entries.get(key), str):
            chain.append(self.entries[key])
            if chain[-1] in chain[:-1]:
                raise InputError(f"the aliases {' → '.join(map(str, chain))} go in a circle. Break it.")
        if not isinstance(key, str) or key not in self.entries:
            what = f"{quoted(name)} is an alias of {quoted(key)}, which" if chain[1:] else quoted(name)
            keys = [device.key for device in self.of_kind(*kinds)]
            aliases = [
                alias for alias, entry in self.entries.items() if isinstance(entry, str) and entry in keys
            ]
            hint = suggest(str(key), map(str, keys + aliases)) if keys else "Add it."
            if len(keys + aliases) > 4 and not hint.startswith("Did"):
                hint = f"Add it, or name any {' or '.join(kinds)} that is, such as '{keys[0]}'."
            raise InputError(f"{what} is not in the device database. {hint}")
        return self._device(key)

    def of_kind(self, *kinds: str) -> list[Device]:
        devices = (self._device(key) for key, entry in self.entries.items() if not isinstance(entry, str))
        return [device for device in devices if device.kind in kinds]

    def _device(self, key: str) -> Device:
        entry = self.entries[key] if isinstance(self.entries[key], Mapping) else {}
        arguments = entry.get("arguments")
        kind = entry.get("class") if entry.get("type") == "local" else entry.get("type")
        return Device(
            key,
            str(entry.get("module")),
            str(kind or "malformed entry"),
            arguments if isinstance(arguments, Mapping) else {},
        )


def load_device_table(path: Path) -> DeviceTable:
    """Runs the file, as ARTIQ does: a device database is a Python program."""
    read_start(path, 1)
    if path.suffix.lower() != ".py":
        raise InputError(f"{path} is not a Python file. Give ARTIQ's device_db.py.")
    folder = str(path.resolve().parent)
    sys.path.insert(0, folder)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            entries = runpy.run_path(str(path)).get("device_db")
    except (Exception, SystemExit) as error:
        lines = [
            frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)
        ]
        lacks_artiq = isinstance(error, ModuleNotFoundError) and error.name == "artiq"
        raise InputError(
            f"{path} failed{f' in line {lines[-1]}' if lines else ''} with {type(error).__name__}: {error}. "
            + (INSTALL_ARTIQ if lacks_artiq else "Correct the file.")
        ) from None
    finally:
        sys.path.remove(folder)
    if not isinstance(entries, dict):
        raise InputError(f"{path} defines no dictionary named device_db. Give ARTIQ's device database.")
    return DeviceTable(entries)
