"""The honest end: the winner and the start, measured again on shots that chose nothing."""

from collections.abc import Sequence
from math import hypot

import numpy as np

from dicke_lab.arrays import Integers
from dicke_lab.backend import Request
from dicke_lab.errors import InputError
from dicke_lab.loop.strategy import Candidate
from dicke_lab.measurement.analysis import Analysis, analyze
from dicke_lab.measurement.counts import Counts
from dicke_lab.measurement.fidelity_plan import plan_fidelity
from dicke_lab.measurement.harmonics import fewest_settings
from dicke_lab.measurement.plan import check_measurement
from dicke_lab.measurement.readout import readout_model
from dicke_lab.pulses.compiler import compile_settings

_SHARE, _LARGEST_SHARE, _Z_SHARE = 0.08, 0.2, 0.1
_CLEAR_SIGMAS = 2.0


def shots_to_verify(budget: int, n_ions: int) -> int:
    """For each of the two. A small budget gives more, so that they can measure a fidelity at all."""
    return int(max(_SHARE * budget, min(_LARGEST_SHARE * budget, 3 * fewest_settings(n_ions))))


def verification_requests(start: Candidate, winner: Candidate, shots: int) -> list[Request]:
    """The start and the winner take turns at each setting, so that a drift favours neither."""
    target, trap = start.circuit.goal(), start.trap
    along_z, n_ions = int(_Z_SHARE * shots), target.n_ions
    try:
        check_measurement(n_ions, trap, "fidelity")
        most_settings = 3 * fewest_settings(n_ions) // 2
        if shots - along_z < fewest_settings(n_ions) and n_ions > 14:
            raise InputError
        plan = plan_fidelity(target, shots - along_z, readout_model(trap, n_ions), most_settings)
        settings, allotted = (
            [(polar, azimuth) for polar, azimuth in plan.settings.tolist()],
            plan.shots.tolist(),
        )
        allotted[0] += along_z
    except InputError:
        settings, allotted = [(0.0, 0.0)], [shots]
    starts, winners = (compile_settings(side.circuit, side.trap, settings) for side in (start, winner))
    return [
        Request(schedule, count, setting, label)
        for setting, count, *pair in zip(settings, allotted, starts, winners, strict=True)
        for schedule, label in zip(pair, ("verify start", "verify winner"), strict=True)
    ]


def verified(
    start: Candidate, requests: Sequence[Request], histograms: Integers
) -> tuple[Analysis, Analysis]:
    """Those of the start and of the winner."""
    target, settings = start.circuit.goal(), np.array([request.setting for request in requests[::2]])
    first, second = (
        analyze(Counts(target.n_ions, settings, histograms[side::2]), target, trap=start.trap, quick=True)
        for side in (0, 1)
    )
    return first, second


def verdict(start: Analysis, winner: Analysis, candidate: Candidate) -> tuple[bool, str]:
    """Whether to adopt the winner, and why. Fresh shots decide; the fit only breaks a tie."""
    if start.fidelity and winner.fidelity:
        name, gain = "fidelity", winner.fidelity.value - start.fidelity.value
        stderr = hypot(winner.fidelity.stderr, start.fidelity.stderr)
    else:
        assert start.figures and winner.figures
        name, gain = (
            "population fidelity",
            winner.figures.population_fidelity - start.figures.population_fidelity,
        )
        stderr = hypot(winner.figures.population_fidelity_stderr, start.figures.population_fidelity_stderr)
    measured = f"On fresh shots the {name} changed by {gain:+.3f} ± {stderr:.3f}"
    if abs(gain) > _CLEAR_SIGMAS * stderr:
        return gain > 0, f"{measured}."
    model = candidate.model
    if model and expects_gain(candidate) and (model.describes_counts or gain > 0):
        return True, (
            f"{measured}, which is too close to call. The fit puts the gain at "
            f"{model.gain:.4f} ± {model.gain_stderr:.4f}."
        )
    return False, f"{measured}, which is no clear gain."


def expects_gain(candidate: Candidate) -> bool:
    model = candidate.model
    return model is not None and model.gain > max(_CLEAR_SIGMAS * model.gain_stderr, 1e-4)
