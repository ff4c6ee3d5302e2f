"""The infidelity from each error source, and from all together."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from dicke_lab.arrays import Real
from dicke_lab.design.circuit import Circuit
from dicke_lab.measurement.readout import readout_model
from dicke_lab.pulses.compiler import compile_circuit
from dicke_lab.results.budget import Budget, Loss
from dicke_lab.simulation.evolve import true_state
from dicke_lab.simulation.photons import draw_ions, draw_photons
from dicke_lab.simulation.simulated_trap import SimulatedTrap
from dicke_lab.trap.document import dimension_of
from dicke_lab.trap.model import Trap
from dicke_lab.trap.noise import Physics
from dicke_lab.trap.section import file_key

Progress = Callable[[float, float], None]

# Each source, with the table and the fields that make it.
_PHYSICS = {
    "Off-resonant carrier": ("off_resonant_carrier",),
    "Other modes": ("other_modes",),
    "Lamb–Dicke corrections": ("lamb_dicke_corrections",),
    "Beam profile": ("gate_beam_width_m", "carrier_beam_width_m"),
}
_ERRORS = {
    "Dephasing": ("noise", "t2_s"),
    "Collective dephasing": ("noise", "collective_t2_s"),
    "Intensity noise": ("noise", "intensity"),
    "Heating": ("noise", "heating_per_s"),
    "Scattering": ("noise", "gate_scattering_per_s", "carrier_scattering_per_s"),
    "Imperfect pumping": ("noise", "pumping_error"),
    "Mode drift": ("noise", "mode_drift_hz_per_s"),
    "Qubit drift": ("noise", "qubit_drift_hz_per_s"),
    "Coupling error": ("truth", "coupling"),
    "Rabi frequency error": ("truth", "rabi"),
    "Mode frequency error": ("truth", "mode_hz"),
    "Qubit frequency error": ("truth", "qubit_hz"),
    "Stark shift": ("truth", "stark_shift_hz"),
    "Gate phase error": ("truth", "gate_phase_rad"),
    "Pulse length error": ("truth", "pulse_length_s"),
    "Tone imbalance": ("truth", "tone_imbalance"),
}
_READOUT_DRAWS = 1_000_000


def error_budget(
    circuit: Circuit, trap: Trap, after_s: float = 0.0, progress: Progress | None = None
) -> Budget:
    """A random error or a miscalibration counts as the loss that it adds to the trap's own pulses.

    The compiler corrects for [physics] terms, so each counts as what it leaves when compiled for alone.
    """
    wanted, ideal = circuit.goal(), circuit.state()
    schedule = compile_circuit(circuit, trap)
    quiet = trap.model_copy(update={"noise": trap.noise.thermal_only(), "truth": trap.calibration})
    plain = quiet.model_copy(update={"physics": Physics()})
    terms = list(_switched_on({name: ("physics", *fields) for name, fields in _PHYSICS.items()}, trap, plain))
    errors = list(_switched_on(_ERRORS, trap, quiet))
    report = _counter(len(terms) + len(errors) + 2, progress)

    # First, so that a trap that cannot be simulated is refused at once.
    state = true_state(schedule, trap, after_s)
    report()

    def loss_on(ions: Trap, recompile: bool = False) -> float:
        pulses = compile_circuit(circuit, ions) if recompile else schedule
        return 1 - true_state(pulses, ions, after_s).fidelity(ideal)

    rounding, baseline = max(0.0, loss_on(plain, recompile=True)), loss_on(quiet)
    report()
    losses = [Loss("Rounding of the pulses", "", rounding)]
    if circuit.target:
        losses.append(Loss("The circuit itself", f"P = {len(circuit.layers)}", circuit.infidelity()))
    for source, setting, ions in terms:
        losses.append(Loss(source, setting, loss_on(ions, recompile=True) - rounding))
        report()
    for source, setting, ions in errors:
        losses.append(Loss(source, setting, loss_on(ions) - baseline))
        report()
    return Budget(
        wanted.name,
        trap.name,
        tuple(sorted(losses, key=lambda loss: -loss.infidelity)),
        float(np.clip(1 - state.fidelity(wanted.amplitudes), 0, 1)),
        _misread(state.populations(), trap),
        SimulatedTrap(trap).mean_retaken(circuit.n_ions),
    )


def _counter(total: int, progress: Progress | None) -> Callable[[], None]:
    done = iter(range(1, total + 1))
    return lambda: progress(next(done), total) if progress else None


def _switched_on(
    sources: dict[str, tuple[str, ...]], trap: Trap, without: Trap
) -> Iterator[tuple[str, str, Trap]]:
    """Each source that `trap` has, its setting in words, and `without` with only that source added."""
    for source, (table, *fields) in sources.items():
        on, off = getattr(trap, table), getattr(without, table)
        if values := {name: getattr(on, name) for name in fields if getattr(on, name) != getattr(off, name)}:
            words = (
                _in_words(f"{table}.{file_key(name)}", value, getattr(off, name) if table == "truth" else 0)
                for name, value in values.items()
            )
            yield source, ", ".join(words), without.model_copy(update={table: off.model_copy(update=values)})


def _in_words(key: str, value: Any, believed: float) -> str:
    if not (dimension := dimension_of(key)):
        return key
    show = dimension.show if dimension.base else lambda share: f"{100 * share:.4g} %"
    return f"{key} = {show(value)}" + (f", calibrated as {show(believed)}" if believed else "")


def _misread(populations: Real, trap: Trap) -> float:
    """From seeded simulated shots, so it includes decay during detection and crosstalk."""
    if trap.readout.perfect:
        return 0.0
    rng, n_ions = np.random.default_rng(0), len(populations) - 1
    ions = draw_ions(populations, _READOUT_DRAWS // max(n_ions, 10), rng)
    read = readout_model(trap, n_ions).excited(draw_photons(ions, trap, rng))
    return float(np.mean(read != ions.sum(axis=1)))
