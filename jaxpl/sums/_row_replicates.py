"""Row sums for many replicates, of one outcome or of several plausible values, sharing what they can."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from jaxpl._arrays import PerRow
from jaxpl.sums._products import scaled_within_psus
from jaxpl.sums._row_sums import RowSums
from jaxpl.sums._sweeps import CellSums, cell_sums, pair_moments, tasks_of

_MOST_VALUES_KEPT = 2**25


class RowReplicates:
    """`members` differ only in their outcomes and difference weights, so one sweep a replicate serves them all."""

    def __init__(self, members: Sequence[RowSums]) -> None:
        self._members, self._first = members, members[0]
        self._columns = self._first.columns([member.rows.y for member in members])

    @cached_property
    def _kept(self) -> list[CellSums] | None:
        """The cells' own sums. A replicate that scales whole PSUs leaves them as they are, unless pairs span PSUs."""
        first, tasks = self._first, tasks_of(self._first.terms)
        cells = sum(len(batch.cells) * (term.n_factors(batch) + 2) for term, batch in tasks)
        too_large = cells * len(first.basis.z) * len(self._columns) ** 2 // 2 > _MOST_VALUES_KEPT
        if too_large or any(term.across.any() for term in first.terms):
            return None
        return [cell_sums(*task, first.basis, np.asarray(first.rows.weight), self._columns) for task in tasks]

    def __call__(self, row_ratios: PerRow, psu_ratios: PerRow) -> list[RowSums]:
        first, kept = self._first, self._kept if row_ratios is psu_ratios else None
        if kept is None:
            first = first.reweighted(row_ratios, psu_ratios)
        else:
            rows = first.rows.reweighted(row_ratios)._replace(weight=first.rows.weight)
            first = first.changed(rows=rows, terms=scaled_within_psus(first.terms, np.asarray(psu_ratios)))
        moments = pair_moments(first.terms, first.basis, np.asarray(first.rows.weight), self._columns, first.each, kept)
        singles, outcomes = first.single_moments(self._columns), len(self._columns) - len(self._members)
        fixed = range(outcomes - first.structure.n_fixed, outcomes)
        return [
            member.changed(
                rows=first.rows._replace(y=member.rows.y),
                terms=first.terms,
                statistics=first.statistics_of(moments, singles, [*fixed, column]),
            )
            for column, member in enumerate(self._members, fixed.stop)
        ]
