"""Worker threads. XLA barely threads a chunk that fits in cache, but it runs whole chunks side by side."""

import contextvars
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from jaxpl._arrays import own_settings

Task = TypeVar("Task")
Result = TypeVar("Result")


def n_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, 32)


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(n_cores() - 1, 1), "jaxpl")


def _submit(function: Callable[[Task], Result], task: Task) -> Future[Result]:
    """Run in the caller's context. The future may never start, so whoever needs it must be ready to cancel it."""

    def call() -> Result:
        with own_settings():
            return function(task)

    try:
        return _pool(os.getpid()).submit(contextvars.copy_context().run, call)
    except RuntimeError:  # The main thread has ended, and Python starts no more work.
        return Future()


class Jobs:
    """Work that others begin while the caller goes on. Leaving the `with` block finishes it."""

    def __init__(self) -> None:
        self._started: dict[Callable[[], object], Future] = {}

    def start(self, job: Callable[[], object]) -> None:
        if job not in self._started:
            self._started[job] = _submit(lambda own: own(), job)

    @property
    def are_done(self) -> bool:
        return all(future.done() for future in self._started.values())

    def _finish(self) -> None:
        for job, future in self._started.items():
            if future.cancel():
                job()
        for future in self._started.values():
            if not future.cancelled():
                future.result()

    def __enter__(self) -> "Jobs":
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        try:
            if error is None:
                self._finish()
        finally:
            for future in self._started.values():
                future.cancel()


def in_order(function: Callable[[Task], Result], tasks: Sequence[Task]) -> Iterator[Result]:
    """Map over tasks with a few in flight, so that memory stays bounded and an interrupt is prompt.

    The caller takes tasks too: when it only waits, the workers that it wakes are often put on one core.
    """
    if len(tasks) < 2 or n_cores() == 1:
        yield from map(function, tasks)
        return
    pending: dict[int, Future[Result]] = {}
    done_here: dict[int, Result] = {}
    try:
        for index in range(len(tasks)):
            for ahead in range(index + len(pending), min(index + 2 * n_cores() + 1, len(tasks))):
                pending[ahead] = _submit(function, tasks[ahead])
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
