"""The default strategy: fit the trap's errors, recompile, and tune the angles for what the model lacks."""

from math import exp, log2

import numpy as np

from dicke_lab.arrays import Complex, Integers, Real
from dicke_lab.backend import Request
from dicke_lab.design.circuit import Circuit
from dicke_lab.errors import TooLargeError, UnplayableError
from dicke_lab.loop import parameters as p
from dicke_lab.loop.drives import circuit_drives
from dicke_lab.loop.error_model import ErrorModel
from dicke_lab.loop.fit import Estimate, Fit
from dicke_lab.loop.likelihood import Expansion, coherent_share
from dicke_lab.loop.parameters import Parameters
from dicke_lab.loop.probe_choice import choose_probes, infidelity_metric
from dicke_lab.loop.probes import Probe, candidates, pulses_with_offsets
from dicke_lab.loop.retune import Tuner
from dicke_lab.loop.strategy import Candidate, ModelReport
from dicke_lab.measurement.readout import readout_model
from dicke_lab.pulses.compiler import compile_circuit
from dicke_lab.pulses.schedule import Schedule
from dicke_lab.pulses.sequence import beams
from dicke_lab.spin.operators import rotate_z
from dicke_lab.trap.model import Trap

_MOST_IONS, _MOST_LAYERS = 32, 32
_FIRST_BATCH = 300
_REFINING_SHARE = 0.5


def check_model_size(n_ions: int, layers: int = 0) -> None:
    for count, limit, what in ((n_ions, _MOST_IONS, "ions"), (layers, _MOST_LAYERS, "layers")):
        if count > limit:
            raise TooLargeError(
                f"The circuit has {count:,} {what}, and the loop's error model takes at most {limit}. "
                "Optimise a smaller state on this trap, whose calibration then serves this one too, or "
                "use the strategy 'paper'."
            )


