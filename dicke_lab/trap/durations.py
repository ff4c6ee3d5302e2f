"""How long pulses last, in closed form, for a search that cannot afford to compile."""

import math
from dataclasses import dataclass

import numpy as np

from dicke_lab.arrays import Real
from dicke_lab.trap.model import Trap


@dataclass(frozen=True)
class Durations:
    """A folded twist φ lasts max(twist_s·√|φ|, shortest_twist_s) + edges_s, and a rotation θ rotation_s·θ.

    Exact for square, plain gates up to rounding, and an estimate for shaped ones. `gap_s` is the least dark
    time after each pulse; the wiring can need more.
    """

    twist_s: float
    shortest_twist_s: float
    edges_s: float
    rotation_s: float
    gap_s: float

    def twists_s(self, twists: Real) -> Real:
        """The time that each twist takes, once folded into |φ| ≤ π/2. A zero twist takes none."""
        folded = np.abs((np.asarray(twists) + math.pi / 2) % math.pi - math.pi / 2)
        played = np.maximum(self.twist_s * np.sqrt(folded), self.shortest_twist_s) + self.edges_s
        return np.where(folded > 1e-12, played, 0.0)


def durations(trap: Trap) -> Durations:
    """K loops at the coupling g give φ = 2πK(g/δ)² in K/δ, with g and δ in hertz."""
    gate, halves = trap.gate, 2 if trap.gate.echo else 1
    coupling_hz = gate.coupling_hz * (1 + trap.calibration.coupling)
    rabi_hz = trap.carrier.rabi_hz * (1 + trap.calibration.rabi)
    # Centred loops start and end with half a turn at half amplitude.
    turns, area = gate.least_loops, gate.least_loops
    periods, enclosed = (turns + 0.5, area - 0.25) if gate.loop_shape == "centred" else (turns, area)
    return Durations(
        twist_s=periods * math.sqrt(halves / (math.tau * enclosed)) / coupling_hz,
        shortest_twist_s=halves * periods / gate.max_detuning_hz,
        edges_s=halves * gate.ramp_s + (halves - 1) * (2 * trap.timing.gap_s + 0.5 / rabi_hz),
        rotation_s=1 / (math.tau * rabi_hz),
        gap_s=trap.timing.gap_s,
    )
