"""Array conventions shared by the numerical code."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, ParamSpec, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxpl._errors import InputError

# A NumPy array on the host or a JAX array under a transformation. The small steps between passes
# accept both, which spares an ordinary fit from compiling them.
Array: TypeAlias = Any
Pair: TypeAlias = tuple[Array, Array]

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def namespace(*arrays: Array) -> ModuleType:
    """`jax.numpy` if any argument is a JAX array, else `numpy`."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def in_float64(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run with 64-bit JAX, leaving the caller's setting alone."""

    @functools.wraps(function)
    def scoped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return scoped


def transformable(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`in_float64` for a public function of arrays, which the caller may have wrapped in a transformation."""

    @functools.wraps(function)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((args, kwargs)))
        if traced and jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
            raise InputError(
                "jit, vmap and grad have already rounded these arguments to 32 bits. "
                "Call the transformed function inside `with jax.enable_x64():`."
            )
        return in_float64(function)(*args, **kwargs)

    return checked


def round_up(size: int, least: int = 1) -> int:
    """The next of a small set of sizes, so that similar problems share compiled code."""
    size = max(size, least)
    step = 1 << max((size - 1).bit_length() - (1 if size <= 1024 else 3), 0)
    return -(-size // step) * step


def pad_rows(array: np.ndarray, size: int, fill: Any = 0) -> np.ndarray:
    """Extend the first axis to `size` with `fill`."""
    padded = np.empty((size, *array.shape[1:]), array.dtype)
    padded[: len(array)], padded[len(array) :] = array, fill
    return padded


def semidefinite_cholesky(matrices: np.ndarray, tolerance: float = 1e-12) -> np.ndarray:
    """Lower Cholesky factors of a stack of matrices, with a zero column wherever the rank falls short."""
    rest, factor = np.array(matrices, float), np.zeros(matrices.shape)
    for i in range(matrices.shape[-1]):
        pivot = rest[..., i, i]
        positive = pivot > tolerance * np.abs(matrices[..., i, i])
        column = rest[..., i:, i] * (positive / np.sqrt(np.where(positive, pivot, 1)))[..., None]
        factor[..., i:, i] = column
        rest[..., i:, i:] -= column[..., :, None] * column[..., None, :]
    return factor
