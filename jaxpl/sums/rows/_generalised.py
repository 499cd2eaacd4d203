"""A generalised model's sums at a cost that follows the rows: each row's features against tables of the likelihood.

The features depend on η, so every evaluation is a pass over the rows. The tables hold the derivatives in each row's η
and in θ, and a row's x turns the first into those in β.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpl._arrays import Array, Scalar, Square, Values, Vector, pytree, static
from jaxpl.integrals._integral import PairIntegral
from jaxpl.pairs._arrays import finest_factors
from jaxpl.runtime._steps import kernel, light_kernel
from jaxpl.runtime._totals import ByGroup, Chunks, MappedChunks
from jaxpl.sums._interface import ByChosen, Chosen, Information, PsuScores, Sums, Totals
from jaxpl.sums._pair_sums import PairSums
from jaxpl.sums.rows._chunks import RowChunk, TermBlocks, linear_sums, on_nodes
from jaxpl.sums.rows._forms import Form, Partners, by_first_row, by_second_row, over_pairs, shares_of, weighted_sums
from jaxpl.sums.rows._grid import Ranges, Smoothers
from jaxpl.sums.rows._sums import RowSums, cell_totals, with_partners
from jaxpl.sums.rows._tables import NodeTiles, Tables, smoothed


@kernel
def _count_sums(chunk: RowChunk) -> Partners:
    """Without the columns of X, which a gradient does not need."""
    return Partners(weighted_sums(chunk)[0][:, :, None])


def _linear_sums(chunk: RowChunk) -> Partners:
    return Partners(linear_sums(chunk))


@kernel
def _square_sums(chunk: RowChunk) -> Partners:
    columns = chunk.rows.columns
    squares = on_nodes(chunk, chunk.weights.alpha[:, :, None, None] * (columns[:, :, None] * columns[:, None])[:, None])
    return Partners(linear_sums(chunk), squares)


def _times_x(
    form: Form, chunk: RowChunk, partners: Partners, shares: Values, spans_psus: bool
) -> tuple[Values, Values]:
    """`by_first_row`; and Σ w (f(j, k) x_j + f(k, j) x_k)."""
    by_row = by_first_row(form, chunk, partners, shares, spans_psus)
    found = jnp.einsum("boj,buj->bou", by_row, chunk.rows.columns)
    if spans_psus:
        found += jnp.einsum("bnoa,bnua->bou", by_second_row(form, chunk, shares), partners.linear)
    return by_row, found[..., 1:-1]


@kernel
def _block_scores(chunk: RowChunk, partners: Partners, tables: Tables, of_crossing: float) -> tuple[Totals, Values]:
    """By block, with the pairs' weight."""
    shares = shares_of(chunk, of_crossing)
    of_beta = _times_x(tables.of_first, chunk, partners, shares, partners.linear.shape[2] > 1)[1][:, 0]
    outputs = over_pairs(tables.of_pair, chunk, partners, shares)
    return Totals(outputs[:, 0], jnp.hstack([of_beta, outputs[:, 3:]]), outputs[:, 2]), outputs[:, 1]


@kernel
def _block_information(chunk: RowChunk, partners: Partners, tables: Tables, of_crossing: float) -> ByChosen:
    of_first, of_pair, of_both = tables
    assert of_both is not None
    shares = shares_of(chunk, of_crossing)
    columns = chunk.rows.columns
    # A row with itself has x x' in the term of both rows too.
    of_first = of_first._replace(diagonals=jnp.asarray(of_first.diagonals).at[:1].add(of_both.diagonals))
    by_row, with_theta = _times_x(of_first, chunk, partners, shares, partners.squares is not None)
    of_partners = shares[:, None, None, None] * jnp.tensordot(partners.linear, of_both.grid[:, 0], 1)
    half = jnp.einsum("bnua,bnva->buv", linear_sums(chunk), of_partners)
    of_beta = half + half.swapaxes(1, 2) + jnp.einsum("buj,bvj->buv", by_row[:, :1] * columns, columns)
    if partners.squares is not None:
        of_beta += jnp.einsum(
            "bna,bnuva->buv", by_second_row(of_first.first(), chunk, shares)[:, :, 0], partners.squares
        )
    above, below = jnp.split(with_theta[:, 1:], 2, 1)
    of_theta = over_pairs(of_pair, chunk, partners, shares).reshape(len(shares), below.shape[1], -1)
    return jnp.hstack([jnp.dstack([of_beta[:, 1:-1, 1:-1], above.swapaxes(1, 2)]), jnp.dstack([below, of_theta])])


@kernel
def _gradient(chunk: RowChunk, partners: Partners, tables: Tables) -> Totals:
    return _over_blocks(_block_scores(chunk, partners, tables, 0.5)[0])


@kernel
def _block_correlations(chunk: RowChunk, partners: Partners, form: Form, finest: Values) -> Float[Array, "2 factors"]:
    of_pairs = form._replace(diagonals=jnp.asarray(form.diagonals).at[:, 1:].set(0))
    return jnp.linalg.outer(over_pairs(of_pairs, chunk, partners, shares_of(chunk, 0.5)).sum(0), finest)


@light_kernel
def _over_blocks(by_block: Any) -> Any:
    return jax.tree.map(lambda values: values.sum(0), by_block)


@light_kernel
def _after(parameters: Vector, n_fixed: int) -> Vector:
    return parameters[n_fixed:]


class _Pass(NamedTuple):
    """What all the sums at some parameters share."""

    parameters: Vector
    nodes: NodeTiles
    ranges: Ranges
    theta: Vector


