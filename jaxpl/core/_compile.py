"""Compiled functions, cached by argument shapes and built on background threads.

A first fit is mostly compilation, so its kernels are compiled side by side, and those that will do little
work skip LLVM's optimiser, which makes them about four times quicker to build and slower to run.
"""

import functools
import os
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

_LOCK, _TRACING = threading.Lock(), threading.Lock()
# Together these halve the time to compile, at no cost in speed. The host runs chunks side by side, so XLA
# need not split each one. XLA's options come and go, so each is used only if this version knows it.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}


def n_workers() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, 32)


_thread_pools = functools.cache(ThreadpoolController)


def quiet_blas() -> Any:
    """A context in which BLAS has one thread: its idle threads spin, and take cores from the pair kernels."""
    return _thread_pools().limit(limits=1, user_api="blas")


@functools.cache
def _pool(purpose: str, process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(n_workers() + 2 * (purpose == "compile"), f"jaxpl-{purpose}")


def in_background(purpose: str, function: Callable[..., Any], *args: Any) -> Future:
    """Call a function on a worker thread, with 64-bit JAX and the caller's default device."""
    device = jax.default_device.value

    def call() -> Any:
        with jax.enable_x64(True), jax.default_device(device):
            return function(*args)

    return _pool(purpose, os.getpid()).submit(call)


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.lru_cache(maxsize=256)
def _build(
    function: Callable[..., Any], static: Hashable, tree: Any, leaves: tuple, quick: bool, device: Any
) -> Future:
    def build() -> Any:
        shapes = [jax.ShapeDtypeStruct(shape, dtype, sharding=sharding) for shape, dtype, sharding in leaves]
        with _TRACING:  # Tracing holds the interpreter anyway; in turn, the first can start compiling sooner.
            lowered = jax.jit(functools.partial(function, static)).lower(*jax.tree.unflatten(tree, shapes))
        if jax.default_backend() != "cpu":
            return lowered.compile()
        options: dict[str, Any] = _CPU_OPTIONS | {"xla_backend_optimization_level": 0 if quick else 1}
        return lowered.compile({name: value for name, value in options.items() if _is_known(name, value)})

    return in_background("compile", build)


def compiled(function: Callable[..., Any], static: Hashable, args: tuple, quick: bool) -> Future:
    """`function(static, *args)` compiled for arguments of these shapes."""
    leaves, tree = jax.tree.flatten(args)
    described = tuple(
        (leaf.shape, leaf.dtype, leaf.sharding if leaf.committed else None)
        if isinstance(leaf, jax.Array)
        else (np.shape(leaf), np.result_type(leaf), None)
        for leaf in leaves
    )
    with _LOCK:
        return _build(function, static, tree, described, quick, jax.default_device.value)


def to_host(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf), tree)


def run(function: Callable[..., Any], static: Hashable, *args: Any, quick: bool = True) -> Any:
    """Compile if need be, call, and bring the result to the host."""
    return to_host(compiled(function, static, args, quick).result()(*args))
