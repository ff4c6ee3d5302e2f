"""The search over depths: each family of circuits climbs, one layer at a time, until more stop helping."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor

import numpy as np

from dicke_lab.design.batch import Batch, Point, iteration_s, run_batch
from dicke_lab.design.circuit import Circuit
from dicke_lab.design.closed_forms import closed_forms
from dicke_lab.design.equatorial import HalfExcited, Played, parity_families
from dicke_lab.design.family import Family, Pattern
from dicke_lab.design.figures import Candidate
from dicke_lab.design.general import General, Window
from dicke_lab.design.request import Request
from dicke_lab.design.workers import one_blas_thread, run_tasks
from dicke_lab.errors import TooLargeError

Progress = Callable[[float, float], None]

# Up to this many ions, random starts in the whole space still find structured solutions.
_SMALL = 32
# A target without structure needs 2N/3 layers, and the work grows as N⁴.
MAX_IONS_WITHOUT_STRUCTURE = 600
_LONGEST_ITERATION_S = iteration_s(MAX_IONS_WITHOUT_STRUCTURE + 1, 1220, 406)
_BATCH = 400
_PARENTS = 12
# Depths that may bring nothing before a family stops, and further tries at the depth that was asked for.
_PATIENCE = 2
_RETRIES = 6


def best_by_depth(
    request: Request, executor: Executor | None = None, progress: Progress | None = None
) -> list[Candidate]:
    """The best circuit found at each depth that was tried, shallowest first."""
    with one_blas_thread():
        record = _Record(request)
        record.offer(closed_forms(request.target.amplitudes))
        best = record.best
        settled = best.feasible and (best.depth == 0 or request.target.n_ions > _SMALL)
        families = [] if settled and request.infidelity < 1 else _families(request)
        for index, family in enumerate(families):
            climb = _Climb(request, family, index, record, executor)
            while climb.advance():
                if progress:
                    progress(index + climb.depth / (climb.depth + 4), len(families))
        if progress:
            progress(1, 1)
    return [record.by_depth[depth] for depth in sorted(record.by_depth)]


def _families(request: Request) -> list[Family]:
    """The most promising first, since later ones stop as soon as they fall behind."""
    target, n_ions = request.target.amplitudes, request.target.n_ions
    light_shift = request.trap.gate.kind == "light-shift"
    general = General(target, light_shift)
    if not request.only_twists:
        return [general]
    if request.intensity_error:
        # A carrier outside the ansatz would keep its error.
        bare = [family for family in parity_families(target) if family.polar == 0]
        return [general] if light_shift else [*bare, Played(target)]
    held = np.flatnonzero(np.abs(target) > 1e-12)
    if n_ions > _SMALL // 2 and held.tolist() == [n_ions / 2]:
        return [HalfExcited.of(n_ions), *([*parity_families(target), general] if n_ions <= _SMALL else [])]
    window = [Window(target)] if n_ions > _SMALL // 2 and held[-1] - held[0] <= n_ions / 4 else []
    if window and n_ions > _SMALL:
        return [*window]
    depth = min(general.counting_depth, math.inf if request.layers is None else request.layers)
    if iteration_s(n_ions + 1, 3 * int(depth) + 2, int(depth)) > _LONGEST_ITERATION_S:
        raise TooLargeError(
            f"The target {request.target.name} spreads over {held[-1] - held[0] + 1} levels and may need "
            f"{depth} layers. The limit for such a state is {MAX_IONS_WITHOUT_STRUCTURE} ions. "
            "Use fewer ions, or ask for a few layers only."
        )
    return [*parity_families(target), *window, general]


class _Record:
    """The best circuit so far at each depth, from any family."""

    def __init__(self, request: Request) -> None:
        self.request = request
        self.by_depth: dict[int, Candidate] = {}

    @property
    def best(self) -> Candidate:
        return min(self.by_depth.values(), key=lambda candidate: candidate.rank)

    def offer(self, circuits: Sequence[Circuit]) -> None:
        for circuit in circuits:
            if self.request.layers is None or len(circuit.layers) <= self.request.layers:
                new = Candidate.judge(circuit, self.request)
                old = self.by_depth.setdefault(new.depth, new)
                if new.rank < old.rank and not _spoils(new, old):
                    self.by_depth[new.depth] = new


def _spoils(new: Candidate, old: Candidate) -> bool:
    """An exact circuit, such as the GHZ state's, is not given up for less than a per cent."""
    exact = old.feasible and old.infidelity < 1e-20
    return exact and new.cost > 0.99 * old.cost and new.duration_s > 0.99 * old.duration_s


