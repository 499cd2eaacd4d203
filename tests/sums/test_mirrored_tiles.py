"""Tiles that hold each pair in both orders give what those that hold it once do."""

import numpy as np
import pytest

import jaxpl
from jaxpl.estimators import _tiled_pairs
from jaxpl.sums._chunks import Layout
from tests import samples


def outcomes(sizes):
    data, generator = samples.schools(3, sizes), np.random.default_rng(3)
    data["room"] = data["pupil"] % 2
    data["y"] += generator.normal(size=(len(sizes), 2))[data["school"], data["room"]] + generator.logistic(
        size=len(data)
    )
    return data.assign(binary=data["y"] > 1, grade=np.digitize(data["y"], [-1, 1, 3]))


def both_ways(monkeypatch, fit):
    offered, fits = [], []
    for allowed in (True, False):

        def layout(*fields, mirrored, allowed=allowed):
            offered.append(mirrored)
            return Layout(*fields, mirrored=mirrored and allowed)

        monkeypatch.setattr(_tiled_pairs, "Layout", layout)
        fits.append(fit())
    assert all(offered) and "shared nodes" in fits[0].summation
    return fits


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*made of whole PSUs")
@pytest.mark.parametrize(
    ("formula", "sizes", "design", "options"),
    [
        ("binary ~ x + (z | school)", [8] * 80, {}, {"family": "binomial", "link": "probit"}),
        ("binary ~ x + (1 | school/room)", [1, 2, 4, 8] * 40, {}, {"family": "binomial", "efficient": True}),
        ("binary ~ x + (1 | school)", [8] * 40, {"ids": "pupil", "weights": "w2"}, {"family": "binomial"}),
        ("binary ~ x + (1 | school)", [8] * 40, {}, {"family": "binomial", "pairs": "all"}),
        ("grade ~ x + (1 | school)", [2, 4, 8] * 30, {}, {"family": "ordinal", "efficient": True}),
    ],
    ids=["slope", "nested", "across_psus", "all_pairs", "thresholds"],
)
def test_same_estimates_and_errors(monkeypatch, formula, sizes, design, options):
    design = samples.design(outcomes(sizes), **design)
    samples.assert_same_fit(*both_ways(monkeypatch, lambda: jaxpl.glmm(formula, design, **options)), 1e-7)


@pytest.mark.slow
def test_same_replicate_errors_with_crossed_factors(monkeypatch):
    data = outcomes([8] * 40)
    data["area"] = np.random.default_rng(0).permutation(len(data)) // 8
    design = samples.design(data.assign(binary=data["y"] + 2 * np.cos(data["area"]) > 1))

    def fit():
        whole = jaxpl.glmm("binary ~ x + (1 | school) + (1 | area)", design, family="binomial")
        return whole.resample(design.replicates("bootstrap", n=5, seed=1))

    samples.assert_same_fit(*both_ways(monkeypatch, fit), 1e-7)
