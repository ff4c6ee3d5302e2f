"""The loop's own model of what pulses do to miscalibrated ions and their mode, with derivatives.

The force acts in closed form, D(α·J_p)·exp(iφ·J_p²). A qubit or Stark shift does not commute with it, and is
applied as kicks in the frame of that motion. There the mode stays near its ground state, so a few levels
hold it however far the loops go.
"""

from dataclasses import dataclass, replace
from math import pi

import numpy as np
from scipy.linalg import eigh_tridiagonal

from dicke_lab.arrays import Complex, Real
from dicke_lab.loop import parameters as p
from dicke_lab.loop.drives import Drive, Drives
from dicke_lab.loop.gate_path import GatePath
from dicke_lab.loop.parameters import Parameters
from dicke_lab.spin.operators import jx_eigenvectors, m_values

LEVELS = 8
# a + a† = _QUADRATURE_BASIS · diag(_QUADRATURE) · _QUADRATURE_BASISᵀ
_QUADRATURE, _QUADRATURE_BASIS = eigh_tridiagonal(np.zeros(LEVELS), np.sqrt(np.arange(1, LEVELS)))
# Beyond this displacement two spin states no longer overlap, and so few levels would show false revivals.
_FARTHEST = 2.4
_STEP = 1e-6


@dataclass(frozen=True)
class _Ions:
    """R_z(turn)·state at `time_s`, for x and then for a step from x along each of `columns`."""

    state: Complex
    """Shape (k, rows, mode levels)."""
    turn: Real
    time_s: float
    columns: tuple[int, ...]


