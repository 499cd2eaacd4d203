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

from jaxpl._arrays import Array, Scalar, Square, Values, Vector, pytree
from jaxpl.runtime._steps import light_kernel
from jaxpl.runtime._totals import ByGroup, Chunks
from jaxpl.sums._interface import ByChosen, Chosen, Information, PsuScores, Sums, Totals
from jaxpl.sums.rows._by_psu import (
    Forms,
    block_information,
    block_scores,
    expected_informations,
    forms_at,
    squares_times_contrast,
)
from jaxpl.sums.rows._chunks import RowChunk, TermBlocks, linear_sums
from jaxpl.sums.rows._forms import Form, Partners
from jaxpl.sums.rows._statistics import (
    CrossProducts,
    NodePairs,
    NodeSums,
    Statistics,
    cross_products,
    node_sums,
    partners_squares,
)
from jaxpl.sums.rows._sums import RowSums, cell_totals, with_partners


class _Gathered(NamedTuple):
    term: TermBlocks
    chunks: Chunks
    totals: Float[Array, "cells terms columns functions"]

    def with_partners(
        self, function: Callable[[RowChunk, Partners], Any], of_squares: Callable[[RowChunk], Values], sums: Any
    ) -> Any:
        squares = cell_totals(of_squares, self.term, self.chunks) if self.term.spans_psus else None
        return with_partners(function, self.chunks, Partners(self.totals, squares), sums)


@light_kernel
def _summed(by_psu: PsuScores) -> Vector:
    return by_psu.scores.sum(0)


@pytree
class LinearRowSums(RowSums):
    by_pattern: tuple[NodePairs, ...]  # Each pattern's pairs of nodes, and then those of the rows on their own.
    nodes: NodePairs  # All patterns' in one list, and then those.

    rounding = Statistics.rounding
    is_linear = True
    has_expected_information = True
    is_reducible = True

    def __post_init__(self) -> None:
        vars(self).update(structure=self.layout.structure, is_approximate=self.layout.basis.is_approximate)

    @cached_property
    def _gathered(self) -> list[_Gathered]:
        by_term = zip(self.layout.terms, self.chunks, strict=True)
        return [_Gathered(term, chunks, cell_totals(linear_sums, term, chunks)) for term, chunks in by_term]

    @cached_property
    def _products(self) -> CrossProducts:
        def of_chunk(chunk: RowChunk, partners: Partners) -> NodeSums:
            return node_sums(chunk, partners.linear)

        by_pattern: list[Any] = [None] * len(self.by_pattern)
        for term, chunks, totals in self._gathered:
            by_pattern[term.pattern] = with_partners(of_chunk, chunks, Partners(totals), by_pattern[term.pattern])
        return cross_products(by_pattern)

    def for_search(self) -> Statistics:
        # The identity, so that the checks of an interpolation find their kernels compiled.
        smoother = np.eye(len(self.layout.basis.smoothers[0])) if self.is_approximate else None
        return Statistics(self.nodes, self._products, self.differences, self.structure, smoother)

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

        def of_chunk(at: Forms, chunk: RowChunk, partners: Partners) -> PsuScores:
            found = block_scores(chunk, partners, at, of_crossing)
            return jax.tree.map(lambda values: ByGroup(chunk.rows.psu, values, n_psus), found)

        sums: Any = None
        for gathered in self._gathered:
            at = forms_at(self.by_pattern[gathered.term.pattern], parameters, self.differences)
            sums = gathered.with_partners(
                functools.partial(of_chunk, at), functools.partial(squares_times_contrast, at), sums
            )
        return sums

    def _one_gradient(self, parameters: Vector, n_psus: int) -> Vector:
        return _summed(self._scores(parameters, n_psus, 0.5))

    def psu_scores(self, parameters: Vector, n_psus: int) -> PsuScores:
        return self._scores(parameters, n_psus, 1.0)

    def psu_sums(self, parameters: Vector, n_psus: int, chosen: Chosen) -> tuple[PsuScores, Square, ByChosen]:
        def of_chunk(at: Forms, of_pairs: Form, chunk: RowChunk, partners: Partners) -> ByGroup:
            return ByGroup(chunk.rows.slot, block_information(chunk, partners, at, of_pairs), len(chosen))

        sums: Any = None
        for gathered in self._gathered:
            arguments = self.by_pattern[gathered.term.pattern], parameters, self.differences
            function = functools.partial(of_chunk, forms_at(*arguments), expected_informations(*arguments))
            sums = gathered.with_partners(function, partners_squares, sums)
        return self.psu_scores(parameters, n_psus), self.information(parameters, "expected"), sums
