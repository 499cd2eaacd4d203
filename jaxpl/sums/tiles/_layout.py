"""Lay all factors' tiles out in chunks, whose shapes do not depend on how many there are."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxpl._arrays import pad_rows, round_up
from jaxpl._codes import compact, per_level
from jaxpl.pairs._pairing import Grouping
from jaxpl.sums._blocks import pack_groups, pack_related
from jaxpl.sums.tiles._chunks import NO_OWNER, Tiles

CELLS_PER_ROW = 8  # Small tiles are mostly rows, so those limit their chunks.
_CELLS_PER_LOOKUP = 2**20

PairFunction = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Listing(NamedTuple):
    """Tiles in one list, with `left` and `right` among all the blocks."""

    blocks: np.ndarray  # Row numbers, -1 for padding.
    tiles: Tiles
    n_related_pairs: int  # Pairs that only relatedness creates.


def _look_up(
    blocks: np.ndarray, tiles: Tiles, groupings: Sequence[Grouping], order: tuple[int, ...], known: PairFunction | None
) -> tuple[Tiles, int]:
    """Fill in what is stored per pair, relatedness and known weights, and count the pairs of relatives."""
    block = blocks.shape[1]
    n_related = 0
    shape = len(tiles.left), block, block
    relatedness = [None if grouping.relatedness is None else np.zeros(shape) for grouping in groupings]
    weight = None if known is None else np.zeros(shape)
    step = max(_CELLS_PER_LOOKUP // block**2, 1)
    for start in range(0, len(tiles.left), step):
        left = tiles.left[start : start + step]
        right = tiles.right[start : start + step]
        cells = (left != right)[:, None, None] | ~np.tri(block, dtype=bool)
        tile, row, column = np.nonzero(cells & (blocks[left] >= 0)[:, :, None] & (blocks[right] >= 0)[:, None, :])
        if not len(tile):
            continue
        first = blocks[left[tile], row]
        second = blocks[right[tile], column]
        tile = tile + start
        between = [grouping.between(first, second) for grouping in groupings]
        owner = np.select([between[factor] != 0 for factor in order], order, -1)
        owned = owner == np.asarray(tiles.owner)[tile]
        n_related += sum(int((owned & (owner == f)).sum()) for f in order if groupings[f].relatedness is not None)
        for stored, values in zip(relatedness, between, strict=True):
            if stored is not None:
                stored[tile, row, column] = values
        if known is not None and weight is not None and owned.any():
            weight[tile[owned], row[owned], column[owned]] = known(first[owned], second[owned])
    has_related = any(stored is not None for stored in relatedness)
    return tiles._replace(relatedness=tuple(relatedness) if has_related else None, weight=weight), n_related


def list_tiles(
    groupings: Sequence[Grouping],
    order: tuple[int, ...],
    block: int,
    known: PairFunction | None,
    singles: bool,
    all_pairs: bool,
) -> Listing:
    """Tiles that hold each pair once, and with `singles` each row. `order` lists the factors that generate pairs."""
    packings = []
    for factor in order:
        grouping = groupings[factor]
        alone = singles and factor == order[0]
        packings.append(
            pack_groups(grouping.codes, block, alone)
            if grouping.relatedness is None
            else pack_related(grouping, block, alone)
        )
    firsts = np.cumsum([0] + [len(packing.blocks) for packing in packings[:-1]])
    blocks = np.concatenate([packing.blocks for packing in packings])
    tiles = Tiles(
        blocks=None,  # type: ignore[arg-type]
        left=np.concatenate(
            [packing.left + first for packing, first in zip(packings, firsts, strict=True)], dtype=np.int32
        ),
        right=np.concatenate(
            [packing.right + first for packing, first in zip(packings, firsts, strict=True)], dtype=np.int32
        ),
        owner=np.repeat(np.array(order, np.int32), [len(packing.left) for packing in packings]),
    )
    n_related = 0
    if known is not None or any(grouping.relatedness is not None for grouping in groupings):
        tiles, n_related = _look_up(blocks, tiles, groupings, order, known)
    if all_pairs:
        again = np.repeat([False, True], len(tiles.left))
        tiles = jax.tree.map(lambda part: np.concatenate([part, part]), tiles)._replace(subtracted=again)
    return Listing(blocks, tiles, n_related)


def tiles_per_chunk(block: int, cells: int, n_parameters: int, mixes_psus: bool, most_bytes: int) -> int:
    """The information by PSU needs the most memory: a matrix for each tile, or if those mix PSUs for each row."""
    matrices = 2 * block if mixes_psus else 1
    wanted = 1.4 * cells / (block * max(block, CELLS_PER_ROW))  # It is rounded down to a power of two.
    most = min(int(wanted), most_bytes // (32 * matrices * n_parameters**2))
    return 1 << max(most.bit_length() - 1, 0)


def _laid_out(tiles: Tiles, starts: np.ndarray, per_chunk: int) -> Tiles:
    """With a first axis of chunks. A short one is filled up with its last tile, which then has no owner."""
    stops = np.append(starts[1:], len(tiles.left))[:, None]
    places = starts[:, None] + np.arange(per_chunk)
    chunks = jax.tree.map(lambda part: part[np.minimum(places, stops - 1)], tiles)
    chunks.owner[places >= stops] = NO_OWNER
    return chunks


def _with_local_blocks(tiles: Tiles, padding: int) -> Tiles:
    """List each chunk's distinct blocks, and refer to those."""
    chunk = np.arange(len(tiles.left))[:, None]
    keys = (np.hstack([tiles.left, tiles.right]) + chunk * (padding + 1)).ravel()
    places = compact(keys)
    owners, blocks = np.divmod(per_level(places, keys), padding + 1)
    firsts = np.searchsorted(owners, chunk[:, 0])
    used = np.full((len(chunk), np.bincount(owners).max()), padding, np.int32)
    used[owners, np.arange(len(owners)) - firsts[owners]] = blocks
    left, right = np.split((places.reshape(len(chunk), -1) - firsts[:, None]).astype(np.int32), 2, 1)
    return tiles._replace(blocks=used, left=left, right=right)


