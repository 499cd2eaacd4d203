import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxpl
from tests import dense, paper, samples


def test_fixed_effects_use_t_on_the_design_degrees_of_freedom(pisa_fit):
    half = stats.t.ppf(0.95, 174) * pisa_fit.se()
    np.testing.assert_allclose(pisa_fit.confint(0.9), np.column_stack([pisa_fit.coef() - half, pisa_fit.coef() + half]))
    np.testing.assert_allclose(pisa_fit.tidy()["p_value"], 2 * stats.t.sf(abs(pisa_fit.coef() / pisa_fit.se()), 174))
    with pytest.raises(jaxpl.InputError, match="between 0 and 1"):
        pisa_fit.confint(95)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_intervals_stay_in_range_for_singular_fits_too(seed):
    fit = paper.lmm(samples.SLOPES, samples.design(samples.schools(seed, sd=(0.1 * (seed % 2), 0))))
    for interval in ("capped-log", "log", "sd", "wald"):
        variances = fit.varcomp(interval=interval).iloc[[0, 2, 3]]
        assert (variances["se"] > 0).all()
        assert (
            (variances["ci_low"] >= 0)
            & (variances["ci_low"] <= variances["estimate"])
            & (variances["estimate"] < variances["ci_high"])
        ).all()
    low, high = fit.varcomp("sd").loc[1, ["ci_low", "ci_high"]]
    assert -1 <= low < high <= 1
    assert fit.icc().eval("0 <= ci_low < ci_high < 1").all()


@pytest.mark.slow
def test_derived_quantities_follow_the_delta_method(slopes_fit):
    (a, b, c, sigma2), covariance = (slopes_fit.varcomp()["estimate"], slopes_fit.vcov("all").to_numpy()[3:, 3:])
    table, correlation = slopes_fit.varcomp("sd"), b / np.sqrt(a * c)
    np.testing.assert_allclose(table["estimate"], [np.sqrt(a), correlation, np.sqrt(c), np.sqrt(sigma2)])
    slope = correlation * np.array([-0.5 / a, 1 / b, -0.5 / c, 0])
    assert table["se"][1] == pytest.approx(np.sqrt(slope @ covariance @ slope))
    derived = slopes_fit.derive(
        lambda p: {"theta": jnp.sqrt(p.variance("school") / p.sigma2), "b": p.covariance("school", "z", "Intercept")}
    )
    assert derived.loc["theta", "estimate"] == pytest.approx(slopes_fit.theta[0])
    assert derived.loc["theta", "se"] ** 2 == pytest.approx(slopes_fit.vcov("theta").iloc[3, 3])
    assert derived.loc["b", "se"] == pytest.approx(np.sqrt(covariance[1, 1]))
    with pytest.raises(jaxpl.InputError, match="Did you mean 'x'"):
        slopes_fit.derive(lambda p: p.coef["X"])


def test_the_icc(pisa_fit, slopes_fit, data):
    between, within = pisa_fit.varcomp()["estimate"]
    assert pisa_fit.icc().loc["SCHOOLID", "estimate"] == pytest.approx(between / (between + within))
    a, b, c, sigma2 = slopes_fit.varcomp()["estimate"]
    average = np.average(a + 2 * b * data["z"] + c * data["z"] ** 2, weights=data["w1"] * data["w2"])
    assert slopes_fit.icc()["estimate"].item() == pytest.approx(average / (average + sigma2))


@pytest.mark.slow
def test_theta_has_no_standard_error_at_zero():
    fit = paper.lmm(
        "y ~ x + (1 | g)", jaxpl.SurveyDesign(samples.read("zero_variance"), ["g", "id"], weights=["w1", "w2"])
    )
    assert list(np.isnan(np.diag(fit.vcov("theta")))) == [False, False, True, False]


def test_the_wald_test(slopes_fit):
    assert slopes_fit.wald_test("z").p_value == pytest.approx(slopes_fit.tidy()["p_value"][2])
    beta, covariance = slopes_fit.coef()[1:] - [1, 0], slopes_fit.vcov().iloc[1:, 1:]
    statistic = beta @ np.linalg.solve(covariance, beta) * 35 / (36 * 2)
    for hypothesis in (["x", "z"], np.eye(3)[1:], pd.DataFrame({"z": [0, 1], "x": [1, 0]})):
        assert slopes_fit.wald_test(hypothesis, [1, 0])[1:] == pytest.approx(
            (statistic, 2, 35, stats.f.sf(statistic, 2, 35))
        )
    for hypothesis, message in (
        ("zz", "Did you mean 'z'"),
        ([[0, 1, 0], [0, 2, 0]], "linearly dependent"),
        ([1, 0], "one column for each"),
    ):
        with pytest.raises(jaxpl.InputError, match=message):
            slopes_fit.wald_test(hypothesis)


