"""From the parameters to two rows' means, variances and covariance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxpl._arrays import Array, Cells, RowFeatures, Square, Values, Vector, take
from jaxpl._structure import Structure
from jaxpl.families._residuals import Residuals
from jaxpl.families._response import Response
from jaxpl.integrals._moments import Moments, RowMoments, of_pairs
from jaxpl.pairs._arrays import Rows
from jaxpl.runtime._steps import kernel
from jaxpl.sums._pair_sums import Differences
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
        mean = _product(rows.x, parameters[structure.fixed]) + (0 if rows.offset is None else rows.offset)
        loaded = _loaded(structure.matrix(parameters[structure.components]), _by_column(rows.z))
        related_z = rows.z if rows.self_relatedness is None else rows.z * rows.self_relatedness
        variance = (loaded * _by_column(related_z)).sum(0)
        extras = parameters[structure.extras]
        ancillary: tuple[Values, ...] = ()
        residual = None
        if self.residuals is not None:
            residual = jnp.sqrt(parameters[structure.components.stop]) * self.residuals.deviations(rows.columns, extras)
            residual = jnp.broadcast_to(residual, mean.shape)
            variance += residual**2
        elif self.response is not None:
            ancillary = tuple(_product(features, extras) for features in self.response.ancillary_features(rows.y))
        else:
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

    def of_tile(self, left: Rows, right: Rows, shared: Sequence[Cells], parameters: Vector) -> tuple[Values, ...]:
        """The moments of some rows against some others."""
        first = self._side(left, parameters)
        second = self._side(right, parameters)
        return of_pairs(first.moments, second.moments, self._between(first, second, shared, parameters))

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
            rows.y, rows.columns, blocks.moments, *sides, covariance, pairs.counts, weight, pairs.association
        )
