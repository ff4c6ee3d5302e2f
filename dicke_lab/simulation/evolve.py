"""The state that a schedule leaves."""

import math

import numpy as np

from dicke_lab.arrays import Complex
from dicke_lab.pulses.schedule import Schedule
from dicke_lab.spin.blocks import PIState
from dicke_lab.spin.operators import m_values, rotate_equatorial, rotate_z
from dicke_lab.trap.model import Trap


def true_state(schedule: Schedule, trap: Trap, time_s: float = 0.0) -> PIState:
    n, truth = schedule.n_ions, trap.truth
    m = m_values(n)
    eye = np.eye(n + 1, dtype=complex)
    rho = np.outer(eye[0], eye[0])

    def turn(u: Complex) -> Complex:
        return u @ rho @ u.conj().T

    for p in schedule.pulses:
        t = p.duration_ns * 1e-9
        if not p.is_gate:
            angle = math.tau * trap.carrier.rabi_hz * (1 + truth.rabi) * p.amplitude * t
            rho = turn(rotate_equatorial(eye, angle, p.phase_rad))
            continue
        g = math.tau * trap.gate.coupling_hz * (1 + truth.coupling) * p.amplitude
        d = math.tau * (trap.mode.frequency_hz + truth.mode_hz - p.beat_hz) + 1e-3
        u = (
            eye
            if p.kind != "ms"
            else rotate_equatorial(eye, np.pi / 2, p.phase_rad + truth.gate_phase_rad + np.pi / 2)
        )
        rho = turn(u.conj().T)
        phase = (g / d) ** 2 * (d * t - math.sin(d * t)) * m**2
        rho = rho * np.exp(
            1j * (phase[:, None] - phase) - 2 * (g / d * math.sin(d * t / 2) * (m[:, None] - m)) ** 2
        )
        rho = turn(u)
    return PIState((turn(rotate_z(eye, schedule.frame_rad)),))