def test_the_ratio_test_is_near_the_wald_test_and_ignores_the_weights_scale(data):
    full, reduced = "y ~ x + z + kind + (1 + z | school)", samples.SLOPES
    fit, scaled = (paper.lmm(full, samples.design(data.assign(w1=data["w1"] * scale))) for scale in (1, 1000))
    test = fit.ratio_test("kind")
    assert fit.wald_test("kind").df_numerator == 2 >= test.df_numerator > 1
    assert test.p_value == pytest.approx(fit.wald_test("kind").p_value, abs=0.1)
    assert scaled.ratio_test("kind")[1:] == pytest.approx(test[1:], rel=1e-6)
    assert fit.ratio_test(paper.lmm(reduced, samples.design(data))) == test
    with pytest.raises(jaxpl.InputError, match="different rows"):
        fit.ratio_test(paper.lmm(reduced, samples.design(data).subset("pupil > 0")))
    with pytest.raises(jaxpl.InputError, match="fewer fixed-effect columns"):
        fit.ratio_test(scaled)


def test_influence_is_the_bread_times_each_psus_score(slopes_fit, data):
    model, at = dense.of_schools(data), samples.estimates(slopes_fit)
    expected = model.psu_totals(at, data["school"]) @ np.linalg.inv(model.information(at, "expected"))
    np.testing.assert_allclose(slopes_fit.influence(), expected, atol=1e-9)
    assert slopes_fit.influence().index[-1] == (3, 39)


@pytest.fixture(scope="module")
def imputed():
    data = samples.schools()
    values = {f"y{i}": data["y"] + np.random.default_rng(i).normal(size=230) for i in range(4)}
    design = samples.design(data.assign(**values))
    fits = [paper.lmm(samples.SLOPES.replace("y", name, 1), design) for name in values]
    return design, fits, paper.lmm(samples.SLOPES, design, plausible_values={"y": list(values)})


def test_rubins_rules_with_barnard_rubin_degrees_of_freedom(imputed):
    _, fits, pooled = imputed
    estimates, within = (
        np.array([samples.estimates(fit) for fit in fits]),
        np.mean([samples.errors(fit) ** 2 for fit in fits], 0),
    )
    between = 1.25 * estimates.var(0, ddof=1)
    share = between / (within + between)
    df = 1 / (share**2 / 3 + 1 / (37 / 39 * 36 * (1 - share)))
    table, increase = pd.concat([pooled.tidy(), pooled.varcomp()]), between / within
    expected = [estimates.mean(0), np.sqrt(within + between), df, (increase + 2 / (df + 3)) / (1 + increase)]
    np.testing.assert_allclose(table[["estimate", "se", "df", "fmi"]].T, expected)
    samples.assert_same_fit(jaxpl.pool(fits), pooled, 1e-12)
    assert pooled.wald_test("z").p_value == pytest.approx(pooled.tidy()["p_value"][2])
    np.testing.assert_allclose(pooled.predict(), np.mean([fit.predict() for fit in fits], 0))


@pytest.mark.slow
def test_pooling_and_resampling_commute(imputed):
    design, fits, pooled = imputed
    replicates = design.replicates("bootstrap", n=8, seed=3)
    resampled = pooled.resample(replicates)
    samples.assert_same_fit(resampled, jaxpl.pool([fit.resample(replicates) for fit in fits]), 1e-12)
    assert resampled.replicate_estimates.shape == (32, 7)
    assert resampled.derive(lambda p: p.sigma2)["se"].item() == pytest.approx(resampled.varcomp()["se"].iloc[-1])


def test_only_like_fits_are_pooled(slopes_fit, pisa_fit, data):
    for other, message in (
        (pisa_fit, "different parameters"),
        (paper.naive_ml(samples.SLOPES, data), "different estimators"),
    ):
        with pytest.raises(jaxpl.InputError, match=message):
            jaxpl.pool([slopes_fit, other])