class _Climb:
    """One family's way up through the depths."""

    def __init__(
        self, request: Request, family: Family, index: int, record: _Record, executor: Executor | None
    ) -> None:
        self.request, self.family, self.record, self.executor = request, family, record, executor
        self.depth = 1 if family.per_layer == 2 or request.layers != 0 else 0
        self._index = index
        self._parents: tuple[Point, ...] = ()
        # Where a family made for this target has succeeded, a more general one seldom does better.
        self._outsider = index > 0 and record.best.feasible
        self._lowest: dict[int, float] = {}
        # Three intensities are three sets of equations.
        self._counting = family.counting_depth * (2 if request.intensity_error else 1)
        deepest = self._counting * (2 if request.intensity_error else 1) + 8
        self._deepest = deepest if request.layers is None else min(deepest, request.layers)
        # From the counting depth on, nearly any start converges.
        self._direct = (
            request.layers is not None
            and request.layers >= self._counting
            and (request.objective == "layers" or self._starts(self._counting) < 16)
        )
        if self._direct:
            self.depth = min(self._deepest, self._counting + 4)

    def advance(self) -> bool:
        """Search the current depth and choose the next. False once there is none."""
        if self.depth > self._deepest or self._left_behind(self.depth):
            return False
        points = self._search(0)
        for attempt in range(1, _RETRIES + 1):
            if not self._worth_retrying(points):
                break
            points += self._search(attempt)
        self._lowest[self.depth] = min(point.infidelity for point in points)
        self._parents = _front(points)
        self.depth = self._next_depth()
        return True

    def _left_behind(self, depth: int) -> bool:
        best = self.record.best
        if not best.feasible:
            return False
        if self.request.objective == "layers" or self._starts(depth) < 4:
            return depth > best.depth - (self._starts(depth) < 4)
        # A gain of a per cent is not worth climbing on for.
        near = [c.depth for c in self.record.by_depth.values() if c.feasible and c.cost <= 1.01 * best.cost]
        return depth > min(near) + _PATIENCE

    def _worth_retrying(self, points: list[Point]) -> bool:
        if self.record.best.feasible and self.record.best.depth <= self.depth:
            return False
        lowest = min(point.infidelity for point in points)
        near_miss = lowest < 30 * self.request.threshold
        if self.depth == self.request.layers:
            return near_miss or self.depth >= self._counting
        return near_miss and self.request.objective == "layers"

    def _next_depth(self) -> int:
        """One more or, if the infidelity falls too slowly, the depth at which any state can be made."""
        depth, lowest = self.depth, self._lowest
        cheap = self._starts(self._counting) >= 4
        far = min(self._deepest, self._counting + (-2 if cheap else 3))
        if far <= depth + 1 or depth < self.family.probe_depth or self.request.infidelity == 1:
            return depth + 1
        rate = (lowest[depth] / max(lowest[depth - 2], 1e-30)) ** 0.5
        expected = lowest[depth] * min(rate, 1) ** min(far - depth, 12)
        return depth + 1 if expected < max(self.request.threshold, 1e-3) else far

    def _starts(self, depth: int) -> int:
        """How many starts the budget of one depth buys."""
        size = self.family.per_layer * depth + 2
        affordable = self.family.budget_s / (30 * iteration_s(self.family.levels, size, depth))
        return max(self.family.least_starts, min(round(affordable), _BATCH, 4 * self.family.levels * size))

    def _batches(self, attempt: int) -> list[Batch]:
        request, solved = self.request, self.record.best.feasible
        total = self._starts(self.depth) * request.effort
        if self._direct and request.objective == "layers" and not attempt:
            total = 1
        elif self._outsider:
            total = max(1, total // 6)
        # Every start of a batch has the same gates.
        least = (1 if self._outsider else 2) if len(request.gates) == 1 else 6 * request.effort
        largest = max(1, min(_BATCH, 4 * self._starts(self.depth)))
        count = min(total, max(least, -(-total // largest)))
        batches = []
        for number in range(count):
            seed = (request.seed, self._index, self.depth, attempt, number)
            # A lone start that need not be short, or that has failed once, takes the surer way.
            short = (number % 4 != 1 or solved) and (
                total > 3 or not (attempt or request.objective == "layers")
            )
            pattern = self._pattern(seed)
            batches.append(Batch(request, self.family, pattern, total // count, self._parents, seed, short))
        return batches

    def _search(self, attempt: int) -> list[Point]:
        points, circuits = [], []
        for found, finished in run_tasks(run_batch, self._batches(attempt), self.executor):
            points += found
            circuits += finished
        self.record.offer(circuits)
        return points

    def _pattern(self, seed: tuple[int, ...]) -> Pattern:
        """A parent's gates with one more, or without a parent any gates."""
        rng = np.random.default_rng((*seed, 1))
        parent = self._parents[rng.integers(len(self._parents))].pattern if self._parents else ()
        pattern = list(parent if len(parent) == self.depth - 1 else ())
        while len(pattern) < self.depth:
            pattern.insert(
                rng.integers(len(pattern) + 1), self.request.gates[rng.integers(len(self.request.gates))]
            )
        return tuple(pattern)


def _front(points: list[Point]) -> tuple[Point, ...]:
    """The most accurate few, and those that nothing beats in both accuracy and shortness."""
    ordered = sorted(points, key=lambda point: point.infidelity)
    accurate = list({round(math.log(point.infidelity + 1e-7), 1): point for point in ordered[::-1]}.values())
    front = [ordered[0]]
    for point in ordered:
        if point.penalty < 0.99 * front[-1].penalty and point.infidelity < 0.03 + 2 * ordered[0].infidelity:
            front.append(point)
    return (*accurate[::-1][: _PARENTS // 3], *front[-2 * _PARENTS // 3 :])
