"""The state that weights and plans are tuned for. A wrong guess costs some variance, and never any bias."""

import numpy as np
from scipy.special import comb

from dicke_lab.arrays import Complex, Real
from dicke_lab.spin.operators import jx_eigenvectors, m_values

DEPOLARISED_IONS = 0.12
"""The mean number of ions that the guess has lost to white noise: a fidelity near 0.9."""
_UNFORESEEN = 0.01


def reference_populations(amplitudes: Complex | None, n_ions: int, settings: Real) -> Real:
    """[setting, k] for a slightly depolarised target, with a floor that keeps every weight moderate."""
    flat = np.full((len(settings), n_ions + 1), 1 / (n_ions + 1))
    if amplitudes is None:
        return flat
    noisy = pure_populations(amplitudes, settings) @ flip_matrix(n_ions, DEPOLARISED_IONS / (2 * n_ions))
    return (1 - _UNFORESEEN) * noisy + _UNFORESEEN * flat


def depolarised_populations(amplitudes: Complex, settings: Real, weights: Real, fidelity: float) -> Real:
    """For the target depolarised down to `fidelity`, as measured by these unbiased `weights`."""
    pure, n_ions = pure_populations(amplitudes, settings), len(amplitudes) - 1
    overlaps, low, high = pure.T @ weights, 0.0, 0.5
    for _ in range(24):
        chance = (low + high) / 2
        low, high = (
            (chance, high) if np.vdot(overlaps, flip_matrix(n_ions, chance)) > fidelity else (low, chance)
        )
    return pure @ flip_matrix(n_ions, low)


def pure_populations(amplitudes: Complex, settings: Real) -> Real:
    """|⟨k|R_y(−polar) R_z(−azimuth)|ψ⟩|², as [setting, k]."""
    m, vectors = m_values(len(amplitudes) - 1), jx_eigenvectors(len(amplitudes) - 1)
    along_y = (amplitudes * np.exp(1j * (settings[:, 1:] + np.pi / 2) * m)) @ vectors
    return np.abs((along_y * np.exp(1j * settings[:, :1] * m)) @ vectors.T) ** 2


def flip_matrix(n_ions: int, chance: float) -> Real:
    """P(j | k) as [k, j] when each ion flips with this chance. Depolarising by p flips with p/2."""

    def flips(ions: int) -> Real:
        count = np.arange(ions + 1)
        return comb(ions, count) * chance**count * (1 - chance) ** (ions - count)

    return np.array([np.convolve(flips(k)[::-1], flips(n_ions - k)) for k in range(n_ions + 1)])
