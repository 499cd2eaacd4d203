"""Pair weights as a short sum of products, so that a sum over a group's pairs is a product of sums over its rows.

    w_jk = Σ_terms multiplier(cell) Σ_n α_n(j) α_n(k),  for rows j and k in one cell of the term's partition.

"Same group", "same stratum" and "same unit" come from inclusion and exclusion over partitions of the rows. The factor
1/(1 - a_j a_k) is Σ_n e_n(a_j) e_n(a_k), with e_n(a) = √(1 - c²)/(1 - ca) ((a - c)/(1 - ca))ⁿ for any c. With c amid
the a of a stratum, two or three terms are usually enough, and one if a is constant.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxpl._codes import combine, compact, is_nested, n_levels, per_level
from jaxpl.sums._rows import Pattern, Rows, Stage

# Threads wait less for the interpreter on large batches, but a small sample must still have some to share out.
ROWS_PER_BATCH, _ROWS_PER_SMALL_BATCH, _ENOUGH_BATCHES = 8192, 4096, 4


class Batch(NamedTuple):
    """Cells of similar size, side by side."""

    cells: Int[np.ndarray, " cells"]
    rows: Int[np.ndarray, "cells size"]  # Padded with the number of rows.


class Partition:
    def __init__(self, codes: np.ndarray) -> None:
        self.codes, self.sizes = codes, np.bincount(codes)

    @cached_property
    def members(self) -> Int[np.ndarray, " cells"]:
        """One row of each cell."""
        return per_level(self.codes, np.arange(len(self.codes)))

    @cached_property
    def batches(self) -> list[Batch]:
        """The cells that have a pair."""
        order, sizes = np.append(np.argsort(self.codes, kind="stable"), len(self.codes)), self.sizes
        starts, waiting, batches = np.cumsum(sizes) - sizes, np.argsort(-sizes, kind="stable")[: (sizes > 1).sum()], []
        most = min(max(len(self.codes) // _ENOUGH_BATCHES, _ROWS_PER_SMALL_BATCH), ROWS_PER_BATCH)
        while len(waiting):
            places = np.arange(sizes[waiting[0]])
            n_batches = -(-len(waiting) // max(most // len(places), 1))  # Equal ones share the cores best.
            cells, waiting = np.split(waiting, [-(-len(waiting) // n_batches)])
            batches.append(Batch(cells, order[np.where(places < sizes[cells, None], starts[cells, None] + places, -1)]))
        return batches


class Series:
    """The expansion of one stage's 1/(1 - a_j a_k), to a relative error."""

    def __init__(self, stage: Stage, tolerance: float) -> None:
        a, centre = np.asarray(stage.dependence), np.asarray(stage.typical)
        self.first, self.ratio = np.sqrt(1 - centre**2) / (1 - centre * a), (a - centre) / (1 - centre * a)
        # Pairs within a unit are taken out again, which is exact only if both times the series ends alike.
        self._tolerance, self._uniform = tolerance, stage.unit is not None
        self.most_terms = self._needed(self.ratio)

    def _needed(self, ratios: np.ndarray) -> int:
        largest = min(max(float(np.abs(ratios).max()), 1e-100), 1 - 1e-6)
        return math.ceil(math.log(self._tolerance) / (2 * math.log(largest)))

    def n_terms(self, rows: np.ndarray) -> int:
        return (
            self.most_terms
            if self._uniform or self.most_terms <= 2
            else self._needed(self.ratio.take(rows, mode="clip"))
        )


class Term(NamedTuple):
    partition: Partition
    series: Series | None
    inside: Float[np.ndarray, "patterns cells"]  # The multipliers that make up the pairs within a PSU,
    across: Float[np.ndarray, "patterns cells"]  # and the others.

    def n_factors(self, batch: Batch) -> int:
        return 1 if self.series is None else self.series.n_terms(batch.rows)

    def factors(self, weight: np.ndarray, rows: np.ndarray, count: int) -> Float[np.ndarray, "count cells size"]:
        """α_n, which is 0 for padding."""
        first = np.where(rows < len(weight), weight.take(rows, mode="clip"), 0)
        if self.series is None:
            return first[None]
        factors, ratio = np.empty((count, *rows.shape)), self.series.ratio.take(rows, mode="clip")
        factors[0] = first * self.series.first.take(rows, mode="clip")
        for previous, following in itertools.pairwise(factors):
            np.multiply(previous, ratio, out=following)
        return factors


