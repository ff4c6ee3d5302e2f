"""A trap behind an ARTIQ core device, real or virtual."""

import contextlib
import importlib.util
import math
from typing import Any

from dicke_lab.backend import Feed
from dicke_lab.errors import DickeLabError, notice
from dicke_lab.hardware import exchange
from dicke_lab.hardware.device_check import require_devices
from dicke_lab.hardware.device_table import INSTALL_ARTIQ, DeviceTable
from dicke_lab.limits import check_ions, check_seed
from dicke_lab.pulses.program import least_cooling_counts
from dicke_lab.trap.model import Trap

_SAFE = "The gate beams are off and the ions are being cooled."


class HardwareError(DickeLabError):
    """The kernel stopped. The shots taken so far are kept, and `serve` continues from them."""


class IonsLostError(HardwareError):
    """The ions stayed dim for longer than wiring.loss.patience."""


def require_artiq() -> None:
    if importlib.util.find_spec("artiq") is None:
        raise DickeLabError(f"This needs ARTIQ, which is not installed here. {INSTALL_ARTIQ}")


def is_virtual(experiment: Any) -> bool:
    """Whether the experiment's device database names the virtual core."""
    return DeviceTable(experiment.get_device_db()).is_virtual


class ArtiqTrap:
    """A `Backend`. Making one checks the devices and compiles the kernel, with no connection to the crate."""

    def __init__(self, experiment: Any, trap: Trap, n_ions: int, seed: int = 0) -> None:
        require_artiq()
        from dicke_lab.hardware.kernel.player import Player

        trap.check_ions(check_ions(n_ions))
        self.trap, self.n_ions, self.seed = trap, n_ions, check_seed(seed)
        table = DeviceTable(experiment.get_device_db())
        require_devices(trap, table, n_ions)
        self.is_virtual = table.is_virtual
        self.core = experiment.get_device("core")
        self.ions = self.core.make_ions(trap, n_ions, seed) if self.is_virtual else None
        """The virtual core's ions; None on a crate."""
        self._exchange = exchange.Exchange(trap, n_ions, self.ions.set_clock if self.ions else None)
        self.player = Player(self.core, experiment.get_device("core_dma"), trap, n_ions, self._exchange)
        self._kernel = self.core.precompile(self.player.run)

    def serve(self, feed: Feed) -> None:
        """Play until the feed has no batch. However this ends, the beams are safe and the core is closed."""
        if not self._exchange.open(feed):
            return
        if self.ions:
            self.core.load(self.ions)
        try:
            self._kernel()
        except BaseException:
            self._secure()
            raise
        finally:
            self.close()
        if self._exchange.underflows and self._exchange.status != exchange.UNDERFLOW:
            notice(
                f"{self._exchange.underflows} RTIO underflows were retried with more slack. No shot was lost."
            )
        if self._exchange.error:
            raise self._exchange.error
        if self._exchange.status != exchange.PLAYING:
            raise self._failure(self._exchange.status)

    def close(self) -> None:
        """Drop the connection, so that another experiment can have the core. `serve` opens it again."""
        self.core.close()

    def _secure(self) -> None:
        """Ctrl-C or a dropped connection ends the kernel before it can tidy up, so run it with no work."""
        self._exchange.feed = None
        with contextlib.suppress(OSError):
            self.close()
        try:
            self._kernel()
        except Exception as error:
            notice(f"The beams could not be made safe ({error}). Check them by hand.")

    def _failure(self, status: int) -> HardwareError:
        wiring = self.trap.wiring
        if status == exchange.IONS_LOST:
            if self.ions:
                self.ions.loss.reload()
            least = math.ceil(least_cooling_counts(self.trap, self.n_ions))
            return IonsLostError(
                f"An ion is lost or the chain has melted: during cooling a detector saw fewer than {least} "
                f"photons, for {wiring.loss.patience_s:g} s or after {exchange.MOST_FLAGGED_RUNNING} shots "
                f"running. {_SAFE} Reload {self.n_ions} ions; if they are there, correct wiring.loss.counts."
            )
        problem, fix = {
            exchange.UNDERFLOW: (
                f"A shot ended in an RTIO underflow {wiring.underflow_retries + 1} times running.",
                "Lengthen wiring.settle or the line trigger's holdoff, or raise wiring.underflow_retries.",
            ),
            exchange.OVERFLOW: (
                "An input's FIFO overflowed: more than 64 events were waiting for the CPU.",
                'Use wiring.detection.kind = "edge-counter", or shorten detection and the loss check.',
            ),
            exchange.NO_TRIGGER: (
                "No edge came on the line trigger within wiring.line_trigger.timeout.",
                "Check its cable, or remove [wiring.line_trigger].",
            ),
            exchange.NO_FRAME: (
                "The Grabber gave no whole frame within wiring.detection.camera_timeout.",
                "Check that the camera is armed for an external trigger.",
            ),
        }[status]
        return HardwareError(f"{problem} {_SAFE} {fix}")
