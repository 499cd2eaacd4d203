"""A small linear sample's pairs in one list.

The moments are linear in the parameters, so each pair's coefficients are stored once, and no pass returns to the rows.
That takes memory for every pair, but makes a whole fit short to compile.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxpl._arrays import Array, Pair, Scalar, Square, Values, Vector, sum_by
from jaxpl._structure import Structure
from jaxpl.families._gaussian import GAUSSIAN, gaussian_loglik, observations_in_pair
from jaxpl.families._moments import VARIANCES
from jaxpl.sums._chunks import Chunk
from jaxpl.sums._interface import Gram, Information, PsuScores, Totals
from jaxpl.sums._statistics import Statistics, Variances, expected_information
from jaxpl.sums._tiles import TileSums

Residuals = Float[Array, "2 pairs"]
Spreads = Float[Array, "3 pairs"]  # v_j, v_k and c.


class _Pairs(NamedTuple):
    columns: Float[Array, "columns 2 pairs"]  # Each row's [X y].
    features: Float[Array, "variances 3 pairs"]
    weight: Float[Array, " pairs"]
    difference_weight: Float[Array, " pairs"] | None
    psus: Int[Array, "2 pairs"]

    def residuals(self, beta: Vector) -> Residuals:
        return (jnp.append(-beta, 1)[:, None, None] * self.columns).sum(0)

    def spreads(self, variances: Variances) -> Spreads:
        return (variances[:, None, None] * self.features).sum(0)

    def loglik(self, residuals: Residuals, spreads: Spreads) -> Scalar:
        first, second = residuals
        logliks = gaussian_loglik((first, second), *_as_moments(spreads), difference_weight=self.difference_weight)
        return (self.weight * logliks).sum()

    def expected_loglik(self, at: Variances, truth: Variances) -> Scalar:
        assert GAUSSIAN.expected_loglik is not None
        true_moments: tuple = *_as_moments(self.spreads(truth)), {}
        moments = _as_moments(self.spreads(at))
        logliks = GAUSSIAN.expected_loglik(true_moments, *moments, difference_weight=self.difference_weight)
        return (self.weight * logliks).sum()


def _as_moments(spreads: Spreads) -> tuple[Any, Pair, Values]:
    """The residuals' means, variances and covariance."""
    first, second, covariance = spreads
    return (0.0, 0.0), (first, second), covariance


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

    def _at(self, parameters: Vector) -> tuple[Residuals, Spreads]:
        beta, variances = jnp.split(parameters, [self.structure.n_fixed])
        return self.pairs.residuals(beta), self.pairs.spreads(variances)

    def _loglik(self, parameters: Vector) -> Scalar:
        return self.pairs.loglik(*self._at(parameters))

    def _observations(self) -> Scalar:
        return (self.pairs.weight * observations_in_pair(self.pairs.difference_weight)).sum()

    def gradient(self, parameters: Vector) -> Totals:
        return Totals(*jax.value_and_grad(self._loglik)(parameters), self._observations())

    def gram(self, parameters: Vector) -> tuple[Gram, Scalar]:
        """The score is linear in the residuals, so at a column of [X y] it is minus the precision times that."""
        columns = self.pairs.columns
        scores = jax.vmap(jax.grad(self.pairs.loglik), (0, None))(columns, self._at(parameters)[1])
        return -jnp.tensordot(columns, scores, ((1, 2), (1, 2))), self._observations()

    def variance_information(self, parameters: Vector) -> Float[Array, "variances variances"]:
        return expected_information(self.pairs.expected_loglik, parameters[self.structure.variances])

    def information(self, parameters: Vector, kind: Information) -> Square:
        assert kind == "observed"  # The profile puts the expected one together from the two above.
        return -jax.hessian(self._loglik)(parameters)

    def psu_scores(self, parameters: Vector, n_psus: int) -> PsuScores:
        """A pair that spans two PSUs counts in full in both."""
        pairs = self.pairs
        by_residuals, by_spreads = jax.grad(pairs.loglik, (0, 1))(*self._at(parameters))
        of_beta = -(pairs.columns[:-1] * by_residuals[None]).sum(1)
        of_variances = (pairs.features * by_spreads[None]).sum(1)
        shares = jnp.where(pairs.psus[0] == pairs.psus[1], 0.5, 1)
        by_pair = (jnp.vstack([of_beta, of_variances, pairs.weight[None]]) * shares[None]).T
        by_psu = sum_by(pairs.psus, jnp.stack([by_pair, by_pair]), n_psus)
        return PsuScores(by_psu[:, :-1], by_psu[:, -1])


def listed(sums: TileSums) -> ListedSums:
    """For a linear model with independent residuals, under a transformation."""
    chunks = sums.chunks
    if chunks.lone is not None:
        return ListedSums(_of_chunk(sums, chunks.lone), sums.structure)
    by_chunk = jax.vmap(lambda index: _of_chunk(sums, chunks.one(index)), out_axes=-1)(np.arange(len(chunks)))
    return ListedSums(jax.tree.map(lambda cells: cells.reshape(*cells.shape[:-2], -1), by_chunk), sums.structure)
