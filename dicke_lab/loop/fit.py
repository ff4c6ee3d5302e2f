"""The fit of the trap's errors, and of free offsets on every pulse, to whole histograms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from dicke_lab.arrays import Integers, Real
from dicke_lab.loop import parameters as p
from dicke_lab.loop.bounded_step import bounded_step
from dicke_lab.loop.drives import Drives
from dicke_lab.loop.error_model import ErrorModel
from dicke_lab.loop.likelihood import Detector, Expansion
from dicke_lab.loop.parameters import Parameters

# The spreads tried for each kind of offset, in units of 2 % or 0.02 rad. The first stands for none.
_SPREADS = (1e-3, 0.25, 0.6, 1.5, 4.0)
# What a kind of offset must gain in log evidence to be used, and to be reported as a fault of the model.
_WORTH_USING, _WORTH_REPORTING = 1.0, 6.0
_SUSPECT_SIGMAS, _MISFIT_SIGMAS = 3.0, 4.5
# The longest step between two expansions, as an infidelity.
_TRUSTED = 0.15


@dataclass(frozen=True)
class Estimate:
    """A Gaussian posterior over x."""

    x: Real
    covariance: Real


@dataclass(frozen=True)
class Findings:
    """What the counts so far say."""

    best: Estimate
    """With offsets as large as the counts support."""
    wary: Estimate
    """With room for offsets that may not have shown yet. It steers the next probes."""
    spreads: dict[str, float]
    """The kinds of offset that the counts clearly call for, and their size as a fraction or in radians."""
    misfit_sigmas: float
    """How far the histograms are from the fit, offsets included, beyond shot noise."""

    @property
    def describes_counts(self) -> bool:
        return self.misfit_sigmas < _MISFIT_SIGMAS


@dataclass(frozen=True)
class _Batch:
    expansion: Expansion
    counts: Real
    twisting_s: Real
    weight: float = 1.0

    def is_stale(self, x: Real) -> bool:
        """Whether the expansion's own error at x comes near the shot noise."""
        return self.expansion.distance(x) > 0.25 / np.sqrt(self.counts.sum())


