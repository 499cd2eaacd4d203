"""Compiled functions, kept by the shapes of their arguments."""

import functools
import math
import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpl import _tuning
from jaxpl.runtime import _disk_cache

# Chunks run side by side, so XLA need not split each one. The rest were chosen by timing. XLA's options come and go,
# so each is used only if this version knows it.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
_LARGEST_LIGHT_ARRAY = 2**20
_MOST_KEPT = 1024
_TRACING = threading.Lock()


class Kernel(NamedTuple):
    function: Callable[..., Any]
    is_light: bool  # The compiler need not optimise it, unless its arrays are large.
    updates_first: bool  # It may overwrite its first argument.


class Signature(NamedTuple):
    """A kernel's arguments. Each leaf is an array's (shape, type), or else a value that is fixed at compile time."""

    kernel: Kernel
    tree: Any
    leaves: tuple[Hashable, ...]
    device: Any


def split_arguments(arguments: tuple) -> tuple[list[Any], Any, tuple[Hashable, ...]]:
    """The arrays among the arguments, and the tree and leaves of their `Signature`."""
    leaves, tree = jax.tree_util.tree_flatten(arguments)
    arrays = []
    described: list[Hashable] = []
    for leaf in leaves:
        if type(leaf) is float:
            leaf = np.float64(leaf)
        if (dtype := getattr(leaf, "dtype", None)) is None:
            described.append(leaf)
        else:
            arrays.append(leaf)
            described.append((leaf.shape, dtype))
    return arrays, tree, tuple(described)


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _lower(signature: Signature) -> jax.stages.Lowered:
    kernel, tree, leaves, device = signature

    def of_arrays(*arrays: Any) -> Any:
        given = iter(arrays)
        return kernel.function(*tree.unflatten(next(given) if type(leaf) is tuple else leaf for leaf in leaves))

    of_arrays.__name__ = kernel.function.__name__  # As profiles show it.
    shapes = [jax.ShapeDtypeStruct(*leaf) for leaf in leaves if type(leaf) is tuple]
    donated = range(tree.children()[0].num_leaves if kernel.updates_first else 0)
    with jax.default_device(device):
        return jax.jit(of_arrays, donate_argnums=tuple(donated)).lower(*shapes)


def _compile(lowered: jax.stages.Lowered, signature: Signature) -> jax.stages.Compiled:
    if signature.device.platform != "cpu":
        return lowered.compile()
    largest = max((math.prod(leaf[0]) for leaf in signature.leaves if type(leaf) is tuple), default=0)
    is_light = signature.kernel.is_light and largest <= _LARGEST_LIGHT_ARRAY
    options: dict[str, Any] = _CPU_OPTIONS | {
        "xla_backend_optimization_level": 0 if is_light else _tuning.COMPILER_EFFORT
    }
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError:
        return lowered.compile({name: value for name, value in options.items() if _is_known(name, value)})


class Program:
    """A kernel that has been traced, or found on disk."""

    def __init__(self, signature: Signature) -> None:
        self._signature = signature
        self._lock = threading.Lock()
        self._path = _disk_cache.path_of(signature[:-1], signature.device)
        self._code: Any = self._path and _disk_cache.load(self._path, signature.device)
        self._lowered = _lower(signature) if self._code is None else None
        traced: Any = self._lowered or self._code
        self.outputs = jax.tree.map(lambda shape: jax.ShapeDtypeStruct(shape.shape, shape.dtype), traced.out_info)

    @property
    def is_compiled(self) -> bool:
        return self._lowered is None

    def compile(self) -> None:
        """Any thread may."""
        with self._lock:
            if self._lowered is not None:
                self._code = _compile(self._lowered, self._signature)
                self._lowered = None
                if self._path is not None:
                    _disk_cache.save(self._path, self._code)

    def run(self, arrays: list[Any]) -> Any:
        if self._lowered is not None:
            self.compile()
        return self._code(*arrays)


_made_once = functools.lru_cache(_MOST_KEPT)(Program)


@functools.lru_cache(_MOST_KEPT)
def program(signature: Signature) -> Program:
    with _TRACING:  # Two threads that miss at once then trace once.
        return _made_once(signature)
