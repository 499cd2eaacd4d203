"""A small linear sample's pairs in one list.

The moments are linear in the parameters, so each pair's coefficients are stored once, and no pass returns to the rows.
That takes memory for every pair, but makes a whole fit short to compile.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxpl._arrays import Array, Scalar, Square, Vector, sum_by
from jaxpl._structure import Structure
from jaxpl.families._gaussian import GAUSSIAN, gaussian_loglik, observations_in_pair
from jaxpl.families._moments import VARIANCES
from jaxpl.sums._chunks import Chunk
from jaxpl.sums._interface import Gram, Information, PsuScores, Totals
from jaxpl.sums._statistics import Statistics, Variances, expected_information
from jaxpl.sums._tiles import TileSums

PerPair = Float[Array, " pairs"]


class _Pairs(NamedTuple):
    columns: Float[Array, "columns 2 pairs"]  # Each row's [X y].
    features: Float[Array, "variances 3 pairs"]  # (v_j, v_k, c) = variances @ features.
    weight: PerPair
    difference_weight: PerPair | None
    psus: Int[Array, "2 pairs"]

    def moments(self, variances: Variances) -> tuple:
        """The means of the residuals, their variances and their covariance."""
        first, second, covariance = (variances[:, None, None] * self.features).sum(0)
        return (0.0, 0.0), (first, second), covariance

    def logliks(self, contrast: Float[Array, " columns"], variances: Variances) -> PerPair:
        """Weighted. The contrast (-β, 1) turns [X y] into residuals."""
        first, second = (contrast[:, None, None] * self.columns).sum(0)
        moments = self.moments(variances)
        return self.weight * gaussian_loglik((first, second), *moments, difference_weight=self.difference_weight)


def _of_chunk(sums: TileSums, chunk: Chunk) -> _Pairs:
    pairs = chunk.pairs
    structure = sums.structure

    def of_both(by_row: Array) -> Array:
        return jnp.stack(jnp.broadcast_arrays(pairs.of_left(by_row), pairs.of_right(by_row)))

    def moments(variances: Variances) -> tuple[Array, Array | None]:
        found = sums.moments(chunk, jnp.append(np.zeros(structure.n_fixed), variances))
        return jnp.stack([found.values()[place] for place in VARIANCES]), found.difference_weight

    features, difference_weight = jax.vmap(moments, out_axes=(0, None))(np.eye(len(structure.basis) + 1))
    columns = jax.vmap(of_both, -1)(jnp.concatenate([chunk.rows.x, chunk.rows.y[..., None]], -1))
    by_cell = _Pairs(columns, features, pairs.weight, difference_weight, of_both(chunk.rows.psu))
    return jax.tree.map(lambda cells: cells.reshape(*cells.shape[:-3], -1), by_cell)


class ListedSums(NamedTuple):
    """What the search and the plain sandwich need."""

    pairs: _Pairs
    structure: Structure

    @property
    def rounding(self) -> float:
        return Statistics.rounding

    def _logliks(self, parameters: Vector) -> PerPair:
        contrast = jnp.append(-parameters[self.structure.fixed], 1)
        return self.pairs.logliks(contrast, parameters[self.structure.variances])

    def _loglik(self, parameters: Vector) -> Scalar:
        return self._logliks(parameters).sum()

    def _observations(self) -> Scalar:
        return (self.pairs.weight * observations_in_pair(self.pairs.difference_weight)).sum()

    def gradient(self, parameters: Vector) -> Totals:
        return Totals(*jax.value_and_grad(self._loglik)(parameters), self._observations())

    def gram(self, parameters: Vector) -> tuple[Gram, Scalar]:
        variances = parameters[self.structure.variances]
        hessian = jax.hessian(lambda contrast: self.pairs.logliks(contrast, variances).sum())
        return -hessian(np.zeros(self.structure.n_fixed + 1)), self._observations()

    def variance_information(self, parameters: Vector) -> Float[Array, "variances variances"]:
        pairs = self.pairs

        def expected_loglik(at: Variances, truth: Variances) -> Scalar:
            assert GAUSSIAN.expected_loglik is not None
            logliks = GAUSSIAN.expected_loglik(
                (*pairs.moments(truth), {}), *pairs.moments(at), difference_weight=pairs.difference_weight
            )
            return (pairs.weight * logliks).sum()

        return expected_information(expected_loglik, parameters[self.structure.variances])

    def information(self, parameters: Vector, kind: Information) -> Square:
        assert kind == "observed"  # The profile puts the expected one together from the two above.
        return -jax.hessian(self._loglik)(parameters)

    def psu_scores(self, parameters: Vector, n_psus: int) -> PsuScores:
        """A pair that spans two PSUs counts in full in both."""
        psus = self.pairs.psus
        by_pair = jnp.column_stack([jax.jacfwd(self._logliks)(parameters), self.pairs.weight])
        shared = by_pair * jnp.where(psus[0] == psus[1], 0.5, 1)[:, None]
        by_psu = sum_by(psus, jnp.stack([shared, shared]), n_psus)
        return PsuScores(by_psu[:, :-1], by_psu[:, -1])


def listed(sums: TileSums) -> ListedSums:
    """For a linear model with independent residuals, under a transformation."""
    parts = [_of_chunk(sums, sums.chunks.lone or sums.chunks.one(index)) for index in range(len(sums.chunks))]
    return ListedSums(jax.tree.map(lambda *own: jnp.concatenate(own, -1), *parts), sums.structure)
