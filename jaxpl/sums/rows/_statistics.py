"""A linear model's log-likelihood from statistics whose size does not depend on the data's.

The Gaussian pair log-likelihood is linear in 1, r_j², r_k² and r_j r_k, with coefficients that depend on (z_j, z_k).
A few nodes stand for every row's z, so the sums of those products at each pair of nodes are all that a search needs.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxpl._arrays import Array, Scalar, Square, Values, Vector, pytree, static
from jaxpl._structure import Structure
from jaxpl.families._gaussian import loglik_of_sums, observations_in_pair
from jaxpl.pairs._arrays import Pattern, finest_factors
from jaxpl.runtime._steps import kernel, light_kernel
from jaxpl.sums._interface import Gram, Information, Sums, Totals, VarianceInformation
from jaxpl.sums._pair_sums import Differences
from jaxpl.sums.rows._bases import Smoother
from jaxpl.sums.rows._chunks import RowChunk

_MOST_ROWS_ONE_BY_ONE = 8

Variances = Float[Array, " variances"]


class NodePairs(NamedTuple):
    """Each pair of nodes, for each pattern of shared factors. A row on its own has the pattern that shares none."""

    features: Float[Array, "3 *cells variances"]  # (v_j, v_k, c) = features @ variances.
    finest: Float[Array, "*cells factors"]  # Marks the finest factor that a cell's pairs share.

    def difference_weights(self, differences: Differences | None) -> Values | None:
        return None if differences is None else self.finest @ differences

    def logliks(
        self, variances: Variances, differences: Differences | None, count: Values, squares: Values, product: Values
    ) -> Values:
        """Every pair is met in both orders, so all the squares may be those of the first row."""
        first, second, covariance = self.features @ variances
        weights = self.difference_weights(differences)
        return loglik_of_sums(
            count, (squares, 0 * squares), squares - 2 * product, (first, second), covariance, weights
        )

    def expected_logliks(self, variances: Variances, differences: Differences | None, truth: Variances) -> Values:
        """Of one pair in each cell, if the variances are really `truth`."""
        first, second, covariance = self.features @ variances
        true_first, true_second, true_covariance = self.features @ truth
        gap = true_first + true_second - 2 * true_covariance
        weights = self.difference_weights(differences)
        return loglik_of_sums(1, (true_first, true_second), gap, (first, second), covariance, weights)


class CrossProducts(NamedTuple):
    """Σ w, Σ w (u_j u_j' + u_k u_k') and Σ w u_j u_k' over the pairs at each cell, where u is a row of [X y]."""

    counts: Float[Array, " cells"]
    squares: Float[Array, "cells columns columns"]
    products: Float[Array, "cells columns columns"]


def expected_information(expected_loglik: Callable[[Variances, Variances], Values], at: Variances) -> Values:
    """Minus the Hessian of `expected_loglik(at, truth)`, where the truth is `at`.

    The expected score is 0 there, so this is also its derivative in the truth, which is linear and much cheaper.
    """
    information = jax.jacfwd(jax.jacfwd(expected_loglik, 0), 1)(at, at)
    return (information + information.swapaxes(-1, -2)) / 2


def _loglik(statistics: Statistics, contrasts: Gram, variances: Variances) -> Scalar:
    """With `contrasts` the outer product of (-β, 1), which turns [X y] into residuals."""
    counts, squares, products = statistics.sums
    squares = squares.reshape(len(counts), -1) @ contrasts.ravel()
    products = products.reshape(len(counts), -1) @ contrasts.ravel()
    sums = statistics.smoothed(jnp.stack([counts, squares, products]))
    return statistics.nodes.logliks(variances, statistics.differences, *sums).sum()


