"""Weighting by rows, differences and the corrections for few PSUs, against plain evaluations and ML."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxpl
from jaxpl import simulate
from jaxpl.estimators import _report
from tests import dense, paper, samples

UNCORRECTED = {"efficient": True, "small_sample": False}


def slopes_of_composite(data, parameters, c):
    """The gradient of docs/method.md's sum over pairs, their differences and rows, for `samples.SLOPES`."""
    pairs, z = dense.of_schools(data), dense.columns(data, 1, "z")
    total, (j, k), school = (data["w1"] * data["w2"]).to_numpy(), pairs.pairs.T, data["school"].to_numpy()
    scaled = pairs.w * np.bincount(school, total)[school[j]] / 2 / np.bincount(school[j], pairs.w)[school[j]]
    alone = total - np.bincount(pairs.pairs.ravel(), np.repeat(scaled, 2), len(data))

    def loglik(at):
        r, shared = data["y"].to_numpy() - dense.columns(data, 1, "x", "z") @ at[:3], z @ at[[[3, 4], [4, 5]]] @ z.T
        v = np.diag(shared) + at[6]
        differences = stats.norm.logpdf(r[j] - r[k], scale=np.sqrt(v[j] + v[k] - 2 * shared[j, k]))
        return scaled @ (pairs.pair_logliks(at) + c * differences) + alone @ stats.norm.logpdf(r, scale=np.sqrt(v))

    return [(loglik(parameters + step) - loglik(parameters - step)) / 2e-5 / total.sum() for step in 1e-5 * np.eye(7)]


@pytest.mark.parametrize("compress", [True, False])
@pytest.mark.parametrize("c", [0, 2.5])
def test_the_fit_is_a_stationary_point_of_the_documented_sum(c, compress):
    data = samples.schools(3, [1, 4, 7, 9] * 10)
    fit = paper.lmm(
        samples.SLOPES, samples.design(data), cluster_weighting="rows", difference_weight=c, compress=compress
    )
    assert (fit.difference_weight, fit.singular) == (c, False)
    np.testing.assert_allclose(slopes_of_composite(data, samples.estimates(fit), c), 0, atol=1e-6)


def with_context(count, size):
    people = simulate.population(count, size, sd=(1, 0, 1), seed=5)
    means = np.random.default_rng(5).normal(size=count)[people["cluster"]]
    return people.assign(x=people["x"] + means, y=people["y"] + 6 * means)


def test_with_equal_clusters_the_right_weight_gives_maximum_likelihood():
    people, formula = with_context(60, 12), "y ~ x + (1 | cluster)"
    design, exact = jaxpl.SurveyDesign(people, "cluster"), paper.naive_ml(formula, people)
    rho = exact.icc()["estimate"].item()
    fit = paper.lmm(formula, design, cluster_weighting="rows", difference_weight=2 * rho * 10 / (1 + rho))
    np.testing.assert_allclose(samples.estimates(fit), samples.estimates(exact), rtol=1e-5)
    automatic, papers = (paper.lmm(formula, design, efficient=efficient) for efficient in (True, False))
    distances = [abs(own.coef()["x"] - exact.coef()["x"]) / exact.se()["x"] for own in (automatic, papers)]
    assert distances[0] < 0.3 and distances[1] > 3


