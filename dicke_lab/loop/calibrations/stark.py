"""The light shift of the gate beams."""

import math
from collections.abc import Iterator

import numpy as np

from dicke_lab.arrays import Integers, Real
from dicke_lab.loop.calibrations.scan import Point, Scan, Unknown, Values
from dicke_lab.pulses.steps import Rotation, Twist

_GROUPS = 7
_AXES_RAD = np.linspace(-math.pi, math.pi, 12, endpoint=False)


class StarkShift(Scan):
    """A Ramsey fringe with the gate beams on: cos(θ − 2π·(true − assumed shift)·∫A² dt).

    The beams play small twists that cancel, as + − − +. They hide a few percent of the phase. So a short
    train finds the shift roughly, and a long one, compiled for that value, measures only what is left.
    """

    title = "Stark shift"
    x_label = "axis of the second π/2 pulse (rad)"
    series_names = ("4 gates, as believed", f"{4 * _GROUPS} gates, corrected")
    advice = "Calibrate ramsey, spectrum and balance first, and check gate.stark_shift."
    steered = True
    search_steps = 201

    def plan(self) -> Iterator[Point]:
        # A twist turns spins near its axis by N·φ.
        twist = min(0.2, 1.2 / self.n_ions)
        # Unequal twists, so that a whole turn of the short train is none of the long one.
        self._trains = [_group(0.75 * twist), _group(twist) * _GROUPS]
        self._exposures_s = np.array(
            [
                sum(p.amplitude**2 * p.duration_ns for p in self.schedule(t).pulses) * 1e-9
                for t in self._trains
            ]
        )
        self._assumed_hz = np.zeros(2)
        short_s, long_s = self._exposures_s.tolist()
        self.unknowns = (
            Unknown("stark_shift_hz", 0.4 / short_s, precision=0.02 / long_s),
            Unknown("hidden", 0.1),
            Unknown("decay", 1.0),
        )
        for series in (0, 1):
            yield from self._fringe(series)

    def steer(self, shares: Real) -> None:
        phase = np.angle((shares - shares.mean()) @ np.exp(1j * _AXES_RAD))
        self._assumed_hz[1] = round(phase / (math.tau * self._exposures_s[0]))
        self.points[len(shares) :] = self._fringe(1)

    def signal(self, x: Real, series: Integers, values: Values) -> Real:
        exposure_s, left_hz = self._exposures_s[series], values["stark_shift_hz"] - self._assumed_hz[series]
        phase = math.tau * left_hz * exposure_s * (1 - values["hidden"])
        return np.cos(x - phase) * np.exp(-values["decay"] * exposure_s / self._exposures_s[1])

    def _fringe(self, series: int) -> Iterator[Point]:
        for axis_rad in _AXES_RAD.tolist():
            steps = [Rotation(math.pi / 2), *self._trains[series], Rotation(math.pi / 2, axis_rad)]
            yield Point(axis_rad, series, self.schedule(steps, stark_shift_hz=self._assumed_hz[series]))


def _group(twist: float) -> list[Twist]:
    return [Twist(twist), Twist(-twist), Twist(-twist), Twist(twist)]
