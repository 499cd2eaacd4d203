"""What the linear and the generalised stagewise sums have in common: the host makes them anew for other weights.

Their units can also cut across the clusters, as interviewers do. A cluster's score is no sum over its rows. But a
unit's share of it is what the score loses without that unit's rows, just as a unit's share of a pairwise score is that
of the pairs with a row in it.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import numpy as np

from jaxpl import _limits
from jaxpl._arrays import PerRow, Square, Vector
from jaxpl._codes import combine, compact, is_nested, per_level
from jaxpl.comparators._weights import ClusterWeights
from jaxpl.models._data import Data
from jaxpl.sums._interface import ByChosen, Chosen, PsuScores, Sums


@dataclass(frozen=True)
class StagewiseSums(Sums):
    data: Data
    weights: ClusterWeights

    def __post_init__(self) -> None:
        vars(self)["structure"] = self.data.structure

    def reweighted(self, row_ratios: PerRow, psu_ratios: PerRow) -> Self:
        return replace(self, weights=self.weights.reweighted(np.asarray(row_ratios)))

    def with_psus(self, data: Data, slots: np.ndarray) -> Any:
        moved = replace(self, data=data)
        return moved if is_nested(self.weights.outermost, data.psu) else _split(moved)


def _less(first: Any, second: Any) -> Any:
    return jax.tree.map(lambda one, other: np.asarray(one) - np.asarray(other), first, second)


@dataclass(frozen=True)
class _SplitSums:
    whole: StagewiseSums
    # A copy of a cluster for each of its units: with that unit's rows, and without them.
    with_units: StagewiseSums
    without_units: StagewiseSums

    def __getattr__(self, name: str) -> Any:
        return getattr(self.whole, name)

    def psu_scores(self, parameters: Vector, n_psus: int) -> PsuScores:
        return _less(*(sums.psu_scores(parameters, n_psus) for sums in (self.with_units, self.without_units)))

    def psu_sums(self, parameters: Vector, n_psus: int, chosen: Chosen) -> tuple[PsuScores, Square, ByChosen]:
        both = (sums.psu_sums(parameters, n_psus, chosen) for sums in (self.with_units, self.without_units))
        by_psu, _, matrices = _less(*both)
        return by_psu, self.whole.information(parameters, self.whole.usual_information), matrices


def _rows_of_copies(cluster: np.ndarray, copied: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows of these clusters in turn, and the copy that each belongs to."""
    sizes = np.bincount(cluster)
    lengths = sizes[copied]
    advice = "A pairwise fit has no such limit."
    _limits.check_limit(lengths.sum(), _limits.COPIED_ROWS, "Too many rows times crossed levels in groups", advice)
    copy = np.repeat(np.arange(len(copied)), lengths)
    offsets = (np.cumsum(sizes) - sizes)[copied] - (np.cumsum(lengths) - lengths)
    return np.argsort(cluster, kind="stable")[np.arange(len(copy)) + offsets[copy]], copy


def _split(sums: StagewiseSums) -> _SplitSums:
    data = sums.data
    weights = sums.weights
    cells = combine(weights.outermost, data.psu)
    member = per_level(cells, np.arange(len(cells)))
    all_rows, all_copies = _rows_of_copies(weights.outermost, weights.outermost[member])
    within, between = weights.scaled()

    def of_copies(rows: np.ndarray, copies: np.ndarray) -> StagewiseSums:
        # A row's position says which unit it counts for.
        taken = data.at(rows)
        taken = replace(taken, matrices=taken.matrices._replace(rows=data.matrices.rows[member[copies]]))
        copies = compact(copies)
        codes = combine(copies, weights.cluster[rows])
        groups = weights.groups and weights.groups._replace(
            of_cluster=per_level(codes, copies),
            weight=per_level(copies, weights.groups.weight[weights.outermost[rows]]),
        )
        copied = ClusterWeights(codes, within[rows], per_level(codes, between[weights.cluster[rows]]), None, groups)
        return replace(sums, data=taken, weights=copied)

    is_other = cells[all_rows] != all_copies
    without_units = of_copies(all_rows[is_other], all_copies[is_other])
    return _SplitSums(sums, of_copies(all_rows, all_copies), without_units)
