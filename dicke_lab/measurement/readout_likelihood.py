"""The likelihood of reference shots under the photon-count model, and its maximum.

Each group of shots is a product state whose ions are bright with one chance. That chance is fitted too, so
an imperfect pulse is not mistaken for a readout error. A per-ion count is taken given its neighbours.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.special import gammaln, xlogy

from dicke_lab.arrays import Real
from dicke_lab.measurement.photon_statistics import photon_distribution

_STRAY = 1e-10
"""The chance of any count that the model cannot explain, so that one such count does not steer the fit."""


class ReferenceShots:
    """`histograms[group, detector, bright neighbours, count]`, with `in_view` ions for each detector.

    The parameters are every detector's brightness, every detector's background, the crosstalk, the dark and
    the bright decay, and every group's chance.
    """

    def __init__(self, histograms: Real, in_view: int) -> None:
        self.histograms, self._in_view = histograms, in_view
        groups, self.detectors, _, _ = histograms.shape
        self.totals = histograms.sum(axis=3, keepdims=True)
        own = np.arange(self.detectors)[:, None] + [0, self.detectors]
        shared = np.tile(2 * self.detectors + np.arange(3 + groups), (self.detectors, 1))
        self._indices = np.hstack([own, shared])
        crosstalk = 0.5 if self.detectors > 1 else 0.0
        self._lowest = np.concatenate([np.full(self.detectors, 1e-3), np.zeros(self.detectors + 3 + groups)])
        self._highest = np.concatenate([np.full(2 * self.detectors, 1e6), [crosstalk, 2, 2], np.ones(groups)])
        self._widths = np.maximum(self._highest, 1e-3)

    def hold_decay(self, which: int, value: float) -> None:
        """Keep the dark (0) or the bright (1) decay out of the fit."""
        self._lowest[2 * self.detectors + 1 + which] = self._highest[2 * self.detectors + 1 + which] = value

    def peaks(self, parameters: Real) -> Real:
        """P(count), as [detector, bright neighbours, bright ions in view, count]."""
        brightness, background = parameters[: 2 * self.detectors].reshape(2, -1, 1, 1)
        crosstalk, dark_decay, bright_decay = parameters[2 * self.detectors : 2 * self.detectors + 3]
        _, _, surroundings, length = self.histograms.shape
        bright = np.arange(self._in_view + 1.0)
        background = background + crosstalk * brightness * np.arange(surroundings)[:, None]
        return photon_distribution(
            length, background, brightness, bright, self._in_view - bright, (dark_decay, bright_decay)
        )

    def mixture(self, parameters: Real) -> Real:
        """P(bright ions in view), for each group."""
        chances, bright = parameters[2 * self.detectors + 3 :, None], np.arange(self._in_view + 1)
        ways = gammaln(self._in_view + 1) - gammaln(bright + 1) - gammaln(bright[::-1] + 1)
        return np.exp(ways + xlogy(bright, chances) + xlogy(bright[::-1], 1 - chances))

    def probabilities(self, parameters: Real) -> Real:
        return np.tensordot(self.mixture(parameters), self.peaks(parameters), axes=(1, 2)) + _STRAY

    def maximise(self, start: Real) -> Real:
        """Fisher scoring within the bounds."""
        parameters = np.clip(start, self._lowest, self._highest)
        best = self._log_likelihood(parameters)
        for _ in range(100):
            gradient, information = self._derivatives(parameters)
            room = np.where(gradient > 0, self._highest - parameters, parameters - self._lowest)
            free = np.flatnonzero(room * np.abs(gradient) > 1e-6)
            if not len(free):
                break
            step = np.zeros_like(parameters)
            step[free] = splu(information[free][:, free].tocsc()).solve(gradient[free])
            for length in 0.5 ** np.arange(30):
                trial = np.clip(parameters + length * step, self._lowest, self._highest)
                if (gain := self._log_likelihood(trial) - best) > 0:
                    parameters, best = trial, best + gain
                    break
            if gain < 1e-5:
                break
        return parameters

    def covariance(self, parameters: Real) -> Real:
        """Of the mean brightness, the mean background, the crosstalk and the two decays."""
        # A rate that was never seen is still uncertain by about one event.
        lifted, shared = parameters.copy(), 2 * self.detectors
        lifted[self.detectors : shared] += 1 / self.totals.sum()
        lifted[shared + 1 : shared + 3] += 2 / (self.totals.sum() * self._in_view)
        means = np.zeros((len(parameters), 5))
        np.add.at(means, (self._indices[:, :5], np.arange(5)), 1 / self.detectors)
        if self.detectors == 1:
            means[:, 2] = 0
        prior = np.zeros(len(parameters))
        if len(self.histograms) == 1:
            # The counts between the peaks may come from either decay.
            prior[shared + 1 : shared + 3] = lifted[shared + 1 : shared + 3].sum() ** -2
        covariance = means.T @ splu((self._derivatives(lifted)[1] + sparse.diags(prior)).tocsc()).solve(means)
        return (covariance + covariance.T) / 2

    def _log_likelihood(self, parameters: Real) -> float:
        return float(np.vdot(self.histograms, np.log(self.probabilities(parameters))))

    def _derivatives(self, parameters: Real) -> tuple[Real, sparse.csr_matrix]:
        """The gradient and the information. A detector's own figures touch no other, so all move at once."""
        centre, slopes = self.probabilities(parameters), []
        for indices in self._indices.T:
            moved, step = parameters.copy(), 1e-6 if parameters[indices].min() < 0.5 else -1e-6
            moved[indices] += step
            slopes.append((self.probabilities(moved) - centre) / step)
        scores = np.array(slopes) / centre
        # The mean of the expected and the observed information keeps a rare count from causing a wild step.
        weighted = scores * (self.totals * centre + self.histograms) / 2
        local = np.einsum("agdnc,bgdnc->dab", weighted, scores)
        gradient = np.zeros_like(parameters)
        np.add.at(gradient, self._indices, np.einsum("agdnc,gdnc->da", scores, self.histograms))
        rows, columns = np.broadcast_arrays(self._indices[:, :, None], self._indices[:, None, :])
        information = sparse.csr_matrix((local.reshape(-1), (rows.reshape(-1), columns.reshape(-1))))
        # A weak prior, as wide as the bounds, holds whatever these shots say nothing about.
        return gradient, (information + sparse.diags(self._widths**-2.0)).tocsr()
