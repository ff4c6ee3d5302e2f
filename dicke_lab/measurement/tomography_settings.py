"""Settings for PI tomography, optimised as in Tóth et al., Phys. Rev. Lett. 105, 250403 (2010).

The figure of merit is their total variance of all 4^N Pauli expectations for white noise. In harmonics it
is Σ_w Σ_lm [G_w⁻¹]_lm,lm / λ_wl, where G_w is the Gram matrix of the ranks l = w, w−2, … over the settings
and (n·n′)^w = Σ_lm λ_wl Y_lm(n) Y_lm(n′).
"""

from functools import lru_cache

import numpy as np
from scipy.linalg import cholesky, lapack
from scipy.optimize import minimize
from scipy.special import gammaln

from dicke_lab.arrays import Real
from dicke_lab.measurement.harmonics import fewest_settings, harmonics_by_parity, ranks, spiral_settings

_MOST_IONS_OPTIMISED = 32
_SURPLUS = 1.25
_STEP_RAD = 1e-7


def tomography_count(n_ions: int) -> int:
    """(N+1)(N+2)/2 up to N = 32. Beyond, an even spread of a quarter more is quicker than optimising."""
    return int(fewest_settings(n_ions) * (_SURPLUS if n_ions > _MOST_IONS_OPTIMISED else 1))


@lru_cache(maxsize=8)
def tomography_settings(n_ions: int) -> Real:
    """σz comes first."""
    others = spiral_settings(tomography_count(n_ions))[1:]
    if n_ions <= _MOST_IONS_OPTIMISED:
        steps = {"maxiter": 60 if n_ions <= 14 else 30 if n_ions <= 24 else 12}
        others = minimize(
            _cost, others.reshape(-1), (n_ions,), "L-BFGS-B", jac=True, options=steps
        ).x.reshape(-1, 2)
    # The hemisphere of small polar angles has the shortest analysis pulses.
    polar, azimuth = np.vstack([[0.0, 0.0], others]).T
    azimuth = azimuth + np.pi * (np.sin(polar) * np.cos(polar) < 0)
    settings = np.column_stack([np.arccos(np.abs(np.cos(polar))), azimuth % (2 * np.pi)]).round(6)
    settings.flags.writeable = False
    return settings


def total_variance(harmonics: tuple[Real, Real], n_ions: int) -> tuple[float, list[Real]]:
    """The figure of merit for one shot a setting, and its gradient in the harmonics of each parity."""
    total, gradients = 0.0, []
    for parity, values in enumerate(harmonics):
        rank = ranks(n_ions)[ranks(n_ions) % 2 == parity]
        inverse = lapack.dtrtri(cholesky(values.T @ values + 1e-10 * np.eye(len(rank))))[0]
        gram_inverse, slope = np.zeros((2, len(rank), len(rank)))
        for weight in range(parity, n_ions + 1, 2):
            size, below = fewest_settings(weight), np.count_nonzero(rank < weight)
            added, leading = inverse[:size, below:size], gram_inverse[:size, :size]
            leading += added @ added.T
            costs = np.exp(-_log_eigenvalues(weight, rank[:size]))
            total += float(costs @ leading.diagonal())
            slope[:size, :size] -= 2 * (leading * costs) @ leading
        gradients.append(values @ slope)
    return total, gradients


def _log_eigenvalues(weight: int, rank: np.ndarray) -> Real:
    """ln λ_wl, with λ_wl = ½∫ x^w P_l(x) dx."""
    return (
        rank * np.log(2)
        + gammaln(weight + 1)
        + gammaln((weight + rank) / 2 + 1)
        - gammaln((weight - rank) / 2 + 1)
        - gammaln(weight + rank + 2)
    )


def _cost(angles: Real, n_ions: int) -> tuple[float, Real]:
    settings = np.vstack([[0.0, 0.0], angles.reshape(-1, 2)])
    harmonics = harmonics_by_parity(settings, n_ions)
    total, gradients = total_variance(harmonics, n_ions)
    slopes = np.zeros_like(settings)
    # Each row of harmonics depends on its own setting alone, so two nudges give every derivative.
    for axis, nudge in enumerate(_STEP_RAD * np.eye(2)):
        moved = harmonics_by_parity(settings + nudge, n_ions)
        for gradient, after, before in zip(gradients, moved, harmonics, strict=True):
            slopes[:, axis] += (gradient * (after - before)).sum(axis=1) / _STEP_RAD
    return float(np.log(total)), slopes[1:].reshape(-1) / total
