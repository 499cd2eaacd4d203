"""A chunk of tiles: its rows, which of its cells are pairs, and what they weigh.

A tile is a block of rows against a block of rows; broadcasting makes its pairs, so memory follows the rows and not the
pairs. A chunk is a fixed number of tiles, with the blocks that they use.
"""

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int

from jaxpl._arrays import Array, Cells, PerRow, RowCodes, Values, take
from jaxpl.pairs._arrays import Rows, Weights
from jaxpl.runtime._steps import kernel

Mask: TypeAlias = Bool[Array, "tiles left right"]

NO_OWNER = -2  # Of a tile that is only padding.


class Tiles(NamedTuple):
    """One chunk's, or with a further first axis every chunk's."""

    blocks: Int[Array, "*chunks blocks"]
    left: Int[Array, "*chunks tiles"]  # Places among the chunk's own blocks.
    right: Int[Array, "*chunks tiles"]
    owner: Int[Array, "*chunks tiles"]  # A pair counts in the tile of the first factor that it shares.
    # For the likelihood of all pairs, the correlated ones come again, as if independent, with the sign reversed.
    subtracted: Bool[Array, "*chunks tiles"] | None = None
    relatedness: tuple[Cells | None, ...] | None = None  # Per factor and pair, in place of "same group".
    weight: Cells | None = None  # Per pair, when the user knows the pair probabilities.


class CellPairs(NamedTuple):
    """Which cells are pairs, and of what kind."""

    left: Int[Array, " tiles"]
    right: Int[Array, " tiles"]
    weight: Cells
    counts: Mask  # False for padding.
    shared: tuple[Cells | Mask, ...]  # Per factor: whether the pair shares it, or else its relatedness.
    association: Cells | None = None  # The weights that give Σ w (ℓ_jk - ℓ_j - ℓ_k), if the variances come from that.

    def of_left(self, values: PerRow) -> Values:
        return take(values, self.left)[:, :, None]

    def of_right(self, values: PerRow) -> Values:
        return take(values, self.right)[:, None, :]

    def same(self, labels: RowCodes) -> Mask:
        return self.of_left(labels) == self.of_right(labels)


class TileChunk(NamedTuple):
    rows: Rows  # By block.
    positions: RowCodes
    ranks: tuple[RowCodes, ...] | None
    pairs: CellPairs


def first_shared(shared: Sequence[Mask], order: Sequence[int]) -> Int[Array, "tiles left right"]:
    """The first of these factors that each pair shares, or -1."""
    first = jnp.full(shared[0].shape, -1, jnp.int32)
    for factor in reversed(order):
        first = jnp.where(shared[factor], factor, first)
    return first


def smallest_shared(shared: Sequence[Mask], ranks: Sequence[Values]) -> list[Mask]:
    """For each factor, the pairs for which its group is the smallest that they share."""
    beaten = [[other & (rank < size) for other, rank in zip(shared, ranks, strict=True)] for size in ranks]
    return [mine & ~functools.reduce(operator.or_, others) for mine, others in zip(shared, beaten, strict=True)]


def _pair_weight(pairs: CellPairs, weights: Weights, psu: RowCodes, shared: list[Mask]) -> Cells:
    """1/π_jk, stage by stage, times any scale."""
    weight = pairs.of_left(weights.weight) * pairs.of_right(weights.weight)
    weight *= jnp.where(pairs.same(psu), pairs.of_left(weights.psu_scale), 1)
    for stage in weights.stages:
        correction: Values | float = 1.0
        if stage.dependence is not None:
            product = pairs.of_left(stage.dependence) * pairs.of_right(stage.dependence)
            if stage.cell is not None:
                product = jnp.where(pairs.same(stage.cell), product, 0)
            correction = 1 / jnp.where(product < 1, 1 - product, 1)
        if stage.unit is not None and stage.probability is not None:
            correction = jnp.where(pairs.same(stage.unit), pairs.of_left(stage.probability), correction)
        weight *= correction
    if (waves := weights.waves) is not None:
        is_left_earlier = pairs.of_left(waves.wave) < pairs.of_right(waves.wave)
        of_earlier = jnp.where(is_left_earlier, pairs.of_left(waves.retention), pairs.of_right(waves.retention))
        weight *= jnp.where(pairs.same(waves.person), of_earlier, 1)
    if weights.scales is not None and weights.ranks is not None:
        owned = smallest_shared(shared, [pairs.of_left(rank) for rank in weights.ranks])
        weight *= sum(
            jnp.where(mask, pairs.of_left(scale), 0) for mask, scale in zip(owned, weights.scales, strict=True)
        )
    return weight


