"""The choices that a loop takes, checked before any shot."""

from dataclasses import dataclass

from dicke_lab.errors import InputError, quoted
from dicke_lab.files.documents import choice, finite
from dicke_lab.limits import MAX_SHOTS, whole_number
from dicke_lab.loop.optimizers import Minimizer

STRATEGIES = ("model", "paper")
COSTS = ("populations", "proxy", "fidelity", "tomography")
OPTIMIZERS = ("spsa", "cma")
LEAST_MEMORY_SHOTS = 300


@dataclass(frozen=True)
class Options:
    """The keyword arguments of ClosedLoop, which describes them."""

    strategy: str = "model"
    cost: str | None = None
    optimizer: str | Minimizer | None = None
    twist_cost_per_us: float | None = None
    stop_at_fidelity: float | None = None
    trap_time_s: float | None = None
    track: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "strategy", choice(self.strategy, STRATEGIES, "The strategy"))
        for name in ("track",) if self.strategy == "paper" else ("cost", "optimizer", "twist_cost_per_us"):
            if (value := getattr(self, name)) is not None:
                other = "model" if self.strategy == "paper" else "paper"
                raise InputError(
                    f"The {name.replace('_', ' ')} is {quoted(value)}, but only the strategy '{other}' "
                    "takes one. Choose that strategy, or leave it out."
                )
        if self.optimizer is not None and not callable(self.optimizer):
            object.__setattr__(self, "optimizer", choice(self.optimizer, OPTIMIZERS, "The optimiser"))
        if self.cost is not None:
            object.__setattr__(self, "cost", ",".join(self.costs))
        if self.track is not None:
            memory = whole_number("The tracking memory in shots", self.track, LEAST_MEMORY_SHOTS, MAX_SHOTS)
            object.__setattr__(self, "track", memory)
        self._check_range("twist_cost_per_us", "The cost of a microsecond of twisting", 0, 1)
        self._check_range("stop_at_fidelity", "The fidelity to stop at", 0.01, 1)
        self._check_range("trap_time_s", "The trap time in seconds", 0.001, 1e7)

    @property
    def costs(self) -> list[str]:
        """In the order in which they are minimised."""
        names = str("populations,fidelity" if self.cost is None else self.cost).split(",")
        if len(names) > 2:
            raise InputError(f"The cost is {quoted(self.cost)}. Give one, or two like populations,fidelity.")
        return [choice(name.strip(), COSTS, "The cost") for name in names]

    def _check_range(self, name: str, what: str, lowest: float, highest: float) -> None:
        if getattr(self, name) is None:
            return
        value = finite(getattr(self, name), what)
        if not lowest <= value <= highest:
            raise InputError(f"{what} is {value:g}. Give a value from {lowest:g} to {highest:g}.")
        object.__setattr__(self, name, value)
