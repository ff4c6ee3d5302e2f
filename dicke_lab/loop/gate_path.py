"""A gate's way through phase space in closed form, for many sets of errors at once."""

from collections.abc import Sequence
from math import ceil, pi

import numpy as np

from dicke_lab.arrays import Complex, Real
from dicke_lab.loop import parameters as p
from dicke_lab.loop.parameters import Parameters
from dicke_lab.pulses.schedule import Pulse


class GatePath:
    """Arrays have the shape (steps or times, rows), with one row for each column of `values`."""

    def __init__(self, pulses: Sequence[Pulse], parameters: Parameters, values: Real, gain: Real) -> None:
        trap = parameters.trap
        table = [
            (q.start_ns, q.duration_ns, q.amplitude, q.offset_hz, q.phase_rad, q.beat_hz, q.beat_phase_rad)
            for q in pulses
        ]
        start, duration, amplitude, offset_hz, phase, beat_hz, beat_phase = np.array(table).T[..., None]
        self._start_s = (start - start[0]) * 1e-9
        lengths_s = duration * 1e-9 + np.zeros_like(gain)
        lengths_s[-1] += values[p.LENGTH]
        self.end_s = self._start_s[-1] + lengths_s[-1]

        # An axis that jumps by π between steps is the same axis with the force reversed.
        self._axis_rate = 2 * pi * offset_hz
        jumps = np.diff(phase, axis=0) - (self._axis_rate * duration * 1e-9)[:-1]
        flips = pi * np.cumsum(np.vstack([[0], np.rint(jumps / pi)]), axis=0) * (pulses[0].kind == "ms")
        self._axis = phase - flips

        mode_hz = trap.mode.frequency_hz + values[p.MODE]
        self._detuning = 2 * pi * (mode_hz - beat_hz)
        coupling = 2 * pi * trap.gate.coupling_hz * (1 + values[p.COUPLING]) * gain
        self._force = (
            coupling * amplitude * np.exp(1j * (2 * pi * mode_hz * start * 1e-9 - beat_phase + flips))
        )
        stark_hz = (trap.gate.stark_shift_hz + values[p.STARK]) * amplitude**2
        self._shift_rate = 2 * pi * (values[p.QUBIT] + stark_hz)

        pushes, areas = _arc(self._force, self._detuning, lengths_s)
        self._push = _before(pushes)
        self._twist = _before(areas + (self._push.conj() * pushes).imag)
        self._shift = _before(self._shift_rate * lengths_s)
        # From the belief and not from x, so that the model is smooth in x.
        self._loops = float(
            np.abs((trap.mode.frequency_hz + parameters.start[p.MODE] - beat_hz) * duration).sum()
        )
        self._loops *= 1e-9
        self._radii = float((trap.gate.coupling_hz * amplitude * duration * 1e-9).sum())

    def cells(self, n_ions: int) -> int:
        """Enough kicks to follow the loops, and the phase (2M + 1)·φ between neighbouring levels."""
        twist = 2 * pi * self._radii**2 / max(self._loops, 0.5)
        return ceil(2 + 3 * self._loops + 0.6 * n_ions * twist)

    def at(self, time_s: Real) -> tuple[Complex, Real, Real]:
        """iα, the twist and the phase from the qubit and Stark shifts, so far."""
        step, into_s = self._step(time_s)
        push, area = _arc(self._force[step], self._detuning[step], into_s)
        twist = self._twist[step] + area + (self._push[step].conj() * push).imag
        return self._push[step] + push, twist, self._shift[step] + self._shift_rate[step] * into_s

    def axis(self, time_s: Real) -> Real:
        step, into_s = self._step(time_s)
        return self._axis[step] + self._axis_rate[step] * into_s

    def _step(self, time_s: Real) -> tuple[np.ndarray, Real]:
        step = np.searchsorted(self._start_s[:, 0], time_s[:, 0], side="right").clip(1) - 1
        return step, time_s - self._start_s[step]


def _arc(force: Complex, detuning: Real, time_s: Real) -> tuple[Complex, Real]:
    """∫f·e^{iδt} dt, and the twist |f|²·(δt − sin δt)/δ² of that arc alone."""
    angle = detuning * time_s
    safe = np.where(np.abs(angle) < 1e-3, 1.0, angle)
    shape = np.where(np.abs(angle) < 1e-3, angle / 6, (safe - np.sin(safe)) / safe**2)
    return force * time_s * np.exp(0.5j * angle) * np.sinc(angle / (2 * pi)), np.abs(
        force * time_s
    ) ** 2 * shape


def _before(amounts: np.ndarray) -> np.ndarray:
    return np.cumsum(amounts, axis=0) - amounts
