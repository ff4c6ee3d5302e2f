"""Equilibrium positions and normal modes of a linear chain in a harmonic trap."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from dicke_lab.arrays import Real
from dicke_lab.errors import InputError
from dicke_lab.limits import whole_number
from dicke_lab.trap.model import Trap
from dicke_lab.trap.units import FREQUENCY

MAX_CHAIN = 1000

_COULOMB_J_M = 2.3070775507783557e-28  # e²/4πε₀
_DALTON_KG = 1.66053906892e-27


@dataclass(frozen=True, eq=False)
class Chain:
    """The modes along the gate's direction. Mode 0 is the centre of mass and the rest move away from it."""

    length_m: float
    """ℓ, with ℓ³ = e²/(4πε₀·m·ω_axial²)."""
    positions_m: Real
    frequencies_hz: Real
    vectors: Real
    """Orthonormal, indexed [ion, mode]."""
    lamb_dicke: Real
    """η[ion, mode] = η·√N·vectors·√(ω₀/ω_mode), so that column 0 is mode.lamb_dicke."""

    def beam_profile(self, width_m: float) -> Real:
        """Each ion's Rabi frequency, as a fraction of that at the centre of a Gaussian beam."""
        return np.exp(-0.5 * (self.positions_m / width_m) ** 2)


def chain_modes(trap: Trap, n_ions: int) -> Chain:
    """With A the Hessian of the axial potential, ω² = A·ω_z² axially and ω_r² − (A − 1)·ω_z²/2 radially."""
    positions, curvatures, vectors = _unit_chain(
        whole_number("The number of ions in a chain whose modes are needed", n_ions, 1, MAX_CHAIN)
    )
    mode = trap.mode
    axial_hz = mode.frequency_hz if mode.direction == "axial" else mode.axial_frequency_hz
    if mode.direction == "axial":
        squares = curvatures * axial_hz**2
    else:
        squares = mode.frequency_hz**2 - (curvatures - 1) * axial_hz**2 / 2
        if squares[-1] <= 0:
            limit_hz = mode.frequency_hz * math.sqrt(2 / (curvatures[-1] - 1))
            raise InputError(
                f"With mode.axial_frequency = {FREQUENCY.show(axial_hz)}, {n_ions} ions buckle into a "
                f"zigzag. Lower it below {FREQUENCY.show(limit_hz)}, or raise mode.frequency."
            )
    frequencies_hz = np.sqrt(squares)
    length_m = (_COULOMB_J_M / (trap.ions.mass_number * _DALTON_KG * (math.tau * axial_hz) ** 2)) ** (1 / 3)
    lamb_dicke = mode.lamb_dicke * vectors * np.sqrt(n_ions * mode.frequency_hz / frequencies_hz)
    return Chain(length_m, positions * length_m, frequencies_hz, vectors, lamb_dicke)


@lru_cache(maxsize=32)
def _unit_chain(n_ions: int) -> tuple[Real, Real, Real]:
    """Newton's method on Σu²/2 + Σ1/|u_i − u_j|, then the Hessian's eigenvalues and vectors."""
    positions = (np.arange(n_ions) - (n_ions - 1) / 2) * 2 / n_ions**0.56
    while True:
        distances = positions[:, None] - positions
        np.fill_diagonal(distances, np.inf)
        stiffness = 2 / np.abs(distances) ** 3
        hessian = np.diag(1 + stiffness.sum(axis=1)) - stiffness
        step = np.linalg.solve(hessian, positions - (np.sign(distances) / distances**2).sum(axis=1))
        if np.abs(step).max() < 1e-11:
            break
        while np.any(np.diff(positions - step) <= 0):
            step /= 2
        positions = positions - step
    curvatures, vectors = np.linalg.eigh(hessian)
    curvatures[0] = 1
    # The first ion sets each sign, or for a mode that leaves it still, the first ion that moves.
    vectors *= np.sign(vectors[np.argmax(np.abs(vectors) > 1e-6, axis=0), np.arange(n_ions)])
    vectors.flags.writeable = False
    return positions, curvatures, vectors
