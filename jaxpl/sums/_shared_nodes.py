"""Discrete pair likelihoods as matrix products.

Given the effects that they share, two rows are independent. So on Gauss-Hermite nodes b_q that are common to
all pairs, L_jk = Σ_q ω_q f_j(b_q) f_k(b_q): a product of row features, as are its derivatives. This serves one factor
with one or two effects, and several factors with intercepts alone, unless the integrands are too sharp.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpl._arrays import Array, Cells, PerRow, RowFeatures, Vector, choose, semidefinite_cholesky
from jaxpl.families._integral import NO_DERIVATIVE, Entry, Integral, Table, entries
from jaxpl.families._response import Derivative, Observation
from jaxpl.sums._chunks import Chunk, as_left, as_right, sides
from jaxpl.sums._pair_moments import dot, row_means
from jaxpl.sums._rows import Pattern

Integrals = dict[Entry, Cells]
Features = tuple[PerRow, dict[Derivative, RowFeatures]]  # The log of a row's scale, and its scaled derivatives.

_SMALLEST_LIKELIHOOD = 1e-150  # Its square must not underflow.
_SMALLEST_DIFFERENCE = 1e-14  # Of two probabilities.


@functools.cache
def gauss_hermite(count: int, dimensions: int) -> tuple[Float[np.ndarray, "nodes q"], Float[np.ndarray, " nodes"]]:
    """A product rule for a standard normal, without the corners, which weigh less than the ends of the axes do."""
    line, line_masses = np.polynomial.hermite_e.hermegauss(count)
    nodes = np.stack(np.meshgrid(*[line] * dimensions), -1).reshape(-1, dimensions)
    masses = np.prod(np.meshgrid(*[line_masses] * dimensions), 0).ravel()
    kept = (nodes**2).sum(1) <= (line[-1] + 0.3) ** 2
    return nodes[kept], masses[kept] / masses[kept].sum()


@functools.cache
def shared_rule(count: int, dimensions: int) -> tuple[Float[np.ndarray, "nodes q"], Float[np.ndarray, " nodes"]]:
    """A sharp integrand needs close nodes, not far ones. The radius still grows, so that a finer rule tests it too."""
    nodes, masses = gauss_hermite(count, dimensions)
    kept = (nodes**2).sum(1) <= (4.5 + 0.3 * count**0.5) ** 2 if dimensions > 1 else slice(None)
    return nodes[kept], masses[kept] / masses[kept].sum()


def _loadings(chunk: Chunk, parameters: Vector, pattern: Pattern) -> tuple[RowFeatures, PerRow | None]:
    """How each row's η depends on the shared standard normal effects, and the deviation of its other effects."""
    structure, z = chunk.layout.structure, chunk.rows.z.astype(float)
    components = parameters[structure.components]
    if len(pattern) == 1:
        return z @ semidefinite_cholesky(structure.matrix(components), 1e-13), None
    variances, shared = structure.covariance_features(z, z), np.array(pattern)[structure.owners]
    common, own = (jnp.sqrt(jnp.maximum(dot(variances, components * mask), 0)) for mask in (shared, ~shared))
    return common[..., None], None if all(pattern) else own


def _features(
    chunk: Chunk, parameters: Vector, integral: Integral, pattern: Pattern, needed: list[Entry]
) -> tuple[Features, Float[np.ndarray, " nodes"]]:
    response, rows, extras = integral.response, chunk.rows, parameters[chunk.layout.structure.extras]
    row = Observation(rows.y, rows.trials, tuple(dot(features, extras) for features in response.own_features(rows.y)))
    row, eta = jax.tree.map(lambda values: values.astype(float)[..., None], (row, row_means(chunk, parameters)))
    loadings, rest = _loadings(chunk, parameters, pattern)
    nodes, masses = shared_rule(integral.nodes, loadings.shape[-1])
    steps = functools.reduce(operator.add, (loadings[..., i, None] * u[None, None] for i, u in enumerate(nodes.T)))
    if rest is not None:
        steps = (steps[..., None] + rest[..., None, None] * nodes[None, None, None, :, 0]).reshape(*rest.shape, -1)
    density, log_scale = response.scaled_density(row, eta, steps)
    derivatives = sorted({derivative for entry in needed for derivative in entry})
    features = {derivative: density * response.ratio(row, eta + steps, derivative) for derivative in derivatives}
    if rest is not None:
        features = {key: values.reshape(*rest.shape, len(masses), -1) @ masses for key, values in features.items()}
    return (log_scale[..., 0], features), masses


