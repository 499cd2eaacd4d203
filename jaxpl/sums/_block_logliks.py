"""The log-likelihood of the pairs that a block of rows has with its cell, and its derivatives for the block's PSU.

It is the block's statistics at each pair of nodes, times coefficients that are the same for all blocks.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpl._arrays import Array, PerRow, Scalar, Square, Vector, outer
from jaxpl.runtime._steps import kernel, light_kernel
from jaxpl.sums._interface import PsuScores
from jaxpl.sums._statistics import NodePairs, Variances
from jaxpl.sums._sweeps import Chunk, linear_sums, on_nodes
from jaxpl.sums._ways import Differences

PerCell = Float[Array, " cells"]
ByTerm = Float[Array, "terms functions"]
Grid = Float[Array, "functions functions"]


class Partners(NamedTuple):
    """Sums over a block's whole cell, of α_n φ_a times u = (1, X, y), and times uu'."""

    linear: Float[Array, "*blocks terms columns functions"]
    # Only if the cell spans PSUs. Scores need them only times the contrast, and get them in the shape of `linear`.
    squares: Float[Array, "*blocks terms ..."] | None = None


class Coefficients(NamedTuple):
    contrast: Float[Array, " columns"]  # It turns u into the residual.
    values: Float[Array, " statistics"]  # Of 1, r_j² and r_j r_k, for each cell in turn.
    slopes: Float[Array, "statistics variances"]


@light_kernel
def coefficients(nodes: NodePairs, parameters: Vector, differences: Differences | None) -> Coefficients:
    beta, variances = jnp.split(parameters, [len(parameters) - nodes.features.shape[-1]])

    def values(at: Variances) -> Float[Array, " statistics"]:
        return jax.vmap(lambda unit: nodes.logliks(at, differences, *unit))(np.eye(3)).ravel()

    contrast = jnp.concatenate([np.zeros(1), -beta, np.ones(1)])
    return Coefficients(contrast, values(variances), jax.jacfwd(values)(variances))


@light_kernel
def expected_informations(
    nodes: NodePairs, parameters: Vector, differences: Differences | None
) -> Float[Array, "cells variances variances"]:
    """Of one pair in each cell."""
    variances = parameters[-nodes.features.shape[-1] :]
    return -jax.jacfwd(jax.jacfwd(nodes.expected_logliks))(variances, differences, variances)


def _over_terms(first: ByTerm, second: ByTerm) -> Grid:
    return functools.reduce(jnp.add, map(outer, first, second))


def _statistics(
    block: Chunk,
    partners: Partners,
    of_crossing: Scalar | float,
    squares: PerRow,
    of_partners: ByTerm | None,
    products: Grid,
) -> Float[Array, "3 cells"]:
    """The sums of 1, r_j² + r_k² and r_j r_k, from each row's r², its partners' sum of those, and the products.

    A row takes half of each pair in its PSU, and `of_crossing` of each pair that leaves it.
    """
    weights = block.weights
    by_row = jnp.concatenate([weights.alpha, weights.own])
    sums = on_nodes(block, jnp.stack([by_row, by_row * squares[None]]))
    (counts, own_counts), (squared, own_squares) = (jnp.split(part, [len(weights.alpha)]) for part in sums)
    of_cell = partners.linear[:, 0]
    # Within a PSU, the partner's square is some row's own.
    theirs = _over_terms(squared, of_cell) if of_partners is None else _over_terms(of_partners, counts)
    grids: Array = jnp.stack([_over_terms(counts, of_cell), _over_terms(squared, of_cell) + theirs, products])
    selves = jnp.stack([own_counts[0], 2 * own_squares[0], own_squares[0]])
    grids = (weights.inside / 2 + of_crossing * weights.across) * (
        grids + selves[:, :, None] * np.eye(len(products))[None]
    )
    singles = jnp.stack([own_counts[1:], 2 * own_squares[1:], 0 * own_squares[1:]])
    return jnp.concatenate([grids.reshape(3, -1), singles.reshape(3, -1)], 1)


@kernel
def squares_times_contrast(at: Coefficients, chunk: Chunk) -> Float[Array, "blocks terms columns functions"]:
    def of_block(block: Chunk) -> Float[Array, "terms columns functions"]:
        alpha = block.weights.alpha * (at.contrast @ block.rows.columns)[None]
        return linear_sums(block._replace(weights=block.weights._replace(alpha=alpha)))

    return jax.vmap(of_block)(chunk)


@kernel
def block_scores(chunk: Chunk, partners: Partners, at: Coefficients, of_crossing: float) -> PsuScores:
    def of_block(block: Chunk, partners: Partners) -> PsuScores:
        def loglik(contrast: Vector) -> tuple[Scalar, Float[Array, "3 cells"]]:
            residuals = contrast @ block.rows.columns
            products = _over_terms(on_nodes(block, block.weights.alpha * residuals[None]), contrast @ partners.linear)
            # This has the value and the gradient of their Σ r².
            of_partners = None if partners.squares is None else (2 * contrast - at.contrast) @ partners.squares
            statistics = _statistics(block, partners, of_crossing, residuals * residuals, of_partners, products)
            return statistics.ravel() @ at.values, statistics

        by_contrast, statistics = jax.grad(loglik, has_aux=True)(at.contrast)
        return PsuScores(jnp.concatenate([-by_contrast[1:-1], statistics.ravel() @ at.slopes]), statistics[0].sum())

    return jax.vmap(of_block)(chunk, partners)


@kernel
def block_information(
    chunk: Chunk, partners: Partners, at: Coefficients, of_cells: Float[Array, "cells variances variances"]
) -> Float[Array, "blocks parameters parameters"]:
    """The expected one."""

    def of_block(block: Chunk, partners: Partners) -> Square:
        columns = block.rows.columns

        def loglik(contrasts: Square) -> tuple[Scalar, PerCell]:
            """It is linear in the contrast's outer product, so one gradient gives the Hessian in β."""
            products = jnp.einsum("nua,nub->ab", linear_sums(block), contrasts @ partners.linear)
            of_partners = None if partners.squares is None else jnp.tensordot(partners.squares, contrasts, 2)
            squares = (contrasts @ columns * columns).sum(0)
            statistics = _statistics(block, partners, 1.0, squares, of_partners, products)
            return statistics.ravel() @ at.values, statistics[0]

        half, counts = jax.grad(loglik, has_aux=True)(outer(at.contrast, at.contrast))
        return jax.scipy.linalg.block_diag(-(half + half.T)[1:-1, 1:-1], jnp.tensordot(counts, of_cells, 1))

    return jax.vmap(of_block)(chunk, partners)
