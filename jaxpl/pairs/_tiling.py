"""Lay all factors' tiles out in equal chunks."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxpl._arrays import pad_rows, round_up
from jaxpl._structure import Structure
from jaxpl.pairs._blocks import choose_block_size, pack_groups, pack_related
from jaxpl.pairs._links import Link
from jaxpl.sums._chunks import Tiles

# A CPU wants a chunk to stay in cache. An accelerator wants enough work per launch.
_CELLS_PER_CHUNK = {"cpu": 2**14}
_CELLS_PER_ACCELERATOR_CHUNK = 2**22
_BYTES_PER_CHUNK = 2**29
_CELLS_PER_LOOKUP = 2**20

PairFunction = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Workload(NamedTuple):
    structure: Structure
    cost: int = 1  # Work per pair, in Gaussian pairs.
    nodes: int = 0  # Shared quadrature nodes, on which each row has features.
    backend: str = "cpu"
    n_devices: int = 1

    @property
    def width(self) -> int:
        """Columns fetched or made per row."""
        return self.structure.n_fixed + sum(self.structure.sizes) + self.nodes

    def bytes_per_tile(self, block: int) -> int:
        """For the information, which needs the most: its rows' features are multiplied by their columns of Z."""
        z, parameters = sum(self.structure.sizes), self.structure.n_parameters
        per_row = 2 * parameters * (z + 4) + 4 * z * z + 40 * self.nodes + 600
        return 8 * block * (block * (40 + 4 * self.cost) + per_row)


class Tiling(NamedTuple):
    blocks: np.ndarray
    tiles: Tiles
    n_padded_rows: int
    n_related_pairs: int  # Pairs that only relatedness creates.


def _tiles_per_chunk(n_tiles: int, block: int, workload: Workload, cells: int) -> int:
    per_tile = block * block * workload.cost + block * (workload.width - 3 * workload.nodes // 4)
    most = 1 << max(
        (min(2 * cells // per_tile, _BYTES_PER_CHUNK // workload.bytes_per_tile(block))).bit_length() - 1, 0
    )
    return min(most, round_up(-(-n_tiles // workload.n_devices), 16)) * workload.n_devices


def _look_up(
    blocks: np.ndarray, tiles: Tiles, links: Sequence[Link], order: tuple[int, ...], known: PairFunction | None
) -> tuple[Tiles, int]:
    """Fill in what is stored per pair, relatedness and known weights, and count the pairs of relatives."""
    block, n_related = blocks.shape[1], 0
    shape = len(tiles.left), block, block
    relatedness = [None if link.relatedness is None else np.zeros(shape) for link in links]
    weight = None if known is None else np.zeros(shape)
    step = max(_CELLS_PER_LOOKUP // block**2, 1)
    for start in range(0, len(tiles.left), step):
        left, right = tiles.left[start : start + step], tiles.right[start : start + step]
        cells = (left != right)[:, None, None] | ~np.tri(block, dtype=bool)
        tile, row, column = np.nonzero(cells & (blocks[left] >= 0)[:, :, None] & (blocks[right] >= 0)[:, None, :])
        if not len(tile):
            continue
        first, second, tile = blocks[left[tile], row], blocks[right[tile], column], tile + start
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


def tile(
    links: Sequence[Link],
    order: tuple[int, ...],
    workload: Workload,
    known: PairFunction | None = None,
    singles: bool = False,
    all_pairs: bool = False,
    block: int | None = None,
) -> Tiling:
    """Tiles that hold each pair once, and with `singles` each row. `order` lists the factors that generate pairs."""
    n_rows, generating = len(links[0].codes), [links[factor] for factor in order]
    cells = _CELLS_PER_CHUNK.get(workload.backend, _CELLS_PER_ACCELERATOR_CHUNK)
    block = block or choose_block_size(generating, workload.width, workload.cost, cells)
    packings = [
        pack_groups(link.codes, block, alone) if link.relatedness is None else pack_related(link, block, alone)
        for link, alone in zip(generating, [singles, *[False] * len(generating)], strict=False)
    ]
    firsts = np.cumsum([0] + [len(packing.blocks) for packing in packings])
    blocks = np.concatenate([packing.blocks for packing in packings])
    left, right = (
        np.concatenate([packing[side] + first for packing, first in zip(packings, firsts, strict=False)]).astype(
            np.int32
        )
        for side in (1, 2)
    )
    tiles, n_related = Tiles(left, right, np.repeat(np.array(order, np.int32), [len(p.left) for p in packings])), 0
    if known is not None or any(link.relatedness is not None for link in links):
        tiles, n_related = _look_up(blocks, tiles, links, order, known)
    if len(order) == 1:
        tiles = tiles._replace(owner=None)
    if all_pairs:
        again = np.repeat([False, True], len(tiles.left))
        tiles = jax.tree.map(lambda part: np.concatenate([part, part]), tiles)._replace(subtracted=again)

    n_tiles, n_padded_rows = len(tiles.left), round_up(n_rows + 1, 256)
    blocks = pad_rows(blocks, round_up(len(blocks) + 1, 256), -1)
    blocks[blocks < 0] = n_padded_rows - 1
    per_chunk = _tiles_per_chunk(n_tiles, block, workload, cells)
    n_chunks = -(-n_tiles // per_chunk)
    size = per_chunk * (n_chunks if n_chunks <= 8 else round_up(n_chunks * 128) // 128)
    tiles = jax.tree.map(lambda part: pad_rows(part, size), tiles)
    tiles.left[n_tiles:] = tiles.right[n_tiles:] = len(blocks) - 1
    return Tiling(
        blocks, jax.tree.map(lambda part: part.reshape(-1, per_chunk, *part.shape[1:]), tiles), n_padded_rows, n_related
    )
