"""A chunk of tiles: its rows, which of its cells are pairs, and what they weigh.

A tile is a block of rows against a block of rows; broadcasting makes its pairs, so memory follows the
rows and not the pairs. A chunk is as many tiles as fit in cache.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int, Shaped

from jaxpl._arrays import Array, Cells, RowCodes, Values
from jaxpl._structure import Structure
from jaxpl.families._family import Family
from jaxpl.families._integral import Integral
from jaxpl.sums._rows import Pattern, Rows

Mask: TypeAlias = Bool[Array, "tiles left right"]
Sided: TypeAlias = Shaped[Array, "sides block ..."]  # The left blocks' values and then the right ones'.


class Tiles(NamedTuple):
    """The list of tiles, shaped [chunks, tiles per chunk]."""

    left: Int[Array, "*tiles"]
    right: Int[Array, "*tiles"]
    owner: Int[Array, "*tiles"] | None = None  # A pair counts in the tile of the first factor that it shares.
    # For the likelihood of all pairs, the correlated ones come again, as if independent, with the sign reversed.
    subtracted: Bool[Array, "*tiles"] | None = None
    relatedness: tuple[Cells | None, ...] | None = None  # Per factor and pair, in place of "same group".
    weight: Cells | None = None  # Per pair, when the user knows the pair probabilities.


@dataclass(frozen=True)
class Layout:
    """The part of a problem that is fixed at compile time."""

    structure: Structure
    likelihood: Family | Integral
    n_psus: int = 1  # At least. Inside a fit it is rounded up, so that similar sizes share compiled code.
    spans_psus: bool = False  # Some pair has its rows in two PSUs.
    mixes_psus: bool = True  # Some tile has rows of two PSUs.
    generating: tuple[int, ...] = (0,)  # The factors that have tiles.
    finest_first: tuple[int, ...] = (0,)  # A pair takes the difference weight of the first of these that it shares.
    patterns: tuple[Pattern, ...] = ((True,),)
    precision: str = "float64"
    n_rows: int = 0  # Before padding. Inside a fit it is left at 0, for the same reason.
    # Every tile is a block against itself, and holds each pair in both orders at half its weight. What the right
    # rows add to a sum is then what the left rows add, and need not be computed.
    mirrored: bool = False


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Chunk:
    """Gathered tiles. Rows are `Sided`, so that what is done to both sides is compiled once."""

    rows: Rows
    index: RowCodes
    weight: Cells
    links: tuple[Cells, ...]  # Per factor: 1 or the relatedness if the pair shares it, else 0.
    difference_weight: Cells | None
    layout: Layout = field(metadata={"static": True})
    n_padded_rows: int = field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ByGroup:
    """A kernel's result that is to be summed within groups: `values[i]` goes to `groups[i]`."""

    groups: RowCodes
    values: Values
    n_groups: int = field(metadata={"static": True})


