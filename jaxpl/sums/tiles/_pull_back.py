"""From the parameters to a pair's means, variances and covariance, and from derivatives in those back again."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpl._arrays import Array, Cells, RowCodes, RowFeatures, Scalar, Square, Values, Vector, take
from jaxpl._structure import Structure
from jaxpl.families._residuals import Residuals
from jaxpl.families._response import Response
from jaxpl.integrals._table import MEANS, Intercepts, Moments, RowMoments, of_pairs
from jaxpl.pairs._arrays import Rows
from jaxpl.runtime._steps import kernel
from jaxpl.sums._interface import Gram, PsuScores, Totals, VarianceInformation
from jaxpl.sums._pair_sums import Differences
from jaxpl.sums.tiles._cells import (
    ByEntry,
    CellInformation,
    CellScores,
    Source,
    by_entry,
    observations,
    times,
    weighted_loglik,
)
from jaxpl.sums.tiles._chunks import TileChunk, first_shared

_ByColumn = Float[Array, "z *rows"]


class _Side(NamedTuple):
    moments: RowMoments
    z: RowFeatures
    residual: Values | None  # Its standard deviation, if residuals are correlated.
    columns: tuple[Values, ...]


def _product(features: RowFeatures, other: Values) -> Values:
    return jnp.matmul(features, other, precision="highest")


def _by_column(z: RowFeatures) -> _ByColumn:
    """With the rows last, which is the axis that XLA vectorises."""
    return jnp.moveaxis(z, -1, 0)


def _loaded(matrix: Square, z: _ByColumn) -> _ByColumn:
    """Vz. For so few columns a matrix product is slower."""
    return (matrix.reshape(matrix.shape + (1,) * (z.ndim - 1)) * z[None]).sum(1)


@dataclass(frozen=True)
class Covariance:
    structure: Structure
    response: Response | None  # A `Family` hands every row all its parameters, and a response says which.
    finest_first: tuple[int, ...]  # A pair takes the difference weight of the first of these that it shares.
    residuals: Residuals | None = None

    def _side(self, rows: Rows, parameters: Vector) -> _Side:
        structure = self.structure
        parameters = parameters.astype(rows.y.dtype)
        extras = parameters[structure.extras]
        beta = parameters[structure.fixed]
        ancillary: tuple[Values, ...] = ()
        if self.response is None:
            mean = _product(rows.x, beta) + (0 if rows.offset is None else rows.offset)
        else:
            mean, ancillary = self.response.arguments(
                rows.y, (rows.x, *rows.further), rows.offset, beta, extras, _product
            )
        if structure.predictors:  # The other predictors' effects are among the `_intercepts`.
            rows = rows._replace(z=rows.z * structure.in_predictors[0].reshape((1,) * rows.y.ndim + (-1,)))
        loaded = _loaded(structure.matrix(parameters[structure.components]), _by_column(rows.z))
        related_z = rows.z if rows.self_relatedness is None else rows.z * rows.self_relatedness
        variance = (loaded * _by_column(related_z)).sum(0)
        residual = None
        if self.residuals is not None:
            residual = jnp.sqrt(parameters[structure.components.stop]) * self.residuals.deviations(rows.columns, extras)
            residual = jnp.broadcast_to(residual, mean.shape)
            variance += residual**2
        elif self.response is None:
            ancillary = tuple(jnp.full_like(mean, value) for value in extras)
            variance += parameters[structure.components.stop] if structure.has_residual else 0
        return _Side(RowMoments(mean, variance, ancillary), rows.z, residual, () if residual is None else rows.columns)

    def _between(self, left: _Side, right: _Side, shared: Sequence[Cells], parameters: Vector) -> Cells:
        """c_jk = Σ_t same_t(j, k) z_j'V_t z_k, and the residuals' covariance."""
        structure = self.structure
        components = parameters[structure.components].astype(left.z.dtype)

        def of_factor(factor: int) -> Cells:
            columns = structure.factor_columns(factor)
            basis = structure.basis[:, columns][:, :, columns].astype(components.dtype)
            first, second = (jnp.stack([side.z[..., column] for column in columns]) for side in (left, right))
            # On the left, so that a derivative sums along the last axis.
            loaded = _loaded((components[:, None, None] * basis).sum(0), first)
            return (loaded[..., :, None] * second[..., None, :]).sum(0)

        terms = [mask * of_factor(factor) for factor, mask in enumerate(shared[: structure.n_factors])]
        if self.residuals is not None and self.residuals.kind is not None:
            first = jax.tree.map(lambda values: values[..., :, None], (left.residual, left.columns))
            second = jax.tree.map(lambda values: values[..., None, :], (right.residual, right.columns))
            extras = parameters[structure.extras].astype(left.z.dtype)
            rho = self.residuals.correlations(first[1], second[1], shared[self.residuals.factor], extras)
            terms.append(first[0] * second[0] * rho)
        return sum(terms[1:], terms[0])

    def _intercepts(self, shared: Sequence[Cells], parameters: Vector) -> Intercepts | None:
        structure = self.structure
        return (
            Intercepts(structure.by_factor(parameters[structure.components]), tuple(shared))
            if structure.predictors
            else None
        )

    def of_tile(self, left: Rows, right: Rows, shared: Sequence[Cells], parameters: Vector) -> tuple[Values, ...]:
        """The moments of some rows against some others."""
        first = self._side(left, parameters)
        second = self._side(right, parameters)
        return of_pairs(
            first.moments,
            second.moments,
            self._between(first, second, shared, parameters),
            self._intercepts(shared, parameters),
        )

    @kernel
    def of_chunk(self, chunk: TileChunk, parameters: Vector, differences: Differences | None) -> Moments:
        rows = chunk.rows
        pairs = chunk.pairs
        blocks = self._side(rows, parameters)
        covariance = self._between(take(blocks, pairs.left), take(blocks, pairs.right), pairs.shared, parameters)
        weight = None
        if differences is not None:
            finest = first_shared([mask != 0 for mask in pairs.shared], self.finest_first)
            by_factor = [jnp.where(finest == factor, c, 0) for factor, c in enumerate(differences.astype(rows.y.dtype))]
            weight = sum(by_factor[1:], by_factor[0])
        sides = pairs.left, pairs.right
        return Moments(
            rows.y,
            rows.columns,
            blocks.moments,
            *sides,
            covariance,
            pairs.counts,
            weight,
            pairs.association,
            self._intercepts(pairs.shared, parameters),
        )


MomentsAt = Callable[[Vector], tuple[Values, ...]]


def _einsum(subscripts: str, *operands: Values) -> Values:
    return jnp.einsum(subscripts, *operands, precision="highest")


def _moments_of(covariance: Covariance, chunk: TileChunk) -> MomentsAt:
    return lambda parameters: covariance.of_chunk(chunk, parameters, None).of_pairs()


def _summed_to(shape: tuple[int, ...], values: Values) -> Values:
    return values.sum([axis for axis, size in enumerate(shape) if size == 1], keepdims=True)


def _transposed(moments_at: MomentsAt, parameters: Vector, cells: CellScores) -> Vector:
    moments, pull_back = jax.vjp(moments_at, parameters)
    return pull_back(tuple(_summed_to(moment.shape, values) for moment, values in zip(moments, cells, strict=True)))[0]


def _one_triangle(cells: CellInformation, shapes: list[tuple[int, ...]]) -> ByEntry:
    """Each entry once, halved on the diagonal, by the moment to pull it back through and the moment that moves.

    The first is a mean, or else the one with the cheaper sum. An entry within one side is summed here, once.
    """
    triangle = {}
    for (first, second), entry in by_entry(cells).items():
        if second not in MEANS:
            places = (first, second) if first in MEANS or shapes[first] >= shapes[second] else (second, first)
            summed = _summed_to(np.broadcast_shapes(shapes[first], shapes[second]), entry)
            triangle[places] = summed / 2 if first == second else summed
    return triangle


def _rows_after_beta(
    covariance: Covariance, moments_at: MomentsAt, parameters: Vector, cells: CellInformation
) -> Float[Array, "others parameters"]:
    """The information's rows for the parameters after β, which move every moment but the means."""
    n_fixed = covariance.structure.n_fixed
    moments, moved_by = jax.linearize(moments_at, parameters)
    pull_back = jax.linear_transpose(moved_by, parameters)
    triangle = _one_triangle(cells, [moment.shape for moment in moments])

    def along(direction: Vector) -> Vector:
        moved = moved_by(direction)
        pushed = [jnp.zeros_like(moment) for moment in moments]
        for (place, other), entry in triangle.items():
            pushed[place] += _summed_to(moments[place].shape, entry * moved[other])
        return pull_back(tuple(pushed))[0]

    of_beta, half = jnp.split(jax.lax.map(along, np.eye(len(parameters))[n_fixed:]), [n_fixed], 1)
    return jnp.hstack([of_beta, half + half.T])


