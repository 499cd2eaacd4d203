import numpy as np
import pytest
from scipy import optimize

import jaxpl
from tests import dense, paper, samples

pytestmark = pytest.mark.slow


def cluster_logliks(parameters, data, scaling):
    """W log ∫ Π f^w φ db for each cluster, through the covariance matrix σ² diag(1/w) + ZΓZ'."""
    beta, (a, b, c, sigma2), values = parameters[:3], parameters[3:], []
    for rows in data.groupby("school").indices.values():
        part = data.iloc[rows]
        w, weight, n = part["w2"].to_numpy(), part["w1"].iloc[0], len(rows)
        scaled = {"none": w, "size": w * n / w.sum(), "effective": w * w.sum() / (w @ w), "gk": np.ones(n)}[scaling]
        z, residual = (dense.columns(part, 1, "z"), part["y"].to_numpy() - dense.columns(part, 1, "x", "z") @ beta)
        covariance = np.diag(sigma2 / scaled) + z @ [[a, b], [b, c]] @ z.T
        logs = (
            np.linalg.slogdet(covariance)[1] + np.log(scaled / sigma2).sum() + scaled.sum() * np.log(2 * np.pi * sigma2)
        )
        values.append(
            -weight
            * (w.mean() if scaling == "gk" else 1)
            * (logs + residual @ np.linalg.solve(covariance, residual))
            / 2
        )
    return np.array(values)


@pytest.mark.parametrize("scaling", ["none", "size", "effective", "gk"])
def test_the_optimum_and_the_stratified_sandwich_match_a_direct_evaluation(scaling):
    data = samples.schools(2, [1, 2, 6, 9] * 6)
    fit = paper.stagewise(samples.SLOPES, samples.design(data), scaling=scaling, information="observed")
    at, steps = samples.estimates(fit), 1e-4 * np.eye(7)

    def scores(point):
        return (
            np.column_stack(
                [cluster_logliks(point + s, data, scaling) - cluster_logliks(point - s, data, scaling) for s in steps]
            )
            / 2e-4
        )

    assert fit.deviance == pytest.approx(
        -2 * cluster_logliks(at, data, scaling).sum() - count(data, scaling), rel=1e-10
    )
    bread = np.linalg.inv(optimize.approx_fprime(at, lambda point: scores(point).sum(0), 1e-5))
    np.testing.assert_allclose(bread @ scores(at).sum(0), 0, atol=1e-6)
    meat = sum(6 * np.cov(part.T) for part in np.split(scores(at), 4))
    np.testing.assert_allclose(samples.errors(fit), np.sqrt(np.diag(bread @ meat @ bread.T)), rtol=2e-3)


def count(data, scaling):
    """The weighted number of observations, which the profile deviance leaves out."""
    groups = data.groupby("school")
    total, squares = groups["w2"].sum(), groups["w2"].agg(lambda w: w @ w)
    return groups["w1"].first() @ {"size": groups.size(), "effective": total**2 / squares}.get(scaling, total)


def test_naive_ml_takes_a_plain_frame(data):
    samples.assert_same_fit(
        paper.naive_ml(samples.SLOPES, data), paper.naive_ml(samples.SLOPES, samples.design(data, strata=None))
    )
    holes = data.assign(school=data["school"].mask(data.index < 2))
    assert "228 used, 2 dropped" in paper.naive_ml(samples.SLOPES, holes).summary()


@pytest.mark.filterwarnings("ignore:These replicates mostly vary rows")
def test_a_replicate_is_a_refit_with_its_weights(data):
    design, ratios = samples.design(data), np.random.default_rng(0).uniform(0.7, 1.3, (230, 2))
    table = ratios * design.weights.to_numpy()[:, None]
    found = paper.stagewise(samples.SLOPES, design, scaling="none").resample(
        jaxpl.ReplicateWeights(table, method="brr")
    )
    mean = (data["w2"] * ratios[:, 0]).groupby(data["school"]).transform("sum") / data.groupby("school")[
        "w2"
    ].transform("sum")
    refit = paper.stagewise(
        samples.SLOPES,
        samples.design(data.assign(w1=data["w1"] * mean, w2=data["w2"] * ratios[:, 0] / mean)),
        scaling="none",
    )
    np.testing.assert_allclose(found.replicate_estimates.iloc[0], samples.estimates(refit), atol=1e-6)


@pytest.mark.parametrize(
    ("random", "message"),
    [
        ("(1 | school) + (1 | area)", "crossed. lmm and glmm take"),
        ("(1 | school/kind/area)", "two or three levels"),
        ("(1 | school) + (1 | stratum:school)", "the same groups"),
        ("(1 | area)", "span PSUs"),
        ("(1 | school:kind)", "not the units of any sampling stage"),
    ],
)
def test_models_that_it_cannot_fit_are_refused_with_the_reason(data, random, message):
    with pytest.raises(jaxpl.InputError, match=message):
        paper.stagewise(f"y ~ x + {random}", samples.design(data), scaling="size")


def test_compare_lines_fits_up_by_parameter(data, slopes_fit):
    table = jaxpl.compare(pairwise=slopes_fit, naive=paper.naive_ml("y ~ x + z + (1 | school)", data))
    np.testing.assert_array_equal(table["pairwise", "se"], samples.errors(slopes_fit))
    assert list(table.index[table["naive", "estimate"].isna()]) == ["cov(Intercept, z | school)", "var(z | school)"]
