"""Readout calibration: the photon-count model fitted to reference shots, or to a bare histogram."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtrc

from dicke_lab.arrays import Integers, Real
from dicke_lab.errors import InputError
from dicke_lab.limits import check_ions
from dicke_lab.measurement.consistency import ALARM_LEVEL
from dicke_lab.measurement.counts import whole_counts
from dicke_lab.measurement.photon_statistics import count_range, posteriors
from dicke_lab.measurement.readout import model_of
from dicke_lab.measurement.readout_base import ReadoutModel
from dicke_lab.measurement.readout_likelihood import ReferenceShots
from dicke_lab.measurement.support import unresolved
from dicke_lab.trap.readout import Readout, ReadoutFit

REFERENCE_ANGLES = (0.0, math.pi / 5, math.pi / 2, math.pi)
"""Rotations from k = 0. Those in between show a PMT's first few peaks, and crosstalk between unlike ions."""
FEWEST_SHOTS = 30


@dataclass(frozen=True, eq=False)
class ReadoutCalibration:
    fit: ReadoutFit
    observed: Real
    """How often each photon number came up, over all detectors."""
    components: Real
    """The fitted histogram's part from each number of bright ions in a detector's view, as [ions, count]."""
    thresholds: Integers
    """The least count that reads as bright, for each detector; for a PMT, as 1, 2, … N bright ions."""
    errors: Real
    """The chance that thresholds misread each number of bright ions in a detector's view."""
    p_value: float | None
    notes: tuple[str, ...]

    @property
    def expected(self) -> Real:
        return self.components.sum(axis=0)

    def to_dict(self) -> dict[str, Any]:
        """The means are those of one ion, background included, averaged over the detectors."""
        fit, covariance = self.fit, np.array(self.fit.covariance)
        background, stderrs = float(np.mean(fit.dark_counts)), np.sqrt(covariance.diagonal()).tolist()
        return {
            "shots": fit.shots,
            "bright_mean": float(np.mean(fit.bright_counts)) + background,
            "bright_mean_stderr": math.sqrt(max(covariance[:2, :2].sum(), 0)),
            "dark_mean": background,
            "dark_mean_stderr": stderrs[1],
            "crosstalk": fit.crosstalk,
            "crosstalk_stderr": stderrs[2],
            "dark_decay": fit.dark_decay,
            "dark_decay_stderr": stderrs[3],
            "bright_decay": fit.bright_decay,
            "bright_decay_stderr": stderrs[4],
            "threshold": int(np.median(self.thresholds) if fit.bright_counts[1:] else self.thresholds[0]),
            "thresholds": self.thresholds.tolist(),
            "errors": self.errors.tolist(),
            "p_value": self.p_value,
            "notes": list(self.notes),
        }


def fit_reference_shots(groups: Sequence[Integers], readout: Readout, n_ions: int) -> ReadoutCalibration:
    """Each group, of shape (shots, detectors), follows one global rotation from k = 0, of any angle."""
    detectors = readout.detectors(check_ions(n_ions))
    groups = [ReadoutModel(n_ions, detectors).checked(group) for group in groups if len(group)]
    _check_shots(sum(map(len, groups)))
    length = _length(np.quantile(np.concatenate(groups), 0.995), 6 * len(groups) * n_ions)

    def histograms(neighbours: list[Integers], surroundings: int) -> Real:
        table = np.zeros((len(groups), detectors, surroundings, length + 1))
        for rows, photons, around in zip(table, groups, neighbours, strict=True):
            np.add.at(rows, (np.arange(detectors), around, np.minimum(photons, length)), 1)
        return table

    table = histograms([np.zeros_like(group) for group in groups], 1)
    if detectors > 1:
        brightness, background, _ = _first_guess(table[..., :-1], 1)
        cuts = brightness / np.log1p(brightness / np.maximum(background, 0.02 * brightness))
        bright = [np.pad(group > cuts, ((0, 0), (1, 1))).astype(np.int64) for group in groups]
        table = histograms([lit[:, :-2] + lit[:, 2:] for lit in bright], 3)
    return _calibration(table[..., :-1], int(table[..., -1].sum()), readout, n_ions)


def fit_photon_histogram(shots_by_photons: Integers, readout: Readout, n_ions: int = 1) -> ReadoutCalibration:
    """One detector's histogram, indexed by photon number. It must hold both bright and dark shots."""
    histogram = whole_counts(shots_by_photons, "The histogram's rows")
    if histogram.ndim != 1:
        raise InputError(f"The histogram has shape {histogram.shape}. Give the shots for 0, 1, 2, … photons.")
    _check_shots(int(histogram.sum()))
    length = _length(np.searchsorted(np.cumsum(histogram), 0.995 * histogram.sum()), 6 * check_ions(n_ions))
    table = np.pad(histogram[:length], (0, max(length - len(histogram), 0))).astype(float)
    return _calibration(table[None, None, None], int(histogram[length:].sum()), readout, n_ions)


def _check_shots(shots: int) -> None:
    if shots < FEWEST_SHOTS:
        raise InputError(
            f"A readout calibration has {shots} shots. Give at least {FEWEST_SHOTS}; thousands are usual."
        )


def _length(high_count: Any, distributions: int) -> int:
    return count_range(1.2 * float(high_count), distributions)