def _integrals(chunk: Chunk, parameters: Vector, order: int) -> tuple[PerRow, Integrals, dict[Derivative, PerRow]]:
    """The log of each row's scale, and the scaled integrals of every cell and of every row alone."""
    integral = chunk.layout.likelihood
    assert isinstance(integral, Integral)
    needed, parameters = entries(integral.response, order), jax.lax.stop_gradient(parameters)
    by_pattern: dict[Pattern, Integrals] = {}
    mirrored = chunk.layout.mirrored  # Both sides then have the same rows.
    distinct = replace(chunk, rows=jax.tree.map(lambda values: sides(values)[0], chunk.rows)) if mirrored else chunk
    for pattern in chunk.layout.patterns:
        (log_scale, features), masses = _features(distinct, parameters, integral, pattern, needed)
        scaled = {key: values * np.sqrt(masses)[None, None] for key, values in features.items()}
        halves = {key: (values, values) if mirrored else sides(values) for key, values in scaled.items()}
        by_pattern[pattern] = {(a, b): jnp.einsum("tjq,tkq->tjk", halves[a][0], halves[b][1]) for a, b in needed}
    alone = {key: values @ masses for key, values in features.items()}
    if mirrored:
        log_scale, alone = jax.tree.map(lambda values: jnp.concatenate([values, values]), (log_scale, alone))
    if chunk.rows.single_weight is not None:  # Some cells hold independent rows.
        by_pattern[(False,) * len(pattern)] = {(a, b): as_left(alone[a]) * as_right(alone[b]) for a, b in needed}
    (_, integrals), *others = by_pattern.items()
    for pattern, own in others:
        matches = ((link != 0) == shared for link, shared in zip(chunk.links, pattern, strict=True))
        integrals = choose(functools.reduce(operator.and_, matches), own, integrals)
    return log_scale, integrals, alone


def _relative(integrals: Integrals, least: float) -> tuple[Cells, Integrals]:
    likelihood = jnp.maximum(integrals[NO_DERIVATIVE], least)
    inverse = 1 / likelihood
    return likelihood, {entry: integral * inverse for entry, integral in integrals.items()}


def shared_table(chunk: Chunk, parameters: Vector, order: int) -> Table:
    """Every cell's table, for derivatives up to this order."""
    log_scale, integrals, _ = _integrals(chunk, parameters, order)
    likelihood, table = _relative(integrals, _SMALLEST_LIKELIHOOD)
    # A real pair that the nodes miss must not pass for one with a flat likelihood.
    missed = (likelihood <= _SMALLEST_LIKELIHOOD) & (chunk.weight != 0)
    return jnp.where(missed, jnp.nan, jnp.log(likelihood)) + as_left(log_scale) + as_right(log_scale), table


def binary_tables(chunk: Chunk, parameters: Vector) -> Callable[[Float[Array, " 2"]], tuple[Cells, Table]]:
    """From whether each row has its likelier outcome, 0 or 1, to the probability of that and its first-order table.

    One set of products serves all four, because a row's two densities sum to 1.
    """
    rarer = (row_means(chunk, parameters) < 0).astype(chunk.rows.y.dtype)
    _, both, alone = _integrals(replace(chunk, rows=chunk.rows._replace(y=rarer)), parameters, 1)

    def at(likelier: Float[Array, " 2"]) -> tuple[Cells, Table]:
        (first, second), signs, integrals = likelier, 1 - 2 * likelier, {}
        for (a, b), product in both.items():
            left, right = first * (a == NO_DERIVATIVE[0]), second * (b == NO_DERIVATIVE[1])
            margins = left * (right + signs[1] * as_right(alone[b])) + right * signs[0] * as_left(alone[a])
            integrals[a, b] = margins + signs[0] * signs[1] * product
        chance, table = _relative(integrals, _SMALLEST_DIFFERENCE)
        return chance, (jnp.log(chance), table)

    return at
