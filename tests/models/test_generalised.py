import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxpl
from tests import dense, paper, samples

pytestmark = pytest.mark.slow

FORMULA = "y ~ x + (1 | school)"
NODES, MASSES = np.polynomial.hermite_e.hermegauss(40)
MASSES = MASSES / MASSES.sum()


@pytest.fixture
def binary():
    data = samples.schools(3, sd=(1.5, 0))
    return data.assign(y=data["y"] > 1)


@pytest.fixture
def counts():
    data = samples.schools(3)
    data["time"] = 1 + data["pupil"] % 5
    return data.assign(y=np.random.default_rng(0).poisson(data["time"] * np.exp(data["y"] / 3)))


def pair_logliks(model, parameters, density):
    """Product Gauss-Hermite quadrature through each pair's Cholesky factor."""
    covariance = np.tensordot(parameters[2:], model.slopes[:-1], 1) + 1e-12 * np.eye(2)
    grid = np.stack(np.meshgrid(NODES, NODES)).reshape(2, -1)
    eta = (model.x @ parameters[:2])[..., None] + np.linalg.cholesky(covariance) @ grid
    return np.log(density(model.y[..., None], eta).prod(1) @ np.outer(MASSES, MASSES).ravel())


@pytest.mark.parametrize(
    ("link", "random"),
    [("logit", "(1 | school)"), ("probit", "(1 | school) + (1 | area)"), ("log", "(1 + z | school)")],
)
def test_the_optimum_and_the_sandwich_match_a_direct_evaluation(link, random):
    data, generator = (
        samples.schools(8, [3, 4, 5] * 12, sd=(2.5, 0) if link == "probit" else (1, 1)),
        np.random.default_rng(2),
    )
    data["area"] = generator.integers(70, size=len(data)) % (20 if link == "probit" else 70)
    data["y"] += (2 if link == "probit" else 1) * generator.normal(size=70)[data["area"]]
    data["y"] = (
        generator.poisson(np.exp(data["y"] / 3))
        if link == "log"
        else (data["y"] + 2 * generator.normal(size=len(data)) > 1) * 1
    )
    family = "poisson" if link == "log" else "binomial"
    fit = paper.glmm(f"y ~ x + {random}", samples.design(data), family=family, link=link, information="observed")
    density = {
        "logit": lambda y, eta: special.expit((2 * y - 1) * eta),
        "probit": lambda y, eta: special.ndtr((2 * y - 1) * eta),
        "log": lambda y, eta: np.exp(y * eta - np.exp(eta) - special.gammaln(y + 1)),
    }[link]
    terms = [(dense.same(data["school"]), dense.columns(data, *[1, "z"][: 1 + ("z" in random)]))]
    terms += [(dense.same(data["area"]), dense.columns(data, 1))] * ("area" in random)
    weight = 1 / dense.pair_probabilities(data, ["school", "pupil"], ["w1", "w2"], ["stratum"])
    model, at = dense.Dense(data["y"], dense.columns(data, 1, "x"), terms, weight), samples.estimates(fit)
    steps = 1e-4 * np.eye(len(at))
    model.scores = lambda p: (
        np.column_stack([pair_logliks(model, p + s, density) - pair_logliks(model, p - s, density) for s in steps])
        / 2e-4
    )
    assert fit.converged
    assert not fit.singular
    assert fit.deviance == pytest.approx(-2 * model.w @ pair_logliks(model, at, density), rel=1e-6)
    np.testing.assert_allclose(model.w @ model.scores(at) / model.w.sum(), 0, atol=1e-4)
    np.testing.assert_allclose(
        samples.errors(fit),
        np.sqrt(np.diag(model.sandwich(at, data["school"], data["stratum"], "observed"))),
        rtol=5e-3,
    )


@pytest.mark.xdist_group("binary")
def test_binary_outcomes_in_any_form(binary):
    expected = paper.glmm(FORMULA, samples.design(binary), family="binomial")
    words = binary["y"].map({True: "yes", False: "no"})
    for outcome in (binary["y"] * 1.0, words, pd.Categorical(words.replace("yes", "a"), ["no", "a", "unused"])):
        found = paper.glmm(FORMULA, samples.design(binary.assign(y=outcome)), family="binomial")
        samples.assert_same_fit(found, expected)
    assert "The modelled event is y = a." in found.summary()


@pytest.mark.xdist_group("binary")
def test_a_logistic_fits_results(binary):
    design = samples.design(binary)
    fit = pickle.loads(pickle.dumps(paper.glmm(FORMULA, design, family="binomial")))
    variance, eta = fit.varcomp()["estimate"].item(), fit.predict(effects="zero", scale="link").to_numpy()
    assert fit.sigma2 is None
    assert fit.icc()["estimate"].item() == pytest.approx(variance / (variance + np.pi**2 / 3))
    np.testing.assert_allclose(fit.tidy(exponentiate=True)[["ci_low", "ci_high"]], np.exp(fit.confint()))
    np.testing.assert_allclose(fit.predict(effects="zero"), special.expit(eta))
    np.testing.assert_allclose(
        fit.predict(effects="marginal"), special.expit(eta[:, None] + np.sqrt(variance) * NODES) @ MASSES, atol=1e-6
    )
    resampled = fit.resample(design.replicates("jackknife"))
    assert resampled.n_failed_replicates == 0
    np.testing.assert_allclose(samples.errors(resampled), samples.errors(fit), rtol=0.25)


