"""The Husimi Q function of the symmetric block."""

import numpy as np
from scipy.special import gammaln, xlogy

from dicke_lab.arrays import Complex, Real


def husimi_q(state: Complex, polar: Real, azimuth: Real) -> Real:
    """The probability that every ion points along (polar, azimuth), on the grid polar × azimuth.

    `state` is N+1 amplitudes or the symmetric block of a density matrix. Polar 0 is k = N, and π is k = 0.
    """
    n_ions = len(state) - 1
    k = np.arange(n_ions + 1)
    half = np.asarray(polar)[:, None] / 2
    log_binomial = gammaln(n_ions + 1) - gammaln(k + 1) - gammaln(n_ions - k + 1)
    sizes = np.exp(
        log_binomial / 2 + xlogy(k, np.abs(np.cos(half))) + xlogy(n_ions - k, np.abs(np.sin(half)))
    )
    phases = np.exp(1j * np.outer(k, azimuth))
    if state.ndim == 1:
        return np.abs((sizes * state) @ phases) ** 2
    weights, vectors = np.linalg.eigh(state)
    total = np.zeros((len(polar), len(azimuth)))
    for weight, vector in zip(weights, vectors.T, strict=True):
        total += weight * np.abs((sizes * vector) @ phases) ** 2
    return total
