"""A core device that runs kernels as host Python, on ARTIQ's own drivers with their system calls replaced."""

import contextlib
import inspect
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from artiq.coredevice import core as core_driver
from artiq.coredevice import dma, edge_counter, grabber, spi2, ttl, urukul
from artiq.language import core as language
from numpy import int64

from dicke_lab.hardware.device_check import require_devices
from dicke_lab.hardware.device_table import DeviceTable
from dicke_lab.hardware.virtual.crate import Crate
from dicke_lab.hardware.virtual.faults import VirtualFaultError
from dicke_lab.hardware.virtual.ions import VirtualIons
from dicke_lab.hardware.virtual.optics import Optics
from dicke_lab.hardware.virtual.rtio import Rtio
from dicke_lab.hardware.virtual.syscalls import CpuCosts, Syscalls
from dicke_lab.pulses.program_ops import detector_names
from dicke_lab.trap.load import PRESETS, load_trap
from dicke_lab.trap.model import Trap

_DRIVERS = (core_driver, dma, edge_counter, grabber, spi2, ttl)
_SYSCALLS = [name for name in vars(Syscalls) if name.startswith(("rtio_", "dma_"))]
_ZYNQ_COSTS = CpuCosts(ttl_event=810, playback=6_200)


class _Cursor:
    """The time manager that at_mu(), now_mu() and delay() talk to."""

    def __init__(self, system: Syscalls) -> None:
        self.system = system

    def get_time_mu(self) -> Any:
        return int64(self.system.cursor_mu)

    def set_time_mu(self, time_mu: int) -> None:
        self.system.cursor_mu = int(time_mu)

    def take_time_mu(self, duration_mu: int) -> None:
        self.system.cursor_mu += int(duration_mu)

    def take_time(self, duration_s: float) -> None:
        self.system.cursor_mu += round(duration_s * 1e9)

    def enter_parallel(self) -> None:
        raise VirtualFaultError("Host Python cannot time `with parallel` as the compiler does. Use at_mu().")

    def enter_sequential(self) -> None:
        pass

    def exit(self) -> None:
        pass


class VirtualCore(core_driver.Core):
    """Takes the place of `Core` in any device database. Its time passes with the work done, not on the wall.

    `bench` is a preset, or a trap file relative to `folder`, that describes the true ions and optics.
    """

    def __init__(
        self, dmgr: Any, ref_period: float = 1e-9, bench: str | None = None, folder: str = ".", **options: Any
    ) -> None:
        super().__init__(dmgr, None, ref_period, target=options.get("target", "rv32g"))
        is_file = bench is not None and bench.strip().lower() not in PRESETS
        self.bench = str(Path(folder) / str(bench)) if is_file else bench
        revision = inspect.signature(urukul.CPLD).parameters.get("proto_rev")
        self.crate = Crate(DeviceTable(dmgr.get_device_db()), revision.default if revision else 8)
        self.rtio = Rtio(self.crate)
        self.system = Syscalls(self.rtio, _ZYNQ_COSTS if options.get("target") == "cortexa9" else CpuCosts())
        self._running = False

    def make_ions(self, trap: Trap, n_ions: int, seed: int) -> VirtualIons:
        """On the bench that the device database names, or else on one that is as `trap` says."""
        bench = trap if self.bench is None else load_trap(self.bench, real=False)
        require_devices(bench, self.crate.table, n_ions)
        return VirtualIons(bench, n_ions, seed)

    def load(self, ions: VirtualIons) -> None:
        """Put these ions, with their optics and detectors, behind the crate."""
        crate, inputs, wiring = self.crate, self.crate.inputs, ions.bench.wiring
        crate.latencies_ns.clear()
        optics = self.rtio.optics = Optics(crate, ions)
        crate.on_change, inputs.photons, inputs.camera = optics.look, ions.photons, wiring.detection
        camera = wiring.detection.camera_trigger if wiring.detection.kind == "grabber" else None
        names = [] if camera else detector_names(ions.bench, ions.n_ions)
        inputs.detectors = {crate.channel_of(name): number for number, name in enumerate(names)}
        inputs.camera_trigger = crate.channel_of(camera) if camera else None
        inputs.mains = crate.channel_of(wiring.line_trigger.device) if wiring.line_trigger else None
        self.system.forget_outcomes()
        optics.look(self.rtio.now_ns)

    def run(self, function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if self._running:
            return function.artiq_embedded.function(*args, **kwargs)
        with self._as_firmware(args[0]):
            return function.artiq_embedded.function(*args, **kwargs)

    def precompile(self, function: Any, *args: Any, **kwargs: Any) -> Callable[[], Any]:
        return partial(function, *args, **kwargs)

    def close(self) -> None:
        """There is no connection."""

    @contextlib.contextmanager
    def _as_firmware(self, owner: Any) -> Iterator[None]:
        """All is put back afterwards, so that the real compiler still finds the real system calls."""
        with contextlib.ExitStack() as undo:

            def swap(target: Any, name: str, value: Any) -> None:
                if name in vars(target):
                    undo.callback(setattr, target, name, vars(target)[name])
                else:
                    undo.callback(delattr, target, name)
                setattr(target, name, value)

            for driver in _DRIVERS:
                for name in set(_SYSCALLS) & set(vars(driver)):
                    swap(driver, name, getattr(self.system, name))
            # The compiler treats these as built in, so the DMA driver never imports them.
            for name in ("now_mu", "at_mu", "delay_mu"):
                swap(dma, name, getattr(language, name))
            swap(language, "_time_manager", _Cursor(self.system))
            swap(self, "_running", True)
            swap(self, "wait_until_mu", self._wait_until_mu)
            # These parts of drivers have kernels but no core, which only compiled code gets away with.
            for _, device in self.dmgr.active_devices:
                for part in ("recorder", "version", "sync", "io_update"):
                    if hasattr(device, part) and not hasattr(getattr(device, part) or self, "core"):
                        swap(getattr(device, part), "core", self)
                # There is no EEPROM to read; the driver's zeros are right for the virtual card.
                if hasattr(getattr(device, "sync_data", None), "eeprom_device"):
                    swap(device.sync_data, "init", lambda: None)
            for name, method in inspect.getmembers(type(owner), _is_rpc):
                swap(owner, name, partial(self.call_host, method, owner))
            undo.callback(self.rtio.finish)
            yield

    def _wait_until_mu(self, cursor_mu: int) -> None:
        """The driver's polling loop, in one step."""
        poll_ns = self.system.costs.counter
        self.rtio.now_ns += poll_ns * max(1, -((self.rtio.now_ns - int(cursor_mu)) // poll_ns))

    def call_host(self, method: Callable[..., Any], *arguments: Any) -> Any:
        """An RPC. The host's own computing takes no virtual time, so that runs repeat."""
        result = method(*arguments)
        words = sum(len(value) for value in (*arguments, result) if isinstance(value, list))
        self.rtio.now_ns += self.system.costs.rpc + words * self.system.costs.rpc_word
        return result


def _is_rpc(member: Any) -> bool:
    marks = getattr(member, "artiq_embedded", None)
    return marks is not None and marks.function is not None and marks.core_name is None and not marks.portable
