"""Which of many trial gates to play: the least estimated infidelity, counting what its time costs."""

import numpy as np
from numpy.typing import NDArray

from dicke_lab.errors import UnplayableError, notice
from dicke_lab.pulses.force import Force, Trials
from dicke_lab.trap.noise import Noise

# What time costs where nothing decoheres, in infidelity per second, so that gates stay short there too.
_LEAST_TIME_COST_PER_S = 1.0
# Carriers and other modes ask for ever slower gates, and a trap that has them also dephases.
_LONGEST_T2_S = 0.1
# The coherent errors of up to four gates add in phase, so beside dephasing each counts several times.
_MOST_IN_PHASE, _WEIGHT_PER_GATE = 4, 1.5
_NOTABLE_LOSS, _NOTABLE_ROUNDING_LOSS = 5e-3, 1e-4


def best_trial(
    twist: float, trials: Trials, allowed: NDArray[np.bool_], force: Force, noise: Noise, n_gates: int
) -> int:
    """The index of the best allowed trial, for one of a sequence's `n_gates` gates."""
    twists, loss = force.outcome(trials)
    rounding = force.twist_variance * (twists - twist) ** 2
    weight = _WEIGHT_PER_GATE * min(n_gates, _MOST_IN_PHASE)
    time_cost = max(_LEAST_TIME_COST_PER_S, _dephasing_per_s(force, noise) / weight) * trials.edges_s[:, -1]
    best = int(np.argmin(np.where(allowed, loss + rounding + time_cost, np.inf)))
    if rounding[best] > _NOTABLE_ROUNDING_LOSS:
        if abs(twists[best] / twist - 1) > 0.01:
            raise UnplayableError(
                f"A twist of {twist:.6g} rad needs so weak a pulse that the nearest amplitude word gives "
                f"{twists[best]:.6g} rad. Raise gate.max_detuning, use fewer loops or a shorter ramp, or "
                "attenuate the gate beams and lower gate.coupling to match."
            )
        notice(
            f"The DDS words are too coarse to set every twist on {force.n_ions} ions to an infidelity of "
            f"{_NOTABLE_ROUNDING_LOSS:g}. `dicke-lab simulate` gives the fidelity that is left."
        )
    if loss[best] > _NOTABLE_LOSS and (force.has_carrier or force.has_others):
        notice(
            f"Even at its best detuning, a gate is estimated to lose over {_NOTABLE_LOSS:.1%} to the carrier "
            "or the other modes. `dicke-lab budget` gives the true figure. Modes further apart would help."
        )
    return best


def _dephasing_per_s(force: Force, noise: Noise) -> float:
    """Dephasing takes N/(2·t2) + 2·Var(J_z)/collective_t2 from the fidelity each second."""
    t2_s = min(noise.t2_s, _LONGEST_T2_S) if force.has_carrier or force.has_others else noise.t2_s
    return force.n_ions / (2 * t2_s) + 2 * force.spin_variance / noise.collective_t2_s
