"""Makes the catalogue: `python -m dicke_lab.design.build_catalogue [TARGET ...]`.

With targets, only their entries are searched again.
"""

import sys
from concurrent.futures import Executor

import numpy as np

from dicke_lab.design.angles import flipped
from dicke_lab.design.catalogue import PATH, read_catalogue, write_catalogue
from dicke_lab.design.circuit import Circuit
from dicke_lab.design.climb import best_by_depth
from dicke_lab.design.figures import Candidate
from dicke_lab.design.request import make_request
from dicke_lab.design.workers import open_executor
from dicke_lab.spin.targets import Target, named_target

EFFORTS = {
    "ruskai:0": 2,
    "gross:0": 2,
    "dicke:10:5": 1,
}
_GOALS = (("ideal", "time"), ("ideal-light-shift", "time"), ("ideal", "layers"), ("ideal", "twist"))


def catalogue_entry(name: str, effort: int, executor: Executor | None = None) -> list[Circuit]:
    """Every circuit that is the best for some goal and some limit on the depth, either way up."""
    target = named_target(name)
    pool = []
    for trap, objective in _GOALS:
        request = make_request(target, trap, objective=objective, effort=effort)
        pool += [candidate.circuit for candidate in best_by_depth(request, executor) if candidate.feasible]
    upside_down = Target(name, target.amplitudes[::-1])
    winners: set[int] = set()
    for wanted, circuits in ((target, pool), (upside_down, [flipped(circuit) for circuit in pool])):
        for trap, objective in _GOALS:
            request = make_request(wanted, trap, objective=objective)
            judged = [Candidate.judge(circuit, request) for circuit in circuits]
            lowest = np.inf
            for index in sorted(range(len(pool)), key=lambda i: (judged[i].depth, judged[i].rank)):
                if judged[index].cost < 0.998 * lowest:
                    lowest = judged[index].cost
                    winners.add(index)
    return sorted((pool[index] for index in sorted(winners)), key=lambda circuit: len(circuit.layers))


def main(names: list[str]) -> None:
    circuits = read_catalogue(PATH) if names else {}
    with open_executor(processes=True) as executor:
        for name in names or EFFORTS:
            circuits[name] = catalogue_entry(name, EFFORTS.get(name, 1), executor)
            print(name, "at depths", *(len(circuit.layers) for circuit in circuits[name]), flush=True)
    write_catalogue(PATH, circuits)


if __name__ == "__main__":
    main(sys.argv[1:])
