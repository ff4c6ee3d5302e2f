"""The chance of the counts, for any x near the points where the error model was last played."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import expm

from dicke_lab.arrays import Complex, Real
from dicke_lab.loop import parameters as p
from dicke_lab.loop.drives import Drives, twisting_s
from dicke_lab.loop.error_model import ErrorModel
from dicke_lab.loop.parameters import Parameters


@dataclass(frozen=True)
class Expansion:
    """The amplitudes of several sequences, to first order around `centre`.

    Expanding amplitudes and not probabilities keeps dark bins right, and those carry much of the signal.
    """

    sequences: tuple[Drives, ...]
    centre: Real
    amplitudes: Complex
    """Shape (sequences, k, mode levels)."""
    slopes: Complex

    @classmethod
    def of(cls, model: ErrorModel, sequences: Sequence[Drives]) -> Self:
        amplitudes, slopes = zip(*map(model.amplitudes, sequences), strict=True)
        return cls(tuple(sequences), model.x, np.array(amplitudes), np.array(slopes))

    def distance(self, x: Real) -> float:
        """The largest infidelity between a state at x and at the centre."""
        return float((np.abs(self._moved(x)) ** 2).sum(axis=(1, 2)).max())

    def populations(self, x: Real) -> Real:
        """Shape (sequences, k)."""
        weights = (np.abs(self._at(x)) ** 2).sum(axis=2)
        return weights / weights.sum(axis=1, keepdims=True)

    def expand(self, x: Real) -> tuple[Real, Real]:
        """The populations and their derivative along x."""
        amplitudes = self._at(x)
        weights = (np.abs(amplitudes) ** 2).sum(axis=2)
        norm = weights.sum(axis=1, keepdims=True)
        change = 2 * (amplitudes.conj()[:, :, None] @ self.slopes)[:, :, 0].real / norm[..., None]
        return weights / norm, change - (weights / norm)[..., None] * change.sum(axis=1, keepdims=True)

    def _at(self, x: Real) -> Complex:
        return self.amplitudes + self._moved(x)

    def _moved(self, x: Real) -> Complex:
        return (self.slopes.reshape(-1, len(x)) @ (x - self.centre)).reshape(self.amplitudes.shape)

    def twisting_s(self) -> Real:
        return np.array([twisting_s(drives) for drives in self.sequences])


def coherent_share(values: Real, twisting: Real | float) -> Real:
    """The share of shots that no random error has hit."""
    return np.exp(-values[p.BACKGROUND] - values[p.SCRAMBLING] * twisting)


class Detector:
    """From populations to the chance of each count, at one x.

    A random error during the twists spreads the state over every k, so its share is taken as flat.
    """

    def __init__(self, parameters: Parameters, confusion: Real, x: Real) -> None:
        self._unit, self._values = parameters.unit, parameters.values(x)
        self._confusion = confusion
        self._matrix = self._misreading(self._values)

    def _misreading(self, values: Real) -> Real:
        k = np.arange(len(self._confusion))
        rates = np.diag(values[p.FLIP_UP] * k[:0:-1], -1) + np.diag(values[p.FLIP_DOWN] * k[1:], 1)
        detector = self._confusion + values[p.SHARPNESS] * (np.eye(len(k)) - self._confusion)
        return detector @ expm(rates - np.diag(rates.sum(axis=0)))

    @cached_property
    def _matrix_slopes(self) -> dict[int, Real]:
        steps = 1e-6 * np.diag(self._unit)
        return {
            index: (self._misreading(self._values + steps[index]) - self._matrix) / 1e-6
            for index in (p.FLIP_UP, p.FLIP_DOWN, p.SHARPNESS)
        }

    def chances(self, populations: Real, twisting: Real) -> Real:
        return np.maximum(self._blurred(populations, twisting) @ self._matrix.T, 1e-12)

    def expand(self, expansion: Expansion, x: Real, twisting: Real) -> tuple[Real, Real]:
        """The chances and their derivative along x."""
        populations, change = expansion.expand(x)
        share = coherent_share(self._values, twisting)[:, None]
        slopes = self._matrix @ (share[..., None] * change)
        fading = (share * (1 / populations.shape[1] - populations)) @ self._matrix.T
        slopes[..., p.BACKGROUND] = fading * self._unit[p.BACKGROUND]
        slopes[..., p.SCRAMBLING] = fading * twisting[:, None] * self._unit[p.SCRAMBLING]
        blurred = self._blurred(populations, twisting)
        for index, slope in self._matrix_slopes.items():
            slopes[..., index] = blurred @ slope.T
        return self.chances(populations, twisting), slopes

    def _blurred(self, populations: Real, twisting: Real) -> Real:
        share = coherent_share(self._values, twisting)[:, None]
        return share * populations + (1 - share) / populations.shape[1]
