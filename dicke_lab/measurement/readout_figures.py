"""The figures of the photon-count model that the lab believes."""

from collections.abc import Callable

import numpy as np

from dicke_lab.arrays import Real
from dicke_lab.trap.readout import Readout, ReadoutFit

FITTED = ("bright_counts", "dark_counts", "crosstalk", "dark_decay", "bright_decay")
_STEP = 0.05


def stated_figures(readout: Readout, brightness: float, n_ions: int) -> ReadoutFit:
    """The trap file's own figures, with no uncertainty. `brightness` is the calibrated relative change."""
    efficiencies = readout.detector_efficiencies(n_ions)
    return ReadoutFit.model_construct(
        bright_counts=tuple((readout.bright_counts * (1 + brightness) * efficiencies).tolist()),
        dark_counts=(readout.dark_counts,) * len(efficiencies),
        crosstalk=readout.crosstalk if len(efficiencies) > 1 else 0.0,
        dark_decay=readout.duration_s / readout.dark_lifetime_s,
        bright_decay=readout.duration_s / readout.bright_lifetime_s,
        duration_s=readout.duration_s,
    )


def one_sigma_changes(figures: ReadoutFit, prediction: Callable[[ReadoutFit], Real]) -> Real:
    """How `prediction` moves for each independent 1σ error of the figures, stacked on a new first axis."""
    covariance, centre = np.array(figures.covariance), prediction(figures)
    if not covariance.any():
        return np.zeros((0, *centre.shape))
    stderrs = np.sqrt(np.maximum(np.diagonal(covariance), 1e-300))
    slopes = []
    for name, stderr in zip(FITTED, stderrs, strict=True):
        # Always upward, since a figure may rest at zero.
        value = (np.array(getattr(figures, name)) + _STEP * stderr).tolist()
        nudged = figures.model_copy(update={name: tuple(value) if isinstance(value, list) else value})
        slopes.append((prediction(nudged) - centre) / _STEP)
    values, vectors = np.linalg.eigh(covariance / np.outer(stderrs, stderrs))
    return np.tensordot((vectors * np.sqrt(np.maximum(values, 0))).T, np.array(slopes), axes=1)
