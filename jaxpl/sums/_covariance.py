"""From the parameters to two rows' means, variances and covariance. Every one is linear in the parameters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp

from jaxpl._arrays import Cells, RowFeatures, Values, Vector, take
from jaxpl._structure import Structure
from jaxpl.families._moments import Moments, RowMoments, in_cells
from jaxpl.families._response import Response
from jaxpl.runtime._steps import kernel
from jaxpl.sums._chunks import Chunk, first_shared
from jaxpl.sums._rows import Rows
from jaxpl.sums._ways import Differences


class _Side(NamedTuple):
    moments: RowMoments
    z: RowFeatures
    loaded: RowFeatures  # z'V


def _product(features: RowFeatures, other: Values) -> Values:
    return jnp.matmul(features, other, precision="highest")


@dataclass(frozen=True)
class Covariance:
    structure: Structure
    response: Response | None  # A `Family` hands every row all its parameters, and a response says which.
    finest_first: tuple[int, ...]  # A pair takes the difference weight of the first of these that it shares.

    def _side(self, rows: Rows, parameters: Vector) -> _Side:
        structure = self.structure
        parameters = parameters.astype(rows.y.dtype)
        mean = _product(rows.x, parameters[structure.fixed]) + (0 if rows.offset is None else rows.offset)
        loaded = _product(rows.z, structure.matrix(parameters[structure.components]))
        own_z = rows.z if rows.self_relatedness is None else rows.z * rows.self_relatedness
        variance = (loaded * own_z).sum(-1) + (parameters[structure.components.stop] if structure.has_residual else 0)
        extras = parameters[structure.extras]
        own: tuple[Values, ...]
        if self.response is None:
            own = tuple(jnp.full_like(mean, value) for value in extras)
        else:
            own = tuple(_product(features, extras) for features in self.response.own_features(rows.y))
        return _Side(RowMoments(mean, variance, own), rows.z, loaded)

    def _between(self, left: _Side, right: _Side, links: Sequence[Cells]) -> Cells:
        """c_jk = Σ_t same_t(j, k) z_j'V_t z_k."""
        terms = [
            link
            * sum(left.loaded[..., :, None, i] * right.z[..., None, :, i] for i in self.structure.factor_columns(t))
            for t, link in enumerate(links)
        ]
        return sum(terms[1:], terms[0])

    def of_tile(self, left: Rows, right: Rows, links: Sequence[Cells], parameters: Vector) -> tuple[Cells, ...]:
        """The moments of some rows against some others."""
        first = self._side(left, parameters)
        second = self._side(right, parameters)
        return in_cells(first.moments, second.moments, self._between(first, second, links))

    @kernel
    def of_chunk(self, chunk: Chunk, parameters: Vector, differences: Differences | None) -> Moments:
        rows = chunk.rows
        pairs = chunk.pairs
        blocks = self._side(rows, parameters)
        covariance = self._between(take(blocks, pairs.left), take(blocks, pairs.right), pairs.links)
        weight = None
        if differences is not None:
            finest = first_shared([link != 0 for link in pairs.links], self.finest_first)
            by_factor = [jnp.where(finest == t, own, 0) for t, own in enumerate(differences.astype(rows.y.dtype))]
            weight = sum(by_factor[1:], by_factor[0])
        return Moments(rows.y, rows.columns, blocks.moments, pairs.left, pairs.right, covariance, pairs.counts, weight)
