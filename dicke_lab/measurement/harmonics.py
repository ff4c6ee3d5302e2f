"""The two orthonormal bases in which the histograms of a PI state are simple.

With t_L(k) the polynomials orthonormal on k = 0…N, the moment Σ_k t_L(k) p_k(n) along the direction n is a
polynomial in n of degree L and parity (−1)^L. So every state has

    p_k(n) = Σ_L t_L(k) Σ_lm Y_lm(n) c[lm, L],    over l = L, L−2, …,

with C(N+3, 3) coefficients c in all, and the problem splits by the order L. Unlike the Pauli weights, whose
Krawtchouk polynomials span a factor 2^(N/2), this basis stays well conditioned at any N.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigh_tridiagonal

from dicke_lab.arrays import Integers, Real


def fewest_settings(n_ions: int) -> int:
    """(N+1)(N+2)/2 settings are needed to determine a PI state."""
    return (n_ions + 1) * (n_ions + 2) // 2


def directions(settings: Real) -> Real:
    """Unit vectors of shape (3, settings)."""
    polar, azimuth = settings.T
    return np.array([np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)])


def spiral_settings(count: int) -> Real:
    """Settings spread evenly over a hemisphere. Opposite directions measure the same thing."""
    index = np.arange(count)
    return np.column_stack([np.arccos(1 - (index + 0.5) / count), index * np.pi * (3 - 5**0.5) % (2 * np.pi)])


def ranks(highest: int) -> Integers:
    """The l of each harmonic. Within one l the order is m = 0, cos φ, sin φ, cos 2φ, sin 2φ, …"""
    return np.repeat(np.arange(highest + 1), 2 * np.arange(highest + 1) + 1)


def allowed(n_ions: int) -> NDArray[np.bool_]:
    """Which entries of c[lm, L] exist."""
    excess = np.arange(n_ions + 1) - ranks(n_ions)[:, None]
    return (excess >= 0) & (excess % 2 == 0)


def solid_harmonics(vectors: NDArray[np.inexact], highest: int) -> NDArray[np.inexact]:
    """r^l Y_lm for vectors of shape (3, points), as (points, harmonics). Each Y has a mean square of 1.

    They are polynomials in x, y and z, so complex vectors work too.
    """
    x, y, z = vectors
    radius_squared = x * x + y * y + z * z
    cosines, sines = np.zeros((2, highest + 1, len(x)), dtype=x.dtype)
    cosines[0] = 1
    for m in range(1, highest + 1):
        scale = 1.0 if m == 1 else np.sqrt(1 - 0.5 / m)
        cosines[m] = scale * (x * cosines[m - 1] - y * sines[m - 1])
        sines[m] = scale * (x * sines[m - 1] + y * cosines[m - 1])
    result = np.empty(((highest + 1) ** 2, len(x)), dtype=x.dtype)
    before, legendre = np.zeros((2, highest + 1, len(x)), dtype=x.dtype)
    for rank in range(highest + 1):
        orders = np.arange(rank)[:, None]
        before[:rank] = (
            (2 * rank - 1) * z * legendre[:rank]
            - np.sqrt((rank - 1) ** 2 - orders**2) * radius_squared * before[:rank]
        ) / np.sqrt(rank**2 - orders**2)
        before[rank] = 1
        before, legendre = legendre, before
        rows, scaled = result[rank**2 : (rank + 1) ** 2], np.sqrt(2 * rank + 1) * legendre[: rank + 1]
        rows[0] = scaled[0]
        rows[1::2] = scaled[1:] * cosines[1 : rank + 1]
        rows[2::2] = scaled[1:] * sines[1 : rank + 1]
    return result.T


def harmonics_by_parity(settings: Real, highest: int) -> tuple[Real, Real]:
    """Y_lm at each setting: those of even l, and those of odd l."""
    values, odd = solid_harmonics(directions(settings), highest).real, ranks(highest) % 2 == 1
    return values[:, ~odd], values[:, odd]


@lru_cache(maxsize=4096)
def tensor_diagonals(size: int, m: int) -> Real:
    """Row l − m is the m-th diagonal of the unit spherical tensor T_lm of a spin with 2J + 1 = `size`.

    The rows are orthonormal polynomials, so they come stably from their three-term recurrence's matrix.
    Each is positive at its last entry, which drops the Condon–Shortley sign here as in the harmonics.
    """
    rank = np.arange(m + 1, size)
    steps = np.sqrt((rank**2 - m**2) * (size**2 - rank**2) / (4.0 * (4 * rank**2 - 1)))
    vectors = eigh_tridiagonal(np.zeros(size - m), steps)[1] if len(steps) else np.ones((1, 1))
    vectors = vectors * np.sign(vectors[0])
    vectors.flags.writeable = False
    return vectors


def count_polynomials(n_ions: int) -> Real:
    """The orthogonal matrix t[L, k]."""
    return tensor_diagonals(n_ions + 1, 0)
