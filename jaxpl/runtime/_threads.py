"""Worker threads, and the threads of BLAS."""

import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import TypeVar

import jax
from threadpoolctl import ThreadpoolController

Task = TypeVar("Task")
Result = TypeVar("Result")

_thread_pools = functools.cache(ThreadpoolController)


def n_workers() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, 32)


@functools.cache
def _pool(purpose: str, process: int) -> ThreadPoolExecutor:
    sizes = {"blas": 1, "work": n_workers() - 1, "compile": n_workers() + 2}
    return ThreadPoolExecutor(sizes[purpose], f"jaxpl-{purpose}")


class _QuietBlas:
    """The limit is the process's, so the first of overlapping fits sets it and the last restores it.

    Only the thread that set a limit can lift it, so one thread does both.
    """

    def __init__(self) -> None:
        self._lock, self._users, self._limit = threading.Lock(), 0, ExitStack()

    def _set(self) -> None:
        self._limit.enter_context(_thread_pools().limit(limits=1, user_api="blas"))

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                _pool("blas", os.getpid()).submit(self._set).result()
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                _pool("blas", os.getpid()).submit(self._limit.close).result()


_QUIET_BLAS = _QuietBlas()


@contextmanager
def numerics() -> Iterator[None]:
    """64-bit JAX, and one BLAS thread: its idle threads spin, and take cores from ours."""
    with _QUIET_BLAS, jax.enable_x64(True):
        yield


def in_background(purpose: str, function: Callable[[], Result]) -> Future[Result]:
    """Call a function on a worker thread, with 64-bit JAX and the caller's default device."""
    device = jax.default_device.value

    def call() -> Result:
        with jax.enable_x64(True), jax.default_device(device):
            return function()

    return _pool(purpose, os.getpid()).submit(call)


def in_order(function: Callable[[Task], Result], tasks: Sequence[Task]) -> Iterator[Result]:
    """Map over tasks with a few in flight, so that memory stays bounded and an interrupt is prompt.

    The caller takes tasks too: when it only waits, the workers that it wakes are often put on one core.
    """
    if len(tasks) < 2 or n_workers() == 1:
        yield from map(function, tasks)
        return
    pending: dict[int, Future[Result]] = {}
    done_here: dict[int, Result] = {}
    try:
        for index in range(len(tasks)):
            for ahead in range(index + len(pending), min(index + 2 * n_workers() + 1, len(tasks))):
                pending[ahead] = in_background("work", functools.partial(function, tasks[ahead]))
            for waiting, future in pending.items():
                if index in done_here or pending[index].done():
                    break
                if waiting not in done_here and future.cancel():
                    done_here[waiting] = function(tasks[waiting])
            future = pending.pop(index)
            yield done_here.pop(index) if index in done_here else future.result()
    finally:
        for future in pending.values():
            future.cancel()