class _Partitions:
    """Makes each distinct partition once, so that terms on equal ones merge and cancel."""

    def __init__(self) -> None:
        self._known: list[Partition] = []
        self._meets: dict[tuple[int, int], Partition] = {}

    def of(self, codes: np.ndarray) -> Partition:
        for known in self._known:
            if len(known.sizes) == n_levels(codes) and is_nested(known.codes, codes):
                return known
        self._known.append(Partition(codes))
        return self._known[-1]

    def meet(self, partition: Partition, codes: object) -> Partition:
        if codes is None:
            return partition
        if (key := (id(partition), id(codes))) not in self._meets:
            whole = is_nested(partition.codes, other := np.asarray(codes))
            self._meets[key] = partition if whole else self.of(combine(partition.codes, other))
        return self._meets[key]


def _by_stage(
    partition: Partition, stages: Sequence[Stage], series: Sequence[Series | None], partitions: _Partitions
) -> Iterator[tuple[Partition, Series | None, np.ndarray]]:
    """The terms of the pairs in a partition's cells. Two rows part at one stage, having shared the earlier units."""
    shared: list[np.ndarray] = []

    def multipliers(cells: Partition, sign: int) -> np.ndarray:
        return np.prod([np.full(len(cells.sizes), float(sign)), *(values[cells.members] for values in shared)], 0)

    for stage, own in zip(stages, series, strict=True):
        yield partition, None, multipliers(partition, 1)
        if own is not None:
            cells = partitions.meet(partition, stage.cell)
            yield cells, None, multipliers(cells, -1)
            yield cells, own, multipliers(cells, 1)
        if stage.unit is None:
            return
        partition = partitions.meet(partition, stage.unit)
        yield partition, own, multipliers(partition, -1)
        shared.append(np.asarray(stage.probability))
    yield partition, None, multipliers(partition, 1)


def product_terms(rows: Rows, patterns: Sequence[Pattern], tolerance: float) -> list[Term]:
    """The terms of the pairs of each pattern of shared factors."""
    partitions = _Partitions()
    series = [None if stage.dependence is None else Series(stage, tolerance) for stage in rows.stages]
    sums: dict[tuple[Partition, Series | None], np.ndarray] = {}
    for at_least in itertools.product((True, False), repeat=len(rows.groups)):
        signs = [(-1) ** (sum(at_least) - sum(own)) * all(np.greater_equal(at_least, own)) for own in patterns]
        if not any(signs):
            continue
        first, *others = itertools.compress(rows.groups, at_least)
        sharing = partitions.of(compact(np.asarray(first)))
        for codes in others:
            sharing = partitions.meet(sharing, codes)
        for which, start in enumerate((partitions.meet(sharing, rows.psu), sharing)):
            for partition, own, multipliers in _by_stage(start, rows.stages, series, partitions):
                total = sums.setdefault((partition, own), np.zeros((2, len(patterns), len(multipliers))))
                total[which] += np.outer(signs, multipliers)
    terms = [Term(*key, inside, every - inside) for key, (inside, every) in sums.items()]
    return [term for term in terms if (term.inside.any() or term.across.any()) and term.partition.sizes.max() > 1]


def scaled_terms(terms: Sequence[Term], scales: Float[np.ndarray, "patterns rows"]) -> list[Term]:
    """With each pair's weight multiplied by a scale that its rows have in common."""
    by_cell = [scales[:, term.partition.members] for term in terms]
    return [
        term._replace(inside=term.inside * s, across=term.across * s) for term, s in zip(terms, by_cell, strict=True)
    ]


def scaled_within_psus(terms: Sequence[Term], scale: Float[np.ndarray, " rows"]) -> list[Term]:
    return [term._replace(inside=term.inside * scale[term.partition.members]) for term in terms]
