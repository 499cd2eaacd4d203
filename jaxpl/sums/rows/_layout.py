"""Pair weights as a short sum of products, so that a sum over a group's pairs is a product of sums over its rows.

    w_jk = Σ_terms multiplier(cell) Σ_n α_n(j) α_n(k),  for rows j and k in one cell of the term's partition.

"Same group", "same stratum" and "same unit" come from inclusion and exclusion over partitions of the rows. The factor
1/(1 - a_j a_k) is Σ_n e_n(a_j) e_n(a_k), with e_n(a) = √(1 - c²)/(1 - ca) ((a - c)/(1 - ca))ⁿ for any c. With c amid
the a of a stratum, two or three terms are usually enough, and one if a is constant.

The terms are laid out in blocks and chunks, whose shapes do not depend on how many there are.
"""

import itertools
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxpl._arrays import pad_rows, round_up
from jaxpl._codes import combine, compact, is_nested, n_levels, per_level
from jaxpl.pairs._arrays import Pattern, Stage, Weights
from jaxpl.sums._blocks import cheapest_block_size, group_blocks
from jaxpl.sums.rows._chunks import RowBlocks, TermBlocks

_MOST_TERMS_IN_A_BLOCK = 2


class Partition:
    def __init__(self, codes: np.ndarray) -> None:
        self.codes = codes
        self.sizes = np.bincount(codes)

    @cached_property
    def members(self) -> Int[np.ndarray, " cells"]:
        """One row of each cell."""
        return per_level(self.codes, np.arange(len(self.codes)))


class DependenceSeries:
    """The expansion of one stage's 1/(1 - a_j a_k), to a relative error: e_n = first × ratioⁿ."""

    def __init__(self, stage: Stage, tolerance: float) -> None:
        a = np.asarray(stage.dependence)
        centre = np.asarray(stage.typical)
        self.first = np.sqrt(1 - centre**2) / (1 - centre * a)
        self.ratio = (a - centre) / (1 - centre * a)
        self._tolerance = tolerance
        self._has_units = stage.unit is not None

    def lengths(self, partition: Partition) -> Int[np.ndarray, " rows"]:
        """How many terms each row needs, even with its most unusual partner."""
        sizes = np.abs(self.ratio)
        reach = sizes.max()
        if reach**2 <= self._tolerance:
            return np.ones(len(sizes), int)
        # Pairs within a unit are taken out again, which is exact only if both times the series ends alike.
        if not self._has_units:
            by_cell = np.zeros(len(partition.sizes))
            np.maximum.at(by_cell, partition.codes, sizes)
            reach = by_cell[partition.codes]
        return np.ceil(np.log(self._tolerance) / np.log((sizes * reach).clip(1e-100, 1 - 1e-6))).astype(int)


class WeightTerm(NamedTuple):
    partition: Partition
    series: DependenceSeries | None
    lengths: Int[np.ndarray, " rows"]  # Of the series.
    inside: Float[np.ndarray, "patterns cells"]  # The multipliers that make up the pairs within a PSU,
    across: Float[np.ndarray, "patterns cells"]  # and the others.

    @property
    def patterns(self) -> list[int]:
        """Those to which it contributes."""
        return np.flatnonzero(((self.inside != 0) | (self.across != 0)) @ (self.partition.sizes > 1)).tolist()


class WeightExpansion(NamedTuple):
    patterns: list[Pattern]  # Those that some pair has.
    terms: list[WeightTerm]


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
    partition: Partition, stages: Sequence[Stage], series: Sequence[DependenceSeries | None], partitions: _Partitions
) -> Iterator[tuple[Partition, DependenceSeries | None, np.ndarray]]:
    """The terms of the pairs in a partition's cells. Two rows part at one stage, having shared the earlier units."""
    shared: list[np.ndarray] = []

    def multipliers(cells: Partition, sign: int) -> np.ndarray:
        return np.prod([np.full(len(cells.sizes), float(sign)), *(values[cells.members] for values in shared)], 0)

    for stage, expansion in zip(stages, series, strict=True):
        yield partition, None, multipliers(partition, 1)
        if expansion is not None:
            cells = partitions.meet(partition, stage.cell)
            yield cells, None, multipliers(cells, -1)
            yield cells, expansion, multipliers(cells, 1)
        if stage.unit is None:
            return
        partition = partitions.meet(partition, stage.unit)
        yield partition, expansion, multipliers(partition, -1)
        shared.append(np.asarray(stage.probability))
    yield partition, None, multipliers(partition, 1)


