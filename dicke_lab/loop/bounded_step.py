"""A Newton step that respects bounds."""

import numpy as np

from dicke_lab.arrays import Real


def bounded_step(curvature: Real, pull: Real, x: Real, lowest: Real, highest: Real) -> Real:
    """curvature⁻¹·pull, with those coordinates held that sit on a bound and would cross it."""
    free = lowest < highest
    while True:
        step = np.zeros(len(x))
        step[free] = np.linalg.solve(curvature[np.ix_(free, free)], pull[free])
        pinned = ((x <= lowest) & (step < 0)) | ((x >= highest) & (step > 0))
        if not pinned.any():
            return step
        free &= ~pinned
