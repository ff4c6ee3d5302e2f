"""When the kernel can play each pulse.

A card's channels share one SPI bus, and a write takes as long as a short pulse. But an AD9910 holds new words
in a buffer until IO_UPDATE, so each pulse's words are written while earlier pulses play.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from dicke_lab.errors import UnplayableError
from dicke_lab.pulses.schedule import Kind, Pulse
from dicke_lab.pulses.words import (
    FTW_TURN,
    POW_TURN,
    describe,
    lead_role,
    roles_of,
    tone_words,
)
from dicke_lab.trap.model import Trap
from dicke_lab.trap.wiring import Wiring

GRID_NS = 8
"""The coarse RTIO period. SPI words and IO_UPDATE sit on it; switches have 1 ns resolution."""
MIN_PULSE_NS = GRID_NS
WRITE_NS = 1248
"""One 64-bit profile register."""
UPDATE_NS = GRID_NS
# Two roundings to the coarsest phase step, that of a fourfold pass.
_BEAT_TOLERANCE_RAD = 4.5 * math.tau / POW_TURN


@dataclass(frozen=True)
class PulseLimits:
    """The steps in which one kind of pulse can be set."""

    beat_step_hz: float
    shortest_step_ns: int


class Slot(NamedTuple):
    """One IO_UPDATE, and the writes that lead up to it."""

    pulse: Pulse
    """At the time when it can play."""
    update_ns: int
    writes: list[tuple[str, int]]
    """Each is a tone's role and the index of the pulse that the words are for."""


def pulse_limits(trap: Trap, kind: Kind) -> PulseLimits:
    wiring = trap.wiring
    return PulseLimits(wiring.blue.passes * wiring.dds_clock_hz / FTW_TURN, min_step_ns(trap, kind))


def min_step_ns(trap: Trap, kind: Kind, rephased: bool = False) -> int:
    """The least length of a step that another follows, with or without a new beat frequency or phase."""
    return UPDATE_NS + WRITE_NS * len(_steered(kind, trap.wiring, rephased))


def settle_ns(wiring: Wiring) -> int:
    return grid_ceil(round(wiring.settle_s * 1e9))


