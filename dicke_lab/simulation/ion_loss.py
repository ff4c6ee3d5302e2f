"""Which ions are in the trap, shot by shot."""

import numpy as np

from dicke_lab.simulation.photons import Flags
from dicke_lab.trap.model import Trap


class IonLoss:
    """Each ion leaves at the rate noise.ion_loss and is back noise.reload_time later."""

    def __init__(self, trap: Trap, n_ions: int, rng: np.random.Generator) -> None:
        self._noise, self._rng = trap.noise, rng
        self._back_s = np.full(n_ions, -np.inf)
        self._time_s: float | None = None

    def present(self, time_s: float) -> Flags:
        """The ions there for the shot at `time_s`. Call once a shot, in time order."""
        elapsed_s = 0.0 if self._time_s is None else max(0.0, time_s - self._time_s)
        self._time_s = time_s
        if self._noise.ion_loss_per_s:
            leaves = (
                self._rng.standard_exponential(len(self._back_s)) < self._noise.ion_loss_per_s * elapsed_s
            )
            self._back_s[leaves & (self._back_s < time_s)] = time_s + self._noise.reload_time_s
        return self._back_s < time_s

    def reload(self) -> None:
        self._back_s[:] = -np.inf