class ErrorModel:
    """Plays sequences at one point x. What they begin with in common is played once."""

    def __init__(self, parameters: Parameters, n_ions: int, x: Real, slopes: bool = True) -> None:
        self.parameters, self.x, self.slopes = parameters, x, slopes
        self._m = m_values(n_ions)
        self._to_z = jx_eigenvectors(n_ions)
        columns = p.ON_IONS if slopes else ()
        state = np.zeros((n_ions + 1, 1 + len(columns), LEVELS), dtype=complex)
        state[0, :, 0] = 1
        self._played: dict[Drives, _Ions] = {(): _Ions(state, np.zeros(1 + len(columns)), 0.0, columns)}

    def amplitudes(self, drives: Drives, in_frame: bool = False) -> tuple[Complex, Complex]:
        """The state, shape (k, mode levels), and its derivative along x, orthogonal to it, on a third axis.

        Counts along z do not see the last turn about z, so it is left out unless `in_frame`.
        """
        ions = self._after(drives)
        rows = self._turned(ions.state, ions.turn) if in_frame else ions.state
        state = rows[:, 0]
        change = (rows[:, 1:] - rows[:, :1]).transpose(0, 2, 1) / _STEP
        change -= state[..., None] * np.einsum("kn,knc->c", state.conj(), change)
        slopes = np.zeros((*state.shape, self.parameters.size), dtype=complex)
        slopes[..., list(ions.columns)] = change
        return state, slopes

    def _after(self, drives: Drives) -> _Ions:
        if (ions := self._played.get(drives)) is None:
            ions = self._played[drives] = self._play(self._after(drives[:-1]), drives[-1])
        return ions

    def _play(self, ions: _Ions, drive: Drive) -> _Ions:
        own = self.parameters.offsets.get(drive.key)
        if self.slopes and own is not None and own not in ions.columns:
            rows = [*range(len(ions.turn)), 0, 0]
            ions = _Ions(ions.state[:, rows], ions.turn[rows], ions.time_s, (*ions.columns, own, own + 1))
        x = np.tile(self.x, (len(ions.turn), 1))
        x[np.arange(1, len(x)), list(ions.columns)] += _STEP
        values = self.parameters.values(x).T
        strength, kick = (np.zeros(len(x)),) * 2 if own is None else values[own : own + 2]

        first, last = drive.pulses[0], drive.pulses[-1]
        turn = ions.turn + 2 * pi * values[p.QUBIT] * (first.start_ns * 1e-9 - ions.time_s)
        play = self._gate if first.is_gate else self._carrier
        state, turn = play(ions.state, turn, drive, values, strength)
        # The pulse ran on past its scheduled end, and that time must not count twice.
        turn = turn + kick - 2 * pi * values[p.QUBIT] * values[p.LENGTH]
        return replace(ions, state=state, turn=turn, time_s=last.end_ns * 1e-9)

    def _carrier(
        self, state: Complex, turn: Real, drive: Drive, values: Real, strength: Real
    ) -> tuple[Complex, Real]:
        """exp(−i(θ·J_p + ζ·J_z)) = R_z(a)·R_p(b)·R_z(a), in the frame of the drive."""
        rabi_hz = self.parameters.trap.carrier.rabi_hz * drive.gain * (1 + values[p.RABI])
        for pulse in drive.pulses:
            time_s = pulse.duration_ns * 1e-9 + values[p.LENGTH] * (pulse is drive.pulses[-1])
            area = 2 * pi * rabi_hz * pulse.amplitude * time_s
            if drive.key == p.PROBE_CARRIER:
                area = area + strength * ((area - pi / 2) ** 2 - pi**2 / 12)
            else:
                # Relative for a large rotation, but a tiny one may be off by more than its size.
                area = area + strength * np.hypot(area, 0.5)
            shift_hz = values[p.QUBIT] + values[p.CARRIER_SHIFT] * pulse.amplitude**2 - pulse.offset_hz
            precession = 2 * pi * shift_hz * time_s
            half = np.hypot(area, precession) / 2
            sine = np.sinc(half / pi) / 2
            side = np.arctan2(precession * sine, np.cos(half))
            tilt = 2 * np.arctan2(area * sine, np.hypot(np.cos(half), precession * sine))
            state = _on_spin(self._to_z.T, self._turned(state, turn - pulse.phase_rad + side))
            state = _on_spin(self._to_z, self._turned(state, tilt))
            turn = side + pulse.phase_rad + 2 * pi * pulse.offset_hz * time_s
        return state, turn

    def _gate(
        self, state: Complex, turn: Real, drive: Drive, values: Real, strength: Real
    ) -> tuple[Complex, Real]:
        path = GatePath(drive.pulses, self.parameters, values, drive.gain * (1 + strength))
        warmth = 1 + values[p.WARMTH]
        push, twist, shift = path.at(path.end_s[None])
        if drive.pulses[0].kind == "light-shift":
            return self._forced(state, push[0] * warmth, twist[0]), turn + shift[0]

        edges_s = np.linspace(0, 1, path.cells(len(self._m) - 1) + 1)[:, None] * path.end_s
        kicks = np.diff(path.at(edges_s)[2] - path.axis(edges_s), axis=0)
        pushes, twists, _ = path.at((edges_s[1:] + edges_s[:-1]) / 2)
        reach = np.abs(pushes) * warmth
        reach /= (1 + (reach / _FARTHEST) ** 8) ** (1 / 8)
        axis = path.axis(edges_s[[0, -1]]) + values[p.GATE_PHASE]
        state = _on_spin(self._to_z.T, self._turned(state, turn - axis[0]))
        mode_phases, forces = self._force(reach, np.angle(pushes), twists)
        for kick, mode_phase, force in zip(self._z_phases(kicks), mode_phases, forces, strict=True):
            state = _on_spin(self._to_z, _on_mode(state * mode_phase.conj(), _QUADRATURE_BASIS) * force)
            state = _on_spin(self._to_z.T, state * kick) * force.conj()
            state = _on_mode(state, _QUADRATURE_BASIS.T) * mode_phase
        return _on_spin(self._to_z, self._forced(state, push[0] * warmth, twist[0])), axis[1]

    def _force(self, size: Real, angle: Real, twist: Real) -> tuple[Complex, Complex]:
        """D(α·M)·exp(iφ·M²) for iα = size·e^{i·angle}: a turn of the mode, and phases along a + a†."""
        along = -1j * size[..., None] * _QUADRATURE
        force = np.empty((*size.shape[:-1], len(self._m), *along.shape[-2:]), dtype=complex)
        force[..., 0, :, :], step = np.exp(self._m[0] * along), np.exp(along)
        for k in range(1, len(self._m)):
            np.multiply(force[..., k - 1, :, :], step, out=force[..., k, :, :])
        force *= np.exp(1j * self._m[:, None] ** 2 * twist[..., None, :])[..., None]
        return np.exp(1j * angle[..., None] * np.arange(LEVELS)), force

    def _forced(self, state: Complex, push: Complex, twist: Real) -> Complex:
        mode_phase, force = self._force(np.abs(push), np.angle(push), twist)
        state = _on_mode(state * mode_phase.conj(), _QUADRATURE_BASIS) * force
        return _on_mode(state, _QUADRATURE_BASIS.T) * mode_phase

    def _turned(self, state: Complex, angle: Real) -> Complex:
        return state * self._z_phases(angle)

    def _z_phases(self, angle: Real) -> Complex:
        return np.exp(-1j * self._m[:, None] * angle[..., None, :])[..., None]


def _on_spin(matrix: Real, state: Complex) -> Complex:
    return (
        (matrix @ np.ascontiguousarray(state).reshape(len(matrix), -1).view(float))
        .view(complex)
        .reshape(state.shape)
    )


def _on_mode(state: Complex, matrix: Real) -> Complex:
    return (state.reshape(-1, LEVELS) @ matrix).reshape(state.shape)
