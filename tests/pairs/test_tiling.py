from collections import Counter

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxpl._structure import Structure
from jaxpl.pairs._links import Link, generating_factors, plain_pair_count
from jaxpl.pairs._tiling import Workload, tile

STRUCTURE = Structure(3, (2,), (0,))


@given(st.integers(0, 10**6), st.integers(1, 3), st.sampled_from([None, 1, 2, 3, 8, 32]))
@settings(max_examples=60)
def test_every_pair_is_in_exactly_one_tile(seed, n_factors, block):
    generator = np.random.default_rng(seed)
    groups = np.minimum(generator.geometric(generator.uniform(0.05, 0.6), (n_factors, 70)), 30)
    links = [Link(codes) for codes in groups]
    order = generating_factors(links)
    blocks, tiles, *_ = tile(links, order, Workload(STRUCTURE), block=block)
    owners = np.full(tiles.left.shape, order[0]) if tiles.owner is None else tiles.owner
    seen = Counter()
    for left, right, owner in zip(tiles.left.ravel(), tiles.right.ravel(), owners.ravel(), strict=True):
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
    tiling = tile([Link(codes)], (0,), Workload(STRUCTURE))
    assert tiling.blocks.nbytes + 2 * tiling.tiles.left.nbytes < 200 * len(codes)


def test_chunks_are_larger_on_an_accelerator():
    links = [Link(np.arange(200_000) // 50)]
    cpu, gpu = (tile(links, (0,), Workload(STRUCTURE, backend=name)) for name in ("cpu", "gpu"))
    cells = [tiling.tiles.left.shape[1] * tiling.blocks.shape[1] ** 2 for tiling in (cpu, gpu)]
    assert cells[0] <= 2**16 < 2**19 <= cells[1]
