"""Pure functions of a mean or a design, and the one path that every fit takes."""

import cProfile
import inspect
import pstats

import jax
import numpy as np
import pytest

import jaxpl
from jaxpl import core
from tests import paper, samples

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_default_fit_runs_the_public_functions(data, family):
    with cProfile.Profile() as profile:
        jaxpl.glmm("I(y > 1) ~ x + (1 | school)", samples.design(data), family=family)
    ran = {(path, name) for path, _, name in pstats.Stats(profile).stats}
    for function in core.fit, core.covariance:
        assert (inspect.unwrap(function).__code__.co_filename, function.__name__) in ran


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.slow
def test_an_offset_stands_for_any_mean(data, family):
    design = samples.design(data)
    (empty, _, rows), (full, _, _) = (
        jaxpl.pair_arrays(f"I(y > 1) ~ {fixed} + (1 | school)", design, family=family, efficient=False)
        for fixed in ("1", "x")
    )
    variances = [0.8, 1.2][: 1 + (family == "gaussian")]
    x = data["x"].to_numpy()[rows]
    found = jax.grad(lambda slope: core.loglik(core.with_offset(empty, slope * x), np.array([0.1, *variances])))(0.3)
    np.testing.assert_allclose(found, jax.grad(core.loglik, 1)(full, np.array([0.1, 0.3, *variances]))[1], rtol=1e-5)


@pytest.mark.parametrize("efficient", [True, False])
@pytest.mark.slow
def test_other_probabilities_give_that_designs_likelihood(data, efficient):
    options = {"efficient": efficient, "difference_weight": 0.5 * efficient}
    other = data.assign(w1=data["w1"] + data["school"] % 3, w2=data["w2"] + data["x"].abs())
    (pairs, _, rows), (expected, _, _) = (
        jaxpl.pair_arrays(samples.INTERCEPT, samples.design(each), **options) for each in (data, other)
    )
    changed = core.with_probabilities(pairs, [1 / other[name].to_numpy()[rows] for name in ("w1", "w2")])
    at = np.array([1, 1, 0.5, 0.8, 1.2])
    np.testing.assert_allclose(core.loglik(changed, at), core.loglik(expected, at), rtol=1e-9)


@pytest.mark.slow
def test_the_pairs_of_a_fit_give_its_sandwich_by_hand(data):
    fit = paper.lmm(samples.INTERCEPT, samples.design(data, strata=None))
    pairs, at = fit.pair_arrays()[0], samples.estimates(fit)
    chunks = [core.pair_terms(pairs, at, chunk, "expected") for chunk in range(pairs.n_chunks)]
    terms = jax.tree.map(lambda *parts: np.concatenate(parts), *chunks)
    scores = np.zeros((40, len(at)))
    np.add.at(scores, terms.first_psu, terms.weight[:, None] * terms.score)
    influence = np.linalg.solve(np.tensordot(terms.weight, terms.information, 1), scores.T)
    np.testing.assert_allclose(40 * np.cov(influence), fit.vcov("all"), rtol=1e-5, atol=1e-9)
    assert core.pair_terms(pairs, at, 0, None).information is None
    assert core.loglik(pairs, at * [1, 1, 1, -0.1, 1]) == -np.inf
