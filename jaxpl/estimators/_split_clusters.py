"""A stagewise likelihood's sums over units that cut across its clusters, such as interviewers.

A cluster's score is no sum over its rows. But a unit's share of it is what the score loses without that unit's rows,
just as a unit's share of a pairwise score is that of the pairs with a row in it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxpl import _limits
from jaxpl._arrays import Vector
from jaxpl._codes import combine, compact, per_level
from jaxpl.estimators._cluster_weights import ClusterWeights
from jaxpl.estimators._standardise import Data
from jaxpl.sums._interface import ByChosen, ByPsu, PsuScores

SumsOf = Callable[[Data, ClusterWeights], Any]


def _less(first: Any, second: Any) -> Any:
    return jax.tree.map(lambda one, other: np.asarray(one) - np.asarray(other), first, second)


@dataclass(frozen=True)
class _SplitSums:
    whole: Any
    # A copy of a cluster for each of its units: with that unit's rows, and without them.
    with_units: Any
    without_units: Any
    with_outcome_moved: Callable[[np.ndarray], Any]

    def __getattr__(self, name: str) -> Any:
        return getattr(self.whole, name)

    def psu_scores(self, parameters: Vector, n_psus: int) -> PsuScores:
        return _less(*(own.psu_scores(parameters, n_psus) for own in (self.with_units, self.without_units)))

    def psu_sums(self, parameters: Vector, n_psus: int, chosen: np.ndarray) -> tuple[PsuScores, ByChosen]:
        return _less(*(own.psu_sums(parameters, n_psus, chosen) for own in (self.with_units, self.without_units)))

    def shifted_gradient(self, parameters: Vector, changes: ByPsu, sign: float) -> Vector:
        return self.with_outcome_moved(sign * np.asarray(changes)).gradient(parameters).gradient


def _rows_of_copies(cluster: np.ndarray, copied: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows of these clusters in turn, and the copy that each belongs to."""
    sizes = np.bincount(cluster)
    lengths = sizes[copied]
    advice = "A pairwise fit has no such limit."
    _limits.check_limit(lengths.sum(), _limits.COPIED_ROWS, "Too many rows times crossed levels in groups", advice)
    copy = np.repeat(np.arange(len(copied)), lengths)
    offsets = (np.cumsum(sizes) - sizes)[copied] - (np.cumsum(lengths) - lengths)
    return np.argsort(cluster, kind="stable")[np.arange(len(copy)) + offsets[copy]], copy


def split_sums(data: Data, weights: ClusterWeights, sums_of: SumsOf) -> Any:
    cells = combine(weights.outermost, data.psu)
    member = per_level(cells, np.arange(len(cells)))
    all_rows, all_copies = _rows_of_copies(weights.outermost, weights.outermost[member])
    within, between = weights.scaled()

    def of_copies(rows: np.ndarray, copies: np.ndarray) -> Any:
        # A row's position says which unit it counts for.
        matrices = data.matrices.take(rows)._replace(rows=data.matrices.rows[member[copies]])
        columns = tuple(values[rows] for values in data.columns)
        copies = compact(copies)
        codes = combine(copies, weights.cluster[rows])
        groups = weights.groups and weights.groups._replace(
            of_cluster=per_level(codes, copies),
            weight=per_level(copies, weights.groups.weight[weights.outermost[rows]]),
        )
        own = ClusterWeights(codes, within[rows], per_level(codes, between[weights.cluster[rows]]), None, groups)
        return sums_of(replace(data, y=data.y[rows], columns=columns, matrices=matrices, raw_z=data.raw_z[rows]), own)

    def with_outcome_moved(changes: np.ndarray) -> Any:
        x = data.matrices.x
        return sums_of(replace(data, y=data.y + (x * changes[data.psu, : x.shape[1]]).sum(1)), weights)

    is_other = cells[all_rows] != all_copies
    without_units = of_copies(all_rows[is_other], all_copies[is_other])
    return _SplitSums(sums_of(data, weights), of_copies(all_rows, all_copies), without_units, with_outcome_moved)
