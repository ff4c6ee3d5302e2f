"""Where tasks run. Results never depend on it: a task is a pure function of its seed."""

import contextlib
import multiprocessing
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from dicke_lab.errors import DickeLabError, InputError, quoted
from dicke_lab.limits import whole_number

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

MAX_WORKERS = 1024


def worker_count(workers: int | None = None) -> int:
    """`workers`, else $DICKE_LAB_WORKERS, else every core that this process may use."""
    if workers is not None:
        return whole_number("The number of workers", workers, 1, MAX_WORKERS)
    if text := os.environ.get("DICKE_LAB_WORKERS", "").strip():
        return whole_number("DICKE_LAB_WORKERS", int(text) if text.isdecimal() else text, 1, MAX_WORKERS)
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


@contextlib.contextmanager
def open_executor(
    workers: int | None = None, processes: bool = False, dask: str | None = None
) -> Iterator[Executor | None]:
    """A Dask scheduler's workers, else local ones, else None for the calling thread alone.

    Threads start at once and work in any script, notebook or ARTIQ worker. Processes scale better but
    import the main module again, so only the command line asks for them.
    """
    count = worker_count(workers)
    if dask is not None:
        with _dask_client(dask) as client:
            yield client.get_executor(pure=False)
    elif count == 1:
        yield None
    else:
        # Windows waits on at most 61 processes.
        spawn = multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(min(count, 61), spawn) if processes else ThreadPoolExecutor(count) as pool:
            yield pool


def _dask_client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise DickeLabError("Dask is not installed. Install this package with its 'dask' extra.") from None
    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {quoted(address)}: {error}. "
            "Start one with `dask scheduler`, and give the address that it prints."
        ) from None


def run_tasks(
    function: Callable[[Task], Outcome], tasks: Sequence[Task], executor: Executor | None
) -> Iterator[Outcome]:
    """Outcomes in the order of the tasks. Stopping early cancels those not yet started."""
    if executor is None or len(tasks) == 1:
        yield from (_on_one_thread(function, task) for task in tasks)
        return
    futures = [executor.submit(_on_one_thread, function, task) for task in tasks]
    try:
        yield from (future.result() for future in futures)
    finally:
        for future in futures:
            future.cancel()


def _on_one_thread(function: Callable[[Task], Outcome], task: Task) -> Outcome:
    with one_blas_thread():
        return function(task)


_lock = threading.Lock()
_limits: list[Any] = []


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """BLAS rounds differently on several threads. The limit is global, so the last user lifts it."""
    with _lock:
        _limits.append(None if _limits else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            if (limit := _limits.pop()) is not None:
                limit.restore_original_limits()


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()