def sides(values: Sided) -> tuple[Shaped[Array, "tiles block ..."], Shaped[Array, "tiles block ..."]]:
    return values[: len(values) // 2], values[len(values) // 2 :]


def as_left(values: Sided) -> Shaped[Array, "tiles left 1"]:
    return sides(values)[0][:, :, None]


def as_right(values: Sided) -> Shaped[Array, "tiles 1 right"]:
    return sides(values)[1][:, None, :]


def same(labels: Sided) -> Mask:
    return as_left(labels) == as_right(labels)


def _take(array: Array, index: RowCodes) -> Array:
    return jnp.asarray(array).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def first_shared(shared: Sequence[Mask], order: Sequence[int]) -> Int[Array, "tiles left right"]:
    """The first of these factors that each pair shares, or -1."""
    first = jnp.full(shared[0].shape, -1, jnp.int32)
    for factor in reversed(order):
        first = jnp.where(shared[factor], factor, first)
    return first


def smallest_shared(shared: Sequence[Mask], ranks: Sequence[RowCodes]) -> list[Mask]:
    """For each factor, the pairs for which its group is the smallest that they share."""
    beaten = [
        [other & (as_left(rank) < as_left(own)) for other, rank in zip(shared, ranks, strict=True)] for own in ranks
    ]
    return [mine & ~functools.reduce(operator.or_, others) for mine, others in zip(shared, beaten, strict=True)]


def _pair_weight(rows: Rows, shared: list[Mask], known: Cells | None) -> Cells:
    """1/π_jk, stage by stage, times any scale."""
    weight = as_left(rows.weight) * as_right(rows.weight)
    for stage in rows.stages:
        correction: Values | float = 1.0
        if stage.dependence is not None:
            product = as_left(stage.dependence) * as_right(stage.dependence)
            if stage.cell is not None:
                product = jnp.where(same(stage.cell), product, 0)
            correction = 1 / jnp.where(product < 1, 1 - product, 1)
        if stage.unit is not None and stage.probability is not None:
            correction = jnp.where(same(stage.unit), as_left(stage.probability), correction)
        weight = weight * correction
    if rows.scales is not None and rows.ranks is not None:
        owned = zip(smallest_shared(shared, rows.ranks), rows.scales, strict=True)
        weight = weight * sum(jnp.where(mask, as_left(scale), 0) for mask, scale in owned)
    return weight if known is None else weight * known


@functools.partial(jax.jit, static_argnums=0)
def gather(
    layout: Layout,
    rows: Rows,
    blocks: Int[Array, "blocks block"],
    differences: Float[Array, " factors"] | None,
    tiles: Tiles,
) -> Chunk:
    """Fetch one chunk's rows, and work out which cells are pairs and what they weigh."""
    dtype, n_padded_rows = layout.precision, len(rows.y)

    def lower(array: Array) -> Array:
        return array.astype(dtype) if jnp.issubdtype(array.dtype, jnp.floating) else array

    index = _take(blocks, jnp.concatenate([tiles.left, tiles.right]))
    rows, tiles = jax.tree.map(lambda array: lower(_take(array, index)), rows), jax.tree.map(lower, tiles)
    related = tiles.relatedness or (None,) * len(rows.groups)
    shared = [same(group) if k is None else k != 0 for group, k in zip(rows.groups, related, strict=True)]
    row, column = (jax.lax.broadcasted_iota(jnp.int32, (1, *blocks.shape[1:] * 2), axis) for axis in (1, 2))
    on_itself = (tiles.left == tiles.right)[:, None, None]
    counted, singles = row != column if layout.mirrored else ~on_itself | (row < column), on_itself & (row == column)
    if tiles.owner is None:
        counted &= shared[layout.generating[0]]
    else:
        counted &= first_shared(shared, layout.generating) == tiles.owner[:, None, None]
        singles &= tiles.owner[:, None, None] == layout.generating[0]
    weight = _pair_weight(rows, shared, tiles.weight)
    weight = jnp.where(counted, weight / 2 if layout.mirrored else weight, 0)
    if tiles.subtracted is not None:
        again = tiles.subtracted[:, None, None]
        weight, counted, singles = jnp.where(again, -weight, weight), counted & ~again, singles & ~again
    if rows.single_weight is not None:  # A block against itself has each row against itself, in a cell to spare.
        weight = jnp.where(singles, as_left(rows.single_weight), weight)
    links = tuple(
        (counted & s).astype(dtype) if k is None else counted * k for s, k in zip(shared, related, strict=True)
    )
    difference_weight = None
    if differences is not None:
        finest = jnp.where(counted, first_shared(shared, layout.finest_first), -1)
        difference_weight = functools.reduce(
            operator.add, (jnp.where(finest == f, lower(differences)[f], 0) for f in range(len(shared)))
        )
    return Chunk(rows, index, weight, links, difference_weight, layout, n_padded_rows)