@dataclass(frozen=True)
class Fit:
    """Maximum a posteriori by Fisher scoring. Adding counts gives a new fit and leaves this one as it is."""

    parameters: Parameters
    confusion: Real
    """The chance that the trap file's detector reads row k for column k."""
    findings: Findings
    batches: tuple[_Batch, ...] = ()

    @classmethod
    def before_counts(cls, parameters: Parameters, confusion: Real) -> "Fit":
        prior = Estimate(np.zeros(parameters.size), np.eye(parameters.size))
        return cls(parameters, confusion, Findings(prior, prior, {}, 0.0))

    def model(self, x: Real, slopes: bool = True) -> ErrorModel:
        return ErrorModel(self.parameters, len(self.confusion) - 1, x, slopes)

    def faded(self, factor: float) -> "Fit":
        """Each count so far is worth `factor` of what it was, as the trap drifts away from it."""
        kept = (replace(batch, weight=batch.weight * factor) for batch in self.batches)
        return replace(self, batches=tuple(batch for batch in kept if batch.weight > 0.01))

    def with_counts(self, sequences: Sequence[Drives], counts: Integers) -> "Fit":
        x = self.findings.wary.x
        expansion = Expansion.of(self.model(x), sequences)
        batch = _Batch(expansion, counts.astype(float), expansion.twisting_s())
        grown = replace(self, batches=(*self.batches, batch))
        fit = grown._settled(x)
        if fit.findings.misfit_sigmas < _SUSPECT_SIGMAS:
            return fit
        # It may be a false minimum: an offset a whole fringe out or, early on, errors far beyond the prior.
        starts = 2 * np.random.default_rng(len(self.batches)).standard_normal((4, len(x)))
        starts[0], starts[:, len(p.ERRORS) :] = x, 0
        tried = [fit, *map(grown._settled, starts if len(self.batches) < 3 else starts[:1])]
        return min(tried, key=lambda fit: fit._cost(fit.findings.wary.x, np.ones(len(x))))

    def _settled(self, x: Real) -> "Fit":
        sizes = {
            kind: max(1.0, self.findings.spreads.get(kind, 0) / p.OFFSET_UNIT)
            for kind in self.parameters.kinds
        }
        wide = self._precision(sizes)
        fit, x = self._converged(x, wide)
        score, fisher = fit._score(x)
        wary = Estimate(x, np.linalg.inv(fisher + np.diag(wide)))

        sizes, gains = fit._choose_spreads(fisher, score + fisher @ x)
        narrow = fit._precision(sizes)
        # The expansions stay where they are: both minima explain the same counts.
        x = fit._minimum(x, narrow)
        best = Estimate(x, np.linalg.inv(fit._score(x)[1] + np.diag(narrow)))
        spreads = {
            kind: sizes[kind] * p.OFFSET_UNIT for kind, gain in gains.items() if gain > _WORTH_REPORTING
        }
        fitted = len(x) - float(narrow @ best.covariance.diagonal())
        return replace(fit, findings=Findings(best, wary, spreads, fit._misfit(x, fitted)))

    def _precision(self, sizes: dict[str, float]) -> Real:
        precision = np.ones(self.parameters.size)
        for kind, size in sizes.items():
            precision[self.parameters.kinds[kind]] = size**-2
        return precision

    def _converged(self, x: Real, precision: Real) -> tuple["Fit", Real]:
        fit = self._expanded_near(x)
        for _ in range(12):
            step = fit._minimum(x, precision) - x
            if not any(batch.is_stale(x + step) for batch in fit.batches):
                return fit, x + step
            distance = max(batch.expansion.distance(x + step) for batch in fit.batches)
            x = x + step * min(1.0, np.sqrt(_TRUSTED / distance))
            fit = fit._expanded_near(x)
        return fit, x

    def _expanded_near(self, x: Real) -> "Fit":
        model = self.model(x)
        batches = (
            replace(batch, expansion=Expansion.of(model, batch.expansion.sequences))
            if batch.is_stale(x)
            else batch
            for batch in self.batches
        )
        return replace(self, batches=tuple(batches))

    def _minimum(self, x: Real, precision: Real) -> Real:
        lowest, highest = self.parameters.lowest, self.parameters.highest
        cost = self._cost(x, precision)
        for _ in range(15):
            score, fisher = self._score(x)
            step = bounded_step(fisher + np.diag(precision), score - precision * x, x, lowest, highest)
            for length in 0.4 ** np.arange(8):
                trial = np.clip(x + length * step, lowest, highest)
                if (gain := cost - self._cost(trial, precision)) > 0:
                    x, cost = trial, cost - gain
                    break
            if gain < 0.02:
                break
        return x

    def _chances(self, x: Real) -> list[Real]:
        detector = Detector(self.parameters, self.confusion, x)
        return [detector.chances(b.expansion.populations(x), b.twisting_s) for b in self.batches]

    def _cost(self, x: Real, precision: Real) -> float:
        """−ln of the posterior."""
        pairs = zip(self.batches, self._chances(x), strict=True)
        return float(precision @ x**2 / 2 - sum(b.weight * np.vdot(b.counts, np.log(c)) for b, c in pairs))

    def _score(self, x: Real) -> tuple[Real, Real]:
        """The gradient of the log likelihood, and the Fisher information."""
        detector = Detector(self.parameters, self.confusion, x)
        score, fisher = np.zeros(len(x)), np.zeros((len(x), len(x)))
        for batch in self.batches:
            chances, slopes = detector.expand(batch.expansion, x, batch.twisting_s)
            slopes = slopes.reshape(-1, len(x))
            shots = batch.counts.sum(axis=1, keepdims=True)
            score += batch.weight * (batch.counts / chances).ravel() @ slopes
            fisher += batch.weight * (slopes.T * (shots / chances).ravel()) @ slopes
        return score, fisher

    def _choose_spreads(self, fisher: Real, pull: Real) -> tuple[dict[str, float], dict[str, float]]:
        """The spreads of greatest evidence, and how much each kind adds to it."""
        kinds = [kind for kind, members in self.parameters.kinds.items() if members]
        evidence = {}
        for sizes in product(_SPREADS, repeat=len(kinds)):
            precision = self._precision(dict(zip(kinds, sizes, strict=True)))
            curvature = fisher + np.diag(precision)
            volume = np.log(precision).sum() - np.linalg.slogdet(curvature)[1]
            toll = _WORTH_USING * sum(size > _SPREADS[0] for size in sizes)
            evidence[sizes] = (pull @ np.linalg.solve(curvature, pull) + volume) / 2 - toll
        best = max(evidence, key=evidence.__getitem__)
        gains = {
            kind: evidence[best] - evidence[(*best[:place], _SPREADS[0], *best[place + 1 :])]
            for place, kind in enumerate(kinds)
        }
        return dict(zip(kinds, best, strict=True)), gains

    def _misfit(self, x: Real, fitted: float) -> float:
        """Pearson's χ² as a z score, with one count added to each denominator to tame the dark bins."""
        excess, variance = fitted / 2, 1e-9
        for batch, chances in zip(self.batches, self._chances(x), strict=True):
            expected = chances * batch.counts.sum(axis=1, keepdims=True)
            surplus = ((batch.counts - expected) ** 2 - expected * (1 - chances)) / (expected + 1)
            excess += batch.weight * surplus.sum()
            variance += batch.weight**2 * ((2 * expected**2 + expected) / (expected + 1) ** 2).sum()
        return float(excess / np.sqrt(variance))
