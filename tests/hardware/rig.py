"""An experiment's view of a device database, on ARTIQ's real managers, and a feed to serve."""

import copy
import runpy
from pathlib import Path

from dicke_lab.backend import Request
from dicke_lab.hardware.backend import ArtiqTrap

SHIPPED = runpy.run_path(str(Path(__file__).parents[2] / "device_db.py"))
local = SHIPPED["local"]


def shipped_db():
    return copy.deepcopy(SHIPPED["device_db"])


class _Database:
    def __init__(self, entries):
        self.entries = entries

    def get_device_db(self):
        return self.entries

    def get(self, key, resolve_alias=False):
        entry = self.entries[key]
        return self.get(entry, True) if resolve_alias and isinstance(entry, str) else entry


def experiment_on(device_db=None):
    from artiq.language.environment import HasEnvironment
    from artiq.master.worker_db import DeviceManager

    return HasEnvironment((DeviceManager(_Database(device_db or shipped_db())), None, None, {}))


class Batches:
    """A feed of fixed batches that keeps its answers."""

    def __init__(self, *batches):
        self.batches, self.answers = list(batches), []

    def ask(self):
        return self.batches[0] if self.batches else ()

    def tell(self, answers):
        assert [len(shots.photons) for shots in answers] == [r.shots for r in self.batches.pop(0)]
        self.answers += answers


def play(backend: ArtiqTrap, schedule, shots):
    feed = Batches([Request(schedule, shots)])
    backend.serve(feed)
    return feed.answers[0]
