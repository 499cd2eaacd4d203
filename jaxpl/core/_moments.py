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
from jaxpl.core._pairs import Chunk, Rows, as_left, as_right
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
    structure, sides = chunk.model.structure, (chunk.left, chunk.right)
    parameters = parameters.astype(chunk.weight.dtype)
    means = [
        _dot(rows.x, parameters[structure.fixed]) + (0 if rows.offset is None else rows.offset)
        for rows in sides
    ]
    variances = [_dot(_variance_features(rows, structure), parameters[structure.variances]) for rows in sides]
    matrix = structure.matrix(parameters[structure.components])
    covariance = sum(
        link
        * sum(
            as_left(_dot(chunk.left.z, matrix[column])) * as_right(chunk.right.z[..., column])
            for column in structure.factor_columns(factor)
        )
        for factor, link in enumerate(chunk.links)
    )
    return (*means, *variances, covariance, *parameters[structure.extras])


def over_pairs(function: Callable[..., Any], chunk: Chunk, values: tuple[Array, ...]) -> Any:
    """Apply `function(y_j, y_k, *moments)` to every cell of a chunk."""
    extras = (None,) * chunk.model.structure.n_extra
    for axes in ((None, 0) * 3, (0, None) * 3, (0, 0) * 3):
        function = jax.vmap(function, (*axes, 0, *extras))
    return function(chunk.left.y, chunk.right.y, *values)


def mean_legs(left: Array, right: Array, loading: np.ndarray) -> list[Leg]:
    return [Leg(MEANS[0], loading, left=left), Leg(MEANS[1], loading, right=right)]


def legs(chunk: Chunk, with_fixed: bool) -> list[Leg]:
    """The Jacobian of the moments in all parameters, or in those after β."""
    structure, left, right = chunk.model.structure, chunk.left, chunk.right
    select = np.eye(structure.n_parameters)[:, 0 if with_fixed else structure.n_fixed :]
    found = mean_legs(left.x, right.x, select[structure.fixed]) if with_fixed and structure.n_fixed else []
    found += [
        Leg(VARIANCES[0], select[structure.variances], left=_variance_features(left, structure)),
        Leg(VARIANCES[1], select[structure.variances], right=_variance_features(right, structure)),
    ]
    for factor, link in enumerate(chunk.links):
        columns = structure.factor_columns(factor)
        basis = structure.basis[:, columns][:, :, columns].reshape(len(structure.basis), -1)
        sides = (rows.z if len(chunk.links) == 1 else rows.z[..., columns] for rows in (left, right))
        # With one factor and no relatedness the link is 1 wherever the weight is not 0.
        plain = len(chunk.links) == 1 and left.self_relatedness is None and left.single_weight is None
        found.append(Leg(COVARIANCE, basis.T @ select[structure.components], *sides, None if plain else link))
    ones = jnp.ones_like(left.weight)[..., None]
    extras = enumerate(select[structure.extras], COVARIANCE + 1)
    return found + [Leg(moment, loading[None], left=ones) for moment, loading in extras]
