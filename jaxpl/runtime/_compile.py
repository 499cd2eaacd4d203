"""Compiled functions, cached by argument shapes and built on background threads.

A first fit is mostly compilation, so its kernels are compiled side by side, and those that will do little
work skip LLVM's optimiser, which makes them about four times quicker to build and slower to run.
"""

import functools
import re
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import SingleDeviceSharding

from jaxpl.runtime import _disk_cache
from jaxpl.runtime._devices import default_device
from jaxpl.runtime._threads import in_background

# Together these halve the time to compile, at no cost in speed. The host runs chunks side by side, so XLA
# need not split each one. XLA's options come and go, so each is used only if this version knows it.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
_MOST_KEPT = 256
_LOCK, _TRACING = threading.Lock(), threading.Lock()


class _Job(NamedTuple):
    function: Callable[..., Any]
    static: tuple[Hashable, ...]
    tree: Any
    leaves: tuple[tuple[tuple[int, ...], Any, Any], ...]
    quick: bool
    device: Any  # None if the arguments are spread over a mesh.


_jobs: OrderedDict[_Job, Future] = OrderedDict()


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _compile(job: _Job) -> Any:
    def flat(*leaves: Any) -> Any:
        return job.function(*job.static, *jax.tree.unflatten(job.tree, leaves))

    shapes = [
        jax.ShapeDtypeStruct(s, dtype, sharding=own or SingleDeviceSharding(job.device)) for s, dtype, own in job.leaves
    ]
    with _TRACING:  # Tracing holds the interpreter anyway; in turn, the first can start compiling sooner.
        lowered = jax.jit(flat).lower(*shapes)
    if default_device().platform != "cpu":
        return lowered.compile()
    options: dict[str, Any] = _CPU_OPTIONS | {"xla_backend_optimization_level": 0 if job.quick else 1}
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError:
        return lowered.compile({name: value for name, value in options.items() if _is_known(name, value)})


def _build(job: _Job, built_in: bool) -> Any:
    if not built_in or job.device is None:
        return _compile(job)
    functions = [part for part in (job.function, *job.static) if callable(part)]
    description = re.sub(" at 0x[0-9a-fA-F]+", "", repr((job, [function.__module__ for function in functions])))
    if (executable := _disk_cache.load(description, job.device)) is None:
        _disk_cache.save(description, job.device, executable := _compile(job))
    return executable


def compiled(
    function: Callable[..., Any], static: tuple, arguments: tuple, quick: bool, built_in: bool = True
) -> Future:
    """`function(*static, *arguments)`, compiled for the arguments' leaves.

    Only what is `built_in` is kept on disk: a user's own function may change and keep its name.
    """
    leaves, tree = jax.tree.flatten(arguments)
    spread = any(isinstance(leaf, jax.Array) and not isinstance(leaf.sharding, SingleDeviceSharding) for leaf in leaves)
    described = tuple((leaf.shape, leaf.dtype, leaf.sharding if spread else None) for leaf in leaves)
    job = _Job(function, static, tree, described, quick, None if spread else default_device())
    with _LOCK:
        future = _jobs.pop(job, None)
        if future is None or (future.done() and future.exception() is not None):
            future = in_background("compile", functools.partial(_build, job, built_in))
        _jobs[job] = future
        if len(_jobs) > _MOST_KEPT:
            _jobs.popitem(last=False)
    return future


def call(executable: Any, *arguments: Any) -> Any:
    """The result, on the host."""
    return jax.tree.map(np.asarray, executable(*jax.tree.leaves(arguments)))