def test_three_levels_come_near_generalised_least_squares():
    people = with_context(120, 6).assign(top=lambda d: d["cluster"] // 4)
    shift = np.random.default_rng(1).normal(size=30)[people["top"]]
    people = people.assign(x=people["x"] + shift, y=people["y"] + 7 * shift)
    design, x = jaxpl.SurveyDesign(people, "top"), dense.columns(people, 1, "x")
    fit, papers = (paper.lmm("y ~ x + (1 | top) + (1 | cluster)", design, **options) for options in (UNCORRECTED, {}))
    variances = fit.varcomp().set_index("group")["estimate"]
    shared = sum(variances[name] * dense.same(people[name]) for name in ("top", "cluster"))
    solved = np.linalg.solve(shared + fit.sigma2 * np.eye(720), x)
    best = np.linalg.solve(solved.T @ x, solved.T @ people["y"])
    assert (abs(fit.coef() - best) < fit.se()).all()
    assert abs(papers.coef() - best)["x"] > 5 * fit.se()["x"]
    assert fit.difference_weight["cluster"] > fit.difference_weight["top"] > 0


def test_the_scale_of_the_weights_does_not_matter(data):
    rescaled = samples.design(data.assign(w1=data["w1"] * 1e-4), joint="independent")
    samples.assert_same_fit(
        *(paper.lmm(samples.SLOPES, d, efficient=True) for d in (rescaled, samples.design(data, joint="independent")))
    )


@pytest.mark.parametrize("estimator", [paper.lmm, paper.naive_ml])
def test_corrected_errors_are_near_the_jackknifes(data, estimator):
    design = samples.design(data)
    plain, corrected = (estimator(samples.INTERCEPT, design, small_sample=choice) for choice in (False, True))
    np.testing.assert_allclose(corrected.se(), plain.resample(design.replicates("jackknife")).se(), rtol=0.04)
    assert (corrected.tidy()["df"] < plain.df).all()
    assert corrected.varcomp()["estimate"][0] > plain.varcomp()["estimate"][0]


def test_the_corrected_variance_is_near_remls_for_balanced_data():
    people = simulate.population(20, 8, sd=(1, 0, 1), beta=(0, 0, 0), seed=2)
    groups = people.groupby("cluster")["y"]
    fit = paper.naive_ml("y ~ (1 | cluster)", people, small_sample=True)
    assert fit.varcomp()["estimate"][0] == pytest.approx(groups.mean().var() - groups.var().mean() / 8, rel=1e-5)


def test_the_summary_says_what_was_used_or_points_to_it():
    design = samples.design(samples.schools(1, [40, 3, 3, 3, 3] * 16))
    assert "the default estimator has" in paper.lmm(samples.INTERCEPT, design).summary()
    shown = str(paper.lmm(samples.INTERCEPT, design, efficient=True).summary())
    assert all(word in shown for word in ("its own weight", "Difference weight", "small-sample"))


@pytest.mark.slow
def test_the_research_layer_and_fit_many_agree_with_lmm(data):
    design = samples.design(data)
    expected = samples.estimates(paper.lmm(samples.SLOPES, design, **UNCORRECTED))
    with jax.enable_x64():
        solution = jaxpl.core.fit(paper.pair_arrays(samples.SLOPES, design, efficient=True).pairs)
    np.testing.assert_allclose(solution.parameters, expected, rtol=1e-5)
    np.testing.assert_allclose(
        simulate.fit_many(samples.SLOPES, [design], **UNCORRECTED).iloc[0, :-1].astype(float), expected
    )


def test_relatedness_of_one_changes_nothing(data):
    fits = (
        paper.lmm(samples.INTERCEPT, samples.design(data), efficient=True, relmat=k)
        for k in (None, {"school": np.eye(40)})
    )
    samples.assert_same_fit(*fits)


def drawn_by_size_of_error(clusters, seed):
    """About five rows of 20, with three times the chance for those whose error is large."""
    people = simulate.population(clusters, 20, sd=(0.7, 0, 1), seed=seed)
    people = people.assign(p1=0.5, p2=np.where(people["error"].abs() > 0.67, 0.375, 0.125))
    return people[np.random.default_rng(seed).random(len(people)) < people["p2"]]


def two_stages(people, **options):
    return jaxpl.SurveyDesign(people, ["cluster", "unit"], probs=["p1", "p2"], joint="independent", **options)


@pytest.mark.parametrize("terms", ["(1 | cluster)", "(1 | top) + (1 | cluster)"])
def test_the_correction_removes_most_of_the_bias_of_small_clusters_scales(terms):
    people = drawn_by_size_of_error(6000, 3).assign(top=lambda d: d["cluster"] // 3)
    fits = [
        paper.lmm(f"y ~ z + x + {terms}", two_stages(people), efficient=True, small_sample=choice, cluster="top")
        for choice in (False, True)
    ]
    plain, corrected = (fit.sigma2 - 1 for fit in fits)
    assert plain > 0.06 and abs(corrected) < 0.4 * plain
    np.testing.assert_allclose(*(fit.coef() for fit in fits), rtol=1e-9)


def test_tiles_make_the_same_correction():
    people = drawn_by_size_of_error(150, 4).assign(top=lambda d: d["cluster"] // 3, y=lambda d: d["y"] + d["top"] % 3)
    formula = "y ~ z + x + (1 | top) + (1 | cluster)"
    samples.assert_same_fit(
        *(paper.lmm(formula, two_stages(people), efficient=True, cluster="top", compress=c) for c in (True, False))
    )


def test_weights_that_differ_only_between_declared_strata_need_no_such_correction():
    people = drawn_by_size_of_error(2000, 5).assign(everywhere=1)
    design = two_stages(people, strata=["everywhere", "p2"])
    plain, corrected = (
        paper.lmm("y ~ z + x + (1 | cluster)", design, efficient=True, small_sample=choice) for choice in (False, True)
    )
    assert corrected.sigma2 == pytest.approx(plain.sigma2, rel=1e-3)


@pytest.mark.parametrize(
    ("place", "size", "reason"),
    [(-1, -1e12, "residual variance to 0"), (-2, 2e4, "several standard errors"), (-1, np.nan, "cannot be computed")],
)
def test_a_correction_that_cannot_be_trusted_is_withheld(data, monkeypatch, place, size, reason):
    plain = paper.lmm(samples.INTERCEPT, samples.design(data))

    def astray(sums, at, shares, *_):
        return np.asarray(at.parameters) + size * np.asarray(shares.inverse)[:, place]

    monkeypatch.setattr(_report, "without_bias", astray)
    with pytest.warns(jaxpl.DesignWarning, match=f"{reason}.*left uncorrected"):
        fit = paper.lmm(samples.INTERCEPT, samples.design(data), small_sample=True)
    np.testing.assert_allclose(fit.varcomp()["estimate"], plain.varcomp()["estimate"])
    assert "correction for bias was withheld" in fit.summary()