def _with_beta(fixed: Gram, others: Float[Array, "others parameters"]) -> Square:
    return jnp.vstack([jnp.hstack([fixed, others[:, : len(fixed)].T]), others])


def _gram(chunk: TileChunk, columns: Float[Array, "blocks block columns"], cells: CellInformation) -> Gram:
    """columns' W columns, where W holds the information in the means."""
    left = chunk.pairs.left
    right = chunk.pairs.right
    diagonal = jnp.zeros_like(chunk.rows.y).at[left].add(cells[0, 0].sum(2)).at[right].add(cells[1, 1].sum(1))
    partners = _einsum("tjk,tkc->tjc", cells[0, 1], take(columns, right))
    half = _einsum("bjc,bjd->cd", columns, (columns * diagonal[..., None] / 2).at[left].add(partners))
    return half + half.T


@kernel
def gradient(
    covariance: Covariance, source: Source, chunk: TileChunk, parameters: Vector, differences: Differences | None
) -> Totals:
    def loglik(at: Vector) -> tuple[Scalar, Scalar]:
        moments = covariance.of_chunk(chunk, at, differences)
        weight = chunk.pairs.weight
        return weighted_loglik(source, moments, weight, moments.values()), observations(moments, weight)

    (value, count), scores = jax.value_and_grad(loglik, has_aux=True)(parameters)
    return Totals(value, scores, count)


