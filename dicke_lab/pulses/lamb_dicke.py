"""Making up for a force that weakens as the loop grows.

Beyond the Lamb–Dicke limit a† becomes a†(1 − η²n/2). A state with J_p = M is displaced by Mα(t), so its phase
is φM²(1 − η²⟨|α|²⟩M²), where the mean is weighted by the area swept. No twist undoes a term in M⁴, but the
best fit of M² to it, over the state that meets the gate, removes most of its effect.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from dicke_lab.arrays import Complex
from dicke_lab.design.steps import Rotation, Twist
from dicke_lab.spin.operators import dicke_state, m_values, rotate_equatorial, twist
from dicke_lab.trap.model import Trap

# First order in η² says nothing about a larger change.
_MOST_CORRECTION = 0.25


def strengthened(
    steps: Sequence[Rotation | Twist], trap: Trap, n_ions: int, excursion: Callable[[float], float]
) -> list[Rotation | Twist]:
    """The steps with each twist raised. `excursion` gives ⟨|α|²⟩ for a twist."""
    state = dicke_state(n_ions, 0)
    tilt = math.pi / 2 if trap.gate.kind == "ms" else 0.0
    raised: list[Rotation | Twist] = []
    for step in steps:
        if isinstance(step, Rotation):
            state = rotate_equatorial(state, step.angle_rad, step.axis_rad)
            raised.append(step)
            continue
        across = step.axis_rad + math.pi / 2
        along_force = rotate_equatorial(state, -tilt, across)
        shortfall = trap.mode.lamb_dicke**2 * excursion(step.angle_rad) * _quartic_slope(along_force)
        raised.append(Twist(step.angle_rad * (1 + min(shortfall, _MOST_CORRECTION)), step.axis_rad))
        state = rotate_equatorial(twist(along_force, step.angle_rad), tilt, across)
    return raised


def _quartic_slope(state: Complex) -> float:
    """Cov(M⁴, M²) / Var(M²)."""
    weights, squares = np.abs(state) ** 2, m_values(len(state) - 1) ** 2
    spread = squares - weights @ squares
    variance = weights @ spread**2
    return float(weights @ (spread * squares**2) / variance) if variance > 1e-9 else 0.0
