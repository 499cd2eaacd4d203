"""Padded pair arrays, and the one way to sum a function over them.

A tile is a block of rows against a block of rows; broadcasting makes its pairs, so memory follows the
rows and not the pairs. A chunk is as many tiles as fit in cache.
"""

import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpl.core._arrays import Array, Pair, namespace
from jaxpl.core._family import Family
from jaxpl.core._structure import Structure


class Stage(NamedTuple):
    """A sampling stage's correction to the product of two rows' weights. None marks what cannot occur."""

    unit: Array | None = None  # Two rows of one unit were drawn together, so they count its weight once:
    probability: Array | None = None  # their product is multiplied by this.
    cell: Array | None = None  # Different units of one parent and stratum are negatively dependent:
    dependence: Array | None = None  # their product is divided by 1 - a_j a_k.


class Rows(NamedTuple):
    """Everything known per row. Padding rows have weight 0."""

    y: Array
    x: Array
    z: Array
    groups: tuple[Array, ...]
    weight: Array  # A pair's weight is the product of its rows', corrected by `stages`.
    stages: tuple[Stage, ...] = ()
    psu: Array = None
    sampling_weight: Array = None
    single_weight: Array | None = None  # The weight of the row paired with an independent copy of itself.
    offset: Array | None = None
    self_relatedness: tuple[Array | None, ...] | None = None
    z_class: Array | None = None


class TileKind(IntEnum):
    """The three sums that make up the likelihood of all pairs."""

    CORRELATED = 0
    SUBTRACTED = 1  # The correlated pairs again, as if independent, with the sign reversed.
    SINGLE = 2  # Each row once.


class Tiles(NamedTuple):
    """The list of tiles, shaped [chunks, tiles per chunk]."""

    left: Array
    right: Array
    owner: Array | None = None  # A pair counts in the tile of the first factor that it shares.
    kind: Array | None = None
    relatedness: tuple[Array | None, ...] | None = None  # Per factor and pair, in place of "same group".
    weight: Array | None = None  # Per pair, when the user knows the pair probabilities.


@dataclass(frozen=True)
class Model:
    """The part of a problem that is fixed at compile time."""

    structure: Structure
    family: Family
    n_psus: int = 1  # At least. Inside a fit it is rounded up, so that similar sizes share compiled code.
    spans_psus: bool = False  # Some pair has its rows in two PSUs.
    mixes_psus: bool = True  # Some tile has rows of two PSUs.
    factor_order: tuple[int, ...] = (0,)
    precision: str = "float64"
    n_rows: int = 0  # Before padding. Inside a fit it is left at 0, for the same reason.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Pairs:
    """A model's data as padded arrays: a pytree that passes through `jit`, `vmap` and `grad`."""

    rows: Rows
    blocks: Array  # [blocks, block size] row numbers. The last block is all padding.
    tiles: Tiles
    model: Model = field(metadata={"static": True})

    @property
    def structure(self) -> Structure:
        return self.model.structure

    @property
    def n_chunks(self) -> int:
        return self.tiles.left.shape[0]

    @property
    def work(self) -> int:
        """The cost of one pass, in Gaussian pairs."""
        return self.tiles.left.size * self.blocks.shape[1] ** 2 * self.model.family.cost

    def with_rows(self, **arrays: Any) -> "Pairs":
        return replace(self, rows=self.rows._replace(**arrays))

    def total(self, kernel: "Kernel", *args: Any) -> Any:
        """Σ over chunks of `kernel(chunk, *args)`. Differentiating it keeps no chunk's tape."""

        @jax.checkpoint
        def add(sums: Any, tiles: Tiles) -> tuple[Any, None]:
            return _accumulate(sums, kernel(gather(self, tiles), *args)), None

        return jax.lax.scan(add, _zeros(self, kernel, args), self.tiles)[0]

    def partial_total(self, kernel: "Kernel", start: Array, stop: Array, *args: Any) -> Any:
        """The same sum over a range of chunks, for a host that shares out the work."""

        def add(index: Array, sums: Any) -> Any:
            return _accumulate(sums, kernel(self.chunk(index), *args))

        return jax.lax.fori_loop(start, stop, add, _zeros(self, kernel, args))

    def chunk(self, index: Array) -> "Chunk":
        return gather(self, jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], self.tiles))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Chunk:
    """Gathered tiles. Pairs are shaped [tiles, left row, right row].

    Rows are shaped [2 × tiles, block size, ...], the left blocks and then the right ones, so that what is
    done to both sides is compiled once.
    """

    rows: Rows
    weight: Array
    links: tuple[Array, ...]  # Per factor: 1 or the relatedness if the pair shares it, else 0.
    model: Model = field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ByGroup:
    """A kernel's result that is to be summed within groups: `values[i]` goes to `groups[i]`."""

    groups: Array
    values: Array
    n_groups: int = field(metadata={"static": True})


Kernel = Callable[..., Any]


