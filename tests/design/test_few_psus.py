"""Errors that would be too small: small domains, parameters that rest on one PSU, and groups made of PSUs."""

import functools
import warnings

import numpy as np
import pytest
from scipy import special

import jaxpl
from jaxpl import simulate
from tests import samples


@pytest.fixture(
    params=[
        pytest.param(jaxpl.lmm, id="lmm"),
        pytest.param(functools.partial(jaxpl.lmm, efficient=True), id="efficient"),
        pytest.param(functools.partial(jaxpl.stagewise, scaling="size"), id="stagewise"),
        pytest.param(jaxpl.naive_ml, id="naive"),
        pytest.param(functools.partial(jaxpl.glmm, family="poisson"), id="glmm", marks=pytest.mark.slow),
    ]
)
def estimator(request):
    return request.param


@pytest.fixture
def data():
    data = samples.schools(4, [6] * 40, sd=(1, 0))
    return data.assign(y=np.random.default_rng(0).poisson(np.exp(data["y"] / 3)), w1=data["w1"] + 20)


def test_degrees_of_freedom_follow_the_domain_and_missing_values(estimator, data):
    inside = data["school"] < 20
    domain = estimator(samples.INTERCEPT, samples.design(data).subset(inside))
    samples.assert_same_fit(
        estimator(samples.INTERCEPT, samples.design(data.assign(x=data["x"].where(inside)))), domain
    )
    assert (domain.df, domain.to_dict()["n_psus"]) == (18, 20)
    assert "120 of 240 rows, in 20 of 40 PSUs" in domain.summary()


def test_lonely_psus_outside_the_domain_do_not_inflate_its_errors(data):
    data["stratum"] = np.where(data["school"] < 8, 100 + data["school"], data["stratum"])
    designs = (samples.design(data, lonely_psu=rule).subset("school >= 8") for rule in ("average", "remove"))
    samples.assert_same_fit(*(jaxpl.lmm(samples.INTERCEPT, design) for design in designs))


def test_a_domain_of_lonely_psus_has_no_error_of_zero(data):
    data["stratum"] = np.where(data["school"] < 8, 100 + data["school"], data["stratum"])
    with pytest.raises(jaxpl.DesignError, match="every standard error would be 0"):
        jaxpl.lmm(samples.INTERCEPT, samples.design(data, lonely_psu="remove").subset("school < 8"))


def test_a_coefficient_that_rests_on_one_psu_is_named(estimator, data):
    with pytest.warns(jaxpl.DesignWarning, match="'own' rest on one PSU"):
        estimator("y ~ x + own + (1 | school)", samples.design(data.assign(own=data["school"] == 7)))


def test_cluster_makes_whole_psus_one_unit(estimator, data):
    data["region"] = data["school"] // 2
    plain, clustered = (
        estimator(samples.INTERCEPT, samples.design(data, strata=None), cluster=c) for c in (None, "region")
    )
    assert (plain.df, clustered.df) == (39, 19)
    if not plain.to_dict()["small_sample"]:
        totals = plain.influence().groupby(np.arange(40) // 2).sum()
        np.testing.assert_allclose(clustered.vcov("all"), 20 * totals.cov(), rtol=1e-5, atol=1e-10)
    with pytest.raises(jaxpl.DesignError, match="whole PSUs"):
        estimator(samples.INTERCEPT, samples.design(data), cluster="area")


def test_groups_made_of_psus_are_the_independent_units(data):
    data["region"] = data["school"] // 4
    design = samples.design(data.assign(y=data["y"] + 9 * np.sin(data["region"])), strata="region")
    model = "y ~ (1 | region) + (1 | school)"
    sampled, named, fixed = (jaxpl.lmm(model, design, cluster=cluster) for cluster in (None, "region", "school"))
    samples.assert_same_fit(sampled, named)
    assert sampled.df == 9 and sampled.se().item() > 2 * fixed.se().item()
    with pytest.warns(jaxpl.DesignWarning, match="rest on the 4 levels of 'stratum'.*cluster="):
        assert jaxpl.naive_ml("y ~ (1 | stratum/school)", samples.design(data)).df == 3


def test_what_rests_on_one_psu_has_no_error_and_no_stars(data):
    design = samples.design(data.assign(alone=1.0 * (data["school"] == 3)))
    with pytest.warns(jaxpl.DesignWarning, match="'alone'.*one PSU"):
        fit = jaxpl.lmm("y ~ x + alone + (1 | school)", design)
    assert fit.se().isna().tolist() == fit.tidy()["p_value"].isna().tolist() == [False, False, True]
    assert fit.marginal_effects(["x", "alone"])["se"].isna().tolist() == [False, True]
    with pytest.raises(jaxpl.InputError, match="one PSU"):
        fit.wald_test(["x", "alone"])


def test_one_class_drawn_from_each_school(data):
    design = jaxpl.SurveyDesign(data.assign(room=0, w_room=4), ["school", "room", None], weights=["w1", "w_room", "w2"])
    with pytest.warns(jaxpl.DesignWarning, match="just one 'room'"):
        jaxpl.lmm(samples.INTERCEPT, design)


def test_a_last_stage_without_an_id_means_the_rows(data):
    samples.assert_same_fit(
        *(jaxpl.lmm(samples.INTERCEPT, samples.design(data, ids=["school", last])) for last in (None, "pupil"))
    )


@pytest.mark.slow
def test_intervals_cover_in_a_domain_of_eight_psus():
    def covered(seed):
        data = samples.schools(seed, [8] * 40, sd=(1, 0))
        fit = jaxpl.lmm(samples.INTERCEPT, jaxpl.SurveyDesign(data, "school").subset("school < 8"))
        return (fit.confint()["ci_low"] <= [1, 1, 0.5]) & (fit.confint()["ci_high"] >= [1, 1, 0.5])

    with warnings.catch_warnings(action="ignore"):
        assert np.mean([covered(seed) for seed in range(300)]) >= 0.92


def test_a_large_effect_is_not_taken_for_leverage_on_the_variance_of_counts():
    people = simulate.population(40, 6, beta=(0.5, 0.3, 0), sd=(0.7, 0, 0), seed=1)
    people["y"] = np.random.default_rng(1).poisson(np.exp(people["y"]))
    fit = jaxpl.glmm(
        "y ~ x + (1 | cluster)", jaxpl.SurveyDesign(people, "cluster"), family="poisson", small_sample=True
    )
    variance = fit.varcomp(interval="wald").iloc[0]
    quantile = (variance["ci_high"] - variance["estimate"]) / variance["se"]
    assert quantile == pytest.approx(special.stdtrit(39 / 2, 0.975), rel=1e-3)  # Equal PSUs, each adding a square.
