"""The sequences that the loop may play to learn about the trap.

Most are the real sequence, or its beginning, and one more carrier pulse. They suffer what it suffers, whether
or not the error model knows of it. Single gates and a Ramsey wait add what those cannot tell apart.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from math import pi, tau
from typing import NamedTuple

import numpy as np

from dicke_lab.errors import UnplayableError
from dicke_lab.loop.drives import Drive, Drives, circuit_drives, drives_of
from dicke_lab.loop.parameters import PROBE_CARRIER
from dicke_lab.pulses.schedule import Pulse, Schedule
from dicke_lab.pulses.sequence import Step, build_schedule
from dicke_lab.pulses.steps import Rotation, Twist, Wait
from dicke_lab.pulses.timeline import GRID_NS
from dicke_lab.trap.model import Trap

_LOOPS = (1, 2, 5)
_WIDEST_OPENING = 0.13
_MOST_BEGINNINGS = 8


class Probe(NamedTuple):
    schedule: Schedule
    drives: Drives
    label: str


class _Body(NamedTuple):
    """What comes before the analysis pulse, and how many directions to offer for that."""

    steps: Sequence[Step]
    keys: Sequence[Hashable]
    label: str
    directions: int


def pulses_with_offsets(schedule: Schedule, trap: Trap) -> Iterator[tuple[Hashable, bool]]:
    """The key of every pulse that can have offsets of its own, and whether it is a gate."""
    yield PROBE_CARRIER, False
    for drive in circuit_drives(schedule, trap):
        yield drive.key, drive.is_gate
    for twist in _twists(schedule.n_ions):
        yield ("twist", twist), True


def candidates(
    schedule: Schedule, trap: Trap, rng: np.random.Generator, refining: bool, mode_stderr_hz: float
) -> list[Probe]:
    """Fresh probes for the compiled circuit `schedule`, all within the trap's limits."""
    n_ions, whole = schedule.n_ions, circuit_drives(schedule, trap)
    bodies = [_beginning(whole, "whole sequence", 40 if refining else 20)]
    if not refining:
        ends = [end for end in range(1, len(whole)) if whole[end - 1].is_gate]
        ends = ends[:2] + sorted(rng.permutation(ends[2:])[: _MOST_BEGINNINGS - 2].tolist())
        bodies += [_beginning(whole[:end], f"first {end} pulses", 5) for end in ends]
        bodies += [_Body([], [], "carrier", 3), *_ramsey(trap, n_ions)]
    bodies += _single_gates(trap, n_ions, rng, refining, mode_stderr_hz)

    probes = []
    for body in bodies:
        heights = rng.uniform(-0.99, 0.99, body.directions)
        endings = [[Rotation(float(np.arccos(height)), rng.uniform(0, tau))] for height in heights]
        # A quarter turn about x reads a Ramsey fringe on its slope. One about y undoes a probe's first pulse.
        endings += [[Rotation(pi / 2, 0.0 if body.label == "Ramsey" else pi / 2)], []]
        for ending in endings:
            try:
                played = build_schedule(n_ions, [*body.steps, *ending], trap)
            except UnplayableError:
                continue
            if played.pulses:
                probes.append(Probe(played, drives_of(played, trap, [*body.keys, PROBE_CARRIER]), body.label))
    return probes


def _beginning(drives: Sequence[Drive], label: str, directions: int) -> _Body:
    return _Body([drive.pulses for drive in drives], [drive.key for drive in drives], label, directions)


def _ramsey(trap: Trap, n_ions: int) -> Iterator[_Body]:
    """The waits are short enough that hardly a shot has a dephased ion."""
    for periods in (0.5, 3):
        wait_s = min(periods / trap.gate.coupling_hz, 0.05 * trap.noise.t2_s / n_ions)
        yield _Body([Rotation(pi / 2, pi / 2), Wait(round(wait_s * 1e9))], [PROBE_CARRIER], "Ramsey", 0)


def _twists(n_ions: int) -> list[float]:
    """From nearly the largest of a circuit down to one that a wrong coupling hardly disturbs."""
    sizes = [1.5, *(size for size in (0.5, 0.17) if size * n_ions > 2)]
    return [sign * size for size in sizes for sign in (1, -1)] if n_ions > 1 else []


def _single_gates(
    trap: Trap, n_ions: int, rng: np.random.Generator, open_only: bool, mode_stderr_hz: float
) -> Iterator[_Body]:
    """Gates on either side of the mode, and the largest run on for more loops and left a little open.

    An open loop shows the mode's frequency, whatever the coupling is.
    """
    start = [Rotation(pi / 2, pi / 2)] if trap.gate.kind == "light-shift" else []
    lengthened: set[bool] = set()
    side = rng.choice([-1, 1])
    for twist in _twists(n_ions):
        try:
            played = build_schedule(n_ions, [*start, Twist(twist)], trap)
        except UnplayableError:
            continue
        gate = tuple(pulse for pulse in played.pulses if pulse.is_gate)
        keys = [*[PROBE_CARRIER] * len(start), ("twist", twist)]
        if gate and not open_only:
            yield _Body([*start, gate], keys, f"twist of {twist:+g}", 2)
        if not gate or (twist > 0) in lengthened:
            continue
        lengthened.add(twist > 0)
        side = -side
        doubt = mode_stderr_hz / abs(trap.mode.frequency_hz + trap.calibration.mode_hz - gate[0].beat_hz)
        for loops in _LOOPS:
            # Counts show only how far a loop is open, so the mode's error must not be able to turn the sign.
            opening = max(rng.uniform(0.02, 0.07), 3.5 * doubt * loops)
            if opening < _WIDEST_OPENING:
                extra = loops - 1 + side * opening
                yield _Body([*start, _run_on(gate, extra, trap)], keys, f"gate and {extra:+.2f} loops", 1)


def _run_on(gate: Sequence[Pulse], loops: float, trap: Trap) -> tuple[Pulse, ...]:
    """The gate with its longest step lengthened by some loops."""
    index = max(range(len(gate)), key=lambda i: gate[i].duration_ns)
    step = gate[index]
    extra_s = loops / abs(trap.mode.frequency_hz + trap.calibration.mode_hz - step.beat_hz)
    if trap.physics.off_resonant_carrier:
        # The edges were timed to the beat, and must stay so.
        extra_s = round(extra_s * step.beat_hz) / step.beat_hz
    grid_ns = GRID_NS if len(gate) > 1 else 1
    extra_ns = grid_ns * round(extra_s * 1e9 / grid_ns)
    later = (
        replace(
            pulse,
            phase_rad=pulse.phase_rad + tau * step.offset_hz * extra_ns * 1e-9,
            beat_phase_rad=pulse.beat_phase_rad + tau * step.beat_hz * extra_ns * 1e-9,
        )
        for pulse in gate[index + 1 :]
    )
    return (*gate[:index], replace(step, duration_ns=step.duration_ns + extra_ns), *later)