@kernel
def gram(chunk: TileChunk, moments: Moments, cells: CellInformation) -> tuple[Gram, Scalar]:
    """With the observations."""
    columns = jnp.concatenate([chunk.rows.x, chunk.rows.y[..., None]], -1)
    return _gram(chunk, columns, cells), observations(moments, chunk.pairs.weight)


@kernel
def information(
    covariance: Covariance, chunk: TileChunk, parameters: Vector, cells: CellInformation, scores: CellScores | None
) -> Square:
    """The observed one needs the `scores` too, if the moments are not linear in the parameters."""
    moments_at = _moments_of(covariance, chunk)
    others = _rows_after_beta(covariance, moments_at, parameters, cells)
    if scores is not None:
        pulled_back = functools.partial(_transposed, moments_at, cells=scores)
        directions = np.eye(len(parameters))[covariance.structure.n_fixed :]
        others -= jax.lax.map(lambda direction: jax.jvp(pulled_back, (parameters,), (direction,))[1], directions)
    return _with_beta(_gram(chunk, chunk.rows.x, cells), others)


@kernel
def variance_information(
    covariance: Covariance, chunk: TileChunk, parameters: Vector, cells: CellInformation
) -> VarianceInformation:
    rows = _rows_after_beta(covariance, _moments_of(covariance, chunk), parameters, cells)
    return rows[:, covariance.structure.n_fixed :]


def _by_psu(function: Callable[..., Any], chunk: TileChunk, cells: Any, mixes_psus: bool) -> tuple[Rows, Any]:
    """`function(left rows, right rows, shared, cells)` for parts that each belong to one PSU, and a row of each part.

    A part is a tile. If tiles mix PSUs it is one row with its partners: a pair then counts in full in each of two PSUs.
    """
    pairs = chunk.pairs
    left = take(chunk.rows, pairs.left)
    right = take(chunk.rows, pairs.right)
    if not mixes_psus:
        return jax.tree.map(lambda values: values[:, 0], left), jax.vmap(function, (0, 0, -3, -3))(
            left, right, pairs.shared, cells
        )
    share = jnp.where(pairs.same(chunk.rows.psu), 0.5, 1).astype(pairs.weight.dtype)
    in_tiles = pairs.shared, times(share, cells)

    def one_by_one(tree: Any, axis: int) -> Any:
        return jax.tree.map(lambda values: jnp.expand_dims(values, axis), tree)

    by_left = jax.vmap(jax.vmap(function, (0, None, -3, -3)), (0, 0, -4, -4))
    by_right = jax.vmap(jax.vmap(function, (None, 0, -2, -2)), (0, 0, -4, -4))
    first = left, by_left(one_by_one(left, 2), right, *one_by_one(in_tiles, -2))
    second = right, by_right(left, one_by_one(right, 2), *one_by_one(in_tiles, -1))
    return jax.tree.map(lambda *both: jnp.concatenate(both), first, second)


@kernel
def psu_scores(
    covariance: Covariance, chunk: TileChunk, parameters: Vector, scores: CellScores, mixes_psus: bool
) -> tuple[RowCodes, PsuScores]:
    def of_part(left: Rows, right: Rows, shared: tuple, cells: tuple[CellScores, Cells]) -> tuple[Vector, Scalar]:
        return _transposed(lambda at: covariance.of_tile(left, right, shared, at), parameters, cells[0]), cells[1].sum()

    rows, found = _by_psu(of_part, chunk, (scores, chunk.pairs.weight), mixes_psus)
    return rows.psu, PsuScores(*found)


@kernel
def psu_information(
    covariance: Covariance, chunk: TileChunk, parameters: Vector, cells: CellInformation, mixes_psus: bool
) -> tuple[RowCodes, Float[Array, "*parts parameters parameters"]]:
    def of_part(left: Rows, right: Rows, shared: tuple, cells: CellInformation) -> Square:
        first, second = MEANS
        partners = _einsum("jk,kc->jc", cells[first, second], right.x)
        half = _einsum("jc,jd->cd", left.x, partners + left.x * cells[first, first].sum(1)[:, None] / 2)
        half += _einsum("kc,kd->cd", right.x, right.x * cells[second, second].sum(0)[:, None] / 2)
        others = _rows_after_beta(covariance, lambda at: covariance.of_tile(left, right, shared, at), parameters, cells)
        return _with_beta(half + half.T, others)

    rows, found = _by_psu(of_part, chunk, cells, mixes_psus)
    return rows.slot, found
