"""The unbiased estimator of any PI observable from any settings, or the verdict that there is none."""

import math

import numpy as np

from dicke_lab.arrays import Complex, Integers, Real
from dicke_lab.measurement.block_map import block_map
from dicke_lab.measurement.estimate import LinearEstimator
from dicke_lab.measurement.harmonics import count_polynomials, harmonics_by_parity
from dicke_lab.measurement.observables import Observable
from dicke_lab.measurement.readout_base import ReadoutModel
from dicke_lab.measurement.reference import reference_populations
from dicke_lab.measurement.weights import LEAST_RIDGE, Conditions

# Rounded angles turn exact zeros into tiny singular values. A larger ridge ignores those, for a tiny bias.
_RIDGES = (LEAST_RIDGE, 1e-7, 1e-5, 1e-4, 1e-3, 1e-2)
_WELL_CONDITIONED = 100.0
_COMPLETE = 1e6
_NEGLIGIBLE_BIAS, _LARGEST_BIAS = 1e-3, 0.04
# Standard errors for one shot in all. Weights far larger would magnify any error in the angles as well.
_USUAL_NOISE, _USELESS_NOISE = 4.0, 300.0


def moment_covariances(populations: Real, readout: ReadoutModel) -> Real:
    """The covariance of one shot's moments, as [setting, L, L′]."""
    polynomials = count_polynomials(readout.n_ions)
    covariances = readout.second_moments(populations) - populations[:, :, None] * populations[:, None, :]
    return polynomials @ covariances @ polynomials.T


def shot_variances(moment_weights: Real, covariances: Real) -> Real:
    """The variance of one shot's weight, for each setting."""
    return np.maximum((moment_weights[:, None, :] @ covariances @ moment_weights[:, :, None])[:, 0, 0], 0)


class Estimators:
    """For these settings and numbers of shots, with weights tuned for a state near `amplitudes`."""

    def __init__(
        self, settings: Real, shots: Integers, readout: ReadoutModel, amplitudes: Complex | None
    ) -> None:
        self.n_ions, self._shots = readout.n_ions, shots
        self.harmonics = harmonics_by_parity(settings, self.n_ions)
        self.expected = reference_populations(amplitudes, self.n_ions, settings)
        self._covariances = moment_covariances(self.expected, readout)
        decimals = next((d for d in range(9) if np.allclose(settings, settings.round(d), 0, 1e-12)), 9)
        self._largest_bias = min(max(self.n_ions * 10.0**-decimals, _NEGLIGIBLE_BIAS), _LARGEST_BIAS)
        self._factors: dict[float, Conditions] = {}

    @property
    def determine_state(self) -> bool:
        even = Conditions(
            self.harmonics, np.full(len(self._shots), 1 / len(self._shots)), self.n_ions, LEAST_RIDGE
        )
        return even.amplification < _COMPLETE

    def conditions(self, ridge: float = LEAST_RIDGE) -> Conditions:
        if ridge not in self._factors:
            self._factors[ridge] = Conditions(
                self.harmonics, self._shots / self._shots.sum(), self.n_ions, ridge
            )
        return self._factors[ridge]

    def of(self, observable: Observable) -> LinearEstimator | None:
        """None if the settings do not determine the observable.

        A bias is accepted only if it is negligible, or if rounded angles explain it and the noise hides it.
        """
        best, best_error, span = None, math.inf, observable.span
        for ridge in _RIDGES:
            conditions = self.conditions(ridge)
            start = conditions.start(observable.coefficients)
            if self._error_range(observable, conditions.measured(start))[1] > self._largest_bias * span:
                break
            estimator, stderr = self._tuned(observable, conditions, start)
            bias, one_shot = estimator.bias_bound, stderr * math.sqrt(self._shots.sum()) / span
            useful = one_shot < (_USELESS_NOISE if stderr < span / 2 else _USELESS_NOISE / 10)
            hidden = bias <= max(_NEGLIGIBLE_BIAS * span, min(self._largest_bias * span, stderr))
            # A bias counts five times, so it wins only where it removes far more noise.
            if useful and hidden and (error := math.hypot(stderr, 5 * bias)) < 0.9 * best_error:
                best, best_error = estimator, error
            if conditions.amplification < _WELL_CONDITIONED or (best and one_shot < _USUAL_NOISE):
                break
        return best

    def _tuned(
        self, observable: Observable, conditions: Conditions, start: Real
    ) -> tuple[LinearEstimator, float]:
        unknowns = conditions.improve(start, self._covariances, 200 if self.n_ions <= 24 else 50, 2e-5)
        offset, bias = self._error_range(observable, conditions.measured(unknowns))
        moments = conditions.moment_weights(unknowns)
        weights = moments @ count_polynomials(self.n_ions) - offset / len(moments)
        estimator = LinearEstimator(weights, self.expected, (observable.lowest, observable.highest), bias)
        return estimator, math.sqrt((shot_variances(moments, self._covariances) / self._shots).sum())

    def _error_range(self, observable: Observable, measured: Real) -> tuple[float, float]:
        """The middle and the half-width of the bias over all states: the spectrum of the wrong operator."""
        wrong = measured - observable.coefficients
        if np.linalg.norm(wrong) < 1e-7 * observable.span:
            return 0.0, 0.0
        blocks = block_map(self.n_ions)
        lowest, highest = blocks.spectrum(blocks.operator(wrong))
        return (lowest + highest) / 2, (highest - lowest) / 2


def predicted_errors(
    estimator: LinearEstimator, populations: Real, shots: Integers, readout: ReadoutModel
) -> tuple[float, float]:
    """The standard errors, from shot noise and from the readout calibration, for these true populations."""
    moments = estimator.weights @ count_polynomials(readout.n_ions).T
    variances = shot_variances(moments, moment_covariances(populations, readout))
    noise = math.sqrt((variances / shots).sum() + estimator.unseen_variance(shots))
    return noise, float(np.linalg.norm((readout.shifts(populations) * estimator.weights).sum(axis=(1, 2))))
