"""Pack one factor's rows into equal blocks, and list the pairs of blocks that hold its pairs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxpl._arrays import pad_rows, round_up
from jaxpl.pairs._links import Link

_BLOCK_SIZES = (1, 2, 4, 6, 8, 12, 16, 20, 25, 32, 40, 48, 64, 128, 256, 512, 1024)


class Packing(NamedTuple):
    blocks: np.ndarray  # [blocks, block size] row numbers, -1 for padding.
    left: np.ndarray
    right: np.ndarray


def _n_tiles(histogram: np.ndarray, block: int) -> int:
    """Tiles needed for `histogram[s]` clusters of s rows."""
    sizes = np.flatnonzero(histogram[2:]) + 2
    counts, spanned = histogram[sizes], -(-sizes // block)
    cut = counts * (spanned * (spanned + (1 if block > 1 else -1)) // 2)
    return int(np.where(sizes <= block, -(-counts // np.maximum(block // sizes, 1)), cut).sum())


def choose_block_size(links: Sequence[Link], width: int, cost: int, cells_per_chunk: int) -> int:
    """Balance the padding in large tiles against fetching each row more often for small ones."""
    histograms = [np.bincount(np.bincount(link.clusters)) for link in links]
    # Sparse relatedness can join many rows through few pairs; tiles would then be mostly empty.
    related = [
        (link.partners.sum(), np.square(np.bincount(link.clusters)).sum())
        for link in links
        if link.relatedness is not None
    ]
    if any(pairs < 0.05 * cells for pairs, cells in related):
        return 1
    most_tiles = max(4 * len(links[0].codes) * len(links), 2**22)

    def work(block: int) -> tuple[bool, float]:
        tiles = sum(_n_tiles(histogram, block) for histogram in histograms)
        spills = 1.5 if block * block * cost > 8 * cells_per_chunk else 1
        slow_product = 40 if block > 1 else 0
        return tiles > most_tiles, tiles * spills * (block * block * cost + block * (8 + width) + slow_product)

    return min(_BLOCK_SIZES, key=work)


def pack_groups(codes: np.ndarray, block: int, singles: bool) -> Packing:
    """Large groups are cut into several blocks. Small ones of one size share a block.

    With `singles`, every row is also set against itself.
    """
    sizes = np.bincount(codes)
    by_size = np.argsort(sizes, kind="stable")
    distinct, starts, counts = np.unique(sizes[by_size], return_index=True, return_counts=True)
    first_slot, n_blocks, left, right = np.zeros(len(sizes), np.int64), 0, [], []
    for size, start, count in zip(distinct.tolist(), starts, counts.tolist(), strict=True):
        if size < 2 - singles:
            continue
        sharing, spanned = max(block // size, 1), -(-size // block)
        run, place = np.divmod(np.arange(count), sharing)
        first_slot[by_size[start : start + count]] = (n_blocks + run * spanned) * block + place * size
        firsts = n_blocks + spanned * np.arange(run[-1] + 1)[:, None]
        within = np.triu_indices(spanned, 0 if block > 1 or singles else 1)
        left.append((firsts + within[0]).ravel())
        right.append((firsts + within[1]).ravel())
        n_blocks += spanned * len(firsts)
    order = np.argsort(codes, kind="stable").astype(np.int32)
    slots = np.arange(len(codes)) + np.repeat(first_slot - (np.cumsum(sizes) - sizes), sizes)
    paired = np.repeat(sizes > 1 - singles, sizes)
    blocks = np.full(n_blocks * block, -1, np.int32)
    blocks[slots[paired]] = order[paired]
    none = np.empty(0, np.int64)
    return Packing(blocks.reshape(-1, block), np.concatenate([none, *left]), np.concatenate([none, *right]))


def pack_related(link: Link, block: int, singles: bool) -> Packing:
    """Relatives side by side, and a tile wherever two blocks hold any."""
    assert link.relatedness is not None
    order = np.lexsort((link.codes, link.clusters))
    order = order[link.partners[order] >= 1 - singles]
    blocks = np.pad(order.astype(np.int32), (0, -len(order) % block), constant_values=-1).reshape(-1, block)
    shape = len(blocks), link.relatedness.shape[0]
    holds = sparse.csr_array((np.ones(len(order)), (np.arange(len(order)) // block, link.codes[order])), shape)
    tiles = sparse.triu(holds @ abs(link.relatedness) @ holds.T, 0 if block > 1 or singles else 1).tocsr().tocoo()
    return Packing(blocks, tiles.row, tiles.col)


def cluster_blocks(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Equal blocks that each hold rows of one cluster, padded with -1, and each block's cluster."""
    sizes = np.bincount(codes)
    block = min(_BLOCK_SIZES[:12], key=lambda size: (-(-sizes // size)).sum() * (size + 2))
    spanned = -(-sizes // block)
    slots = np.arange(len(codes)) + np.repeat(
        block * (np.cumsum(spanned) - spanned) - (np.cumsum(sizes) - sizes), sizes
    )
    count = round_up(int(spanned.sum()), 64)
    blocks = np.full(count * block, -1, np.int32)
    blocks[slots] = np.argsort(codes, kind="stable")
    return blocks.reshape(count, block), pad_rows(
        np.repeat(np.arange(len(sizes), dtype=np.int32), spanned), count, len(sizes) - 1
    )
