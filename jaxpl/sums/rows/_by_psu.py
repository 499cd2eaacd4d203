"""The log-likelihood of the pairs that a block of rows has with its cell, and its derivatives for the block's PSU.

It is a sum of three bilinear forms, in the block's sums over rows and its partners'. Their matrices are the same for
all blocks: at each pair of nodes, the log-likelihood's coefficients of 1, of r_j² + r_k² and of r_j r_k.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpl._arrays import Array, Scalar, Values, Vector
from jaxpl.runtime._steps import kernel, light_kernel
from jaxpl.sums._interface import PsuScores
from jaxpl.sums._pair_sums import Differences
from jaxpl.sums.rows._chunks import RowChunk, linear_sums, on_nodes
from jaxpl.sums.rows._forms import BlockOutputs, ByBlock, ByTerm, Form, Partners, over_pairs, shares_of, weighted_sums
from jaxpl.sums.rows._statistics import NodePairs, Variances, expected_information


def _as_form(by_cell: Float[Array, "outputs cells"]) -> Form:
    size = math.isqrt(by_cell.shape[1])
    grid = by_cell[:, : size**2]
    diagonals = jnp.concatenate([grid[:, :: size + 1], by_cell[:, size**2 :]], 1)
    return Form(grid.reshape(-1, size, size).transpose(2, 0, 1), diagonals.reshape(len(diagonals), -1, size))


class Forms(NamedTuple):
    """Each form gives its part of the log-likelihood, of the pairs' weight, and of each variance's score."""

    contrast: Float[Array, " columns"]  # It turns u into the residual.
    counts: Form
    squares: Form
    products: Form


@light_kernel
def forms_at(nodes: NodePairs, parameters: Vector, differences: Differences | None) -> Forms:
    beta, variances = jnp.split(parameters, [len(parameters) - nodes.features.shape[-1]])
    units = np.eye(3)

    def values(at: Variances) -> tuple[Values, Values]:
        found = jax.vmap(lambda unit: nodes.logliks(at, differences, *unit))(units)
        return found, found

    scores, logliks = jax.jacfwd(values, has_aux=True)(variances)
    weights = np.broadcast_to(units[:, :1], logliks.shape)
    outputs = jnp.concatenate([logliks[:, None], weights[:, None], scores.swapaxes(1, 2)], 1)
    return Forms(jnp.concatenate([np.zeros(1), -beta, np.ones(1)]), *map(_as_form, outputs))


@light_kernel
def expected_informations(nodes: NodePairs, parameters: Vector, differences: Differences | None) -> Form:
    """Of one pair, entry by entry."""
    variances = parameters[-nodes.features.shape[-1] :]
    by_cell = expected_information(lambda at, truth: nodes.expected_logliks(at, differences, truth), variances)
    return _as_form(by_cell.reshape(len(by_cell), -1).T)


def _of_residuals(
    at: Forms,
    chunk: RowChunk,
    partners: Partners,
    shares: Float[Array, " blocks"],
    squares: ByBlock,
    of_partners: ByTerm | None,
    products: tuple[ByTerm, ByTerm],
) -> BlockOutputs:
    """From each row's r², its partners' sum of those, and the two factors of Σ r_j r_k."""
    squared, diagonals = weighted_sums(chunk, squares)
    of_cell = partners.linear[:, :, 0]
    if of_partners is None:  # Within a PSU, the partner's square is some row's own.
        left = 2 * squared
        right = of_cell
    else:
        left = jnp.concatenate([squared, of_partners], 1)
        right = jnp.concatenate([of_cell, weighted_sums(chunk)[0]], 1)
    return at.squares.total(shares, left, right, 2 * diagonals) + at.products.total(shares, *products, diagonals)


@kernel
def squares_times_contrast(at: Forms, chunk: RowChunk) -> Float[Array, "blocks terms columns functions"]:
    alpha = chunk.weights.alpha * (at.contrast @ chunk.rows.columns)[:, None]
    return linear_sums(chunk._replace(weights=chunk.weights._replace(alpha=alpha)))


@kernel
def block_scores(chunk: RowChunk, partners: Partners, at: Forms, of_crossing: float) -> PsuScores:
    shares = shares_of(chunk, of_crossing)

    def loglik(contrasts: Float[Array, "blocks columns"]) -> tuple[Scalar, BlockOutputs]:
        """Each block has its own copy of the contrast, and so gets its own gradient."""
        residuals = jnp.einsum("bu,buj->bj", contrasts, chunk.rows.columns)
        of_block = on_nodes(chunk, chunk.weights.alpha * residuals[:, None])
        products = of_block, jnp.einsum("bu,bnua->bna", contrasts, partners.linear)
        of_partners = None
        if partners.squares is not None:  # This has the value and the gradient of their Σ r².
            of_partners = jnp.einsum("bu,bnua->bna", 2 * contrasts - at.contrast[None], partners.squares)
        outputs = _of_residuals(at, chunk, partners, shares, residuals * residuals, of_partners, products)
        return outputs[:, 0].sum(), outputs

    by_contrast, outputs = jax.grad(loglik, has_aux=True)(jnp.tile(at.contrast, (len(shares), 1)))
    outputs += over_pairs(at.counts, chunk, partners, shares)
    return PsuScores(jnp.concatenate([-by_contrast[:, 1:-1], outputs[:, 2:]], 1), outputs[:, 1])


@kernel
def block_information(
    chunk: RowChunk, partners: Partners, at: Forms, of_pairs: Form
) -> Float[Array, "blocks parameters parameters"]:
    """The expected one."""
    shares = shares_of(chunk, 1.0)
    columns = chunk.rows.columns
    of_loglik = at._replace(squares=at.squares.first(), products=at.products.first())

    def as_terms(sums: Float[Array, "blocks terms columns functions"]) -> ByTerm:
        return sums.reshape(len(sums), -1, sums.shape[-1])

    def loglik(contrasts: Float[Array, "blocks columns columns"]) -> Scalar:
        """It is linear in the contrast's outer product, so one gradient gives the Hessian in β."""
        squares = (contrasts @ columns * columns).sum(1)
        products = as_terms(contrasts[:, None] @ linear_sums(chunk)), as_terms(partners.linear)
        of_partners = None if partners.squares is None else jnp.einsum("bnauv,buv->bna", partners.squares, contrasts)
        return _of_residuals(of_loglik, chunk, partners, shares, squares, of_partners, products).sum()

    half = jax.grad(loglik)(jnp.tile(jnp.linalg.outer(at.contrast, at.contrast), (len(shares), 1, 1)))[:, 1:-1, 1:-1]
    size = math.isqrt(len(of_pairs.diagonals))
    of_variances = over_pairs(of_pairs, chunk, partners, shares).reshape(-1, size, size)
    return jax.vmap(jax.scipy.linalg.block_diag)(-half - half.swapaxes(1, 2), of_variances)