def _starts_within(tiles: Tiles, per_chunk: int, most_blocks: int) -> np.ndarray:
    """A chunk ends early rather than take more blocks."""
    sides = np.column_stack([tiles.left, tiles.right])
    starts = [0]
    while len(window := sides[starts[-1] : starts[-1] + per_chunk]):
        first_uses = np.sort(np.unique(window, return_index=True)[1]) // 2
        starts.append(starts[-1] + (first_uses[most_blocks] if len(first_uses) > most_blocks else len(window)))
    return np.array(starts[:-1])


def _blocks_per_chunk(counts: np.ndarray, n_tiles: int, per_chunk: int, least: int) -> int:
    """Enough for an average chunk, in quarters of its tiles. So the next model's chunks have the same shape."""
    step = max(per_chunk // 4, 2)
    usual = min(counts.sum() * per_chunk / n_tiles, counts.max())
    return math.ceil(max(usual, per_chunk / 2, min(least, 2 * per_chunk)) / step) * step


def in_chunks(listing: Listing, per_chunk: int, padding_row: int, least_blocks: int) -> tuple[np.ndarray, Tiles]:
    """The blocks, and the tiles with a first axis of chunks."""
    n_tiles = len(listing.tiles.left)
    blocks = pad_rows(listing.blocks, round_up(len(listing.blocks) + 1, max(least_blocks, 1024)), -1)
    padding = len(blocks) - 1

    def starting_at(starts: np.ndarray) -> Tiles:
        return _with_local_blocks(_laid_out(listing.tiles, starts, per_chunk), padding)

    tiles = starting_at(np.arange(0, n_tiles, per_chunk))
    n_blocks = _blocks_per_chunk(np.count_nonzero(tiles.blocks != padding, axis=1), n_tiles, per_chunk, least_blocks)
    if tiles.blocks.shape[1] > n_blocks:
        tiles = starting_at(_starts_within(listing.tiles, per_chunk, n_blocks))
    used = np.pad(tiles.blocks, ((0, 0), (0, n_blocks - tiles.blocks.shape[1])), constant_values=padding)
    return np.where(blocks < 0, np.int32(padding_row), blocks), tiles._replace(blocks=used)