def _is_grouped(result: Any) -> bool:
    return isinstance(result, ByGroup)


def _accumulate(sums: Any, results: Any) -> Any:
    def add(result: Any, total: Array) -> Array:
        if _is_grouped(result):
            return total.at[result.groups].add(result.values.astype(float), mode="promise_in_bounds")
        return total + result.astype(float)

    return jax.tree.map(add, results, sums, is_leaf=_is_grouped)


def _zeros(pairs: Pairs, kernel: Kernel, args: tuple) -> Any:
    def zeros(result: Any) -> Array:
        grouped = _is_grouped(result)
        return jnp.zeros((result.n_groups, *result.values.shape[result.groups.ndim :]) if grouped else result.shape)

    tiles = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), pairs.tiles)
    return jax.tree.map(zeros, jax.eval_shape(kernel, jax.eval_shape(gather, pairs, tiles), *args), is_leaf=_is_grouped)


def sides(values: Array) -> Pair:
    """Per-row values of the left blocks, and of the right ones."""
    return values[: len(values) // 2], values[len(values) // 2 :]


def as_left(values: Array) -> Array:
    return sides(values)[0][:, :, None]


def as_right(values: Array) -> Array:
    return sides(values)[1][:, None, :]


def same(labels: Array) -> Array:
    return as_left(labels) == as_right(labels)


def _take(array: Array, index: Array) -> Array:
    return jnp.asarray(array).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


@jax.jit
def gather(pairs: Pairs, tiles: Tiles) -> Chunk:
    """Fetch one chunk's rows, and work out which cells are pairs and what they weigh."""
    dtype = pairs.model.precision

    def lower(array: Array) -> Array:
        return array.astype(dtype) if jnp.issubdtype(array.dtype, jnp.floating) else array

    index = _take(pairs.blocks, jnp.concatenate([tiles.left, tiles.right]))
    rows, tiles = (jax.tree.map(lambda array: lower(_take(array, index)), pairs.rows), jax.tree.map(lower, tiles))
    related = tiles.relatedness or (None,) * len(rows.groups)
    shared = [
        same(group) if matrix is None else matrix != 0 for group, matrix in zip(rows.groups, related, strict=True)
    ]
    size = pairs.blocks.shape[-1]
    row, column = (jax.lax.broadcasted_iota(jnp.int32, (1, size, size), axis) for axis in (1, 2))
    counted = (tiles.left != tiles.right)[:, None, None] | (row < column)
    counted &= _owned(shared, tiles.owner, pairs.model.factor_order)
    weight = jnp.where(counted, _pair_weight(rows, tiles.weight), 0)
    if tiles.kind is not None:
        kind = tiles.kind[:, None, None]
        weight = jnp.where(kind == TileKind.SUBTRACTED, -weight, weight)
        weight = jnp.where(kind == TileKind.SINGLE, (row == column) * as_left(rows.single_weight), weight)
        counted &= kind == TileKind.CORRELATED
    links = tuple(
        (counted & link).astype(dtype) if matrix is None else counted * matrix
        for link, matrix in zip(shared, related, strict=True)
    )
    return Chunk(rows, weight, links, pairs.model)


def _owned(shared: list[Array], owner: Array | None, order: tuple[int, ...]) -> Array:
    if owner is None:
        return functools.reduce(operator.or_, (shared[factor] for factor in order))
    first_shared = jnp.full(shared[0].shape, -1, owner.dtype)
    for factor in reversed(order):
        first_shared = jnp.where(shared[factor], factor, first_shared)
    return first_shared == owner[:, None, None]


def _pair_weight(rows: Rows, known: Array | None) -> Array:
    """1/π_jk, stage by stage."""
    weight = as_left(rows.weight) * as_right(rows.weight)
    for stage in rows.stages:
        correction: Array = 1.0
        if stage.dependence is not None:
            product = as_left(stage.dependence) * as_right(stage.dependence)
            if stage.cell is not None:
                product = jnp.where(same(stage.cell), product, 0)
            # A stratum's only unit has a = 1, but then no other unit to be paired with.
            correction = 1 / jnp.where(product < 1, 1 - product, 1)
        if stage.unit is not None:
            correction = jnp.where(same(stage.unit), as_left(stage.probability), correction)
        weight = weight * correction
    return weight if known is None else weight * known


def scale_weights(pairs: Pairs, ratios: Array, psu_ratios: Array) -> Pairs:
    """Multiply pair weights by r_j r_k / t within a PSU and r_j r_k across PSUs, given each row's r and t."""
    rows = pairs.rows
    stage = Stage(rows.psu, 1 / namespace(psu_ratios).where(psu_ratios > 0, psu_ratios, 1))
    return pairs.with_rows(
        weight=rows.weight * ratios,
        stages=(*rows.stages, stage),
        sampling_weight=rows.sampling_weight * ratios,
        single_weight=None if rows.single_weight is None else rows.single_weight * ratios,
    )
