"""What all row sums share: the terms of the pair weights, and passes over their blocks.

A pass has two steps. The first adds up the rows' features in each cell, and the second sets each block against the
totals of its cell. So the cost follows the rows, and not the pairs.
"""

import functools
from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
from jaxtyping import Float

from jaxpl._arrays import Array, Values, pytree, static, take
from jaxpl._structure import Structure
from jaxpl.runtime._steps import kernel, light_kernel
from jaxpl.runtime._totals import ByGroup, Chunks, total
from jaxpl.sums._pair_sums import PairSums, PartnerWeights
from jaxpl.sums.rows._bases import Basis
from jaxpl.sums.rows._chunks import BlockWeights, RowChunk, TermBlocks, gather_rows, weigh
from jaxpl.sums.rows._forms import Partners

_of_cells = light_kernel(take)


@pytree
class RowLayout:
    terms: tuple[TermBlocks, ...]
    basis: Basis  # In z.
    structure: Structure = static()
    finest_first: tuple[int, ...] = static()


@kernel
def _partner_weights(
    weights: BlockWeights, totals: Float[Array, "cells terms"]
) -> Float[Array, "blocks block factors"]:
    by_row = (weights.alpha * take(totals, weights.cell)[:, :, None]).sum(1) + weights.diagonals[:, 0]
    return by_row[:, :, None] * ((weights.inside + weights.across)[:, None] * weights.owner)[:, None, :]


def cell_totals(function: Callable[[RowChunk], Any], term: TermBlocks, chunks: Chunks) -> Any:
    def by_cell(chunk: RowChunk) -> Any:
        return jax.tree.map(lambda values: ByGroup(chunk.weights.cell, values, term.n_cells), function(chunk))

    return total(by_cell, chunks)


def with_partners(function: Callable[[RowChunk, Partners], Any], chunks: Chunks, cells: Partners, sums: Any) -> Any:
    """Add `function(chunk, its blocks' partners)` to the sums."""
    return total(lambda chunk: function(chunk, _of_cells(cells, chunk.weights.cell)), chunks, sums)


@pytree
class RowSums(PairSums):
    layout: RowLayout

    @property
    def spans_psus(self) -> bool:
        return any(term.spans_psus for term in self.layout.terms)

    @cached_property
    def chunks(self) -> list[Chunks]:
        """Each term's."""
        layout = self.layout
        make = functools.partial(gather_rows, layout.finest_first)
        return [
            Chunks(make, (self.weights, term.shared, self.rows, layout.basis), term.blocks, 1 / len(layout.terms))
            for term in layout.terms
        ]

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