def _first_guess(table: Real, in_view: int) -> tuple[Real, Real, Real]:
    """Brightness, background and chances, from the moments of a binomial mixture of Poisson peaks."""
    by_group, counts = table.sum(axis=2), np.arange(table.shape[3])
    pooled = by_group.sum(axis=0)
    means = by_group @ counts / np.maximum(by_group.sum(axis=2), 1)
    # One ion's shots are a mixture of two peaks however they are pooled; a chain's are binomial by group.
    lit = pooled if in_view == 1 else by_group[means[:, 0].argmax()]
    mean, square = (lit @ counts**power / np.maximum(lit.sum(axis=1), 1) for power in (1, 2))
    background = (np.cumsum(pooled, axis=1) < 0.02 * pooled.sum(axis=1, keepdims=True)).sum(axis=1) * 1.0
    for _ in range(4):
        signal = np.maximum(mean - background, 1e-3)
        brightness = np.maximum((square - mean**2 - mean) / signal, 0) + signal / in_view
        low = pooled * (counts <= (background + brightness / 3)[:, None])
        background = low @ counts / np.maximum(low.sum(axis=1), 1)
    chances = ((means - background) / (in_view * brightness)).mean(axis=1)
    return brightness, background + 1e-3, np.clip(chances, 1e-3, 1 - 1e-3)


def _calibration(table: Real, strays: int, readout: Readout, n_ions: int) -> ReadoutCalibration:
    detectors = table.shape[1]
    shots = ReferenceShots(table, n_ions // detectors)
    brightness, background, chances = _first_guess(table, n_ions // detectors)
    if len(table) == 1:
        # One histogram cannot tell which state decays, so the longer lifetime stays as the trap file has it.
        lifetimes = readout.dark_lifetime_s, readout.bright_lifetime_s
        shots.hold_decay(int(lifetimes[1] >= lifetimes[0]), readout.duration_s / max(lifetimes))
    parameters = shots.maximise(np.concatenate([brightness, background, [5e-3, 1e-3, 1e-3], chances]))
    components = np.einsum(
        "gdn,gj,dnjc->gjc", shots.totals[..., 0], shots.mixture(parameters), shots.peaks(parameters)
    )
    observed = table.sum(axis=(1, 2))
    misfit, p_value = _goodness(observed, components.sum(axis=1))
    # Counts that scatter more than the model says make its figures that much less certain.
    covariance = shots.covariance(parameters) * (1 if readout.perfect else max(misfit, 1))
    _check_contrast(parameters[:detectors], covariance, components.sum(axis=(0, 2)))
    crosstalk, dark_decay, bright_decay = parameters[2 * detectors : 2 * detectors + 3].tolist()
    fit = ReadoutFit(
        bright_counts=tuple(parameters[:detectors].tolist()),
        dark_counts=tuple(parameters[detectors : 2 * detectors].tolist()),
        crosstalk=crosstalk,
        dark_decay=dark_decay,
        bright_decay=bright_decay,
        covariance=tuple(map(tuple, covariance.tolist())),
        shots=(int(table.sum()) + strays) // detectors,
        duration_s=readout.duration_s,
    )
    notes = []
    if strays:
        notes.append(
            f"{strays:,} count(s) of {table.shape[3]:,} photons or more were left out as stray light."
        )
    if readout.perfect:
        notes.append("This trap's readout is marked perfect, so no analysis will use the fit.")
    elif p_value is not None and p_value < ALARM_LEVEL:
        notes.append(
            f"The model fits these counts badly (p = {max(p_value, 1e-99):.1g}), so its error bars were "
            "widened. Look for drifting detection light or a lost ion."
        )
    if not (model := model_of(fit, n_ions, readout.bright_state)).resolved:
        notes.append(unresolved(model))
    thresholds, errors = _thresholds(shots.peaks(parameters))
    return ReadoutCalibration(
        fit, observed.sum(axis=0), components.sum(axis=0), thresholds, errors, p_value, tuple(notes)
    )


def _check_contrast(brightness: Real, covariance: Real, by_bright_ions: Real) -> None:
    dim = int(brightness.argmin())
    both_seen = by_bright_ions.sum() - by_bright_ions.max() >= 5
    if not both_seen or not brightness[dim] > max(0.5, 4 * (len(brightness) * covariance[0, 0]) ** 0.5):
        where = f" of detector {dim} (counting from 0)" if both_seen and len(brightness) > 1 else ""
        raise InputError(
            f"The photon counts{where} show no separate bright and dark peaks. Check that the ions are "
            "there, that the detection light is on and that the shots include both states, or take more "
            "shots."
        )


def _goodness(observed: Real, expected: Real) -> tuple[float, float | None]:
    """Pearson's χ² over its degrees of freedom, and its p-value, in bins that expect at least 5 counts."""
    total, bins = 0.0, 0
    for seen, wanted in zip(observed, expected, strict=True):
        starts, held = [0], 0.0
        for count, (here, above) in enumerate(zip(wanted, np.cumsum(wanted[::-1])[::-1], strict=True)):
            if held >= 5 and above >= 5:
                starts, held = [*starts, count], 0.0
            held += here
        seen, wanted = np.add.reduceat(seen, starts), np.add.reduceat(wanted, starts)
        total, bins = (
            total + float(((seen - wanted) ** 2 / np.maximum(wanted, 1e-9)).sum()),
            bins + len(starts) - 2,
        )
    freedom = bins - 3
    return (total / freedom, float(chdtrc(freedom, total))) if freedom > 0 else (1.0, None)


def _thresholds(peaks: Real) -> tuple[Integers, Real]:
    averaged = np.average(peaks, axis=1, weights=[1, 2, 1] if peaks.shape[1] == 3 else None)
    ions = np.arange(averaged.shape[1])
    readings = np.array([posteriors(table).argmax(axis=1) for table in averaged])[:, None, :]
    thresholds = (readings < ions[1:, None]).sum(axis=2).reshape(-1)
    return thresholds, (averaged * (readings != ions[:, None])).sum(axis=2).mean(axis=0)