def product_terms(weights: Weights, psu: np.ndarray, patterns: Sequence[Pattern], tolerance: float) -> WeightExpansion:
    """The terms of the pairs of each pattern of shared factors."""
    partitions = _Partitions()
    series = [None if stage.dependence is None else DependenceSeries(stage, tolerance) for stage in weights.stages]
    sums: dict[tuple[Partition, DependenceSeries | None], np.ndarray] = {}
    for at_least in itertools.product((True, False), repeat=len(weights.groups)):
        signs = [
            (-1) ** (sum(at_least) - sum(pattern)) * all(np.greater_equal(at_least, pattern)) for pattern in patterns
        ]
        if not any(signs):
            continue
        first, *others = itertools.compress(weights.groups, at_least)
        sharing = partitions.of(compact(np.asarray(first)))
        for codes in others:
            sharing = partitions.meet(sharing, codes)
        for which, start in enumerate((partitions.meet(sharing, psu), sharing)):
            for partition, expansion, multipliers in _by_stage(start, weights.stages, series, partitions):
                total = sums.setdefault((partition, expansion), np.zeros((2, len(patterns), len(multipliers))))
                total[which] += np.outer(signs, multipliers)
    ones = np.ones(len(psu), int)
    terms = [
        WeightTerm(partition, expansion, ones, inside, every - inside)
        for (partition, expansion), (inside, every) in sums.items()
    ]
    occurring = sorted({pattern for term in terms for pattern in term.patterns})
    kept = []
    for term in terms:
        if term.patterns:
            lengths = ones if term.series is None else term.series.lengths(term.partition)
            kept.append(
                WeightTerm(term.partition, term.series, lengths, term.inside[occurring], term.across[occurring])
            )
    return WeightExpansion([patterns[place] for place in occurring], kept)


class Chunking(NamedTuple):
    slots: int  # Rows in a chunk.
    per_block: float  # The cost of a block, in rows.
    padding_row: int
    is_tight: bool  # A lone chunk is no larger than it must be.


def _block_size(sizes: np.ndarray, chunking: Chunking) -> int:
    distinct, counts = np.unique(sizes, return_counts=True)
    return cheapest_block_size(lambda size: counts @ -(-distinct // size) * (size + chunking.per_block))


def _in_chunks(blocks: RowBlocks, n_cells: int, chunking: Chunking) -> RowBlocks:
    count, size = blocks.rows.shape
    per_chunk = 1 << max((chunking.slots // size).bit_length() - 1, 0)
    per_chunk = min(per_chunk, round_up(count, 8)) if chunking.is_tight else per_chunk
    padded = -(-count // per_chunk) * per_chunk
    rows = np.where(blocks.rows < 0, np.int32(chunking.padding_row), blocks.rows)
    blocks = RowBlocks(
        rows=pad_rows(rows, padded, chunking.padding_row),
        factors=pad_rows(blocks.factors, padded),
        cell=pad_rows(blocks.cell.astype(np.int32), padded, n_cells - 1),
        inside=pad_rows(blocks.inside, padded),
        across=pad_rows(blocks.across, padded),
        has_singles=pad_rows(blocks.has_singles, padded),
    )
    return jax.tree.map(lambda part: part.reshape(padded // per_chunk, per_chunk, *part.shape[1:]), blocks)


def _pieces(
    term: WeightTerm, parts: np.ndarray, is_wanted: np.ndarray, block: int, width: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """RowBlocks of rows and their factors, for `width` terms of the series at a time. Later ones need fewer rows."""
    for first in range(0, term.lengths[is_wanted].max(), width):
        chosen = np.flatnonzero(is_wanted & (term.lengths > first)).astype(np.int32)
        places = group_blocks(compact(parts[chosen]), block)[0]
        rows = np.where(places < 0, -1, chosen[places])
        factors = np.ones((len(rows), width, block))
        if term.series is not None:
            ratio = term.series.ratio[rows]
            lengths = term.lengths[rows]
            factor = term.series.first[rows] * ratio**first
            for place in range(width):
                factors[:, place] = factor * (lengths > first + place)
                factor *= ratio
        yield rows, factors


def _blocks_of(
    term: WeightTerm, psu: np.ndarray, patterns: Sequence[Pattern], has_singles: bool, chunking: Chunking
) -> Iterator[TermBlocks]:
    codes = term.partition.codes
    spans_psus = bool(term.across.any()) and not is_nested(codes, psu)
    parts = combine(codes, psu) if spans_psus else codes
    is_wanted = has_singles | (term.partition.sizes > 1)[codes]
    block = _block_size(np.bincount(parts[is_wanted]), chunking)
    pieces = list(_pieces(term, parts, is_wanted, block, min(term.lengths.max(), _MOST_TERMS_IN_A_BLOCK)))
    rows, factors = (np.concatenate(parts) for parts in zip(*pieces, strict=True))
    piece = np.repeat(np.arange(len(pieces)), [len(part[0]) for part in pieces])
    owners = codes[rows[:, 0]]
    cells = combine(piece, owners)  # Each piece of the series has cells of its own.
    n_cells = round_up(int(cells.max()) + 2, 256)
    has_pairs = term.partition.sizes[owners] > 1  # For a lone row, the product less its square is only rounding error.
    for pattern in term.patterns:
        singles = 1.0 * (piece == 0) * (has_singles and pattern == term.patterns[0])
        inside = term.inside[pattern, owners] * has_pairs
        across = term.across[pattern, owners] * has_pairs
        blocks = RowBlocks(rows, factors, cells, inside, across, singles)
        yield TermBlocks(
            _in_chunks(blocks, n_cells, chunking), np.array(patterns[pattern]), pattern, n_cells, spans_psus
        )


def term_blocks(
    terms: Sequence[WeightTerm], psu: np.ndarray, patterns: Sequence[Pattern], singles: bool, chunking: Chunking
) -> tuple[TermBlocks, ...]:
    """The term with the fewest cells also carries the rows' own likelihoods, if they have any."""
    carrier = min(terms, key=lambda term: len(term.partition.sizes))
    return tuple(
        blocks for term in terms for blocks in _blocks_of(term, psu, patterns, singles and term is carrier, chunking)
    )
