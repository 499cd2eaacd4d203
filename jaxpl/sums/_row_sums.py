"""A linear model's sums at a cost that follows the rows, not the pairs.

One sweep over the rows reduces them to the statistics that the search needs, and a second gives the sums by PSU.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxpl._arrays import Array, Scalar, Square, Values, Vector, take
from jaxpl._structure import Structure
from jaxpl.runtime._steps import kernel, light_kernel
from jaxpl.runtime._totals import ByGroup, Chunks, total
from jaxpl.sums._bases import Basis
from jaxpl.sums._block_logliks import (
    Form,
    Partners,
    block_information,
    block_scores,
    coefficients,
    expected_informations,
    squares_times_contrast,
)
from jaxpl.sums._block_moments import Moments, moments, partners_squares, products_of
from jaxpl.sums._interface import ByChosen, ByPsu, Gram, Information, PsuScores, Totals
from jaxpl.sums._rows import Rows, Weights
from jaxpl.sums._statistics import NodePairs, Products, Statistics
from jaxpl.sums._sweeps import BlockWeights, Chunk, Sweep, gather, linear_sums, weigh
from jaxpl.sums._ways import Differences, PartnerWeights, shifted, unbiased_parts

_of_cells = light_kernel(take)


class _Swept(NamedTuple):
    sweep: Sweep
    chunks: Chunks
    totals: Float[Array, "cells terms columns functions"]


@kernel
def _partner_weights(
    weights: BlockWeights, totals: Float[Array, "cells terms"]
) -> Float[Array, "blocks block factors"]:
    by_row = (weights.alpha * take(totals, weights.cell)[:, :, None]).sum(1) + weights.own[:, 0]
    return by_row[:, :, None] * ((weights.inside + weights.across)[:, None] * weights.owner)[:, None, :]


@light_kernel
def _summed(by_psu: PsuScores) -> Vector:
    return by_psu.scores.sum(0)


def _cell_totals(function: Callable[[Chunk], Values], sweep: Sweep, chunks: Chunks) -> Values:
    return total(lambda chunk: ByGroup(chunk.weights.cell, function(chunk), sweep.n_cells), chunks)


def _with_partners(
    function: Callable[[Chunk, Partners], Any], of_squares: Callable[[Chunk], Values], swept: _Swept, sums: Any
) -> Any:
    """Add `function(chunk, its blocks' partners)` to the sums."""
    squares = _cell_totals(of_squares, swept.sweep, swept.chunks) if swept.sweep.spans_psus else None
    cells = Partners(swept.totals, squares)
    return total(lambda chunk: function(chunk, _of_cells(cells, chunk.weights.cell)), swept.chunks, sums)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sweeping:
    """The `Way` of row sums."""

    sweeps: tuple[Sweep, ...]
    basis: Basis
    by_pattern: tuple[NodePairs, ...]  # Each pattern's pairs of nodes, and then those of the rows on their own.
    nodes: NodePairs  # All patterns' in one list, and then those.
    structure: Structure = field(metadata={"static": True})
    finest_first: tuple[int, ...] = field(metadata={"static": True})

    @property
    def spans_psus(self) -> bool:
        return any(sweep.spans_psus for sweep in self.sweeps)

    @property
    def is_interpolated(self) -> bool:
        return bool(self.basis.smoothers)

    def _swept(self, rows: Rows, weights: Weights) -> Iterator[_Swept]:
        make = functools.partial(gather, self.finest_first)
        for sweep in self.sweeps:
            chunks = Chunks(make, (weights, sweep.shared, rows, self.basis), sweep.blocks)
            yield _Swept(sweep, chunks, _cell_totals(linear_sums, sweep, chunks))

    def sums(self, rows: Rows, weights: Weights, differences: Differences | None) -> RowSums:
        def of_chunk(totals: Values, chunk: Chunk) -> Moments:
            return moments(chunk, _of_cells(Partners(totals), chunk.weights.cell).linear)

        swept = list(self._swept(rows, weights))
        by_pattern: list[Any] = [None] * len(self.by_pattern)
        for sweep, chunks, totals in swept:
            by_pattern[sweep.pattern] = total(functools.partial(of_chunk, totals), chunks, by_pattern[sweep.pattern])
        return RowSums(self, rows, weights, differences, swept, products_of(by_pattern))

    def scores(
        self, swept: list[_Swept], parameters: Vector, differences: Differences | None, n_psus: int, of_crossing: float
    ) -> PsuScores:
        """Each PSU takes this share of a pair that crosses to another."""
        sums = None
        for own in swept:
            at = coefficients(self.by_pattern[own.sweep.pattern], parameters, differences)

            def of_chunk(chunk: Chunk, partners: Partners, at: Any = at) -> PsuScores:
                found = block_scores(chunk, partners, at, of_crossing)
                return jax.tree.map(lambda values: ByGroup(chunk.rows.psu, values, n_psus), found)

            sums = _with_partners(of_chunk, functools.partial(squares_times_contrast, at), own, sums)
        assert sums is not None
        return sums

    def gradient(
        self, rows: Rows, weights: Weights, differences: Differences | None, parameters: Vector, n_psus: int
    ) -> Vector:
        return _summed(self.scores(list(self._swept(rows, weights)), parameters, differences, n_psus, 0.5))

    def partner_weights(self, rows: Rows, weights: Weights) -> PartnerWeights:
        def of_cells(n_cells: int, chunk: BlockWeights) -> ByGroup:
            return ByGroup(chunk.cell, chunk.totals, n_cells)

        def of_rows(totals: Values, chunk: BlockWeights) -> ByGroup:
            return ByGroup(chunk.positions, _partner_weights(chunk, totals), len(rows.y))

        found = None
        for sweep in self.sweeps:
            chunks = Chunks(functools.partial(weigh, self.finest_first), (weights, sweep.shared), sweep.blocks)
            totals = total(functools.partial(of_cells, sweep.n_cells), chunks)
            found = total(functools.partial(of_rows, totals), chunks, found)
        assert found is not None
        return found


@dataclass(frozen=True)
class RowSums:
    way: Sweeping
    rows: Rows
    weights: Weights
    differences: Differences | None
    swept: list[_Swept]
    products: Products

    rounding = Statistics.rounding

    @property
    def structure(self) -> Structure:
        return self.way.structure

    @functools.cached_property
    def statistics(self) -> Statistics:
        # The identity, so that the check of an interpolation finds its kernels compiled.
        smoothers = self.way.basis.smoothers
        smoother = np.eye(len(smoothers[0])) if smoothers else None
        return Statistics(self.way.nodes, self.products, self.differences, self.structure, smoother)

    def coarser(self) -> Iterator[Statistics]:
        for smoother in self.way.basis.smoothers:
            yield replace(self.statistics, smoother=smoother)

    def loglik(self, parameters: Vector) -> tuple[Scalar, Scalar]:
        return self.statistics.loglik(parameters), self.statistics.observations()

    def gradient(self, parameters: Vector) -> Totals:
        return self.statistics.gradient(parameters)

    def gram(self, parameters: Vector) -> tuple[Gram, Scalar]:
        return self.statistics.gram(parameters)

    def variance_information(self, parameters: Vector) -> Float[Array, "variances variances"]:
        return self.statistics.variance_information(parameters)

    def information(self, parameters: Vector, kind: Information) -> Square:
        return self.statistics.information(parameters, kind)

    def correlations(self, parameters: Vector) -> Float[Array, "2 factors"]:
        return self.statistics.correlations(parameters)

    def psu_scores(self, parameters: Vector, n_psus: int) -> PsuScores:
        return self.way.scores(self.swept, parameters, self.differences, n_psus, 1.0)

    def psu_sums(self, parameters: Vector, n_psus: int, chosen: Int[Array, " chosen"]) -> tuple[PsuScores, ByChosen]:
        def of_chunk(at: Any, of_pairs: Form, chunk: Chunk, partners: Partners) -> ByGroup:
            return ByGroup(chunk.rows.slot, block_information(chunk, partners, at, of_pairs), len(chosen))

        sums = None
        for own in self.swept:
            arguments = self.way.by_pattern[own.sweep.pattern], parameters, self.differences
            function = functools.partial(of_chunk, coefficients(*arguments), expected_informations(*arguments))
            sums = _with_partners(function, partners_squares, own, sums)
        assert sums is not None
        return self.psu_scores(parameters, n_psus), sums

    def shifted_gradient(self, parameters: Vector, changes: ByPsu, sign: float) -> Vector:
        return self.way.gradient(
            shifted(self.rows, changes, sign), self.weights, self.differences, parameters, len(changes)
        )

    def unbiased_gradients(self, parameters: Vector, n_psus: int) -> list[Vector]:
        parts = unbiased_parts(self.way, self.rows, self.weights)
        return [self.way.gradient(self.rows, part, self.differences, parameters, n_psus) for part in parts]
