"""Permutationally invariant (PI) states, which are block diagonal in the total spin J."""

from dataclasses import dataclass
from math import comb

import numpy as np

from dicke_lab.arrays import Complex, Real
from dicke_lab.spin.operators import to_setting


def block_sizes(n_ions: int) -> range:
    """2J + 1 for J = N/2, N/2 − 1, … down to 0 or 1/2."""
    return range(n_ions + 1, 0, -2)


def multiplicity(n_ions: int, block: int) -> int:
    """How many copies of spin J = N/2 − block the 2^N space holds."""
    return comb(n_ions, block) - (comb(n_ions, block - 1) if block else 0)


@dataclass(frozen=True, eq=False)
class PIState:
    """ρ = ⊕_b blocks[b] ⊗ 1/multiplicity, so the traces of the blocks sum to one.

    Block b has J = N/2 − b, and its row i has k = b + i ions in |1⟩. Empty blocks at the end may be left out.
    """

    blocks: tuple[Complex, ...]

    @classmethod
    def pure(cls, amplitudes: Complex) -> "PIState":
        return cls((np.outer(amplitudes, amplitudes.conj()),))

    @property
    def n_ions(self) -> int:
        return len(self.blocks[0]) - 1

    @property
    def block_weights(self) -> Real:
        return np.array([np.trace(block).real for block in self.blocks])

    @property
    def symmetric_weight(self) -> float:
        return float(np.trace(self.blocks[0]).real)

    def fidelity(self, amplitudes: Complex) -> float:
        """⟨ψ|ρ|ψ⟩ for a symmetric |ψ⟩."""
        return float(np.vdot(amplitudes, self.blocks[0] @ amplitudes).real)

    def populations(self, polar: float = 0.0, azimuth: float = 0.0) -> Real:
        """The probability of k = 0…N ions along the direction (polar, azimuth)."""
        total = np.zeros(self.n_ions + 1)
        for b, block in enumerate(self.blocks):
            if polar:
                block = to_setting(to_setting(block, polar, azimuth).conj().T, polar, azimuth)
            total[b : b + len(block)] += block.diagonal().real
        return total
