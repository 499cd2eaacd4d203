"""Worker threads. XLA barely threads a chunk that fits in cache, but it runs whole chunks side by side."""

import contextvars
import functools
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar
from typing import TypeVar

from jaxpl._arrays import required_settings

Task = TypeVar("Task")
Result = TypeVar("Result")

_IS_WORKER = ContextVar("is_worker", default=False)


def n_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, 32)


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(n_cores(), "jaxpl")


def in_background(job: Callable[[], Result]) -> Future[Result]:
    """It runs in the caller's context."""

    def as_worker() -> Result:
        _IS_WORKER.set(True)
        with required_settings():
            return job()

    try:
        return _pool().submit(contextvars.copy_context().run, as_worker)
    except RuntimeError:  # The main thread has ended, and Python starts no more work.
        done: Future[Result] = Future()
        done.set_result(job())
        return done


def in_order(function: Callable[[Task], Result], tasks: Iterable[Task], in_flight: int = 0) -> Iterator[Result]:
    """Map over tasks with a few in flight, so that memory stays bounded and an interrupt is prompt."""
    # A worker that waited for other workers might wait for ever.
    if _IS_WORKER.get() or (isinstance(tasks, Sized) and len(tasks) < 2):
        yield from map(function, tasks)
        return
    pending: deque[Future[Result]] = deque()
    try:
        for task in tasks:
            pending.append(in_background(functools.partial(function, task)))
            if len(pending) >= (in_flight or 2 * n_cores()):
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()
