"""New angles for a circuit, which undo the offsets that a calibration cannot express."""

import contextlib
from collections.abc import Callable
from math import pi

import numpy as np

from dicke_lab.arrays import Complex, Real
from dicke_lab.design.circuit import Circuit
from dicke_lab.errors import UnplayableError
from dicke_lab.loop.bounded_step import bounded_step
from dicke_lab.pulses.compiler import compile_circuit
from dicke_lab.trap.model import Trap

# The price of moving an angle, in infidelity per rad². Offsets only hold for pulses like those measured.
_STIFFNESS = 3e-3
_WORTH_A_CHANGE = 2e-5


def angle_slopes(circuit: Circuit) -> Complex:
    """The derivative of the ideal state along each angle, orthogonal to the state. Shape (k, angles)."""
    state, angles = circuit.state(), circuit.angles
    moved = np.array([circuit.with_angles(angles + step).state() for step in 1e-6 * np.eye(len(angles))])
    slopes = (moved - state).T / 1e-6
    return slopes - np.outer(state, state.conj() @ slopes)


class Tuner:
    """Keeps the design's pulses: none appears, vanishes or crosses the mode, as its errors would be new."""

    def __init__(self, design: Circuit, trap: Trap) -> None:
        self._design, self._trap = design, trap
        self._outline = self._outline_of(design)
        self._lowest, self._highest = design.angles, design.angles
        for index, step in enumerate(np.eye(len(self._lowest))):
            for bounds, sign in ((self._lowest, -1), (self._highest, 1)):
                for reach in (pi / 4, 0.2, 0.05, 0.01):
                    if (
                        self._outline_of(design.with_angles(design.angles + sign * reach * step))
                        == self._outline
                    ):
                        bounds[index] += sign * reach
                        break

    def _outline_of(self, circuit: Circuit) -> list[tuple[bool, bool]] | None:
        """For each run of pulses, whether it is a gate and on which side of the mode."""
        mode_hz = self._trap.mode.frequency_hz + self._trap.calibration.mode_hz
        try:
            return [
                (run[0].is_gate, run[0].beat_hz > mode_hz)
                for run in compile_circuit(circuit, self._trap).runs
            ]
        except UnplayableError:
            return None

    def tuned(self, current: Circuit, expected_state: Callable[[Circuit], Complex]) -> Circuit:
        """Angles near the design's whose `expected_state` is the goal, searched from `current`.

        Levenberg–Marquardt with the ideal circuit's derivatives, so that a step costs one compilation.
        """
        goal, origin = self._design.goal().amplitudes, self._design.angles

        def judged(circuit: Circuit) -> tuple[float, Complex, Circuit]:
            state, stretch = expected_state(circuit), circuit.angles - origin
            return 1 - abs(np.vdot(goal, state)) ** 2 + _STIFFNESS * stretch @ stretch, state, circuit

        best = min(map(judged, dict.fromkeys((self._design, current))), key=lambda item: item[0])
        damping = 1e-3
        for _ in range(8):
            cost, state, circuit = best
            if (angles := self._step(circuit, state, damping)) is None:
                break
            trial = circuit.with_angles(angles)
            with contextlib.suppress(UnplayableError):
                if self._outline_of(trial) == self._outline and (found := judged(trial))[0] < cost:
                    best = found
                    continue
            damping *= 20
        return best[2]

    def _step(self, circuit: Circuit, state: Complex, damping: float) -> Real | None:
        goal, angles, slopes = self._design.goal().amplitudes, circuit.angles, angle_slopes(circuit)
        state = state * np.exp(1j * np.angle(np.vdot(state, circuit.state())))
        miss = goal * np.exp(1j * np.angle(np.vdot(goal, state))) - state
        pull = (slopes.conj().T @ miss).real - _STIFFNESS * (angles - self._design.angles)
        curvature = (slopes.conj().T @ slopes).real + (_STIFFNESS + damping) * np.eye(len(angles))
        step = bounded_step(curvature, pull, angles, self._lowest, self._highest)
        if step @ pull < _WORTH_A_CHANGE:
            return None
        return np.clip(angles + np.round(step, 7), self._lowest, self._highest)
