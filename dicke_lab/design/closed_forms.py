"""Circuits that need no search."""

import numpy as np

from dicke_lab.arrays import Complex
from dicke_lab.design.angles import tidy
from dicke_lab.design.circuit import Circuit, Layer
from dicke_lab.spin.operators import ladder, m_values


def closed_forms(target: Complex) -> list[Circuit]:
    """The coherent state along the target's mean spin, and for a GHZ-like target the one-twist cat."""
    n_ions = len(target) - 1
    raising = np.vdot(target[1:], ladder(n_ions) * target[:-1])
    polar = np.arctan2(abs(raising), -m_values(n_ions) @ np.abs(target) ** 2)
    circuits = [Circuit(n_ions, float(polar), float(np.angle(-raising)) if raising else 0.0, ())]
    if min(abs(target[0]), abs(target[-1])) ** 2 > 0.4 and n_ions > 1:
        # A twist of π/2 splits a coherent state along its own axis for even N, and across it for odd N.
        cat = Circuit(n_ions, np.pi / 2, np.pi / 2 * (n_ions % 2), (Layer(np.pi / 2, -np.pi / 2, 0.0),))
        state = cat.state()
        rz = np.angle(state[-1] / state[0] * target[0] / target[-1]) / n_ions
        circuits.append(tidy(cat.with_angles(np.append(cat.angles[:-1], rz))))
    return circuits