@kernel
def _cell_pairs(
    weights: Weights, psu: RowCodes, is_row: Bool[Array, "blocks block"], tiles: Tiles, generating: tuple[int, ...]
) -> CellPairs:
    pairs = CellPairs(tiles.left, tiles.right, np.zeros(0), np.zeros(0, bool), ())
    related = tiles.relatedness or (None,) * len(weights.groups)
    shared = [pairs.same(group) if k is None else k != 0 for group, k in zip(weights.groups, related, strict=True)]
    size = is_row.shape[1]
    owner = tiles.owner[:, None, None]
    on_itself = (tiles.left == tiles.right)[:, None, None]
    is_pair = pairs.of_left(is_row) & pairs.of_right(is_row) & (~on_itself | ~np.tri(size, dtype=bool)[None])
    is_pair &= first_shared(shared, generating) == owner
    weight = _pair_weight(pairs, weights, psu, shared)
    weight = jnp.where(is_pair, weight if tiles.weight is None else weight * tiles.weight, 0)
    counts = is_pair
    if tiles.subtracted is not None:
        again = tiles.subtracted[:, None, None]
        weight = jnp.where(again, -weight, weight)
        is_pair &= ~again
        on_itself &= ~again
    association = None
    if weights.single is not None:  # A block against itself has each row against itself, in a cell to spare.
        is_single = pairs.of_left(is_row) & on_itself & np.eye(size, dtype=bool)[None] & (owner == generating[0])
        weight = jnp.where(is_single, pairs.of_left(weights.single), weight)
        counts |= is_single
        if weights.target is not None:  # Without its target, a row is left with minus what its pairs gave it.
            association = jnp.where(is_single, pairs.of_left(weights.single - weights.target / 2), weight)
    within = tuple(is_pair & mask if k is None else is_pair * k for mask, k in zip(shared, related, strict=True))
    return pairs._replace(weight=weight, counts=counts, shared=within, association=association)


@kernel
def _fetched(rows: Rows, weights: Weights, blocks: Int[Array, "blocks block"], tiles: Tiles, precision: str) -> tuple:
    """The only step whose shapes follow the rows. The last row is always padding."""

    def lowered(array: Array) -> Array:
        return array.astype(precision) if jnp.issubdtype(array.dtype, jnp.floating) else array

    index = take(blocks, tiles.blocks)
    return *jax.tree.map(lowered, (take(rows, index), take(weights, index), tiles)), index, index < len(rows.y) - 1


def gather_tiles(
    generating: tuple[int, ...],
    precision: str,
    by_association: bool,
    shared: tuple[Rows, Weights, Int[Array, "blocks block"]],
    tiles: Tiles,
) -> TileChunk:
    all_rows, all_weights, blocks = shared
    target = all_weights.target if by_association else None
    all_weights = all_weights._replace(sampling=None, target=target, unbiasing=())  # type: ignore[arg-type]
    rows, weights, tiles, index, is_row = _fetched(all_rows, all_weights, blocks, tiles, precision)
    return TileChunk(rows, index, weights.ranks, _cell_pairs(weights, rows.psu, is_row, tiles, generating))
