"""An ARTIQ device database, read without ARTIQ and without making any device."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from dicke_lab.errors import InputError, quoted, suggest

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

    def find(self, name: object) -> Device:
        chain = [name]
        while isinstance(key := chain[-1], str) and isinstance(self.entries.get(key), str):
            chain.append(self.entries[key])
            if chain[-1] in chain[:-1]:
                raise InputError(f"the aliases {' → '.join(map(str, chain))} go in a circle. Break it.")
        if not isinstance(key, str) or key not in self.entries:
            what = f"{quoted(name)} is an alias of {quoted(key)}, which" if chain[1:] else quoted(name)
            hint = suggest(str(key), [known for known in self.entries if isinstance(known, str)])
            hint = hint if hint.startswith("Did") else "Add it, or name another."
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
