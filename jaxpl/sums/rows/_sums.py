"""A linear model's sums at a cost that follows the rows, not the pairs.

One pass over the rows reduces them to the statistics that the search needs, and a second gives the sums by PSU.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxpl._arrays import Array, Scalar, Square, Values, Vector, pytree, static, take
from jaxpl._structure import Structure
from jaxpl.runtime._steps import kernel, light_kernel
from jaxpl.runtime._totals import ByGroup, Chunks, total
from jaxpl.sums._interface import ByChosen, Chosen, Information, PsuScores, Sums, Totals
from jaxpl.sums._pair_sums import PairSums, PartnerWeights
from jaxpl.sums.rows._bases import Basis
from jaxpl.sums.rows._by_psu import (
    Coefficients,
    Form,
    Partners,
    block_information,
    block_scores,
    coefficients,
    expected_informations,
    squares_times_contrast,
)
from jaxpl.sums.rows._chunks import BlockWeights, RowChunk, TermBlocks, gather_rows, linear_sums, weigh
from jaxpl.sums.rows._statistics import (
    CrossProducts,
    NodePairs,
    NodeSums,
    Statistics,
    cross_products,
    node_sums,
    partners_squares,
)

_of_cells = light_kernel(take)


@pytree
class RowLayout:
    terms: tuple[TermBlocks, ...]
    basis: Basis
    by_pattern: tuple[NodePairs, ...]  # Each pattern's pairs of nodes, and then those of the rows on their own.
    nodes: NodePairs  # All patterns' in one list, and then those.
    structure: Structure = static()
    finest_first: tuple[int, ...] = static()


class _Gathered(NamedTuple):
    term: TermBlocks
    chunks: Chunks
    totals: Float[Array, "cells terms columns functions"]


@kernel
def _partner_weights(
    weights: BlockWeights, totals: Float[Array, "cells terms"]
) -> Float[Array, "blocks block factors"]:
    by_row = (weights.alpha * take(totals, weights.cell)[:, :, None]).sum(1) + weights.diagonals[:, 0]
    return by_row[:, :, None] * ((weights.inside + weights.across)[:, None] * weights.owner)[:, None, :]


@light_kernel
def _summed(by_psu: PsuScores) -> Vector:
    return by_psu.scores.sum(0)


def _cell_totals(function: Callable[[RowChunk], Values], term: TermBlocks, chunks: Chunks) -> Values:
    return total(lambda chunk: ByGroup(chunk.weights.cell, function(chunk), term.n_cells), chunks)


def _with_partners(
    function: Callable[[RowChunk, Partners], Any],
    of_squares: Callable[[RowChunk], Values],
    gathered: _Gathered,
    sums: Any,
) -> Any:
    """Add `function(chunk, its blocks' partners)` to the sums."""
    squares = _cell_totals(of_squares, gathered.term, gathered.chunks) if gathered.term.spans_psus else None
    cells = Partners(gathered.totals, squares)
    return total(lambda chunk: function(chunk, _of_cells(cells, chunk.weights.cell)), gathered.chunks, sums)


@pytree
class RowSums(PairSums):
    layout: RowLayout

    rounding = Statistics.rounding
    is_linear = True
    has_expected_information = True
    is_reducible = True

    def __post_init__(self) -> None:
        vars(self).update(structure=self.layout.structure, is_approximate=self.layout.basis.is_approximate)

    @property
    def spans_psus(self) -> bool:
        return any(term.spans_psus for term in self.layout.terms)

    @cached_property
    def _gathered(self) -> list[_Gathered]:
        make = functools.partial(gather_rows, self.layout.finest_first)
        found = []
        for term in self.layout.terms:
            chunks = Chunks(make, (self.weights, term.shared, self.rows, self.layout.basis), term.blocks)
            found.append(_Gathered(term, chunks, _cell_totals(linear_sums, term, chunks)))
        return found

    @cached_property
    def _products(self) -> CrossProducts:
        def of_chunk(totals: Values, chunk: RowChunk) -> NodeSums:
            return node_sums(chunk, _of_cells(Partners(totals), chunk.weights.cell).linear)

        by_pattern: list[Any] = [None] * len(self.layout.by_pattern)
        for term, chunks, totals in self._gathered:
            by_pattern[term.pattern] = total(functools.partial(of_chunk, totals), chunks, by_pattern[term.pattern])
        return cross_products(by_pattern)

    def for_search(self) -> Statistics:
        # The identity, so that the checks of an interpolation find their kernels compiled.
        smoother = np.eye(len(self.layout.basis.smoothers[0])) if self.is_approximate else None
        return Statistics(self.layout.nodes, self._products, self.differences, self.structure, smoother)

    def checks(self) -> list[Sums]:
        return [replace(self.for_search(), smoother=smoother) for smoother in self.layout.basis.smoothers]

    def loglik(self, parameters: Vector) -> tuple[Scalar, Scalar]:
        return self.for_search().loglik(parameters), self.for_search().observations()

    def gradient(self, parameters: Vector) -> Totals:
        return self.for_search().gradient(parameters)

    def information(self, parameters: Vector, kind: Information) -> Square:
        return self.for_search().information(parameters, kind)

    def correlations(self, parameters: Vector) -> Float[Array, "2 factors"]:
        return self.for_search().correlations(parameters)

    def _scores(self, parameters: Vector, n_psus: int, of_crossing: float) -> PsuScores:
        """Each PSU takes this share of a pair that crosses to another."""

        def of_chunk(at: Coefficients, chunk: RowChunk, partners: Partners) -> PsuScores:
            found = block_scores(chunk, partners, at, of_crossing)
            return jax.tree.map(lambda values: ByGroup(chunk.rows.psu, values, n_psus), found)

        sums: Any = None
        for gathered in self._gathered:
            at = coefficients(self.layout.by_pattern[gathered.term.pattern], parameters, self.differences)
            sums = _with_partners(
                functools.partial(of_chunk, at), functools.partial(squares_times_contrast, at), gathered, sums
            )
        return sums

    def _one_gradient(self, parameters: Vector, n_psus: int) -> Vector:
        return _summed(self._scores(parameters, n_psus, 0.5))

    def psu_scores(self, parameters: Vector, n_psus: int) -> PsuScores:
        return self._scores(parameters, n_psus, 1.0)

    def psu_sums(self, parameters: Vector, n_psus: int, chosen: Chosen) -> tuple[PsuScores, Square, ByChosen]:
        def of_chunk(at: Coefficients, of_pairs: Form, chunk: RowChunk, partners: Partners) -> ByGroup:
            return ByGroup(chunk.rows.slot, block_information(chunk, partners, at, of_pairs), len(chosen))

        sums: Any = None
        for gathered in self._gathered:
            arguments = self.layout.by_pattern[gathered.term.pattern], parameters, self.differences
            function = functools.partial(of_chunk, coefficients(*arguments), expected_informations(*arguments))
            sums = _with_partners(function, partners_squares, gathered, sums)
        return self.psu_scores(parameters, n_psus), self.information(parameters, "expected"), sums

    def partner_weights(self) -> PartnerWeights:
        def of_cells(n_cells: int, chunk: BlockWeights) -> ByGroup:
            return ByGroup(chunk.cell, chunk.totals, n_cells)

        def of_rows(totals: Values, chunk: BlockWeights) -> ByGroup:
            return ByGroup(chunk.positions, _partner_weights(chunk, totals), len(self.rows.y))

        found: Any = None
        for term in self.layout.terms:
            chunks = Chunks(
                functools.partial(weigh, self.layout.finest_first), (self.weights, term.shared), term.blocks
            )
            totals = total(functools.partial(of_cells, term.n_cells), chunks)
            found = total(functools.partial(of_rows, totals), chunks, found)
        return found
