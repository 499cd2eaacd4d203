"""The `Sums` of a model with no random term: Σ w log f(y | η), as in R survey's svyglm."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

from jaxpl._arrays import PerRow, Square, Values, Vector, pad_rows
from jaxpl._structure import Structure
from jaxpl.families._response import Observation, Response
from jaxpl.models._data import Data
from jaxpl.pairs._arrays import Rows
from jaxpl.runtime._steps import kernel
from jaxpl.runtime._totals import ByGroup, Chunks, total
from jaxpl.sums._interface import ByChosen, Chosen, Information, PsuScores, Summation, Sums, Totals

_MOST_VALUES = 2**22  # In a chunk's informations, row by row.


@dataclass(frozen=True)
class _RowLikelihood:
    structure: Structure
    response: Response | None  # None for a linear model.

    def _of_rows(self, rows: Rows, beta: Vector, others: Vector) -> Values:
        if self.response is None:
            return stats.norm.logpdf(rows.y, rows.x @ beta, jnp.sqrt(others[0]))
        eta, ancillary = self.response.arguments(rows.y, (rows.x, *rows.further), rows.offset, beta, others, jnp.matmul)
        return self.response.log_density(Observation(rows.y, rows.columns, ancillary), eta)

    def loglik(self, parameters: Vector, rows: Rows) -> Values:
        return self._of_rows(rows, *jnp.split(parameters, [self.structure.n_fixed]))

    def expected(self, parameters: Vector, rows: Rows) -> Values:
        """A function whose Hessian is the log-likelihood's expected one, in β. That is linear in y."""
        beta, others = jnp.split(parameters, [self.structure.n_fixed])
        fixed_beta, fixed_others = jax.lax.stop_gradient((beta, others))
        eta = rows.x @ fixed_beta + (0 if rows.offset is None else rows.offset)
        mean = eta if self.response is None else self.response.mean(eta, fixed_others)
        if self.response is None or self.response.outcome == "positive":
            return self._of_rows(rows._replace(y=mean), beta, fixed_others) + self._of_rows(rows, fixed_beta, others)
        trials = rows.columns[0] if self.response.outcome == "successes" else jnp.ones_like(eta)
        most, least = (self._of_rows(rows._replace(y=y), beta, others) for y in (trials, 0 * trials))
        return mean * most + (1 - mean) * least


class _Chunk(NamedTuple):
    rows: Rows
    weight: PerRow


@kernel
def _scores(likelihood: _RowLikelihood, chunk: _Chunk, parameters: Vector) -> tuple[Totals, PsuScores]:
    """In all, and row by row."""
    logs, scores = jax.vmap(jax.value_and_grad(likelihood.loglik), (None, 0))(parameters, chunk.rows)
    totals = Totals(chunk.weight @ logs, chunk.weight @ scores, chunk.weight.sum())
    return totals, PsuScores(chunk.weight[:, None] * scores, chunk.weight)


@kernel
def _informations(
    likelihood: _RowLikelihood, chunk: _Chunk, parameters: Vector, kind: Information
) -> tuple[Square, ByChosen]:
    """In all, and row by row."""
    function = likelihood.expected if kind == "expected" else likelihood.loglik
    by_row = -chunk.weight[:, None, None] * jax.vmap(jax.hessian(function), (None, 0))(parameters, chunk.rows)
    return by_row.sum(0), by_row


@dataclass(frozen=True)
class SingleLevelSums(Sums):
    data: Data
    weight: np.ndarray
    slots: np.ndarray

    rounding = 1e-13

    def __post_init__(self) -> None:
        vars(self).update(
            structure=self.data.structure, has_expected_information=self.data.model.has_expected_information
        )

    @property
    def _likelihood(self) -> _RowLikelihood:
        return _RowLikelihood(self.structure, self.data.model.response)

    @cached_property
    def _chunks(self) -> Chunks:
        """The padding copies a real row, and has no weight."""
        data = self.data
        matrices = data.matrices
        size = int(np.clip(_MOST_VALUES // self.structure.n_parameters**2, 1, 2048))
        length = -(-len(data.y) // size) * size
        rows = Rows(
            data.y,
            matrices.x,
            matrices.z,
            data.psu,
            self.slots[data.psu],
            matrices.offset,
            data.columns,
            None,
            data.further,
        )
        padded = _Chunk(
            jax.tree.map(lambda values: pad_rows(values, length, values[-1]), rows), pad_rows(self.weight, length)
        )
        parts = jax.tree.map(lambda values: values.reshape(length // size, size, *values.shape[1:]), padded)
        return Chunks(lambda _, part: part, None, parts)

    def gradient(self, parameters: Vector) -> Totals:
        return total(lambda chunk: _scores(self._likelihood, chunk, parameters)[0], self._chunks)

    def _information(self, parameters: Vector, kind: Information) -> Square:
        return total(lambda chunk: _informations(self._likelihood, chunk, parameters, kind)[0], self._chunks)

    def psu_scores(self, parameters: Vector, n_psus: int) -> PsuScores:
        def of_chunk(chunk: _Chunk) -> PsuScores:
            by_row = _scores(self._likelihood, chunk, parameters)[1]
            return jax.tree.map(lambda values: ByGroup(chunk.rows.psu, values, n_psus), by_row)

        return total(of_chunk, self._chunks)

    def psu_sums(self, parameters: Vector, n_psus: int, chosen: Chosen) -> tuple[PsuScores, Square, ByChosen]:
        def of_chunk(chunk: _Chunk) -> tuple[Square, ByGroup]:
            whole, by_row = _informations(self._likelihood, chunk, parameters, self.usual_information)
            return whole, ByGroup(chunk.rows.slot, by_row, len(chosen))

        whole, by_chosen = total(of_chunk, self._chunks)
        return self.psu_scores(parameters, n_psus), whole, by_chosen

    def reweighted(self, row_ratios: PerRow, psu_ratios: PerRow) -> Self:
        return replace(self, weight=self.weight * np.asarray(row_ratios))

    def with_psus(self, data: Data, slots: np.ndarray) -> Self:
        return replace(self, data=data, slots=slots)

    @property
    def summation(self) -> Summation:
        return Summation("rows")
