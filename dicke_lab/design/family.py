"""What the search needs from a family of circuits."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.random import Generator

from dicke_lab.arrays import Real
from dicke_lab.design.ansatz import Ansatz
from dicke_lab.design.circuit import Circuit

# The gate of each layer.
Pattern = tuple[str, ...]


class Family(ABC):
    """Circuits of one shape, at any depth. Instances are light, so that they can be sent to a worker."""

    #: Seconds of a reference core to spend on each depth, at effort 1.
    budget_s = 0.3
    #: Depths tried one by one before slow progress may be taken for a target without structure.
    probe_depth = 4
    #: The share of a batch that grows out of the previous depth's best.
    children = 0.5
    #: The fewest starts at a depth, whatever they cost.
    least_starts = 1
    least_depth = 0
    #: The parameters that a layer adds.
    per_layer = 3

    @property
    @abstractmethod
    def levels(self) -> int:
        """The dimension of the space searched."""

    @property
    def counting_depth(self) -> int:
        """The depth with as many parameters as a state has: the paper's 2N/3."""
        return -(-2 * (self.levels - 1) // self.per_layer)

    @abstractmethod
    def ansatz(self, pattern: Pattern) -> Ansatz: ...

    @abstractmethod
    def roles(self, pattern: Pattern) -> str:
        """A letter a parameter: t a twist, c a carrier as played, r a rotation that is not, o other."""

    @abstractmethod
    def draw(self, pattern: Pattern, rng: Generator, count: int, short: bool) -> Real:
        """Fresh starts, one a row; with smaller twists if `short`."""

    @abstractmethod
    def circuit(self, pattern: Pattern, x: Real) -> Circuit: ...

    def grow(self, pattern: Pattern, position: int, parent: Real, rng: Generator) -> Real:
        """A start near `parent`, which lacks the layer at `position` of `pattern`."""
        return self.draw(pattern, rng, 1, True)[0]

    def refined(self) -> "Family":
        """The family, with the same parameters, in which the last digits are found."""
        return self


def log_uniform(rng: Generator, low: float, high: float, shape: int | tuple[int, ...] = ()) -> Real:
    """Either sign, with sizes spread evenly over the decades from `low` to `high`."""
    return rng.choice([-1.0, 1.0], shape) * np.exp(rng.uniform(np.log(low), np.log(high), shape))


def twist_scales(n_ions: int, deep: bool, count: int, short: bool) -> Real:
    """A column of twist sizes, one a start. Circuits end near the size that they start with.

    A deep circuit converges reliably from about 1/√N up, so only a large batch risks less.
    """
    size = (0.9 if short else 2.2) / np.sqrt(n_ions)
    spread = min(2.4, 1.15 ** (count - 1))
    low, high = (size / spread, size * spread) if deep else (min(size / spread, 2 / n_ions), max(size, 0.7))
    return np.minimum(np.geomspace(low, high, count), np.pi / 2)[:, None]
