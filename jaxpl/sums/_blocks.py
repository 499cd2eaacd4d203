"""Pack one factor's rows into equal blocks, and list the pairs of blocks that hold its pairs."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxpl._arrays import pad_rows, round_up
from jaxpl.pairs._pairing import Grouping

_BLOCK_SIZES = (1, 2, 4, 8, 16, 32, 128, 512)
# These must save much, as for clusters of nearly one size. With few sizes and no near ties, the next model of an
# analysis finds its kernels compiled.
_SPECIAL_BLOCK_SIZES = (3, 5, 6, 10, 12, 20, 25, 40, 50, 64, 256, 1024)
_SAVING_FOR_SPECIAL = 0.75
_LARGEST_IN_CACHE = 128
_BAND = 4  # So many blocks of a large group meet their partners together, so that a chunk of tiles has few blocks.


class Packing(NamedTuple):
    blocks: np.ndarray  # [blocks, block size] row numbers, -1 for padding.
    left: np.ndarray
    right: np.ndarray


def cheapest_block_size(work: Callable[[int], float]) -> int:
    usual = min(_BLOCK_SIZES, key=work)
    special = min(_SPECIAL_BLOCK_SIZES, key=work)
    return special if work(special) < _SAVING_FOR_SPECIAL * work(usual) else usual


def _tiles_of(spanned: np.ndarray, has_diagonal: bool) -> np.ndarray:
    return spanned * (spanned + (1 if has_diagonal else -1)) // 2


def choose_block_size(
    groupings: Sequence[Grouping], per_row: float, singles: bool, favoured: int = 0
) -> tuple[int, float]:
    """Balance the padding in large tiles against fetching each row more often for small ones.

    `per_row` is the cost of a row in a tile, in cells. The work of one pass comes in cells too. A `favoured` size
    stands unless another saves much, so that a few rows more or less do not change it.
    """
    sizes, counts = np.unique(
        np.concatenate([np.bincount(grouping.clusters) for grouping in groupings]), return_counts=True
    )
    counts = counts * (sizes > 1 - singles)
    most_tiles = max(4 * len(groupings[0].codes) * len(groupings), 2**22)

    @functools.cache
    def work(block: int) -> float:
        tiles = float(counts @ _tiles_of(-(-sizes // block), block > 1 or singles))
        penalty = (1.5 if block > _LARGEST_IN_CACHE else 1) * (1e6 if tiles > most_tiles else 1)
        return tiles * penalty * (block * block + block * per_row + (16 if block > 1 else 0))

    # Sparse relatedness can join many rows through few pairs; tiles would then be mostly empty.
    related = (grouping for grouping in groupings if grouping.relatedness is not None)
    is_sparse = any(
        grouping.partners.sum() < 0.05 * np.square(np.bincount(grouping.clusters)).sum() for grouping in related
    )
    block = 1 if is_sparse else cheapest_block_size(work)
    if favoured and not is_sparse and work(block) > _SAVING_FOR_SPECIAL * work(favoured):
        block = favoured
    return block, work(block)


def group_blocks(codes: np.ndarray, block: int, fewest: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Each group's rows in blocks of their own, padded with -1, and how many blocks each group has.

    Groups with fewer rows than `fewest` have none.
    """
    sizes = np.bincount(codes)
    spanned = -(-sizes // block) * (sizes >= fewest)
    order = np.argsort(codes, kind="stable").astype(np.int32)
    slots = np.arange(len(codes)) + np.repeat(
        block * (np.cumsum(spanned) - spanned) - (np.cumsum(sizes) - sizes), sizes
    )
    kept = slice(None) if sizes.min() >= fewest else np.repeat(sizes >= fewest, sizes)
    blocks = np.full(spanned.sum() * block, -1, np.int32)
    blocks[slots[kept]] = order[kept]
    return blocks.reshape(-1, block), spanned


def pack_groups(codes: np.ndarray, block: int, singles: bool) -> Packing:
    """Each block against itself and its group's later blocks. With `singles`, rows that are alone have a block too."""
    blocks, spanned = group_blocks(codes, block, 2 - singles)
    first_partner = np.arange(len(blocks)) + (0 if block > 1 or singles else 1)
    n_partners = np.repeat(np.cumsum(spanned), spanned) - first_partner
    left = np.repeat(np.arange(len(blocks)), n_partners)
    right = np.arange(len(left)) + np.repeat(first_partner - (np.cumsum(n_partners) - n_partners), n_partners)
    if spanned.max() <= 2 * _BAND:
        return Packing(blocks, left, right)
    order = np.argsort(left // _BAND * len(blocks) + right, kind="stable")
    return Packing(blocks, left[order], right[order])


def pack_related(grouping: Grouping, block: int, singles: bool) -> Packing:
    """Relatives side by side, and a tile wherever two blocks hold any."""
    assert grouping.relatedness is not None
    order = np.lexsort((grouping.codes, grouping.clusters))
    order = order[grouping.partners[order] >= 1 - singles]
    blocks = np.pad(order.astype(np.int32), (0, -len(order) % block), constant_values=-1).reshape(-1, block)
    shape = len(blocks), grouping.relatedness.shape[0]
    holds = sparse.csr_array((np.ones(len(order)), (np.arange(len(order)) // block, grouping.codes[order])), shape)
    tiles = sparse.triu(holds @ abs(grouping.relatedness) @ holds.T, 0 if block > 1 or singles else 1).tocsr().tocoo()
    return Packing(blocks, tiles.row, tiles.col)


def cluster_blocks(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Equal blocks that each hold rows of one cluster, padded with -1, and each block's cluster."""
    sizes = np.bincount(codes)
    blocks, spanned = group_blocks(codes, cheapest_block_size(lambda size: (-(-sizes // size)).sum() * (size + 2)))
    count = round_up(len(blocks), 64)
    clusters = np.repeat(np.arange(len(sizes), dtype=np.int32), spanned)
    return pad_rows(blocks, count, -1), pad_rows(clusters, count, len(sizes) - 1)
