"""From parameters to each pair's means, variances and covariance, and back by the chain rule.

A pair log-likelihood sees the parameters only through these moments, and they are linear in the parameters.
So autodiff is needed only for the scalar pair function; the rest is products of tiles with row features.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpl._arrays import Cells, PerRow, RowFeatures, Scalar, Values, Vector
from jaxpl._structure import Structure
from jaxpl.families._integral import Integral, Table
from jaxpl.families._response import Observation
from jaxpl.sums._chunks import Chunk, as_left, as_right, sides
from jaxpl.sums._rows import Rows

# Positions in the tuple of moments. A family's own parameters follow the covariance.
MEANS, VARIANCES, COVARIANCE = (0, 1), (2, 3), 4


class Leg(NamedTuple):
    """One moment's derivative: ∂moment_jk/∂parameters = link_jk (left_j ⊗ right_k) @ loading."""

    moment: int
    loading: Float[np.ndarray, "features parameters"]
    left: RowFeatures | None = None
    right: RowFeatures | None = None
    link: Cells | None = None


class Data(NamedTuple):
    """What a pair log-likelihood takes beside its moments."""

    left: Observation
    right: Observation
    difference_weight: Cells | None
    table: Table | None


def dot(features: RowFeatures, vector: Values) -> PerRow:
    return jnp.matmul(features, vector, precision="highest")


def _variance_features(rows: Rows, structure: Structure) -> RowFeatures:
    """∂v_j/∂(components, σ²)."""
    features, ones = structure.covariance_features(rows.z, rows.z), jnp.ones_like(rows.y)
    if rows.self_relatedness is not None:
        own = [rows.self_relatedness[factor] for factor in structure.owners]
        features = features * jnp.stack([ones if values is None else values for values in own], -1)
    return jnp.concatenate([features, ones[..., None]], -1) if structure.has_residual else features


def _own_features(chunk: Chunk) -> list[RowFeatures] | None:
    """A built-in family's parameters reach a pair through its two rows. A custom family's reach it directly."""
    likelihood = chunk.layout.likelihood
    return likelihood.response.own_features(chunk.rows.y) if isinstance(likelihood, Integral) else None


def row_means(chunk: Chunk, parameters: Vector) -> PerRow:
    offset = chunk.rows.offset
    return dot(chunk.rows.x, parameters[chunk.layout.structure.fixed]) + (0 if offset is None else offset)


def moments(chunk: Chunk, parameters: Vector) -> tuple[Values, ...]:
    """(mean_j, mean_k, v_j, v_k, c_jk, the family's own parameters...)."""
    structure, rows, own = chunk.layout.structure, chunk.rows, _own_features(chunk)
    parameters = parameters.astype(chunk.weight.dtype)
    variances = dot(_variance_features(rows, structure), parameters[structure.variances])
    matrix, extras = structure.matrix(parameters[structure.components]), parameters[structure.extras]
    covariances = [
        link * sum(as_left(dot(rows.z, matrix[i])) * as_right(rows.z[..., i]) for i in structure.factor_columns(factor))
        for factor, link in enumerate(chunk.links)
    ]
    rest = list(extras) if own is None else [side for features in own for side in sides(dot(features, extras))]
    return (*sides(row_means(chunk, parameters)), *sides(variances), sum(covariances[1:], covariances[0]), *rest)


def pair_data(chunk: Chunk, table: Table | None = None) -> Data:
    y, trials = sides(chunk.rows.y), (None, None) if chunk.rows.trials is None else sides(chunk.rows.trials)
    return Data(Observation(y[0], trials[0]), Observation(y[1], trials[1]), chunk.difference_weight, table)


def family_arguments(chunk: Chunk, data: Data, values: tuple[Scalar, ...]) -> tuple[Any, ...]:
    """One pair's means, variances and covariance, and the keywords of a `Family`."""
    named = dict(zip(getattr(chunk.layout.likelihood, "parameters", ()), values[5:], strict=True))
    return values[0:2], values[2:4], values[4], named


def pair_loglik(chunk: Chunk, data: Data, *values: Scalar) -> Scalar:
    """The log-likelihood of one pair, as a function of its moments."""
    likelihood = chunk.layout.likelihood
    if isinstance(likelihood, Integral):
        rows = data.left._replace(own=values[5::2]), data.right._replace(own=values[6::2])
        return likelihood(rows, (values[0], values[1]), (values[2], values[3]), values[4], data.table)
    *core, named = family_arguments(chunk, data, values)
    return likelihood.pair_loglik((data.left.y, data.right.y), *core, **named, **differences_of(data))


def differences_of(data: Data) -> dict[str, Cells]:
    return {} if data.difference_weight is None else {"difference_weight": data.difference_weight}


def _roles(chunk: Chunk, count: int) -> str:
    """Whether each moment belongs to the left row, the right row, the cell or the whole model."""
    rest = "m" * (count - 5) if _own_features(chunk) is None else "lr" * ((count - 5) // 2)
    return f"lrlrc{rest}"


def over_pairs(function: Callable[..., Any], chunk: Chunk, data: Data, values: tuple[Values, ...]) -> Any:
    """Apply `function(data, *moments)` to every cell of a chunk."""
    # Traced once as a scalar function, it is much quicker to batch.
    function = jax.jit(function, inline=True)
    for mapped in ("rc", "lc", "lrc"):
        left, right, cell, *rest = (0 if role in mapped else None for role in "lrc" + _roles(chunk, len(values)))
        function = jax.vmap(function, (Data(left, right, cell, cell), *rest))  # type: ignore[arg-type]
    return function(data, *values)


def as_cells(chunk: Chunk, values: tuple[Values, ...]) -> list[Values]:
    """Moments in shapes that broadcast to the cells."""
    roles = zip(_roles(chunk, len(values)), values, strict=True)
    return [value[:, :, None] if role == "l" else value[:, None, :] if role == "r" else value for role, value in roles]


def row_legs(moment: tuple[int, int], features: RowFeatures, loading: np.ndarray) -> list[Leg]:
    """The two legs of a moment that each row has on its own."""
    left, right = sides(features)
    return [Leg(moment[0], loading, left=left), Leg(moment[1], loading, right=right)]


def legs(chunk: Chunk, with_fixed: bool) -> list[Leg]:
    """The Jacobian of the moments in all parameters, or in those after β."""
    structure, rows, own = chunk.layout.structure, chunk.rows, _own_features(chunk)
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
    for index, features in enumerate(own or ()):
        found += row_legs((5 + 2 * index, 6 + 2 * index), features, select[structure.extras])
    direct = enumerate(select[structure.extras] if own is None else (), 5)
    return found + [Leg(moment, loading[None], left=jnp.ones_like(chunk.weight[..., :1])) for moment, loading in direct]


def _mirror_image(moment: int) -> int:
    """The same moment of the other row."""
    if moment == COVARIANCE:
        return moment
    return moment ^ 1 if moment < COVARIANCE else moment + (1 if moment % 2 else -1)


def copies(chunk: Chunk, *chosen: Leg) -> int:
    """How often a sum along these legs counts. In mirrored tiles it counts for its mirror image too, or not at all."""
    own, image = sorted(leg.moment for leg in chosen), sorted(_mirror_image(leg.moment) for leg in chosen)
    return 1 if not chunk.layout.mirrored or own == image else 2 * (own < image)


def score_legs(chunk: Chunk, with_fixed: bool) -> list[Leg]:
    """The legs that a sum of first derivatives needs."""
    counted = [(copies(chunk, leg), leg) for leg in legs(chunk, with_fixed)]
    return [leg._replace(loading=count * leg.loading) for count, leg in counted if count]
