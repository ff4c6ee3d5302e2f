"""The distribution of a detector's count: Poisson, with ions that may switch once during detection."""

import numpy as np
from scipy import fft

from dicke_lab.arrays import Complex, Real
from dicke_lab.errors import TooLargeError

MAX_TABLE_ENTRIES = 30_000_000
_ROUNDING_NOISE = 1e-14


def count_range(highest_mean: float, distributions: int) -> int:
    """How many photon numbers, from 0, hold all but 1e-15 of the probability."""
    length = int(highest_mean + 8.5 * highest_mean**0.5) + 20
    if length * distributions > MAX_TABLE_ENTRIES:
        raise TooLargeError(
            f"The readout model needs {distributions:,} distributions of up to {length:,} photons, above the "
            f"limit of {MAX_TABLE_ENTRIES:,} entries. Use per-ion detectors, fewer ions or a shorter "
            "detection."
        )
    return length


def photon_distribution(
    length: int,
    background: Real | float,
    brightness: Real | float,
    bright_ions: Real | float,
    dark_ions: Real | float,
    decays: tuple[float, float],
) -> Real:
    """P(0…length−1 photons) along a new last axis; the other arguments broadcast.

    `decays` is the detection time over the dark and over the bright lifetime. With s = brightness·(z − 1),
    an ion has the generating function e^(s−r) + r(e^(s−r) − 1)/(s − r) if it starts bright, and
    e^(−r) + r·e^(−r)·(e^(s+r) − 1)/(s + r) if it starts dark.
    """
    size = fft.next_fast_len(length, real=True)
    step = np.expm1(-2j * np.pi * np.arange(size // 2 + 1) / size)
    background, brightness, bright_ions, dark_ions = (
        np.asarray(value)[..., None] for value in (background, brightness, bright_ions, dark_ions)
    )
    dark_decay, bright_decay = decays
    light = brightness * step
    bright = np.exp(light - bright_decay) + bright_decay * _mean_exponential(light - bright_decay, 0.0)
    dark = np.exp(-dark_decay) + dark_decay * _mean_exponential(light, -dark_decay)
    table = fft.irfft(np.exp(background * step) * bright**bright_ions * dark**dark_ions, size)[..., :length]
    return np.where(table > _ROUNDING_NOISE, table, 0.0)


def _mean_exponential(first: Complex, second: float) -> Complex:
    """The mean of exp on the line between two exponents."""
    gap = first - second
    close = np.abs(gap) < 1e-5
    return np.where(
        close, np.exp((first + second) / 2), (np.exp(first) - np.exp(second)) / np.where(close, 1, gap)
    )


def posteriors(distributions: Real) -> Real:
    """P(i | count) as [count, i], for equal priors. An impossible count goes to the nearest peak."""
    counts = np.arange(distributions.shape[1])
    peaks = np.sqrt(distributions @ counts)
    table = distributions.T.copy()
    table[counts, np.abs(np.sqrt(counts)[:, None] - peaks).argmin(axis=1)] += 100 * _ROUNDING_NOISE
    return table / table.sum(axis=1, keepdims=True)


def unbiased_scores(distributions: Real, wanted: Real, ridge: float) -> Real:
    """Scores g[count, j] of least variance whose mean under `distributions[i]` is `wanted[i, j]`.

    They are combinations of the posteriors. Where two distributions are too alike, `ridge` trades the
    variance for a bias, which `distributions @ g − wanted` shows.
    """
    table = posteriors(distributions)
    overlap = distributions @ table
    correction = np.linalg.solve(overlap + ridge * np.eye(len(overlap)), wanted - overlap @ wanted)
    return table @ (wanted + correction)
