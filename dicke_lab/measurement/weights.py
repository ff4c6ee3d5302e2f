"""The weights of least variance among those that make a linear estimate unbiased for every state.

The estimate Σ_s Σ_L a[s, L] · (moment L of setting s) is unbiased when Σ_s Y_lm(n_s) a[s, L] = b[lm, L].
Those conditions are nested in L, so one Cholesky factor for each parity serves them all. Only the variance
couples the orders. Conjugate gradients lower it without ever leaving the conditions, so stopping early
costs a little variance and no bias.
"""

import numpy as np
from scipy.linalg import cholesky, lapack

from dicke_lab.arrays import Real
from dicke_lab.measurement.harmonics import allowed, ranks

LEAST_RIDGE = 1e-10


class Conditions:
    """The conditions Yᵀa + √ridge · slack = b, for settings that take these shares of the shots.

    The slack costs as much as variance does. It vanishes where the settings suffice, and takes up what they
    cannot measure, so no rank has to be decided. Unknowns are stacked: a/√share on top, the slack below.
    """

    def __init__(self, harmonics: tuple[Real, Real], shares: Real, n_ions: int, ridge: float) -> None:
        self.root_shares = np.sqrt(shares)[:, None]
        self.n_ions, self._root_ridge = n_ions, ridge**0.5
        self._harmonics = [values * self.root_shares for values in harmonics]
        self._rows = [np.flatnonzero(ranks(n_ions) % 2 == parity) for parity in (0, 1)]
        self._masks = [allowed(n_ions)[self._rows[parity], parity::2] for parity in (0, 1)]
        self._inverses = [_inverse_factor(values, ridge) for values in self._harmonics]
        self._height = len(shares) + max(len(rows) for rows in self._rows)

    @property
    def amplification(self) -> float:
        """The mean variance of a harmonic's coefficient, relative to that from perfectly even settings."""
        return max(float((inverse**2).sum()) / len(inverse) for inverse in self._inverses)

    def start(self, coefficients: Real) -> Real:
        """The solution of least norm, which is the best one if every k is equally likely."""
        return self._least_norm([coefficients[self._rows[parity], parity::2] for parity in (0, 1)])

    def nearest(self, start: Real, moment_weights: Real) -> Real:
        """The solution nearest to some earlier a[s, L]."""
        step = np.zeros_like(start)
        step[: len(moment_weights), 1:] = moment_weights[:, 1:] / self.root_shares
        return start + self._project(step)

    def moment_weights(self, unknowns: Real) -> Real:
        """a[s, L]."""
        return unknowns[: len(self.root_shares)] * self.root_shares

    def measured(self, unknowns: Real) -> Real:
        """The coefficients of the observable that these weights really measure."""
        result = np.zeros(((self.n_ions + 1) ** 2, self.n_ions + 1))
        for parity, values in enumerate(self._harmonics):
            result[self._rows[parity], parity::2] = values.T @ unknowns[: len(values), parity::2]
        return result * allowed(self.n_ions)

    def fit(self, moments: Real) -> Real:
        """The coefficients c that fit `moments[s, L]` in least squares."""
        result = np.zeros(((self.n_ions + 1) ** 2, self.n_ions + 1))
        for parity, values in enumerate(self._harmonics):
            sides = values.T @ (moments[:, parity::2] * self.root_shares)
            result[self._rows[parity], parity::2] = self._solve(parity, sides)
        return result

    def improve(self, unknowns: Real, covariances: Real, steps: int, tolerance: float) -> Real:
        """Lower Σ_s a_sᵀ covariances[s] a_s / share_s. The order 0 is a constant, and stays as it is."""
        count = len(self.root_shares)
        scale = np.einsum("s,sll->l", self.root_shares[:, 0] ** 2, covariances)
        scale[0] = 1

        def curvature(vector: Real) -> Real:
            result = vector * scale
            result[:count] = (covariances @ vector[:count, :, None])[:, :, 0]
            result[:, 0] = 0
            return result

        residual = self._project(-curvature(unknowns))
        direction = residual / scale
        size, variance = np.vdot(residual, direction), np.vdot(unknowns[:count], curvature(unknowns)[:count])
        for _ in range(steps):
            if size <= max(1e-20 * variance, 1e-28):
                break
            bent = curvature(direction)
            length = size / np.vdot(direction, bent)
            unknowns = unknowns + length * direction
            variance -= length * size
            if length * size < tolerance * variance:
                break
            residual = self._project(residual - length * bent)
            size, previous = np.vdot(residual, residual / scale), size
            direction = residual / scale + size / previous * direction
        return unknowns

    def _project(self, vector: Real) -> Real:
        """The part of `vector` that leaves the conditions alone."""
        count = len(self.root_shares)
        sides = [
            values.T @ vector[:count, parity::2]
            + self._root_ridge * vector[count : count + values.shape[1], parity::2]
            for parity, values in enumerate(self._harmonics)
        ]
        return vector - self._least_norm(sides)

    def _least_norm(self, sides: list[Real]) -> Real:
        count = len(self.root_shares)
        result = np.zeros((self._height, self.n_ions + 1))
        for parity, values in enumerate(self._harmonics):
            multipliers = self._solve(parity, sides[parity])
            result[:count, parity::2] = values @ multipliers
            result[count : count + len(multipliers), parity::2] = self._root_ridge * multipliers
        return result

    def _solve(self, parity: int, sides: Real) -> Real:
        # The leading part of a triangular inverse is the inverse for the lower ranks alone.
        inverse = self._inverses[parity]
        return inverse @ (self._masks[parity] * (inverse.T @ sides))


def _inverse_factor(values: Real, ridge: float) -> Real:
    """R⁻¹, where RᵀR = YᵀY + ridge."""
    gram = values.T @ values
    gram[np.diag_indices_from(gram)] += ridge
    return lapack.dtrtri(cholesky(gram, overwrite_a=True, check_finite=False), overwrite_c=True)[0]
