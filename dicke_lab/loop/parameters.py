"""The unknowns of the loop's fit, and how large each is expected to be."""

from collections.abc import Hashable, Iterable

import numpy as np

from dicke_lab.arrays import Real
from dicke_lab.trap.deviations import Deviations
from dicke_lab.trap.model import Trap

ERRORS = ("coupling", "rabi", "mode_hz", "qubit_hz", "stark_shift_hz", "gate_phase_rad", "pulse_length_s")
"""The error model: the fields of Deviations that the loop fits and the compiler corrects."""

COUPLING, RABI, MODE, QUBIT, STARK, GATE_PHASE, LENGTH = range(7)
CARRIER_SHIFT = 7
"""A light shift during carrier pulses, in hertz at full drive. It counts as an offset, not as model."""
WARMTH = 8
"""√(2n̄ + 1) − 1 of the mode."""
FLIP_UP, FLIP_DOWN = 9, 10
"""The chance that an ion in |0⟩ is read as |1⟩, and the reverse, beyond the trap file's detector."""
SHARPNESS = 11
"""The share of the trap file's readout error that the counts do not show."""
BACKGROUND, SCRAMBLING = 12, 13
"""−ln of the share of shots that stay coherent: a constant, and a rate per second of twisting."""
_SHARED = 14

ON_IONS = tuple(range(WARMTH + 1))

PROBE_CARRIER = "probe"
"""The key of the carrier pulses that probes add. They define the Rabi frequency and the pulse length, so
their offset of strength is only a bend in the angle's growth."""

OFFSET_UNIT = 0.02
"""Of a pulse's strength or in radians. An offset of x = 1 is this large."""

# Without it, one stray count in a dark bin would outweigh a whole histogram.
_LEAST_BACKGROUND = 5e-4


class Parameters:
    """A vector x counts each unknown from its starting value, in standard deviations of its prior.

    After the shared unknowns, each pulse in `pulses` (a key and whether it is a gate) has two free offsets:
    one of its strength, and a turn about z after it.
    """

    def __init__(self, trap: Trap, pulses: Iterable[tuple[Hashable, bool]]) -> None:
        gates = dict(pulses)
        self.trap = trap
        self.offsets = {key: _SHARED + 2 * place for place, key in enumerate(gates)}
        self.size = _SHARED + 2 * len(gates)
        coupling_hz, rabi_hz = trap.gate.coupling_hz, trap.carrier.rabi_hz

        self.start = np.zeros(self.size)
        self.start[: len(ERRORS)] = [getattr(trap.calibration, name) for name in ERRORS]
        self.start[BACKGROUND] = _LEAST_BACKGROUND
        self.unit = np.full(self.size, OFFSET_UNIT)
        self.unit[[COUPLING, RABI, GATE_PHASE]] = 0.05, 0.04, 0.1
        self.unit[[MODE, QUBIT, STARK, SCRAMBLING]] = np.array([0.07, 0.03, 0.1, 0.1]) * coupling_hz
        self.unit[[LENGTH, CARRIER_SHIFT]] = min(0.01 / rabi_hz, 1e-7), 0.005 * rabi_hz
        self.unit[[WARMTH, FLIP_UP, FLIP_DOWN, SHARPNESS, BACKGROUND]] = 1.0, 0.01, 0.01, 0.5, 0.02

        self.lowest, self.highest = np.full(self.size, -25.0), np.full(self.size, 25.0)
        self.lowest[WARMTH:_SHARED], self.highest[SHARPNESS] = 0.0, 2.0
        for index, name in enumerate(ERRORS):
            limits = Deviations.model_json_schema(by_alias=False)["properties"][name]
            low, high = (
                (limits[end] - self.start[index]) / self.unit[index] for end in ("minimum", "maximum")
            )
            self.lowest[index], self.highest[index] = max(0.9 * low, -12), min(0.9 * high, 12)

        # Offsets of one kind share a spread, which the counts decide.
        strengths: dict[bool, list[int]] = {True: [], False: []}
        for key, is_gate in gates.items():
            strengths[is_gate].append(self.offsets[key])
        self.kinds = {
            "gate strength": strengths[True],
            "carrier area": strengths[False],
            "phase": [CARRIER_SHIFT, *(index + 1 for index in self.offsets.values())],
        }

    def values(self, x: Real) -> Real:
        """In hertz, seconds, radians and fractions, along the last axis."""
        return self.start + self.unit * x

    def calibration(self, x: Real) -> Deviations:
        # Rounded, so that the last bits of a fit do not reach the pulses and spoil a replay elsewhere.
        return self.trap.calibration.model_copy(
            update=dict(zip(ERRORS, self.values(np.round(x, 5)).tolist(), strict=False))
        )