@pytest.mark.xdist_group("counts")
def test_a_poisson_offset_and_marginal_predictions(counts):
    fit = paper.glmm(FORMULA + " + offset(log(time))", samples.design(counts), family="poisson")
    shifted = paper.glmm(
        FORMULA, samples.design(counts.assign(o=np.log(counts["time"]) + 2)), family="poisson", offset="o"
    )
    np.testing.assert_allclose(samples.estimates(fit) - samples.estimates(shifted), [2, 0, 0], atol=1e-5)
    new = pd.DataFrame({"x": [0.5], "time": [3]})
    expected = fit.derive(lambda p: 3 * np.e ** (p.coef["Intercept"] + 0.5 * p.coef["x"] + p.variance("school") / 2))
    np.testing.assert_allclose(fit.predict(new, effects="marginal", se=True), expected[["estimate", "se"]], rtol=1e-8)
    assert 0 < fit.icc()["estimate"].item() < 1


@pytest.mark.xdist_group("counts")
def test_a_variance_of_zero_has_a_standard_error(counts):
    fit = paper.glmm(
        FORMULA + " + offset(0 * time)", samples.design(counts.assign(y=2 + counts["pupil"] % 2)), family="poisson"
    )
    assert fit.converged
    assert fit.singular
    assert fit.varcomp()["se"].item() > 0


def test_large_counts_with_a_large_variance():
    data = samples.schools(1, sd=(0, 0))
    eta = 6 + 0.3 * data["x"] + np.random.default_rng(1).normal(0, 2, 40)[data["school"]]
    fit = paper.glmm(
        FORMULA, samples.design(data.assign(y=np.random.default_rng(2).poisson(np.exp(eta)))), family="poisson"
    )
    assert fit.converged
    assert np.abs((samples.estimates(fit) - [6, 0.3, 4]) / samples.errors(fit)).max() < 3


def test_outcomes_that_always_agree_within_groups_are_reported(binary):
    design = samples.design(binary.assign(y=binary["school"] % 2))
    with pytest.warns(jaxpl.JaxplWarning) as caught:
        assert paper.glmm(FORMULA, design, family="binomial", nodes=256).optimiser.status == "unbounded"
    assert "always agree" in str(caught[0].message)


def test_too_few_nodes_give_a_warning(counts):
    with pytest.warns(jaxpl.JaxplWarning) as caught:
        paper.glmm(FORMULA, samples.design(counts), family="poisson", nodes=10, max_evaluations=30)
    assert jaxpl.QuadratureWarning in {warning.category for warning in caught}


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_separation_names_the_predictor(binary, family):
    data = binary.assign(rare=~binary["y"] & (binary["pupil"] % 4 == 0))
    with pytest.raises(jaxpl.SeparationError, match=r"Separation: rare can predict 'y' perfectly"):
        paper.glmm("y ~ rare + (1 | school)", samples.design(data), family=family)


@pytest.mark.parametrize(
    ("outcome", "options", "message"),
    [
        ("stratum", {"family": "binomial"}, "must be 0 or 1"),
        ("kind", {"family": "binomial"}, "has two levels"),
        ("z", {"family": "poisson"}, "must be a count"),
        ("y", {"family": "beta"}, "family must be one of"),
        ("y", {"family": "poisson", "link": "logit"}, "must be one of 'log'"),
        ("y", {"family": "poisson", "information": "expected"}, "no expected information"),
    ],
)
def test_bad_outcomes_and_options(binary, outcome, options, message):
    with pytest.raises(jaxpl.InputError, match=message):
        paper.glmm(f"{outcome} ~ x + (1 | school)", samples.design(binary), **options)


def test_a_custom_gaussian_family_reproduces_lmm(data):
    family = jaxpl.Family("mine", jaxpl.core.gaussian_loglik, residual_variance=True)
    design = samples.design(data.assign(y=100 * data["y"] + 500))
    found, expected = (
        paper.glmm(samples.SLOPES, design, family=family),
        paper.lmm(samples.SLOPES, design, information="observed"),
    )
    samples.assert_same_fit(found, expected, 1e-4)


def test_all_pairs_and_relatedness_with_a_binary_outcome(binary):
    design = jaxpl.SurveyDesign(binary.assign(w=2.0), "pupil", weights="w")
    related = 0.5 * dense.same(binary["school"]) + 0.5 * np.eye(230)
    pairs = paper.pair_arrays(
        "y ~ (1 | pupil)", design, family="binomial", link="probit", relmat={"pupil": related}, pairs="all"
    ).pairs
    y, mean, variance = binary["y"].to_numpy(), 0.3, 1.5
    edge, correlation = mean / np.sqrt(1 + variance), 0.5 * variance / (1 + variance)
    both, one = (
        stats.multivariate_normal(cov=[[1, correlation], [correlation, 1]]).cdf([edge, edge]),
        special.ndtr(edge),
    )
    chances = np.where(
        related > 0,
        np.array([1 - 2 * one + both, one - both, both])[y[:, None] * 1 + y],
        np.outer(*[np.where(y, one, 1 - one)] * 2),
    )
    expected = 460 * 459 / (230 * 229) * np.triu(np.log(chances), 1).sum()
    assert float(jaxpl.core.loglik(pairs, [mean, variance])) == pytest.approx(expected, rel=1e-6)
