"""The phase gates: the twist, and the two others that the paper's outlook proposes."""

import numpy as np

from dicke_lab.arrays import Real

# Each gate's parameters in a circuit file. Its strength comes first.
GATES = {
    "twist": ("twist",),
    "sine": ("strength", "phase"),
    "second-sideband": ("strength", "phase", "squeeze"),
}
# Beyond this value of squeeze·N/2, double precision no longer resolves the gate's phase.
MAX_SQUEEZE_EXPONENT = 20


def generator(gate: str, m: Real, phase: Real | float = 0.0, squeeze: Real | float = 0.0) -> Real:
    """G of the gate exp(+i·strength·G), at the eigenvalues m of J_z.

    twist: J_z². sine: sin(J_z + phase). second-sideband: cosh(squeeze·J_z) + cos(phase)·sinh(squeeze·J_z).
    """
    if gate == "twist":
        return m**2
    if gate == "sine":
        return np.sin(m + phase)
    return np.cosh(squeeze * m) + np.cos(phase) * np.sinh(squeeze * m)
