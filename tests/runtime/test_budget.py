"""Chunks follow the device and the problem's size, and a fit that has no room says so."""

from typing import NamedTuple

import jax
import numpy as np
import pytest

import jaxpl
from jaxpl.estimators import _prepare
from jaxpl.runtime._devices import budget_of
from jaxpl.sums.tiles._plan import TilePlan
from tests import paper, samples

pytestmark = pytest.mark.device


class Card(NamedTuple):
    gibibytes: int
    platform: str = "gpu"

    def memory_stats(self):
        return {"bytes_limit": self.gibibytes * 2**30}


def cells_in_a_chunk(formula, sizes, **options):
    pairs = paper.pair_arrays(formula, samples.design(samples.schools(0, sizes)), compress=False, **options).pairs
    return pairs.tiles.tiles.left.shape[1] * pairs.tiles.blocks.shape[1] ** 2, pairs.n_chunks


@pytest.mark.parametrize("random", ["(1 | school)", "(1 | school) + (1 | area)"])
def test_an_accelerator_gets_millions_of_cells_at_a_time(random, monkeypatch):
    monkeypatch.setattr(TilePlan, "budget", budget_of(Card(80)))
    assert cells_in_a_chunk(f"y ~ x + {random}", [400] * 200)[0] > 10**6


def test_a_small_fit_on_an_accelerator_is_the_same_and_is_not_mostly_padding(slopes_fit, monkeypatch):
    usual = cells_in_a_chunk(samples.SLOPES, [25] * 100)
    monkeypatch.setattr(TilePlan, "budget", budget_of(Card(80)))
    assert np.prod(cells_in_a_chunk(samples.SLOPES, [25] * 100)) == np.prod(usual)
    samples.assert_same_fit(paper.lmm(samples.SLOPES, samples.design(samples.schools())), slopes_fit)


def test_the_memory_that_is_kept_follows_the_devices():
    small, large = budget_of(Card(8)), budget_of(Card(80))
    assert large.bytes_kept == 10 * small.bytes_kept
    assert large.bytes_kept + large.in_flight * large.bytes_per_chunk < 40 * 2**30


@pytest.mark.parametrize(
    ("error", "place"),
    [
        (MemoryError("Unable to allocate 9 TiB"), "host"),
        (jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: 9 TiB"), "device"),
    ],
)
def test_running_out_of_memory_is_explained(data, error, place, monkeypatch):
    def fail(*_):
        raise error

    monkeypatch.setattr(_prepare, "standardise", fail)
    with pytest.raises(jaxpl.LimitError, match=f"more memory than the {place} has.*9 TiB"):
        jaxpl.lmm(samples.SLOPES, samples.design(data))
