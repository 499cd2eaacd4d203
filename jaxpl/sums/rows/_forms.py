"""A function of a pair, tabulated at each two nodes, and its sum over the pairs that a block has with its cell."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpl._arrays import Array, Scalar, short_sum
from jaxpl.sums.rows._chunks import RowChunk, on_nodes, on_rows

ByTerm = Float[Array, "blocks terms functions"]


ByBlock = Float[Array, "blocks block"]


BlockOutputs = Float[Array, "blocks outputs"]


class Partners(NamedTuple):
    """Sums over a block's whole cell, of α_n φ_a times u = (1, X, y), and times uu'."""

    linear: Float[Array, "blocks terms columns functions"]
    # Only if the cell spans PSUs. Scores need them only times the contrast, and get them in the shape of `linear`.
    squares: Float[Array, "blocks terms ..."] | None = None


def _of_diagonals(shares: Float[Array, " blocks"], count: int) -> Float[Array, "blocks diagonals"]:
    """A row's own likelihood is all its block's."""
    return jnp.where(np.arange(count)[None] == 0, shares[:, None], 1)


class Form(NamedTuple):
    """Some functions of a pair, at each pair of nodes."""

    grid: Float[Array, "functions outputs functions"]  # The second row comes first, since sums are taken over it.
    # For a row with itself; and, if it has a likelihood, on its own.
    diagonals: Float[Array, "outputs diagonals functions"]

    def first(self) -> Form:
        return Form(self.grid[:, :1], self.diagonals[:1])

    def against(self, sums: ByTerm) -> Float[Array, "blocks terms outputs functions"]:
        """As functions of the first row, summed over the second."""
        return jnp.tensordot(sums, self.grid, 1)

    def total(self, shares: Float[Array, " blocks"], left: ByTerm, right: ByTerm, diagonals: ByTerm) -> BlockOutputs:
        """Over each block's pairs, of which it takes a share. `diagonals` has its rows' sums for each diagonal."""
        pairs = jnp.einsum("bnoa,bna->bno", self.against(right), left).sum(1)
        diagonals *= _of_diagonals(shares, diagonals.shape[1])[..., None]
        return shares[:, None] * pairs + jnp.tensordot(diagonals, self.diagonals, ((1, 2), (1, 2)))


def shares_of(chunk: RowChunk, of_crossing: Scalar | float) -> Float[Array, " blocks"]:
    """A row takes half of each pair in its PSU, and `of_crossing` of each pair that leaves it."""
    return chunk.weights.inside / 2 + of_crossing * chunk.weights.across


def weighted_sums(chunk: RowChunk, values: ByBlock | None = None) -> Sequence[ByTerm]:
    """Σ α_n φ_a times each row's value or 1; and the same with the rows' own weights in place of α."""
    weights = jnp.concatenate([chunk.weights.alpha, chunk.weights.diagonals], 1)
    sums = on_nodes(chunk, weights if values is None else weights * values[:, None])
    return jnp.split(sums, [chunk.weights.alpha.shape[1]], 1)


def over_pairs(form: Form, chunk: RowChunk, partners: Partners, shares: Float[Array, " blocks"]) -> BlockOutputs:
    counts, diagonals = weighted_sums(chunk)
    return form.total(shares, counts, partners.linear[:, :, 0], diagonals)


def by_first_row(
    form: Form, chunk: RowChunk, partners: Partners, shares: Float[Array, " blocks"], spans_psus: bool
) -> Float[Array, "blocks outputs block"]:
    """Σ_k w_jk f(j, k) for each row j, as the part that it has in Σ w (f(j, k) + f(k, j)).

    Within a PSU every partner is itself a first row, so doubling this gives the whole. Otherwise the partners' part is
    `by_second_row`.
    """
    weights = chunk.weights
    of_pairs = (1 if spans_psus else 2) * shares[:, None, None, None] * form.against(partners.linear[:, :, 0])
    of_selves = (
        2 * _of_diagonals(shares, weights.diagonals.shape[1])[:, :, None, None] * form.diagonals.swapaxes(0, 1)[None]
    )
    by_term = on_rows(chunk, jnp.concatenate([of_pairs, of_selves], 1))
    return short_sum(by_term * jnp.concatenate([weights.alpha, weights.diagonals], 1)[:, :, None], 1)


def by_second_row(
    form: Form, chunk: RowChunk, shares: Float[Array, " blocks"]
) -> Float[Array, "blocks terms outputs functions"]:
    """Σ_j w_jk f(k, j) over the block, as a function of the partner k."""
    return shares[:, None, None, None] * form.against(weighted_sums(chunk)[0])
