"""Rows in blocks, so that a sum over a group's pairs is a product of sums over its rows.

    w_jk = Σ_terms multiplier(cell) Σ_n α_n(j) α_n(k),  for rows j and k in one cell of the term's partition
    f(row j, row k) = Σ_ab φ_a(j) φ_b(k) f(node a, node b)

A block holds rows of one cell. It stands for their pairs with every row of that cell, less their pairs with themselves.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpl._arrays import Array, RowCodes, pytree, short_sum, static, take
from jaxpl.pairs._arrays import Rows, Weights
from jaxpl.runtime._steps import kernel
from jaxpl.sums.rows._bases import Basis, OnBlocks, product_basis


class RowBlocks(NamedTuple):
    """One chunk's, or with a further first axis every chunk's."""

    rows: Int[Array, "*chunks blocks block"]  # Padded with the last row, which has no weight.
    factors: Float[Array, "*chunks blocks terms block"]  # α_n over the row's weight.
    cell: Int[Array, "*chunks blocks"]
    inside: Float[Array, "*chunks blocks"]  # The multipliers that make up the pairs within a PSU,
    across: Float[Array, "*chunks blocks"]  # and the others.
    has_singles: Float[Array, "*chunks blocks"]  # 1 where the block also answers for its rows' own likelihoods.


@pytree
class TermBlocks:
    """One term of the pair weights, for the pairs of one pattern."""

    blocks: RowBlocks
    shared: Bool[Array, " factors"]
    pattern: int = static()
    n_cells: int = static()
    spans_psus: bool = static()  # Its cells do. A block never does.


class BlockWeights(NamedTuple):
    positions: RowCodes
    cell: Int[Array, " blocks"]
    alpha: Float[Array, "blocks terms block"]
    totals: Float[Array, "blocks terms"]  # Σ α_n
    # Of a row with itself: what the product must lose; and, if rows have a likelihood of their own, its weight.
    diagonals: Float[Array, "blocks diagonals block"]
    inside: Float[Array, " blocks"]
    across: Float[Array, " blocks"]
    owner: Float[Array, "blocks factors"]  # Marks the factor to whose group the pairs belong.


class BlockRows(NamedTuple):
    columns: Float[Array, "blocks columns block"]  # [1 X y]
    functions: Float[Array, "blocks functions block"]
    psu: Int[Array, " blocks"]
    slot: Int[Array, " blocks"]
    offset: Float[Array, "blocks block"] | None
    # With these, each φ_a is the product of one of them and one of the functions.
    multipliers: Float[Array, "blocks multipliers block"] | None = None


class RowChunk(NamedTuple):
    weights: BlockWeights
    rows: BlockRows


def _factors(rows: BlockRows, n_values: int) -> tuple[OnBlocks | None, OnBlocks]:
    """The multipliers and the functions; or their product, if that is smaller than the values' with the multipliers."""
    if rows.multipliers is None or n_values < rows.functions.shape[1]:
        return rows.multipliers, rows.functions
    return None, product_basis(rows.multipliers, rows.functions)


def on_nodes(chunk: RowChunk, values: Float[Array, "blocks *values block"]) -> Float[Array, "blocks *values functions"]:
    """Σ_j values_j φ_a(j), over each block."""
    flat = values.reshape(len(values), -1, values.shape[-1])
    multipliers, functions = _factors(chunk.rows, flat.shape[1])
    sums = jnp.einsum("bvj,baj->bva", flat if multipliers is None else product_basis(flat, multipliers), functions)
    return sums.reshape(*values.shape[:-1], -1)


def on_rows(chunk: RowChunk, values: Float[Array, "blocks *values functions"]) -> Float[Array, "blocks *values block"]:
    """Σ_a values_a φ_a(j): the function with these values at the nodes."""
    n_values = math.prod(values.shape[1:-1])
    multipliers, functions = _factors(chunk.rows, n_values)
    found = jnp.einsum("bvma,baj->bvmj", values.reshape(len(values), n_values, -1, functions.shape[1]), functions)
    if multipliers is not None:
        found = short_sum(found * multipliers[:, None], 2)
    return found.reshape(*values.shape[:-1], -1)


@kernel
def linear_sums(chunk: RowChunk) -> Float[Array, "blocks terms columns functions"]:
    """Σ α_n u φ_a."""
    return on_nodes(chunk, chunk.weights.alpha[:, :, None] * chunk.rows.columns[:, None])


@kernel
def _weighed(
    weights: Weights, blocks: RowBlocks, shared: Bool[Array, " factors"], order: tuple[int, ...]
) -> BlockWeights:
    alpha = blocks.factors * take(weights.weight, blocks.rows)[:, None, :]
    first = blocks.rows[:, 0]
    ranks = np.argsort(order)[None] if weights.ranks is None else jnp.stack(take(weights.ranks, first), 1)
    ranks = jnp.where(shared[None], ranks, np.iinfo(np.int32).max)
    owner = jnp.broadcast_to(ranks == ranks.min(1, keepdims=True), (len(first), len(shared))).astype(float)
    diagonals = [-(alpha * alpha).sum(1)]
    if weights.single is not None:
        diagonals.append(blocks.has_singles[:, None] * take(weights.single, blocks.rows))
    scale = 1 if weights.scales is None else (owner * jnp.stack(take(weights.scales, first), 1)).sum(1)
    return BlockWeights(
        positions=blocks.rows,
        cell=blocks.cell,
        alpha=alpha,
        totals=alpha.sum(2),
        diagonals=jnp.stack(diagonals, 1),
        inside=blocks.inside * scale * take(weights.psu_scale, first),
        across=blocks.across * scale,
        owner=owner,
    )


@kernel
def _fetched(rows: Rows, basis: Basis, index: RowCodes) -> BlockRows:
    y = take(rows.y, index)[:, None]
    columns = jnp.concatenate([jnp.ones_like(y), take(rows.x, index).swapaxes(1, 2), y], 1)
    return BlockRows(
        columns, basis.functions(index), *take((rows.psu, rows.slot), index[:, 0]), take(rows.offset, index)
    )


def weigh(order: tuple[int, ...], shared: tuple[Weights, Bool[Array, " factors"]], blocks: RowBlocks) -> BlockWeights:
    weights = shared[0]._replace(groups=(), stages=(), target=None, unbiasing=())
    return _weighed(weights, blocks, shared[1], order)


def gather_rows(
    order: tuple[int, ...], shared: tuple[Weights, Bool[Array, " factors"], Rows, Basis], blocks: RowBlocks
) -> RowChunk:
    return RowChunk(weigh(order, shared[:2], blocks), _fetched(*shared[2:], blocks.rows))