@pytree
class GeneralisedRowSums(RowSums):
    nodes: NodeTiles
    integral: PairIntegral = static()
    smoothers: Smoothers | None = None  # Only in a check.

    is_approximate = True

    def __post_init__(self) -> None:
        vars(self).update(
            structure=self.layout.structure,
            rounding=self.integral.rounding,
            has_expected_information=self.integral.has_expected_information,
            by_association=self.nodes.by_association,
        )

    def for_search(self) -> Self:
        return self.varied(chunks=self.chunks)

    def with_integral(self, integral: PairIntegral) -> Self:
        return replace(self, integral=integral).varied(chunks=self.chunks)

    def checks(self) -> list[Sums]:
        """With a coarser integral and fewer nodes at once. The last resort is checked only for a warning."""
        integral = self.integral if self.integral.is_last_resort else self.integral.check
        return [self.with_integral(integral).varied(smoothers=self.nodes.grid.smoothers(self.layout.basis.smoothers))]

    def exact(self, tiles: PairSums | None) -> PairSums:
        return self.with_integral(self.integral.safest)

    def _begun(self, parameters: Vector, needs_outcome: bool = True) -> _Pass:
        nodes = self.nodes if needs_outcome else replace(self.nodes, grid=self.nodes.grid.of_any_outcome)
        return _Pass(
            parameters, nodes, nodes.grid.ranges(self.rows, parameters), _after(parameters, self.structure.n_fixed)
        )

    def _summed(
        self,
        at: _Pass,
        of_cells: Sequence[Callable[[RowChunk], Partners]],
        function: Callable[[int, RowChunk, Partners], Any],
    ) -> Any:
        """`function(pattern, chunk, partners)`, with partners from `of_cells[whether the term spans PSUs]`."""

        def add_term(sums: Any, term: TermBlocks, of_z: Chunks) -> Any:
            chunks = MappedChunks(lambda chunk: at.nodes.grid.with_features(chunk, at.ranges, at.parameters), of_z)
            cells = cell_totals(of_cells[term.spans_psus], term, chunks)
            return with_partners(functools.partial(function, term.pattern), chunks, cells, sums)

        sums = None
        for term, chunks in zip(self.layout.terms, self.chunks, strict=True):
            sums = add_term(sums, term, chunks)
        return sums

    def _score_tables(self, at: _Pass) -> list[Tables]:
        tables = at.nodes.scores(self.integral, at.ranges, at.theta, self.differences)
        return tables if self.smoothers is None else [smoothed(each, self.smoothers) for each in tables]

    def gradient(self, parameters: Vector) -> Totals:
        at = self._begun(parameters)
        tables = self._score_tables(at)

        def of_chunk(pattern: int, chunk: RowChunk, partners: Partners) -> Totals:
            return _gradient(chunk, partners, tables[pattern])

        return self._summed(at, [_count_sums] * 2, of_chunk)

    def loglik(self, parameters: Vector) -> tuple[Scalar, Scalar]:
        totals = self.gradient(parameters)
        return totals.loglik, totals.observations

    def psu_scores(self, parameters: Vector, n_psus: int) -> PsuScores:
        at = self._begun(parameters)
        tables = self._score_tables(at)

        def of_chunk(pattern: int, chunk: RowChunk, partners: Partners) -> PsuScores:
            totals, weights = _block_scores(chunk, partners, tables[pattern], 1.0)
            return jax.tree.map(
                lambda values: ByGroup(chunk.rows.psu, values, n_psus), PsuScores(totals.gradient, weights)
            )

        return self._summed(at, [_count_sums, _linear_sums], of_chunk)

    def _information(self, parameters: Vector, kind: Information) -> Square:
        at = self._begun(parameters, needs_outcome=kind != "expected")
        tables = at.nodes.information(self.integral, at.ranges, at.theta, self.differences, kind)

        def of_chunk(pattern: int, chunk: RowChunk, partners: Partners) -> Square:
            return _over_blocks(_block_information(chunk, partners, tables[pattern], 0.5))

        return self._summed(at, [_linear_sums] * 2, of_chunk)

    def psu_sums(self, parameters: Vector, n_psus: int, chosen: Chosen) -> tuple[PsuScores, Square, ByChosen]:
        kind = self.usual_information
        at = self._begun(parameters, needs_outcome=kind != "expected")
        tables = at.nodes.information(self.integral, at.ranges, at.theta, self.differences, kind)

        def of_chunk(pattern: int, chunk: RowChunk, partners: Partners) -> ByGroup:
            return ByGroup(chunk.rows.slot, _block_information(chunk, partners, tables[pattern], 1.0), len(chosen))

        matrices = self._summed(at, [_linear_sums, _square_sums], of_chunk)
        whole = self.information(parameters, kind) if self.spans_psus else _over_blocks(matrices)
        return self.psu_scores(parameters, n_psus), whole, matrices

    def correlations(self, parameters: Vector) -> Float[Array, "2 factors"]:
        at = self._begun(parameters, needs_outcome=False)
        forms = at.nodes.correlations(self.integral, at.ranges, at.theta, self.differences)
        finest = finest_factors(np.asarray(self.nodes.patterns), self.layout.finest_first)

        def of_chunk(pattern: int, chunk: RowChunk, partners: Partners) -> Values:
            return _block_correlations(chunk, partners, forms[pattern], finest[pattern])

        return self._summed(at, [_count_sums] * 2, of_chunk)