@pytree
class Statistics(Sums):
    nodes: NodePairs
    sums: CrossProducts
    differences: Differences | None
    structure: Structure = static()
    smoother: Smoother | None = None

    rounding = 2e-14
    is_linear = True
    has_expected_information = True
    is_reducible = True

    def smoothed(self, sums: Float[Array, "kinds cells"]) -> Float[Array, "kinds cells"]:
        """The sums that give the likelihood when the smoother is first applied to each function of the nodes."""
        if self.smoother is None:
            return sums
        size = len(self.smoother)
        grids, singles = jnp.split(sums, [sums.shape[1] // size**2 * size**2], 1)
        grids = jnp.matmul(self.smoother.T[None], grids.reshape(-1, size, size) @ self.smoother)
        return jnp.hstack([grids.reshape(len(sums), -1), singles @ self.smoother if singles.size else singles])

    @property
    def counts(self) -> Float[Array, " cells"]:
        return self.smoothed(self.sums.counts[None])[0]

    def loglik(self, parameters: Vector) -> Scalar:
        contrast = jnp.append(-parameters[self.structure.fixed], 1)
        return _loglik(self, jnp.linalg.outer(contrast, contrast), parameters[self.structure.variances])

    def observations(self) -> Scalar:
        weights = self.nodes.difference_weights(self.differences)
        return (self.sums.counts * observations_in_pair(weights)).sum()

    @light_kernel
    def gradient(self, parameters: Vector) -> Totals:
        return Totals(*jax.value_and_grad(self.loglik)(parameters), self.observations())

    @light_kernel
    def gram(self, parameters: Vector) -> tuple[Gram, Scalar]:
        half = -jax.grad(_loglik, 1)(self, jnp.zeros(self.sums.squares.shape[1:]), parameters[self.structure.variances])
        return half + half.T, self.observations()

    @light_kernel
    def variance_information(self, parameters: Vector) -> VarianceInformation:
        def expected_loglik(at: Variances, truth: Variances) -> Scalar:
            return self.counts @ self.nodes.expected_logliks(at, self.differences, truth)

        return expected_information(expected_loglik, parameters[self.structure.variances])

    @light_kernel
    def _information(self, parameters: Vector, kind: Information) -> Square:
        return -jax.hessian(self.loglik)(parameters)

    @light_kernel
    def correlations(self, parameters: Vector) -> Float[Array, "2 factors"]:
        """Σ w and Σ w ρ_jk, over the pairs for which each factor is the finest that they share."""
        first, second, covariance = self.nodes.features @ parameters[self.structure.variances]
        counts = self.sums.counts
        return jnp.stack([counts, counts * covariance * jax.lax.rsqrt(first * second)]) @ self.nodes.finest

    def of_columns(self, columns: Int[Array, " chosen"], is_used: Float[Array, " chosen"]) -> Statistics:
        """Of some of the columns of [X y]. Those that are not used become 0."""
        mask = jnp.linalg.outer(is_used, is_used)[None]
        forms = (form[:, columns][:, :, columns] * mask for form in self.sums[1:])
        return replace(self, sums=CrossProducts(self.sums.counts, *forms))


def node_pairs(
    structure: Structure, z: np.ndarray, patterns: Sequence[Pattern], finest_first: Sequence[int], singles: bool
) -> NodePairs:
    """Cells are [pattern, node, node], and then, for rows on their own, each node with an independent copy."""
    pattern, left, right = np.indices((len(patterns), len(z), len(z))).reshape(3, -1)
    shared = np.array(patterns)[pattern]
    if singles:
        left = np.append(left, np.arange(len(z)))
        right = np.append(right, np.arange(len(z)))
        shared = np.pad(shared, ((0, len(z)), (0, 0)))
    features = np.zeros((3, len(left), len(structure.basis) + 1))
    features[0, :, :-1] = structure.covariance_features(z, z)[left]
    features[1, :, :-1] = structure.covariance_features(z, z)[right]
    features[2, :, :-1] = structure.covariance_features(z[left], z[right]) * shared[:, structure.owners]
    features[:2, :, -1] = 1
    return NodePairs(features, finest_factors(shared, finest_first))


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
