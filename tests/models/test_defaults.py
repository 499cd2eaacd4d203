"""What a call with no option does."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxpl
from jaxpl import core
from tests import paper, samples

EFFICIENT = {"cluster_weighting": "rows", "difference_weight": "auto", "small_sample": True}


def test_the_default_is_the_efficient_estimator_and_the_summary_names_each(data, slopes_fit):
    fit = jaxpl.lmm(samples.SLOPES, samples.design(data))
    samples.assert_same_fit(fit, paper.lmm(samples.SLOPES, samples.design(data), **EFFICIENT))
    assert "Estimator: efficient" in fit.summary() and "Lumley and Huang" not in fit.summary()
    assert "Lumley and Huang" in slopes_fit.summary()


def test_all_pairs_turn_it_off_and_say_so(data):
    fit = jaxpl.lmm(samples.INTERCEPT, samples.design(data), pairs="all")
    samples.assert_same_fit(fit, paper.lmm(samples.INTERCEPT, samples.design(data), pairs="all"))
    assert "excludes the efficient one" in fit.summary()


def test_a_family_whose_rows_have_no_likelihood_gets_the_papers_weights(data):
    def student(outcomes, means, variances, covariance):
        squares = core.gaussian_loglik(means, means, variances, covariance) - core.gaussian_loglik(
            outcomes, means, variances, covariance
        )
        return core.gaussian_loglik(means, means, variances, covariance) - 4 * jnp.log1p(squares / 3)

    family = jaxpl.Family("Student", student, residual_variance=True)
    fit = jaxpl.glmm(samples.INTERCEPT, samples.design(data), family=family)
    samples.assert_same_fit(fit, paper.glmm(samples.INTERCEPT, samples.design(data), family=family, small_sample=True))
    assert "no likelihood of its own" in fit.summary()


def test_the_other_estimators_correct_for_few_psus(data):
    design = samples.design(data)
    for estimator, options in ((jaxpl.naive_ml, {}), (jaxpl.stagewise, {"scaling": "size"})):
        fits = (estimator(samples.INTERCEPT, design, **options, **own) for own in ({}, {"small_sample": True}))
        samples.assert_same_fit(*fits)


@pytest.mark.slow
def test_the_pure_functions_give_the_default_fit(x64, data):
    fit = jaxpl.lmm(samples.INTERCEPT, samples.design(data))
    pairs = jaxpl.pair_arrays(samples.INTERCEPT, samples.design(data)).pairs
    solution = core.fit(pairs)
    np.testing.assert_allclose(solution.beta, fit.coef(), rtol=1e-5)
    np.testing.assert_allclose(core.covariance(pairs, solution.parameters, small_sample=True), fit.vcov("all"), 1e-4)


def test_center_and_scale_use_the_weights(data):
    design = samples.design(data)
    mean = np.average(data["x"], weights=design.weights)
    by_hand = samples.design(data.assign(v=data["x"] - mean))
    fit = jaxpl.lmm("y ~ center(x) + (1 | school)", design)
    samples.assert_same_fit(fit, jaxpl.lmm("y ~ v + (1 | school)", by_hand))
    deviation = np.sqrt(np.average((data["x"] - mean) ** 2, weights=design.weights))
    scaled = jaxpl.lmm("y ~ scale(x) + (1 | school)", design)
    np.testing.assert_allclose(scaled.coef(), fit.coef() * np.array([1, deviation]), rtol=0.005)
    np.testing.assert_allclose(scaled.predict(data.head(3)), scaled.predict()[:3])


def test_a_final_weight_is_enough_where_its_split_changes_nothing(data):
    def final(**share):
        return jaxpl.SurveyDesign.from_final_weights(data, "school", "w2", **share)

    fit = jaxpl.lmm(samples.INTERCEPT, final())
    for share in (0, 1):
        samples.assert_same_fit(fit, jaxpl.lmm(samples.INTERCEPT, final(cluster_share=share)), 1e-4)
    with pytest.raises(jaxpl.DesignError, match="cluster_share"):
        paper.lmm(samples.INTERCEPT, final())
    with pytest.raises(jaxpl.DesignError, match="cluster_share"):
        jaxpl.stagewise(samples.INTERCEPT, final(), scaling="size")


def test_the_unweighted_fit_ignores_the_weights_in_group_means(data):
    model = "y ~ x + group_mean(x, school) + (1 | school)"
    found = jaxpl.naive_ml(model, samples.design(data)).coef()
    np.testing.assert_allclose(found, jaxpl.naive_ml(model, data).coef(), atol=1e-5)


def levels_in_psus(count, heaviest, effect=0.0):
    generator = np.random.default_rng(count)
    psu = np.repeat(np.arange(count), 16)
    level = generator.integers(8, size=len(psu))
    y = effect * (level == 7) + generator.normal(size=count)[psu] + generator.normal(size=len(psu))
    data = pd.DataFrame({"psu": psu, "level": level, "y": y, "w": np.where(psu == 0, heaviest, 2.0)})
    return jaxpl.lmm("y ~ C(level) + (1 | psu)", jaxpl.SurveyDesign(data, "psu", weights="w"))


@pytest.mark.parametrize(("count", "heaviest"), [(100, 22), (12, 2), (6, 2)])
def test_a_joint_test_answers_beside_a_heavy_psu_and_with_more_contrasts_than_psus(count, heaviest):
    fit = levels_in_psus(count, heaviest)
    test = fit.wald_test("C(level)")
    assert test.p_value > 0.01 and test == fit.wald_test("C(level)")
    assert levels_in_psus(count, heaviest, 3).wald_test("C(level)").p_value < 0.01


def test_with_equal_psus_the_drawn_reference_is_hotellings():
    fit = levels_in_psus(20, 2)
    beta, covariance = fit.coef().to_numpy()[1:], fit.vcov().to_numpy()[1:, 1:]
    hotelling = stats.f.sf(13 / (19 * 7) * beta @ np.linalg.solve(covariance, beta), 7, 13)
    assert fit.wald_test("C(level)").p_value == pytest.approx(hotelling, abs=0.06)
