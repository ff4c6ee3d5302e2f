"""Circuits played on all 2^N amplitudes, from single-qubit matrices and nothing of the package."""

import math
from functools import reduce

import numpy as np
from scipy.linalg import expm

# |0⟩ comes first, and has σz = −1.
SIGMA_Y = np.array([[0, 1j], [-1j, 0]])
SIGMA_Z = np.diag([-1.0, 1.0])


def excitations(n_ions):
    return reduce(lambda a, b: np.add.outer(a, b).ravel(), [np.array([0, 1])] * n_ions)


def rotated(state, n_ions, ry, rz):
    one = expm(-0.5j * rz * SIGMA_Z) @ expm(-0.5j * ry * SIGMA_Y)
    for _ in range(n_ions):
        state = (one @ state.reshape(2, -1)).T.ravel()
    return state


def full_infidelity(circuit, amplitudes):
    n_ions = circuit.n_ions
    k = excitations(n_ions)
    m = k - n_ions / 2
    state = rotated((k == 0).astype(complex), n_ions, circuit.polar, circuit.azimuth)
    for layer in circuit.layers:
        generator = {
            "twist": m**2,
            "sine": np.sin(m + layer.phase),
            "second-sideband": np.cosh(layer.squeeze * m) + np.cos(layer.phase) * np.sinh(layer.squeeze * m),
        }[layer.gate]
        state = rotated(np.exp(1j * layer.twist * generator) * state, n_ions, layer.ry, layer.rz)
    target = (amplitudes / np.sqrt([math.comb(n_ions, j) for j in range(n_ions + 1)]))[k]
    return 1 - abs(np.vdot(target, state)) ** 2
