"""New angles for a circuit, which undo the offsets that a calibration cannot express."""

from collections.abc import Callable
from math import pi

import numpy as np

from dicke_lab.arrays import Complex, Real
from dicke_lab.design.circuit import Circuit
from dicke_lab.errors import UnplayableError
from dicke_lab.loop.probe_choice import infidelity_metric

# The price of moving an angle, in infidelity per rad². Offsets only hold for pulses like those measured.
_STIFFNESS = 3e-3
_WORTH_A_CHANGE = 2e-5


def angle_slopes(circuit: Circuit) -> Complex:
    """The derivative of the ideal state along each angle, orthogonal to the state. Shape (k, angles)."""
    state, angles = circuit.state(), circuit.angles
    moved = np.array([circuit.with_angles(angles + step).state() for step in 1e-6 * np.eye(len(angles))])
    slopes = (moved - state).T / 1e-6
    return slopes - np.outer(state, state.conj() @ slopes)


def retune(design: Circuit, current: Circuit, expected_state: Callable[[Circuit], Complex]) -> Circuit:
    """Angles near `design` whose `expected_state` is the goal, searched from `current`.

    Levenberg–Marquardt with the ideal circuit's derivatives, so that a step costs one compilation.
    """
    goal, origin = design.goal().amplitudes, design.angles
    lowest, highest = _same_gates(design)

    def judged(circuit: Circuit) -> tuple[float, Complex, Circuit]:
        state = expected_state(circuit)
        stretch = circuit.angles - origin
        return 1 - abs(np.vdot(goal, state)) ** 2 + _STIFFNESS * stretch @ stretch, state, circuit

    cost, state, circuit = min(map(judged, dict.fromkeys((design, current))), key=lambda item: item[0])
    damping = 1e-3
    for _ in range(8):
        angles, slopes = circuit.angles, angle_slopes(circuit)
        state = state * np.exp(1j * np.angle(np.vdot(state, circuit.state())))
        miss = goal * np.exp(1j * np.angle(np.vdot(goal, state))) - state
        pull = (slopes.conj().T @ miss).real - _STIFFNESS * (angles - origin)
        free = ~(((angles <= lowest) & (pull <= 0)) | ((angles >= highest) & (pull >= 0)))
        curvature = infidelity_metric(slopes[:, None, free]) + (_STIFFNESS + damping) * np.eye(free.sum())
        step = np.zeros(len(angles))
        step[free] = np.linalg.solve(curvature, pull[free])
        if step @ pull < _WORTH_A_CHANGE:
            break
        try:
            trial = judged(circuit.with_angles(np.clip(np.round(angles + step, 7), lowest, highest)))
        except UnplayableError:
            trial = (np.inf, state, circuit)
        if trial[0] < cost:
            cost, state, circuit = trial
        else:
            damping *= 20
    return circuit


def _same_gates(circuit: Circuit) -> tuple[Real, Real]:
    """Bounds that keep each twist on its side of the mode, and stop it from appearing or vanishing."""
    angles = circuit.angles
    lowest, highest = np.full(len(angles), -np.inf), np.full(len(angles), np.inf)
    for index in range(2, len(angles), 3):
        twist = angles[index]
        none = pi * round(twist / pi)
        ends = (none + (twist - none) / 2, none + np.sign(twist - none) * (pi / 2 - 1e-6), twist)
        lowest[index], highest[index] = (twist, twist) if abs(twist - none) < 1e-3 else (min(ends), max(ends))
    return lowest, highest
