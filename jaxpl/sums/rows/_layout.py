"""Lay the terms of the pair weights out in blocks and chunks, whose shapes do not depend on how many there are."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxpl._arrays import pad_rows, round_up
from jaxpl._codes import combine, compact, is_nested
from jaxpl.pairs._arrays import Pattern
from jaxpl.sums._blocks import cheapest_block_size, group_blocks
from jaxpl.sums.rows._chunks import RowBlocks, TermBlocks
from jaxpl.sums.rows._weights import WeightTerm

_MOST_TERMS_IN_A_BLOCK = 2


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
