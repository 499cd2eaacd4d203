from collections import Counter

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxpl.pairs._pairing import Grouping, generating_factors, plain_pair_count
from jaxpl.sums._blocks import choose_block_size
from jaxpl.sums.tiles._layout import in_chunks, list_tiles, tiles_per_chunk


def tile(links, block=None):
    order = generating_factors(links)
    block = block or choose_block_size([links[factor] for factor in order], 3, False)[0]
    listing = list_tiles(links, order, block, None, False, False)
    return in_chunks(listing, tiles_per_chunk(block, 2**10, 8, False, 2**28), len(links[0].codes), 0)


@given(st.integers(0, 10**6), st.integers(1, 3), st.sampled_from([None, 1, 2, 3, 8, 32]))
@settings(max_examples=60)
def test_every_pair_is_in_exactly_one_tile(seed, n_factors, block):
    generator = np.random.default_rng(seed)
    groups = np.minimum(generator.geometric(generator.uniform(0.05, 0.6), (n_factors, 70)), 30)
    links = [Grouping(codes) for codes in groups]
    order = generating_factors(links)
    blocks, tiles = tile(links, block)
    lefts, rights = (np.take_along_axis(tiles.blocks, side, 1).ravel() for side in (tiles.left, tiles.right))
    seen = Counter()
    for left, right, owner in zip(lefts, rights, tiles.owner.ravel(), strict=True):
        for a, j in enumerate(blocks[left]):
            for b, k in enumerate(blocks[right]):
                if max(j, k) < 70 and (left != right or a < b):
                    shared = [factor for factor in order if groups[factor, j] == groups[factor, k]]
                    seen[frozenset((j, k))] += shared[:1] == [owner]
    expected = {frozenset((j, k)): 1 for j in range(70) for k in range(j) if (groups[:, j] == groups[:, k]).any()}
    assert +seen == expected
    assert plain_pair_count(links) == len(expected)


def test_one_huge_cluster_needs_memory_in_proportion_to_its_rows():
    codes = np.concatenate([np.zeros(200_000, int), 1 + np.arange(20_000) // 2])
    blocks, tiles = tile([Grouping(codes)])
    assert sum(part.nbytes for part in (blocks, *tiles[:4])) < 200 * len(codes)


def test_a_chunk_has_one_shape_however_many_rows_there_are():
    few, many = (tile([Grouping(np.arange(size) // 16)])[1] for size in (1600, 160_000))
    assert [part.shape[1:] for part in few[:4]] == [part.shape[1:] for part in many[:4]]


def test_chunks_of_large_groups_keep_their_shape_when_a_few_rows_are_dropped():
    generator = np.random.default_rng(0)
    codes = np.repeat(np.arange(40), generator.integers(100, 300, 40))
    shapes = set()
    for _ in range(20):
        listing = list_tiles([Grouping(codes[generator.random(len(codes)) > 0.03])], (0,), 32, None, True, False)
        shapes.add(in_chunks(listing, 32, len(codes), 0)[1].blocks.shape[1:])
    assert len(shapes) == 1


def test_a_chunk_that_would_need_more_blocks_than_the_others_ends_early():
    sizes = [400] * 6 + [4] * 60 + [250] * 3
    listing = list_tiles([Grouping(np.repeat(np.arange(len(sizes)), sizes))], (0,), 8, None, True, False)
    tiles = in_chunks(listing, 32, sum(sizes), 0)[1]
    assert tiles.blocks.shape[1] == 16
    is_real = tiles.owner >= 0
    assert not is_real[:-1].all()
    for side in ("left", "right"):
        found = np.take_along_axis(tiles.blocks, getattr(tiles, side), 1)[is_real]
        np.testing.assert_array_equal(found, getattr(listing.tiles, side))
