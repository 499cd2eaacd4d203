"""Reduce blocks of rows to the statistics at each pair of nodes."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpl._arrays import Array
from jaxpl.runtime._steps import kernel, light_kernel
from jaxpl.sums.rows._chunks import RowChunk
from jaxpl.sums.rows._statistics import CrossProducts

_MOST_ROWS_ONE_BY_ONE = 8


class NodeSums(NamedTuple):
    """Sums over ordered pairs of w_jk φ_a(j) φ_b(k) times products of u = (1, X, y). A half is an upper triangle."""

    # u_j u_j'. After the last b come the rows with themselves, to be added where b = a; and then on their own.
    squares: Float[Array, "b+diagonals a half"]
    products: Float[Array, "a u v b"]  # u_j u_k'


def _in_full(half: Float[Array, "*stack half"], width: int) -> Float[Array, "*stack width width"]:
    places = np.zeros((width, width), np.int32)
    places[np.triu_indices(width)] = np.arange(half.shape[-1])
    return half[..., np.maximum(places, places.T)]


def _square_sums(weights: Float[Array, "blocks terms block"], chunk: RowChunk) -> Float[Array, "blocks terms a half"]:
    columns = chunk.rows.columns
    first, second = np.triu_indices(columns.shape[1])
    features = weights[:, :, None] * chunk.rows.functions[:, None]
    if 2 * features.shape[1] * features.shape[2] <= columns.shape[1]:  # Whichever product is smaller is formed first.
        return jnp.einsum("bnauj,bvj->bnauv", features[:, :, :, None] * columns[:, None, None], columns)[
            ..., first, second
        ]
    return jnp.einsum("bnaj,bhj->bnah", features, columns[:, first] * columns[:, second])


def _row_by_row(
    weights: Float[Array, "blocks terms block"], counts: Float[Array, "blocks terms b"], chunk: RowChunk
) -> tuple[Float[Array, "b a half"], Float[Array, "blocks terms a u"]]:
    """The squares and the linear sums, for blocks so small that their own square sums would outnumber their rows'."""
    columns = chunk.rows.columns.swapaxes(1, 2)
    functions = chunk.rows.functions.swapaxes(1, 2)
    first, second = np.triu_indices(columns.shape[2])
    of_partners = jnp.einsum("bnj,bnc->bjc", weights, counts)
    grids = of_partners[..., :, None] * functions[..., None, :]
    squares = jnp.einsum("bjca,bjh->cah", grids, columns[..., first] * columns[..., second])
    features = weights[:, : chunk.weights.alpha.shape[1], :, None] * functions[:, None]
    return squares, jnp.einsum("bnja,bju->bnau", features, columns)


@kernel
def partners_squares(chunk: RowChunk) -> Float[Array, "blocks terms a u u"]:
    return _in_full(_square_sums(chunk.weights.alpha, chunk), chunk.rows.columns.shape[1])


@kernel
def node_sums(chunk: RowChunk, totals: Float[Array, "blocks terms columns functions"]) -> NodeSums:
    """`totals` are the sums over each block's cell."""
    weights = chunk.weights
    _, n_terms, width, n_functions = totals.shape
    n_diagonals = weights.diagonals.shape[1]
    is_paired = (np.arange(n_terms + n_diagonals) <= n_terms)[None, :]
    multipliers = jnp.where(is_paired, (weights.inside + weights.across)[:, None], 2)
    by_row = multipliers[..., None] * jnp.concatenate([weights.alpha, weights.diagonals], 1)
    # A row with itself, or on its own, counts as one more term. Its partner is a unit vector after the last node.
    units = np.pad(np.eye(n_diagonals), ((n_terms, 0), (n_functions, 0)))
    counts = jnp.pad(totals[:, :, 0], ((0, 0), (0, n_diagonals), (0, n_diagonals))) + units[None]
    if by_row.shape[2] <= _MOST_ROWS_ONE_BY_ONE < n_functions:
        squares, linear = _row_by_row(by_row, counts, chunk)
    else:
        sums = _square_sums(by_row, chunk)
        squares = jnp.tensordot(counts, sums, ((0, 1), (0, 1)))
        linear = sums[:, :n_terms, :, :width]
    return NodeSums(squares, jnp.tensordot(linear, totals, ((0, 1), (0, 1))))


@light_kernel
def cross_products(by_pattern: list[NodeSums]) -> CrossProducts:
    """One list of cells. Ordered pairs count every pair twice."""
    size, width, _, _ = by_pattern[0].products.shape
    squares = []
    products = []
    for sums in by_pattern:
        selves = np.eye(size)[:, :, None, None] * _in_full(sums.squares[size], width)[:, None]
        squares.append((_in_full(sums.squares[:size], width).swapaxes(0, 1) + selves).reshape(-1, width, width))
        products.append((sums.products.transpose(0, 3, 1, 2) + selves).reshape(-1, width, width))
    alone = jnp.stack([sums.squares[size + 1 :] for sums in by_pattern]).sum(0)
    singles = _in_full(alone, width).reshape(-1, width, width)
    whole = jnp.concatenate([*squares, singles])
    return CrossProducts(whole[:, 0, 0] / 2, whole[:, 1:, 1:], jnp.concatenate([*products, 0 * singles])[:, 1:, 1:] / 2)