class ModelStrategy:
    """Batches grow as the errors shrink, so most shots are taken on a trap that is nearly right."""

    def __init__(self, circuit: Circuit, trap: Trap, shots: int, seed: int, memory_shots: int | None) -> None:
        check_model_size(circuit.n_ions, len(circuit.layers))
        self._design, self._shots, self._seed, self._memory = circuit, shots, seed, memory_shots
        self._start = compile_circuit(circuit, trap)
        parameters = Parameters(trap, pulses_with_offsets(self._start, trap))
        self._fit = Fit.before_counts(parameters, readout_model(trap, circuit.n_ions).confusion.T)
        self._tuner = Tuner(circuit, trap)
        self._taken = 0
        self._probes: list[Probe] = []
        self.candidate = Candidate(circuit, trap)

    def ask(self, shots: int) -> list[Request]:
        size = self._batch_size(shots)
        if size < 20:
            return []
        trap = self.candidate.trap
        schedule = compile_circuit(self.candidate.circuit, trap)
        rng = np.random.default_rng([self._seed, self._taken])
        mode_stderr_hz = self._fit.parameters.unit[p.MODE] * np.sqrt(
            self._fit.findings.wary.covariance[p.MODE, p.MODE]
        )
        pool = candidates(schedule, trap, rng, self._refining(size), mode_stderr_hz)
        model = self._fit.model(self._fit.findings.wary.x)
        metric = infidelity_metric(model.amplitudes(circuit_drives(schedule, trap), in_frame=True)[1])
        picks = min(size // 10, 16 + len(self._design.layers))
        expansion = Expansion.of(model, [probe.drives for probe in pool])
        shares = choose_probes(self._fit, expansion, metric, picks, size // picks)
        chosen = np.flatnonzero(shares)
        counts = np.diff(np.cumsum(shares[chosen]) * size // picks, prepend=0)
        self._probes = [pool[index] for index in chosen]
        return [
            Request(probe.schedule, int(count), label=probe.label)
            for probe, count in zip(self._probes, counts, strict=True)
        ]

    def tell(self, histograms: Integers) -> None:
        shots = int(histograms.sum())
        fit = self._fit if self._memory is None else self._fit.faded(exp(-shots / self._memory))
        fit = fit.with_counts([probe.drives for probe in self._probes], histograms)
        stage = "track" if self._memory else "refine" if self._refining(shots) else "fit"
        try:
            candidate = self._best(fit, stage)
        except UnplayableError:
            # The fitted trap would need pulses beyond its limits, so the last playable candidate stays.
            candidate = self.candidate
        self._fit, self.candidate, self._taken = fit, candidate, self._taken + shots

    def _batch_size(self, left: int) -> int:
        growth = max(0.75, log2(self._shots) / 8 - 1)
        size = max(min(_FIRST_BATCH, self._shots // 4), 60, round(growth * self._taken))
        if self._memory is not None:
            size = min(size, self._memory // 3)
        return left if left < 1.5 * size else size

    def _refining(self, size: int) -> bool:
        # Parts of the sequence find the errors faster. Only the whole shows all that they do to the state.
        enough = self._taken >= 4 * _FIRST_BATCH
        return enough and self._memory is None and self._taken + size > (1 - _REFINING_SHARE) * self._shots

    def _best(self, fit: Fit, stage: str) -> Candidate:
        findings, parameters = fit.findings, fit.parameters
        estimate = findings.best
        calibration = parameters.calibration(self._with_room_to_tune(parameters, estimate.x))
        trap = parameters.trap.model_copy(update={"calibration": calibration})
        quick = fit.model(estimate.x, slopes=False)
        circuit = self._tuner.tuned(
            self.candidate.circuit,
            lambda circuit: _state(quick, compile_circuit(circuit, trap), trap)[0][:, 0],
        )

        model, goal = fit.model(estimate.x), self._design.goal().amplitudes
        schedule = compile_circuit(circuit, trap)
        miss, doubt, slope = _outlook(*_state(model, schedule, trap), goal, estimate)
        start_miss, _, start_slope = _outlook(*_state(model, self._start, parameters.trap), goal, estimate)
        values = parameters.values(estimate.x)
        share = float(coherent_share(values, schedule.twisting_ns * 1e-9))
        stderrs = parameters.unit * np.sqrt(estimate.covariance.diagonal())
        report = ModelReport(
            {name: (getattr(trap.calibration, name), float(stderrs[i])) for i, name in enumerate(p.ERRORS)},
            findings.spreads,
            findings.misfit_sigmas,
            findings.describes_counts,
            share * (start_miss - miss),
            float(np.sqrt((start_slope - slope) @ estimate.covariance @ (start_slope - slope))),
        )
        assured = share * (1 - miss - 3 * doubt) if findings.describes_counts else 0.0
        return Candidate(circuit, trap, stage, min(1.0, miss + doubt), assured, report, float(values[p.RABI]))

    def _with_room_to_tune(self, parameters: Parameters, x: Real) -> Real:
        """No angle makes a twist exceed π/2 or a rotation π, so the weakest such pulse is calibrated."""
        source, values = beams(parameters.trap, self._design.n_ions), parameters.values(x)
        x = x.copy()
        for index, is_gate, largest in ((p.COUPLING, True, np.pi / 2), (p.RABI, False, np.pi)):
            offsets = [
                values[parameters.offsets[drive.key]]
                for drive in circuit_drives(self._start, parameters.trap)
                if drive.is_gate == is_gate and abs(source.believed_angle(drive.pulses)) > 0.9 * largest
            ]
            x[index] += min(offsets, default=0) * (1 + values[index]) / parameters.unit[index]
        return x


def _state(model: ErrorModel, schedule: Schedule, trap: Trap) -> tuple[Complex, Complex]:
    state, slopes = model.amplitudes(circuit_drives(schedule, trap), in_frame=True)
    return rotate_z(state, schedule.frame_rad), rotate_z(slopes, schedule.frame_rad)


def _outlook(state: Complex, slopes: Complex, goal: Complex, estimate: Estimate) -> tuple[float, float, Real]:
    """The infidelity at the estimate, what the estimate's own error adds on average, and the gradient."""
    overlaps = goal.conj() @ state
    gradient = -2 * (overlaps.conj() @ np.tensordot(goal.conj(), slopes, 1)).real
    doubt = np.vdot(infidelity_metric(slopes), estimate.covariance)
    return float(1 - np.vdot(overlaps, overlaps).real), float(doubt), gradient
