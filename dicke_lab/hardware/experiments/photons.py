"""The running histogram of photon counts that every experiment shows."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from dicke_lab.results.run import Record

_MOST_BINS = 500


class PhotonHistogram:
    """`readings[i]` detector readings had from i·width up to (i + 1)·width photons, over all detectors."""

    def __init__(self) -> None:
        self.readings = np.zeros(1, dtype=np.int64)
        self.width = 1

    def add(self, records: "Sequence[Record]") -> None:
        for _, shots in records:
            # Bins merge in pairs, so that a camera's large counts keep the broadcast small.
            while shots.photons.max() >= _MOST_BINS * self.width:
                self.readings = np.add.reduceat(self.readings, np.arange(0, len(self.readings), 2))
                self.width *= 2
            new = np.bincount(shots.photons.ravel() // self.width, minlength=len(self.readings))
            new[: len(self.readings)] += self.readings
            self.readings = new

    @property
    def edges(self) -> np.ndarray:
        return self.width * np.arange(len(self.readings) + 1)
