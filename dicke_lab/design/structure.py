"""Which families of circuits suit a target."""

import numpy as np

from dicke_lab.design.batch import iteration_s
from dicke_lab.design.equatorial import HalfExcited, Played, parity_families
from dicke_lab.design.family import Family
from dicke_lab.design.general import General, Window
from dicke_lab.design.request import Request
from dicke_lab.errors import TooLargeError
from dicke_lab.limits import MAX_LAYERS

# Up to this many ions, random starts in the whole space still find a structured target's short circuits.
FEW_IONS = 32
# A target without structure needs 2N/3 layers, and the work grows as N⁴.
MAX_IONS_WITHOUT_STRUCTURE = 600


def families_for(request: Request) -> list[Family]:
    """The most promising first, since later ones stop as soon as they fall behind."""
    target, n_ions = request.target.amplitudes, request.target.n_ions
    light_shift = request.trap.gate.kind == "light-shift"
    general = General(target, light_shift)
    if not request.only_twists or (request.intensity_error and light_shift):
        return [general]
    if request.intensity_error:
        # A carrier outside the ansatz would keep its error.
        return [*(family for family in parity_families(target) if family.polar == 0), Played(target)]

    held = np.flatnonzero(np.abs(target) > 1e-12)
    special: list[Family] = []
    if n_ions > FEW_IONS // 2 and held[-1] - held[0] <= n_ions / 4:
        special = [HalfExcited.of(n_ions) if held.tolist() == [n_ions / 2] else Window(target)]
    depth = min(2 * len(held) // 3, MAX_LAYERS if request.layers is None else request.layers)
    if not within_reach((special or [general])[0], depth):
        raise TooLargeError(
            f"The target {request.target.name} spreads over {len(held)} levels and may need {depth} layers. "
            f"The limit for such a state is {MAX_IONS_WITHOUT_STRUCTURE} ions. "
            "Use fewer ions, or ask for a few layers only."
        )
    return special if special and n_ions > FEW_IONS else [*special, *parity_families(target), general]


def within_reach(family: Family, depth: int) -> bool:
    most_ions = MAX_IONS_WITHOUT_STRUCTURE
    return iteration_s(family.levels, family.per_layer, depth) <= iteration_s(
        most_ions + 1, 3, 2 * most_ions // 3 + 4
    )
