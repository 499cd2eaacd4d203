"""Errors when the levels of a crossed factor are a sample too."""

import pickle

import numpy as np
import pytest

import jaxpl
from jaxpl import core
from jaxpl.core._design import two_way
from tests import paper, samples

CROSSED = "y ~ x + hard + (1 | school) + (1 | item)"
BOTH = ["school", "item"]


@pytest.fixture(scope="module")
def items():
    data = samples.schools(2, [8] * 40).assign(item=lambda d: d["pupil"] % 8, hard=lambda d: 1.0 * (d["item"] < 4))
    return data.assign(y=data["y"] + np.random.default_rng(1).normal(size=8)[data["item"]], w=5.0)


def design(data):
    return jaxpl.SurveyDesign(data, "school", weights="w", joint="independent")


@pytest.fixture(scope="module")
def fit(items):
    return jaxpl.lmm(CROSSED, design(items))


def test_a_crossed_factor_is_sampled_unless_it_is_held_fixed(items, fit):
    samples.assert_same_fit(fit, jaxpl.lmm(CROSSED, design(items), cluster=BOTH))
    fixed = jaxpl.lmm(CROSSED, design(items), cluster="school")
    assert "Held fixed by the errors, because they span PSUs: the levels of item" in fixed.summary()
    assert "Held fixed" not in fit.summary() and "two-way" in fit.summary()
    assert fit.se()["hard"] > 3 * fixed.se()["hard"] and fit.df == 7
    assert np.linalg.eigvalsh(fit.vcov("all")).min() > 0


def test_a_covariate_of_the_items_has_the_error_of_a_comparison_of_their_means(items):
    """In a balanced design it is a difference of two groups of four item means."""
    means = items.groupby("item")["y"].mean()
    expected = np.sqrt((means[:4].var() + means[4:].var()) / 4)
    model = "y ~ hard + (1 | school)"
    for estimator in (jaxpl.lmm, jaxpl.naive_ml):
        found = estimator(model, design(items), cluster=BOTH, small_sample=True)
        assert found.se()["hard"] == pytest.approx(expected, rel=0.3)


def test_the_three_covariances_are_added_as_they_should_be():
    generator = np.random.default_rng(0)
    cells, first, second = (root @ root.T for root in generator.normal(size=(3, 4, 6)))
    np.testing.assert_allclose(two_way(cells + first, cells + second, cells), cells + first + second)
    repaired = np.asarray(two_way(first, second, 5 * cells))
    assert np.linalg.eigvalsh(repaired - (first + second) / 2).min() > -1e-9
    assert (np.diag(repaired) >= np.maximum(np.diag(first), np.diag(second)) - 1e-9).all()


def test_what_is_derived_from_the_fit_has_two_way_errors_too(fit):
    assert fit.marginal_effects("hard")["se"][0] == pytest.approx(fit.se()["hard"], rel=0.05)
    assert fit.wald_test("hard").p_value == pytest.approx(fit.tidy()["p_value"][2])
    assert fit.variance_test("item").df_denominator <= 7
    assert pickle.loads(pickle.dumps(fit)).r_squared().equals(fit.r_squared())


def test_replicates_of_psus_do_not_hide_the_crossed_factor(items, fit):
    resampled = fit.resample(design(items).replicates("jackknife"))
    assert resampled.se()["hard"] == pytest.approx(fit.se()["hard"], rel=0.05)
    assert "no less than the two-way" in resampled.summary()


@pytest.mark.slow
def test_three_crossed_factors(items):
    data = items.assign(rater=np.random.default_rng(0).integers(9, size=len(items)))
    data = data.assign(strict=data["rater"] % 2, y=data["y"] + 2 * np.sin(3 * data["rater"]))
    model = f"{CROSSED} + strict + (1 | rater)"
    three, two = (jaxpl.lmm(model, design(data), cluster=cluster) for cluster in (None, BOTH))
    assert "3-way" in three.summary() and three.se()["strict"] > 2 * two.se()["strict"]


@pytest.mark.slow
def test_tiles_and_the_pure_functions_agree_with_row_sums(items, fit):
    samples.assert_same_fit(jaxpl.lmm(CROSSED, design(items), cluster=BOTH[::-1], compress=False), fit)
    plain = paper.lmm(CROSSED, design(items), cluster=BOTH)
    pairs = paper.pair_arrays(CROSSED, design(items), cluster=BOTH).pairs
    np.testing.assert_allclose(
        core.covariance(pairs, samples.estimates(plain)), plain.vcov("all"), rtol=1e-5, atol=1e-9
    )


@pytest.mark.slow
@pytest.mark.parametrize(("estimator", "options"), [(jaxpl.glmm, {}), (jaxpl.stagewise, {"scaling": "size"})])
def test_binary_plausible_values(items, estimator, options):
    data = items.assign(first=items["y"] > 1, second=items["y"] + np.sin(items["pupil"]) / 4 > 1)
    options = options | {"family": "binomial", "plausible_values": {"Y": ["first", "second"]}, "small_sample": True}
    one, two = (estimator("Y ~ hard + (1 | school)", design(data), cluster=c, **options) for c in (None, BOTH))
    assert two.se()["hard"] > 1.5 * one.se()["hard"] and two.df == 7


def test_two_names_of_whole_psus_must_say_whether_they_are_one_factor(items):
    data = items.assign(region=items["school"] // 2 % 5, area=items["school"] // 2)
    with pytest.raises(jaxpl.DesignError, match="one factor or several"):
        jaxpl.lmm(samples.INTERCEPT, design(data), cluster=["stratum", "region"])
    samples.assert_same_fit(
        *(jaxpl.lmm(samples.INTERCEPT, design(data), cluster=c) for c in ("area", "stratum:region"))
    )
    assert jaxpl.lmm(samples.INTERCEPT, design(data), cluster=[["stratum"], ["region"]]).df == 3


@pytest.mark.parametrize(
    ("cluster", "message"),
    [(["item", "kind"], "whole PSUs"), (["school", "hard"], "two levels"), (["school", "w"], "one")],
)
def test_refusals(items, cluster, message):
    with pytest.raises(jaxpl.DesignError, match=message):
        jaxpl.lmm(samples.INTERCEPT, design(items), cluster=[[name] for name in cluster])


def test_the_scale_of_the_first_weights_gets_a_warning_only_where_it_matters(items):
    scaled = design(items.assign(w=items["w1"] / items["w1"].mean()))
    with pytest.warns(jaxpl.DesignWarning, match="depends on the scale"):
        paper.lmm("y ~ x + (1 | school) + (1 | area)", scaled)
    fits = [jaxpl.lmm(CROSSED, own, cluster=BOTH) for own in (scaled, design(items.assign(w=items["w1"])))]
    samples.assert_same_fit(*fits)


def test_normalised_weights_mean_a_small_sampling_fraction(items):
    """Some pairs of an area are in one school. The weights' scale sets how much those count."""
    model = "y ~ x + (1 | school) + (1 | area)"
    real, normalised = (jaxpl.lmm(model, design(items.assign(w=items["w1"] * scale))) for scale in (1e3, 1e-3))
    samples.assert_same_fit(real, normalised, 0.01)
    assert "taken to be small" in normalised.summary()
