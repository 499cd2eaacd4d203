"""Array conventions shared by the numerical code."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any, ParamSpec, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from jaxpl._errors import InputError
from jaxpl._forks import check_not_forked

Array: TypeAlias = np.ndarray | jax.Array

Scalar: TypeAlias = Float[Array, ""]
Count: TypeAlias = Int[Array, ""]
Truth: TypeAlias = Bool[Array, ""]
Values: TypeAlias = Float[Array, "..."]  # Of any shape, for what works element by element.
Pair: TypeAlias = tuple[Values, Values]
Vector: TypeAlias = Float[Array, " parameters"]
Square: TypeAlias = Float[Array, "parameters parameters"]
PerRow: TypeAlias = Float[Array, "*rows"]
RowCodes: TypeAlias = Int[Array, "*rows"]
RowFeatures: TypeAlias = Float[Array, "*rows features"]
Cells: TypeAlias = Float[Array, "tiles left right"]

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def static(**options: Any) -> Any:
    """A field of a `pytree` that is fixed at compile time."""
    return field(metadata={"kind": "static"}, **options)


def on_host() -> Any:
    """A field of a `pytree` that JAX never sees. Under a transformation it is None."""
    return field(default=None, metadata={"kind": "host"})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(kind: type[Result]) -> type[Result]:
    """A frozen dataclass whose other fields are arrays."""
    kind = dataclass(frozen=True)(kind)
    kinds = {each.name: each.metadata.get("kind") for each in dataclasses.fields(kind)}  # type: ignore[arg-type]
    names = ([name for name in kinds if kinds[name] == wanted] for wanted in (None, "static", "host"))
    return jax.tree_util.register_dataclass(kind, *names)


def take(tree: Result, index: RowCodes) -> Result:
    """These entries of each array's first axis. They must be within its bounds."""
    return jax.tree.map(
        lambda array: jnp.asarray(array).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False), tree
    )


def sum_by(groups: RowCodes, values: Values, n_groups: int) -> Values:
    return jnp.zeros((n_groups, *values.shape[groups.ndim :]), values.dtype).at[groups].add(values)


def choose(condition: Truth, if_true: Result, if_false: Result) -> Result:
    """One of two trees of arrays."""
    return jax.tree.map(lambda first, second: jnp.where(condition, first, second), if_true, if_false)


@contextmanager
def required_settings(is_traced: bool = False) -> Iterator[None]:
    """Those of JAX that jaxpl needs, whatever the host program has chosen. A trace keeps the mesh that it began in."""
    check_not_forked()
    has_mesh = not is_traced and not jax.sharding.get_abstract_mesh().empty
    with (
        jax.enable_x64(True),
        jax.disable_jit(False),
        jax.numpy_dtype_promotion("standard"),
        jax.set_mesh(None) if has_mesh else nullcontext(),
    ):
        yield


def _is_traced(arguments: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments))


def in_float64(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run with 64-bit JAX, leaving the caller's settings alone."""

    @functools.wraps(function)
    def scoped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with required_settings(not jax.sharding.get_abstract_mesh().empty and _is_traced((args, kwargs))):
            return function(*args, **kwargs)

    return scoped


def transformable(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`in_float64` for a public function of arrays, which the caller may have wrapped in a transformation."""

    @functools.wraps(function)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if _is_traced((args, kwargs)) and jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
            raise InputError(
                "jit, vmap and grad have already rounded these arguments to 32 bits. "
                "Call the transformed function inside `with jax.enable_x64():`."
            )
        return in_float64(function)(*args, **kwargs)

    return checked


def round_up(size: int, least: int) -> int:
    """The next of a few lengths, so that similar samples share compiled code. Long arrays get less padding."""
    if size <= least:
        return least
    step = 1 << max((size - 1).bit_length() - (0 if size <= 2**17 else 3), 0)
    return -(-size // step) * step


def pad_rows(array: Any, size: int, fill: ArrayLike = 0) -> np.ndarray:
    """Extend the first axis to `size` with `fill`. An array of that size is not copied."""
    if len(array) == size:
        return array
    padded = np.zeros((size, *array.shape[1:]), array.dtype)  # Zeros cost nothing until they are touched.
    padded[: len(array)] = array
    if np.any(fill):
        padded[len(array) :] = fill
    return padded


def in_pieces(function: Callable[..., Any], *by_row: Any, size: int = 2048) -> Any:
    """Of so many rows at a time, so that nothing is compiled for a new number of them. The results are by row too."""
    n_rows = len(jax.tree.leaves(by_row)[0])
    pieces = []
    for start in range(0, n_rows, size):
        rows = np.minimum(start + np.arange(size), n_rows - 1)
        pieces.append(function(*jax.tree.map(lambda values, rows=rows: values[rows], by_row)))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:n_rows], *pieces)


def semidefinite_cholesky(matrices: Float[Array, "*stack n n"], tolerance: float) -> Float[Array, "*stack n n"]:
    """Lower Cholesky factors, with a zero column wherever the rank falls short."""
    xp = matrices.__array_namespace__()  # The results read θ on the host, and differentiate it in JAX.
    size = matrices.shape[-1]
    rest = matrices
    columns = []
    for i in range(size):
        pivot = rest[..., i : i + 1, i]
        positive = pivot > tolerance * xp.abs(matrices[..., i : i + 1, i])
        below = (np.arange(size) >= i).reshape((1,) * (matrices.ndim - 2) + (-1,))
        columns.append(rest[..., i] * (positive & below) / xp.sqrt(xp.where(positive, pivot, 1)))
        rest = rest - columns[-1][..., :, None] * columns[-1][..., None, :]
    return xp.stack(columns, axis=-1) if columns else matrices


def short_sum(values: Values, axis: int) -> jax.Array:
    """Term by term, which XLA vectorises along the later axes. Its own sum does not."""
    return functools.reduce(jnp.add, jnp.unstack(values, axis=axis))
