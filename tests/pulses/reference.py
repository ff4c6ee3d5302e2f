"""Plays a schedule's JSON on spin and motion with QuTiP. It shares no code with the product."""

import math

import numpy as np
import qutip

TAU = math.tau


def spin(n_ions):
    """J_x, J_y and J_z with k = 0 first. QuTiP orders M from the top."""
    return [qutip.Qobj(qutip.jmat(n_ions / 2, axis).full()[::-1, ::-1]) for axis in "xyz"]


def circuit_state(circuit, setting=(0.0, 0.0)):
    _, jy, jz = spin(circuit.n_ions)
    state = (-1j * circuit.azimuth * jz).expm() * (-1j * circuit.polar * jy).expm()
    state *= qutip.basis(circuit.n_ions + 1, 0)
    for layer in circuit.layers:
        twist = qutip.Qobj(np.diag(np.exp(1j * layer.twist * jz.diag() ** 2)))
        state = (-1j * layer.rz * jz).expm() * (-1j * layer.ry * jy).expm() * twist * state
    return ((1j * setting[0] * jy).expm() * (1j * setting[1] * jz).expm() * state).full().ravel()


def play(schedule, levels=40, mode=2e6, coupling=20e3, rabi=250e3, **errors):
    """Amplitudes [k, phonons] under the contract's Hamiltonians, with frame_rad applied. Times are in µs."""
    qubit, stark, late = errors.get("qubit", 0), errors.get("stark", 0), errors.get("late", 0) * 1e6
    document = schedule.to_dict()
    size = document["n_ions"] + 1
    jx, jy, jz = (qutip.tensor(j, qutip.qeye(levels)).to("csr") for j in spin(document["n_ions"]))
    up = qutip.tensor(qutip.qeye(size), qutip.create(levels)).to("csr")
    state = qutip.tensor(qutip.basis(size, 0), qutip.basis(levels, 0))
    pulses, now = document["pulses"], 0.0
    for pulse, following in zip(pulses, [*pulses[1:], None], strict=False):
        start, length = pulse["start_ns"] / 1e3, pulse["duration_ns"] / 1e3
        if not following or following["start_ns"] > pulse["start_ns"] + pulse["duration_ns"]:
            length += late
        state = (-1j * TAU * qubit * 1e-6 * (start - now) * jz).expm() * state
        is_gate = pulse["kind"] != "carrier"
        phase = pulse["phase_rad"] + (errors.get("gate_phase", 0) if is_gate else 0)
        turning = TAU * pulse["offset_hz"] * 1e-6
        # J_p = (J₊ exp(−ip) + h.c.) / 2, as (operator, phase at the start, rate).
        axis = [((jx + 1j * jy) / 2, -phase, -turning), ((jx - 1j * jy) / 2, phase, turning)]
        terms = [(jz, 0.0, 0.0)] if pulse["kind"] == "light-shift" else axis
        if is_gate:
            begins = TAU * mode * 1e-6 * start - pulse["beat_phase_rad"]
            rate = TAU * (mode - pulse["beat_hz"]) * 1e-6
            terms = [
                (motion * operator, p + side * begins, w + side * rate)
                for operator, p, w in terms
                for motion, side in ((up, 1), (up.dag(), -1))
            ]
        strength = TAU * (coupling if is_gate else rabi) * 1e-6 * pulse["amplitude"]
        hamiltonian = [TAU * 1e-6 * (qubit + is_gate * stark * pulse["amplitude"] ** 2) * jz]
        hamiltonian += [[strength * operator, wave(p, w)] for operator, p, w in terms]
        state, now = evolve(hamiltonian, state, length), start + length
    return ((-1j * document["frame_rad"] * jz).expm() * state).full().reshape(size, levels)


def wave(phase, rate):
    return lambda t: complex(math.cos(phase + rate * t), math.sin(phase + rate * t))


def evolve(hamiltonian, state, length, tolerance=1e-10):
    options = {"atol": tolerance, "rtol": tolerance, "nsteps": 10**7, "method": "vern7"}
    return qutip.sesolve(hamiltonian, state, [0, length], options=options).final_state


def infidelity(played, wanted):
    """With the motion traced out."""
    return 1 - np.linalg.norm(wanted.conj() @ played) ** 2 / np.linalg.norm(played) ** 2