def grid_ceil(time_ns: int) -> int:
    return -(-time_ns // GRID_NS) * GRID_NS


def place(pulses: Sequence[Pulse], trap: Trap) -> list[Pulse]:
    """The pulses at the earliest times that the kernel can play, whatever their phases.

    Abutting pulses of one kind stay abutting. Any other dark time is kept or lengthened.
    """
    return [slot.pulse for slot in _slots(pulses, trap, placing=True)]


def check_playable(pulses: Sequence[Pulse], trap: Trap) -> None:
    """Refuse pulses that the kernel could not play at exactly these times and phases."""
    for pulse in pulses:
        tone_words(pulse, trap)
    plan_slots(pulses, trap)


def plan_slots(pulses: Sequence[Pulse], trap: Trap) -> list[Slot]:
    """The writes and updates that play the pulses as given."""
    return list(_slots(pulses, trap, placing=False))


def _slots(pulses: Sequence[Pulse], trap: Trap, placing: bool) -> Iterator[Slot]:
    if not pulses:
        return
    wiring = trap.wiring
    settle = settle_ns(wiring)
    least_gap = max(1, round(trap.timing.gap_s * 1e9))
    channel = {role: tone.dds for role, tone in wiring.tones.items()}
    if not placing:
        pulses = _fold_beat_flips(pulses)
    needs, first_writes = _needs(pulses, wiring, channel, placing)
    start = grid_ceil(pulses[0].start_ns) if placing else pulses[0].start_ns
    slot = Slot(_at(pulses[0], start), (start - settle) // GRID_NS * GRID_NS, first_writes)
    yield slot
    for index, pulse in enumerate(pulses[1:], start=1):
        before, previous = pulses[index - 1], slot.pulse
        writes = [(role, index) for role in needs[index]]
        free_ns = slot.update_ns + UPDATE_NS
        written_ns = free_ns + WRITE_NS * len(writes)
        if _is_step(before, pulse):
            start = update = previous.end_ns
            _check_step(previous, written_ns)
        else:
            earliest = grid_ceil(max(previous.end_ns + settle, written_ns, free_ns + GRID_NS)) + settle
            start = pulse.start_ns
            if placing:
                gap = max(pulse.start_ns - before.end_ns, least_gap)
                start = grid_ceil(max(earliest, previous.end_ns + gap))
            elif start < earliest:
                raise UnplayableError(
                    f"{describe(pulse)} starts too soon: this wiring has its words ready at {earliest} ns. "
                    "Compile the circuit again for this trap."
                )
            update = (start - settle) // GRID_NS * GRID_NS
        if index + 1 < len(pulses):
            # Spare time on the bus goes to the next pulse's tones, if this pulse does not use their channels.
            busy = {channel[role] for role in roles_of(pulse.kind, wiring)}
            ahead = [role for role in needs[index + 1] if channel[role] not in busy]
            for role in ahead[: (update - written_ns) // WRITE_NS]:
                needs[index + 1].remove(role)
                writes.append((role, index + 1))
        slot = Slot(_at(pulse, start), update, writes)
        yield slot


def _needs(
    pulses: Sequence[Pulse], wiring: Wiring, channel: dict[str, str], placing: bool
) -> tuple[list[list[str]], list[tuple[str, int]]]:
    """The tones that need new words for each pulse, and apart from those each channel's first words."""
    needs: list[list[str]] = []
    first_writes = []
    last_use: dict[str, tuple[str, Kind]] = {}
    beat_source = pulses[0]
    for index, pulse in enumerate(pulses):
        rephased = not (
            index
            and _is_step(pulses[index - 1], pulse)
            and pulse.beat_hz == beat_source.beat_hz
            and (placing or abs(_beat_jump_rad(beat_source, pulse)) < _BEAT_TOLERANCE_RAD)
        )
        if rephased:
            beat_source = pulse
        steered = _steered(pulse.kind, wiring, rephased)
        needs.append([])
        for role in roles_of(pulse.kind, wiring):
            if channel[role] not in last_use:
                first_writes.append((role, index))
            elif role in steered or last_use[channel[role]] != (role, pulse.kind):
                needs[index].append(role)
            last_use[channel[role]] = role, pulse.kind
    return needs, first_writes


def _steered(kind: Kind, wiring: Wiring, rephased: bool) -> tuple[str, ...]:
    """The tones whose words depend on the pulse."""
    if kind == "ms" and (rephased or not wiring.common.enabled):
        return roles_of(kind, wiring)
    return (lead_role(kind, wiring),)


def _is_step(before: Pulse, pulse: Pulse) -> bool:
    return pulse.start_ns == before.end_ns and pulse.kind == before.kind


def _beat_jump_rad(before: Pulse, pulse: Pulse) -> float:
    run_on = before.beat_phase_rad + math.tau * before.beat_hz * (pulse.start_ns - before.start_ns) * 1e-9
    return math.remainder(pulse.beat_phase_rad - run_on, math.tau)


def _fold_beat_flips(pulses: Sequence[Pulse]) -> list[Pulse]:
    """Adding π to both the beat and the axis leaves the light as it is, and the axis is quicker to write."""
    folded = [pulses[0]]
    for pulse in pulses[1:]:
        before = folded[-1]
        if (
            pulse.kind == "ms"
            and _is_step(before, pulse)
            and abs(_beat_jump_rad(before, pulse)) > math.pi / 2
        ):
            pulse = replace(
                pulse, phase_rad=pulse.phase_rad + math.pi, beat_phase_rad=pulse.beat_phase_rad + math.pi
            )
        folded.append(pulse)
    return folded


def _at(pulse: Pulse, start_ns: int) -> Pulse:
    if pulse.duration_ns < MIN_PULSE_NS:
        raise UnplayableError(
            f"{describe(pulse)} is shorter than a switch can play, {MIN_PULSE_NS} ns. "
            "Lengthen it and lower its amplitude."
        )
    return pulse if pulse.start_ns == start_ns else Pulse(**{**vars(pulse), "start_ns": start_ns})


def _check_step(step: Pulse, written_ns: int) -> None:
    if step.end_ns < written_ns:
        raise UnplayableError(
            f"{describe(step)} is a step that ends before the next step's words are written, which on this "
            f"wiring takes until {written_ns - step.start_ns} ns into it. Use fewer or longer steps."
        )
    if step.end_ns % GRID_NS:
        raise UnplayableError(
            f"{describe(step)} is a step that ends off the {GRID_NS} ns grid of IO_UPDATE. "
            f"Make its start and length multiples of {GRID_NS} ns."
        )
