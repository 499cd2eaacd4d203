"""A generalised model's start is brought near its optimum, under the working information."""

import jax
import numpy as np
import pytest

from jaxpl.estimators import _pairwise
from jaxpl.families._gaussian import GAUSSIAN
from jaxpl.families._moments import Moments, RowMoments
from jaxpl.sums import _cells
from tests import paper, samples


@pytest.mark.usefixtures("x64")
def test_the_working_information_of_a_normal_pair_is_its_expected_information():
    rows = RowMoments(np.array([[0.3], [-1.0]]), np.array([[1.4], [2.1]]), ())
    cell = np.ones((1, 1, 1))
    pair = Moments(np.array([[2.0], [0.5]]), (), rows, np.array([0]), np.array([1]), 0.6 * cell, cell > 0, None)
    working, expected = (
        jax.jit(lambda kind=kind: _cells.derivatives(GAUSSIAN, pair, 3 * cell, kind).bends)()
        for kind in ("working", "expected")
    )
    assert len(working) == 15
    for places, bend in working.items():
        np.testing.assert_allclose(bend, expected.get(places, 0), atol=1e-12)


@pytest.mark.slow
def test_the_approach_saves_passes_and_changes_no_estimate(monkeypatch):
    data = samples.schools(2, [12] * 60)
    generator = np.random.default_rng(2)
    means = np.exp(0.3 + 0.3 * data["x"] + 0.4 * generator.normal(size=60)[data["school"]])
    design = samples.design(data.assign(y=generator.poisson(generator.gamma(0.7, means / 0.7))))
    near = paper.glmm("y ~ x + (1 | school)", design, family="poisson")
    monkeypatch.setattr(_pairwise, "approached", lambda problem: problem)
    far = paper.glmm("y ~ x + (1 | school)", design, family="poisson")
    samples.assert_same_fit(near, far, 1e-3)
    assert near.optimiser.passes < far.optimiser.passes
