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

_LOCK = threading.Lock()


def n_workers() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, 32)


@functools.cache
def _pool(purpose: str, process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(n_workers(), f"jaxpl-{purpose}")


def in_background(purpose: str, function: Callable[..., Any], *args: Any) -> Future:
    """Call a function on a worker thread, with 64-bit JAX and the caller's default device."""
    device = jax.config.jax_default_device

    def call() -> Any:
        with jax.enable_x64(True), jax.default_device(device):
            return function(*args)

    return _pool(purpose, os.getpid()).submit(call)


@functools.lru_cache(maxsize=256)
def _build(
    function: Callable[..., Any], static: Hashable, tree: Any, leaves: tuple, quick: bool, device: Any
) -> Future:
    def build() -> Any:
        shapes = [jax.ShapeDtypeStruct(shape, dtype, sharding=sharding) for shape, dtype, sharding in leaves]
        lowered = jax.jit(functools.partial(function, static)).lower(*jax.tree.unflatten(tree, shapes))
        on_cpu = jax.default_backend() == "cpu"
        return lowered.compile({"xla_backend_optimization_level": 0} if quick and on_cpu else None)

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
        return _build(function, static, tree, described, quick, jax.config.jax_default_device)


def to_host(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf.addressable_data(0)), tree)


def run(function: Callable[..., Any], static: Hashable, *args: Any, quick: bool = True) -> Any:
    """Compile if need be, call, and bring the result to the host."""
    return to_host(compiled(function, static, args, quick).result()(*args))
