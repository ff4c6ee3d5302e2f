"""What the gate beams are believed to do, in closed form, for many trial gates at once.

With X = a†exp(iνt) + h.c., Ω = g/η and g = 2π·coupling·amplitude, the two tones give

    H = 2Ω cos β · J_(p+π/2) + 2g cos β · X · J_p.

The first term, the off-resonant carrier, rocks the spins by z sin β, with z = 2Ω/(2π·beat). That leaves the
force g·2J₁(z)/z along p, and adds g·4J₂(z)/z along z at twice the beat. The formulas for the carrier hold for
edges at sin β = 0, where the spins are upright. A light-shift gate's carrier commutes with its force.

Arrays have one row for each trial. `edges_s` bound the steps, and a negative amplitude is a flipped step.
"""

import math
from dataclasses import dataclass

import numpy as np

from dicke_lab.arrays import Real
from dicke_lab.trap.chain import chain_modes
from dicke_lab.trap.model import Trap

# Beyond these nearest modes, the rest add less than the model's own error.
_MOST_MODES = 64
# Near z = 1.84 more light gives no more force.
_MOST_ROCKING_RAD = 1.2


@dataclass(frozen=True, eq=False)
class Trials:
    edges_s: Real
    amplitudes: Real
    beat_hz: Real


class Force:
    """The gate of one trap on `n_ions` ions, as its file and calibration describe it."""

    def __init__(self, trap: Trap, n_ions: int) -> None:
        physics, eta = trap.physics, trap.mode.lamb_dicke
        self.n_ions = n_ions
        self.mode_hz = trap.mode.frequency_hz + trap.calibration.mode_hz
        self.coupling_hz = trap.gate.coupling_hz * (1 + trap.calibration.coupling)
        self._tone_rabi_hz = self.coupling_hz / eta
        if n_ions > 1 and physics.gate_beam_width_m < math.inf:
            weights = chain_modes(trap, n_ions).beam_profile(physics.gate_beam_width_m)
            pair_mean = (weights.sum() ** 2 - weights @ weights) / (n_ions * (n_ions - 1))
            self.coupling_hz *= math.sqrt(max(pair_mean, 1e-24))
        if physics.lamb_dicke_corrections:
            self.coupling_hz *= math.exp(-(eta**2) * trap.noise.phonons)
        self.has_carrier = physics.off_resonant_carrier
        self._rocks = self.has_carrier and trap.gate.kind == "ms"
        self.others_hz: Real = np.empty(0)
        if physics.other_modes or trap.gate.clearance_hz:
            chain_hz = chain_modes(trap, n_ions).frequencies_hz
            self.others_hz = chain_hz[1 : _MOST_MODES + 1] + trap.calibration.mode_hz
        self.has_others = physics.other_modes and n_ions > 1
        self._modes_hz = np.append(self.mode_hz, self.others_hz if self.has_others else [])
        # The force on each mode's own spin operator: J_p for the first, Σ b_i s_i for the others.
        self._strengths = math.tau * self.coupling_hz * np.sqrt(n_ions * self.mode_hz / self._modes_hz)
        self._strengths[0] = math.tau * self.coupling_hz
        self._warmth = 2 * np.array([trap.noise.phonons, trap.noise.other_phonons]) + 1

    def most_amplitude(self, beat_hz: Real) -> Real:
        if not self._rocks:
            return np.ones_like(beat_hz)
        return np.minimum(1.0, _MOST_ROCKING_RAD * beat_hz / (2 * self._tone_rabi_hz))

    def effective(self, amplitudes: Real, beat_hz: Real) -> Real:
        """The amplitudes that would give the same force with no carrier."""
        if not self._rocks:
            return amplitudes
        from scipy.special import j1

        z_full = 2 * self._tone_rabi_hz / beat_hz[:, None]
        return 2 * j1(z_full * amplitudes) / z_full

    def amplitudes_for(self, effective: Real, beat_hz: Real) -> Real:
        """The inverse of `effective`, by Newton's method."""
        if not self._rocks:
            return effective
        from scipy.special import j0, j1, jv

        z_full = 2 * self._tone_rabi_hz / beat_hz[:, None]
        z = goal = z_full * effective
        for _ in range(5):
            z = z - (2 * j1(z) - goal) / (j0(z) - jv(2, z))
        return z / z_full

    def twist(self, edges_s: Real, effective: Real, beat_hz: Real, with_others: bool = True) -> Real:
        """φ in exp(iφJ_p²). It goes as the square of `effective`."""
        areas, _ = self._response(edges_s, effective, beat_hz, 1, all_modes=with_others)
        return self._mean_twist(areas)

    def outcome(self, trials: Trials) -> tuple[Real, Real]:
        """The twist, and an estimate of the infidelity from all else, for a random symmetric state."""
        edges_s, beat_hz = trials.edges_s, trials.beat_hz
        areas, open_loops = self._response(edges_s, self.effective(trials.amplitudes, beat_hz), beat_hz, 1)
        loss = self._mode_loss(areas, open_loops)
        if self.has_carrier:
            z = 2 * self._tone_rabi_hz / beat_hz[:, None] * trials.amplitudes
            beat_rad = math.tau * beat_hz[:, None] * edges_s
            kicks = _jumps(z) * (np.sin(beat_rad) if self._rocks else np.cos(beat_rad))
            loss += self.spin_variance * kicks.sum(axis=1) ** 2
            if self._rocks:
                loss += self._rocking_loss(trials, z, np.cumsum(kicks, axis=1)[:, :-1])
        return self._mean_twist(areas), loss

    def excursion(self, trials: Trials) -> float:
        """The first trial's |α|² for J_p = 1, averaged with the area swept as the weight."""
        edges_s, detuning_hz = trials.edges_s[0], self.mode_hz - trials.beat_hz[0]
        times_s = np.linspace(0, edges_s[-1], 128 * math.ceil(abs(detuning_hz) * edges_s[-1] + 1))
        levels = self.effective(trials.amplitudes, trials.beat_hz)[0]
        impulse = self._strengths[0] * np.append(0, np.cumsum(levels * np.diff(edges_s)))
        moves = np.diff(np.interp(times_s, edges_s, impulse)) * np.exp(
            1j * math.tau * detuning_hz * times_s[1:]
        )
        path = np.cumsum(moves) - moves / 2
        swept = (path.conj() * moves).imag
        return float(np.abs(path) ** 2 @ swept / swept.sum())

    @property
    def spin_variance(self) -> float:
        """Of J_p, in a random symmetric state."""
        return self.n_ions * (self.n_ions + 2) / 12

    @property
    def twist_variance(self) -> float:
        """Of J_p², in a random symmetric state."""
        return (self.n_ions - 1) * (self.n_ions + 3) * self.spin_variance / 15

    def _rocking_loss(self, trials: Trials, z: Real, tilts: Real) -> Real:
        """From the force along z, and from the tilt that edges away from sin β = 0 give the axis."""
        from scipy.special import jv

        along_z = trials.amplitudes * 4 * jv(2, z) / np.where(z == 0, 1, z)
        areas, open_loops = self._response(trials.edges_s, along_z, 2 * trials.beat_hz, -1)
        mean_tilt = (tilts * np.diff(trials.edges_s)).sum(axis=1) / trials.edges_s[:, -1]
        return (
            self._mode_loss(areas, open_loops)
            + self.twist_variance * self._mean_twist(areas) ** 2
            + self.spin_variance * mean_tilt**2
        )

    def _response(
        self, edges_s: Real, levels: Real, beat_hz: Real, sign: int, all_modes: bool = True
    ) -> tuple[Real, Real]:
        """Each mode's enclosed area and leftover |α|², under the force cos β (sign 1) or sin β (sign −1).

        With jumps w_e and κ = 1/δ, or 1/δ + 1/(ν + beat) when the opposite sideband counts,
        α = Σ κ w_e exp(iδt_e) and the area is κ∫f² dt + κ² Σ_(e<e′) w_e w_e′ sin δ(t_e′ − t_e).
        """
        count = len(self._modes_hz) if all_modes else 1
        modes_hz, beats_hz = self._modes_hz[:count, None], beat_hz[:, None, None]
        # Half a millihertz keeps a beat that falls exactly on a mode finite, and as bad as it is.
        below = math.tau * np.where(modes_hz == beats_hz, 5e-4, modes_hz - beats_hz)
        times, kappa = edges_s[:, None, :], 1 / below
        kicks = np.exp(1j * below * times) / below
        if self.has_carrier:
            above = math.tau * (modes_hz + beats_hz)
            kicks, kappa = kicks + sign * np.exp(1j * above * times) / above, kappa + 1 / above
        kicks *= _jumps(levels)[:, None, :]
        path = np.cumsum(kicks, axis=2)
        power = (levels**2 * (edges_s[:, 1:] - edges_s[:, :-1])).sum(axis=1)
        areas = kappa[:, :, 0] * power[:, None] + (kicks * path.conj()).imag.sum(axis=2)
        squares = self._strengths[:count] ** 2
        return squares * areas, squares * np.abs(path[:, :, -1]) ** 2

    def _mean_twist(self, areas: Real) -> Real:
        """Averaged over pairs of ions, each other mode's area counts −1/N(N−1) times."""
        if areas.shape[1] == 1:
            return areas[:, 0]
        return areas[:, 0] - areas[:, 1:].sum(axis=1) / (self.n_ions * (self.n_ions - 1))

    def _mode_loss(self, areas: Real, open_loops: Real) -> Real:
        loss = self._warmth[0] * self.spin_variance * open_loops[:, 0]
        if self.has_others:
            # An area common to all other modes is only a twist. The rest leads out of the symmetric space.
            others = areas[:, 1:]
            uneven = (others**2).sum(axis=1) - others.sum(axis=1) ** 2 / (self.n_ions - 1)
            loss += uneven / 15 + self._warmth[1] * open_loops[:, 1:].sum(axis=1) / 6
        return loss


def _jumps(levels: Real) -> Real:
    jumps = np.zeros((len(levels), levels.shape[1] + 1))
    jumps[:, :-1] = levels
    jumps[:, 1:] -= levels
    return jumps
