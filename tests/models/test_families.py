"""Ordinal, negative binomial and grouped binomial outcomes, and generalised stagewise fits."""

import numpy as np
import pandas as pd
import pytest

import jaxpl
from tests import paper, samples
from tests.surveys.files import R

slow = pytest.mark.slow


@pytest.fixture(scope="module")
def men():
    return samples.read("survey_dhs").assign(
        age=lambda d: (d["mv012"] - 35) / 10, most=18, w=lambda d: d["mv005"] / 1e5
    )


def design(men):
    return jaxpl.SurveyDesign(men, "mv001", weights="w")


def every_estimate(fit):
    return np.concatenate([samples.estimates(fit), fit.family_parameters()["estimate"]]).astype(float)


@slow
@pytest.mark.parametrize(
    ("name", "outcome", "options"),
    [
        ("logit", "mv714", {"family": "binomial"}),
        ("probit", "mv714", {"family": "binomial", "link": "probit"}),
        ("poisson", "mv133", {"family": "poisson"}),
        ("trials", "cbind(mv133, 18 - mv133)", {"family": "binomial"}),
        ("ordinal_logit", "mv106", {"family": "ordinal"}),
        ("ordinal_probit", "mv106", {"family": "ordinal", "link": "probit"}),
    ],
)
def test_unweighted_fits_match_glmer_and_clmm_with_25_nodes(men, name, outcome, options):
    fit = paper.naive_ml(f"{outcome} ~ age + (1 | mv001)", men, **options)
    np.testing.assert_allclose(every_estimate(fit), np.hstack(list(R[name].values())), atol=2e-4)


@slow
def test_a_stagewise_weight_of_two_is_a_repeated_row(men):
    twice, formula = men["mv012"] % 2 == 0, "mv714 ~ age + (age | mv001)"
    weighted = jaxpl.SurveyDesign(men.assign(one=1, two=1 + twice), ["mv001", None], weights=["one", "two"])
    fits = (
        paper.stagewise(formula, weighted, scaling="none", family="binomial"),
        paper.naive_ml(formula, pd.concat([men, men[twice]]), family="binomial"),
    )
    samples.assert_same_fit(*fits, 1e-3)


@slow
def test_two_categories_and_one_trial_are_the_binary_model(men):
    formula, options = (
        "mv714 ~ age + (1 | mv001)",
        {"efficient": True, "difference_weight": 0, "information": "observed"},
    )
    binary = paper.glmm(formula, design(men), family="binomial", **options)
    ordinal = paper.glmm(formula, design(men), family="ordinal", **options)
    np.testing.assert_allclose(every_estimate(ordinal), every_estimate(binary)[[1, 2, 0]] * [1, 1, -1], rtol=2e-3)
    grouped = paper.glmm(formula, design(men.assign(one=1)), family="binomial", trials="one", **options)
    np.testing.assert_allclose(every_estimate(grouped), every_estimate(binary), rtol=2e-3)
    assert binary.to_dict()["event"] == "1"


@slow
@pytest.mark.parametrize(
    ("outcome", "options"),
    [
        ("mv106", {"family": "ordinal"}),
        ("wide", {"family": "negative_binomial"}),
        ("mv133", {"family": "binomial", "trials": "most"}),
    ],
)
def test_each_family_resamples_tests_and_predicts(men, outcome, options):
    sample = design(men.assign(wide=np.random.default_rng(0).negative_binomial(2, 2 / (2.5 + men["mv133"]))))
    fit = paper.glmm(f"{outcome} ~ age + (1 | mv001)", sample, efficient=True, **options)
    assert fit.converged
    np.testing.assert_allclose(
        samples.errors(fit.resample(sample.replicates("jackknife"))), samples.errors(fit), rtol=0.1
    )
    assert fit.ratio_test("age").p_value == pytest.approx(fit.wald_test("age").p_value, abs=0.05)
    predicted = fit.predict(effects="marginal")
    observed = {"mv106": pd.get_dummies(men["mv106"]), "wide": sample.data["wide"], "mv133": men["mv133"] / 18}[outcome]
    np.testing.assert_allclose(*(np.average(part, 0, men["w"]) for part in (predicted, observed)), rtol=0.06)


@pytest.mark.parametrize(
    ("outcome", "options", "message"),
    [
        ("word", {"family": "ordinal"}, "needs an order"),
        ("mv012", {"family": "binomial", "trials": "most"}, "trials"),
        ("age", {"family": "negative_binomial"}, "must be a count"),
    ],
)
def test_outcomes_that_do_not_suit(men, outcome, options, message):
    men = men.assign(word=np.array(["none", "some", "more", "most"])[men["mv106"]])
    with pytest.raises(jaxpl.InputError, match=message):
        paper.glmm(f"{outcome} ~ mv025 + (1 | mv001)", design(men), **options)


@slow
def test_an_empty_category_is_named_and_left_out(men):
    gapped = men.assign(level=pd.Categorical.from_codes(men["mv106"] + (men["mv106"] > 1), list("abcde"), ordered=True))
    with pytest.warns(jaxpl.DataWarning, match="'c' of 'level' are empty"):
        fit = paper.naive_ml("level ~ age + (1 | mv001)", gapped, family="ordinal")
    assert list(fit.predict()) == list("abde")


@slow
def test_a_dispersion_that_runs_to_the_poisson_limit(men):
    even = men.assign(wide=np.random.default_rng(0).binomial(4, 0.5, len(men)))
    with pytest.warns(jaxpl.ConvergenceWarning, match="Use the poisson family"):
        assert not paper.glmm(
            "wide ~ age + (1 | mv001)", design(even), family="negative_binomial", efficient=True
        ).converged
