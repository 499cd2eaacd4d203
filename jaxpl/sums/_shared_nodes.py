"""Discrete pair likelihoods as matrix products.

Given the effects that they share, two rows are independent. So on Gauss-Hermite nodes b_q that are common to
all pairs, L_jk = Σ_q ω_q f_j(b_q) f_k(b_q): a product of row features, as are its derivatives. This serves one factor
with one or two effects, and several factors with intercepts alone, unless the integrands are too sharp.
"""

from __future__ import annotations

import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpl._arrays import Array, PerRow, RowFeatures, Vector, choose, semidefinite_cholesky
from jaxpl.families._integral import NO_DERIVATIVE, Entry, Integral, Table, entries
from jaxpl.families._response import Derivative, Observation
from jaxpl.sums._chunks import Chunk, as_left, as_right, sides
from jaxpl.sums._pair_moments import dot, row_means
from jaxpl.sums._rows import Pattern

Features = tuple[PerRow, dict[Derivative, RowFeatures]]  # The log of a row's scale, and its scaled derivatives.

_SMALLEST_LIKELIHOOD = 1e-150  # Its square must not underflow.


@functools.cache
def gauss_hermite(count: int, dimensions: int) -> tuple[Float[np.ndarray, "nodes q"], Float[np.ndarray, " nodes"]]:
    """A product rule for a standard normal, without the corners, which weigh less than the ends of the axes do."""
    line, line_masses = np.polynomial.hermite_e.hermegauss(count)
    nodes = np.stack(np.meshgrid(*[line] * dimensions), -1).reshape(-1, dimensions)
    masses = np.prod(np.meshgrid(*[line_masses] * dimensions), 0).ravel()
    kept = (nodes**2).sum(1) <= (line[-1] + 0.3) ** 2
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
    nodes, masses = gauss_hermite(integral.nodes, loadings.shape[-1])
    steps = functools.reduce(operator.add, (loadings[..., i, None] * u[None, None] for i, u in enumerate(nodes.T)))
    if rest is not None:
        steps = (steps[..., None] + rest[..., None, None] * nodes[None, None, None, :, 0]).reshape(*rest.shape, -1)
    density, log_scale = response.scaled_density(row, eta, steps)
    derivatives = sorted({derivative for entry in needed for derivative in entry})
    features = {derivative: density * response.ratio(row, eta + steps, derivative) for derivative in derivatives}
    if rest is not None:
        features = {key: values.reshape(*rest.shape, len(masses), -1) @ masses for key, values in features.items()}
    return (log_scale[..., 0], features), masses


def _table(chunk: Chunk, log_scale: PerRow, integrals: dict[Entry, Float[Array, "tiles left right"]]) -> Table:
    likelihood = jnp.maximum(integrals[NO_DERIVATIVE], _SMALLEST_LIKELIHOOD)
    inverse = 1 / likelihood
    table = {entry: integral * inverse for entry, integral in integrals.items()}
    # A real pair that the nodes miss must not pass for one with a flat likelihood.
    missed = (likelihood <= _SMALLEST_LIKELIHOOD) & (chunk.weight != 0)
    return jnp.where(missed, jnp.nan, jnp.log(likelihood)) + as_left(log_scale) + as_right(log_scale), table


def shared_table(chunk: Chunk, parameters: Vector, order: int) -> Table:
    """Every cell's table, for derivatives up to this order."""
    integral = chunk.layout.likelihood
    assert isinstance(integral, Integral)
    needed, parameters, tables = entries(integral.response, order), jax.lax.stop_gradient(parameters), {}
    for pattern in chunk.layout.patterns:
        (log_scale, features), masses = _features(chunk, parameters, integral, pattern, needed)
        halves = {key: sides(values * np.sqrt(masses)[None, None]) for key, values in features.items()}
        products: dict[Any, Array] = {(a, b): jnp.einsum("tjq,tkq->tjk", halves[a][0], halves[b][1]) for a, b in needed}
        tables[pattern] = _table(chunk, log_scale, products)
    if chunk.rows.single_weight is not None:  # Some cells hold independent rows.
        alone = {key: values @ masses for key, values in features.items()}
        tables[(False,) * len(pattern)] = _table(
            chunk, log_scale, {(a, b): as_left(alone[a]) * as_right(alone[b]) for a, b in needed}
        )
    (_, table), *others = tables.items()
    for pattern, own in others:
        matches = ((link != 0) == shared for link, shared in zip(chunk.links, pattern, strict=True))
        table = choose(functools.reduce(operator.and_, matches), own, table)
    return table
