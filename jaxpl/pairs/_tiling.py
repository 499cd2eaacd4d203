"""Lay all factors' tiles out in chunks, whose shapes do not depend on how many there are."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxpl._arrays import pad_rows, round_up
from jaxpl._codes import compact, per_level
from jaxpl.pairs._blocks import pack_groups, pack_related
from jaxpl.pairs._links import Link
from jaxpl.sums._chunks import NO_OWNER, Tiles

_CELLS_PER_ROW = 8  # Small tiles are mostly rows, so those limit their chunks.
# Rows cost little beside so many cells each. With that much room, the next model's chunks have the same shape.
_MOST_CELLS_PER_ROW = 32
_BYTES_PER_CHUNK = 2**28
_CELLS_PER_LOOKUP = 2**20

PairFunction = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Listing(NamedTuple):
    """Tiles in one list, with `left` and `right` among all the blocks."""

    blocks: np.ndarray  # Row numbers, -1 for padding.
    tiles: Tiles
    n_related_pairs: int  # Pairs that only relatedness creates.


def _look_up(
    blocks: np.ndarray, tiles: Tiles, links: Sequence[Link], order: tuple[int, ...], known: PairFunction | None
) -> tuple[Tiles, int]:
    """Fill in what is stored per pair, relatedness and known weights, and count the pairs of relatives."""
    block = blocks.shape[1]
    n_related = 0
    shape = len(tiles.left), block, block
    relatedness = [None if link.relatedness is None else np.zeros(shape) for link in links]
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
        between = [link.between(first, second) for link in links]
        owner = np.select([between[factor] != 0 for factor in order], order, -1)
        owned = owner == np.asarray(tiles.owner)[tile]
        n_related += sum(int((owned & (owner == f)).sum()) for f in order if links[f].relatedness is not None)
        for stored, values in zip(relatedness, between, strict=True):
            if stored is not None:
                stored[tile, row, column] = values
        if known is not None and weight is not None and owned.any():
            weight[tile[owned], row[owned], column[owned]] = known(first[owned], second[owned])
    has_related = any(stored is not None for stored in relatedness)
    return tiles._replace(relatedness=tuple(relatedness) if has_related else None, weight=weight), n_related


def list_tiles(
    links: Sequence[Link],
    order: tuple[int, ...],
    block: int,
    known: PairFunction | None,
    singles: bool,
    all_pairs: bool,
) -> Listing:
    """Tiles that hold each pair once, and with `singles` each row. `order` lists the factors that generate pairs."""
    packings = []
    for factor in order:
        link = links[factor]
        alone = singles and factor == order[0]
        packings.append(
            pack_groups(link.codes, block, alone) if link.relatedness is None else pack_related(link, block, alone)
        )
    firsts = np.cumsum([0] + [len(packing.blocks) for packing in packings[:-1]])
    blocks = np.concatenate([packing.blocks for packing in packings])
    tiles = Tiles(
        blocks=None,  # type: ignore[arg-type]
        left=np.concatenate([own.left + first for own, first in zip(packings, firsts, strict=True)], dtype=np.int32),
        right=np.concatenate([own.right + first for own, first in zip(packings, firsts, strict=True)], dtype=np.int32),
        owner=np.repeat(np.array(order, np.int32), [len(packing.left) for packing in packings]),
    )
    n_related = 0
    if known is not None or any(link.relatedness is not None for link in links):
        tiles, n_related = _look_up(blocks, tiles, links, order, known)
    if all_pairs:
        again = np.repeat([False, True], len(tiles.left))
        tiles = jax.tree.map(lambda part: np.concatenate([part, part]), tiles)._replace(subtracted=again)
    return Listing(blocks, tiles, n_related)


def tiles_per_chunk(block: int, cells: int, n_parameters: int, mixes_psus: bool) -> int:
    """The information by PSU needs the most memory: a matrix for each tile, or if those mix PSUs for each row."""
    matrices = 2 * block if mixes_psus else 1
    wanted = 1.4 * cells / (block * max(block, _CELLS_PER_ROW))  # It is rounded down to a power of two.
    most = min(int(wanted), _BYTES_PER_CHUNK // (32 * matrices * n_parameters**2))
    return 1 << max(most.bit_length() - 1, 0)


def _own_blocks(tiles: Tiles, padding: int, least: int) -> Tiles:
    """List each chunk's distinct blocks, and refer to those."""
    n_chunks, size = tiles.left.shape
    chunk = np.arange(n_chunks)[:, None]
    keys = (np.hstack([tiles.left, tiles.right]) + chunk * (padding + 1)).ravel()
    places = compact(keys)
    owners, blocks = np.divmod(per_level(places, keys), padding + 1)
    firsts = np.searchsorted(owners, chunk[:, 0])
    step = max(size // 4, 1)
    needed = max(np.bincount(owners).max(), min(least, 2 * size))
    own = np.full((n_chunks, -(-needed // step) * step), padding, np.int32)
    own[owners, np.arange(len(owners)) - firsts[owners]] = blocks
    left, right = np.split((places.reshape(n_chunks, -1) - firsts[:, None]).astype(np.int32), 2, 1)
    return tiles._replace(blocks=own, left=left, right=right)


def in_chunks(listing: Listing, per_chunk: int, padding_row: int, least_blocks: int) -> tuple[np.ndarray, Tiles]:
    """The blocks, and the tiles with a first axis of chunks."""
    n_tiles = len(listing.tiles.left)
    blocks = pad_rows(listing.blocks, round_up(len(listing.blocks) + 1, max(least_blocks, 1024)), -1)
    tiles = jax.tree.map(lambda part: pad_rows(part, -(-n_tiles // per_chunk) * per_chunk, part[-1]), listing.tiles)
    tiles.owner[n_tiles:] = NO_OWNER
    tiles = jax.tree.map(lambda part: part.reshape(-1, per_chunk, *part.shape[1:]), tiles)
    least_in_a_chunk = max(least_blocks, per_chunk * blocks.shape[1] // _MOST_CELLS_PER_ROW)
    return np.where(blocks < 0, np.int32(padding_row), blocks), _own_blocks(tiles, len(blocks) - 1, least_in_a_chunk)
