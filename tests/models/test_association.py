"""A categorical outcome's variances come from the association within pairs alone."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import jaxpl
from jaxpl import core
from tests import paper, samples

pytestmark = pytest.mark.slow

MODEL = "y ~ x + (1 | school)"
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(60)


def outcomes(family):
    data = samples.schools(3, [1, 4, 6, 9] * 10)
    return data.assign(y=np.digitize(data["y"], [1] if family == "binomial" else [0, 1.5]))


def design(data):
    return samples.design(data, strata=None, joint="independent")


def logliks(family, parameters, x, y):
    """Of one school's rows, and of its pairs."""
    if family == "binomial":
        intercept, slope, variance = parameters
        thresholds = [-intercept]
    else:
        slope, variance, *thresholds = parameters
    eta = slope * x[:, None] + np.sqrt(variance) * NODES
    cuts = np.array([-np.inf, *thresholds, np.inf])
    chances = special.expit(cuts[y + 1, None] - eta) - special.expit(cuts[y, None] - eta)
    rule = WEIGHTS / WEIGHTS.sum()
    return np.log(chances @ rule), np.log(chances * rule @ chances.T)


def objectives(family, parameters, school):
    """The objective, and the association."""
    rows, pairs = logliks(family, parameters, school["x"].to_numpy(), school["y"].to_numpy())
    own = (school["w1"] * school["w2"]).to_numpy()
    weight = np.triu(np.outer(school["w2"], school["w2"]), 1)
    weight *= own.sum() / 2 / (weight.sum() or 1)
    association = np.sum(weight * (pairs - np.add.outer(rows, rows)))
    return np.array([association + own @ rows, association])


def slopes(function, at, step):
    return np.array([(function(at + own) - function(at - own)) / (2 * step) for own in step * np.eye(len(at))])


def equations(family, parameters, data):
    """Each school's terms."""
    is_variance = np.arange(len(parameters)) == (2 if family == "binomial" else 1)
    schools = [school for _, school in data.groupby("school")]
    found = slopes(lambda at: np.array([objectives(family, at, own) for own in schools]), parameters, 1e-4)
    return np.where(is_variance[:, None], found[..., 1], found[..., 0]).T


def all_estimates(fit):
    return np.concatenate([samples.estimates(fit), fit.family_parameters()["estimate"]])


@pytest.mark.parametrize("family", ["binomial", "ordinal"])
def test_the_estimates_are_a_root_and_the_sandwich_has_its_jacobian(family):
    data = outcomes(family)
    options = {"difference_weight": 0, "small_sample": False, "information": "observed"}
    fit = jaxpl.glmm(MODEL, design(data), family=family, **options)
    at = all_estimates(fit)
    terms = equations(family, at, data)
    bread = np.linalg.inv(slopes(lambda own: equations(family, own, data).sum(0), at, 1e-3).T)
    covariance = bread @ np.cov(terms.T) * len(terms) @ bread.T
    np.testing.assert_allclose(bread @ terms.sum(0) / np.sqrt(np.diag(covariance)), 0, atol=1e-3)
    np.testing.assert_allclose(fit.vcov("all"), covariance, rtol=5e-3, atol=1e-5)


@pytest.mark.parametrize("family", ["binomial", "ordinal"])
def test_replicates_and_the_pure_functions_solve_the_same_equations(x64, family):
    data = outcomes(family)
    fit = jaxpl.glmm(MODEL, design(data), family=family)
    pairs = jaxpl.pair_arrays(MODEL, design(data), family=family).pairs
    solution = core.fit(pairs)
    np.testing.assert_allclose(solution.parameters, all_estimates(fit), atol=1e-4)
    covariance = core.covariance(pairs, solution.parameters, small_sample=True)
    np.testing.assert_allclose(covariance, fit.vcov("all"), rtol=1e-3, atol=1e-6)
    replicates = design(data).replicates("bootstrap", n=3, seed=1)
    ratios = (replicates.to_frame().iloc[:, 0] / design(data).weights).to_numpy()
    found = fit.resample(replicates).replicate_estimates.iloc[0]
    np.testing.assert_allclose(found, core.fit(core.reweight(pairs, ratios)).parameters, atol=2e-3)


def test_a_mean_of_the_wrong_form_does_not_take_the_variance():
    """Work rises steeply with age and then levels off, but the model is linear in age."""
    generator = np.random.default_rng(0)
    school = np.repeat(np.arange(300), 12)
    x = generator.uniform(size=len(school))
    eta = 9 * np.minimum(6 * x, 1) - 5 + 1.4 * generator.normal(size=300)[school]
    data = pd.DataFrame({"school": school, "x": x, "y": generator.logistic(size=len(x)) < eta})
    drawn = jaxpl.SurveyDesign(data, "school")
    fits = (
        jaxpl.glmm(MODEL, drawn, family="binomial"),
        jaxpl.naive_ml(MODEL, drawn, family="binomial"),
        paper.glmm(MODEL, drawn, family="binomial", cluster_weighting="rows", difference_weight="auto"),
    )
    default, likelihood, one_objective = (fit.varcomp()["estimate"][0] for fit in fits)
    assert one_objective < 0.01 and 0.3 < likelihood < default < 1.4**2


def test_every_test_answers():
    data = outcomes("binomial")
    fit = jaxpl.glmm(MODEL, design(data), family="binomial")
    assert fit.wald_test("x").p_value < 1e-3 and fit.ratio_test("x").p_value < 1e-3
    assert fit.variance_test("school").p_value < 0.1 and fit.design_test().p_value > 0.01
    assert "association within pairs alone" in fit.summary()
