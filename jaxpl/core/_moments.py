"""From parameters to each pair's means, variances and covariance, and back by the chain rule.

A pair log-likelihood sees the parameters only through these moments, and they are linear in the parameters.
So autodiff is needed only for the scalar pair function; the rest is products of tiles with row features.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpl.core._arrays import Array
from jaxpl.core._pairs import Chunk, Rows, as_left, as_right, sides
from jaxpl.core._structure import Structure

# Positions in the tuple of moments. A family's own parameters follow the covariance.
MEANS, VARIANCES, COVARIANCE = (0, 1), (2, 3), 4


class Leg(NamedTuple):
    """One moment's derivative: ∂moment_jk/∂parameters = link_jk (left_j ⊗ right_k) @ loading."""

    moment: int
    loading: np.ndarray
    left: Array | None = None
    right: Array | None = None
    link: Array | None = None


def _dot(features: Array, vector: Array) -> Array:
    return (features * vector[None, None, :]).sum(-1)


def _variance_features(rows: Rows, structure: Structure) -> Array:
    """∂v_j/∂(components, σ²)."""
    factors = np.repeat(structure.factors, structure.sizes)
    features = []
    for row, column in zip(*structure.entries, strict=True):
        feature = rows.z[..., row] * rows.z[..., column] * (1 if row == column else 2)
        relatedness = rows.self_relatedness and rows.self_relatedness[factors[row]]
        features.append(feature if relatedness is None else feature * relatedness)
    return jnp.stack(features + [jnp.ones_like(features[0])] * structure.has_residual, -1)


def moments(chunk: Chunk, parameters: Array) -> tuple[Array, ...]:
    """(mean_j, mean_k, v_j, v_k, c_jk, the family's own parameters...)."""
    structure, rows = chunk.model.structure, chunk.rows
    parameters = parameters.astype(chunk.weight.dtype)
    means = _dot(rows.x, parameters[structure.fixed]) + (0 if rows.offset is None else rows.offset)
    variances = _dot(_variance_features(rows, structure), parameters[structure.variances])
    matrix = structure.matrix(parameters[structure.components])
    covariance = sum(
        link
        * sum(as_left(_dot(rows.z, matrix[i])) * as_right(rows.z[..., i]) for i in structure.factor_columns(factor))
        for factor, link in enumerate(chunk.links)
    )
    return (*sides(means), *sides(variances), covariance, *parameters[structure.extras])


def over_pairs(function: Callable[..., Any], chunk: Chunk, values: tuple[Array, ...]) -> Any:
    """Apply `function(y_j, y_k, *moments)` to every cell of a chunk."""
    # Traced once as a scalar function, it is much quicker to batch.
    function = jax.jit(function, inline=True)
    extras = (None,) * chunk.model.structure.n_extra
    for axes in ((None, 0) * 3, (0, None) * 3, (0, 0) * 3):
        function = jax.vmap(function, (*axes, 0, *extras))
    return function(*sides(chunk.rows.y), *values)


def row_legs(moment: tuple[int, int], features: Array, loading: np.ndarray) -> list[Leg]:
    """The two legs of a moment that each row has on its own."""
    left, right = sides(features)
    return [Leg(moment[0], loading, left=left), Leg(moment[1], loading, right=right)]


def legs(chunk: Chunk, with_fixed: bool) -> list[Leg]:
    """The Jacobian of the moments in all parameters, or in those after β."""
    structure, rows = chunk.model.structure, chunk.rows
    select = np.eye(structure.n_parameters)[:, 0 if with_fixed else structure.n_fixed :]
    found = row_legs(MEANS, rows.x, select[structure.fixed]) if with_fixed and structure.n_fixed else []
    found += row_legs(VARIANCES, _variance_features(rows, structure), select[structure.variances])
    # With one plain factor the link is 1 wherever the weight is not 0.
    plain = len(chunk.links) == 1 and rows.self_relatedness is None and rows.single_weight is None
    for factor, link in enumerate(chunk.links):
        columns = structure.factor_columns(factor)
        basis = structure.basis[:, columns][:, :, columns].reshape(len(structure.basis), -1)
        z = rows.z if len(chunk.links) == 1 else rows.z[..., columns]
        found.append(Leg(COVARIANCE, basis.T @ select[structure.components], *sides(z), None if plain else link))
    ones = jnp.ones_like(chunk.weight[..., :1])
    extras = enumerate(select[structure.extras], COVARIANCE + 1)
    return found + [Leg(moment, loading[None], left=ones) for moment, loading in extras]
