"""Models with several linear predictors, against their likelihoods written out in NumPy."""

import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import special, stats

import jaxpl
from jaxpl import simulate
from jaxpl.cli import main
from tests import samples

pytestmark = pytest.mark.xdist_group("predictors")  # They share their fits.

MAIN = "y ~ x + (1 | school)"
SECOND = "~ x + (1 | school)"
# The trapezoid rule. Counts are sharp in the first effect.
U, V = np.linspace(-6, 6, 61)[:, None], np.linspace(-6, 6, 15)
MASSES = (stats.norm.pdf(U) * stats.norm.pdf(V)).ravel() * np.ptp(U[:2]) * np.ptp(V[:2])


def poisson(y, eta):
    return np.exp(y * eta - np.exp(eta) - special.gammaln(y + 1))


def multinomial(y, first, second):
    return ((y == 0) + (y == 1) * np.exp(first) + (y == 2) * np.exp(second)) / (1 + np.exp(first) + np.exp(second))


def inflated(y, first, second):
    return special.expit(second) * (y == 0) + special.expit(-second) * poisson(y, first)


def hurdle(y, first, second):
    positive = poisson(y, first) / -np.expm1(-np.exp(first))
    return np.where(y == 0, special.expit(second), special.expit(-second) * positive)


MODELS = {
    "multinomial": (multinomial, {"family": "multinomial"}),
    "zero": (inflated, {"family": "poisson", "zero": SECOND}),
    "hurdle": (hurdle, {"family": "poisson", "hurdle": SECOND}),
}


def drawn(name):
    data = samples.schools(2, [9] * 60).assign(w2=1.0)
    generator = np.random.default_rng(3)
    effects = generator.normal(size=(2, 60))[:, data["school"]]
    first, second = 0.8 + 0.3 * data["x"] + 0.5 * effects[0], -0.5 + 0.5 * data["x"] + 0.9 * effects[1]
    outcomes = np.arange(3 if name == "multinomial" else 60)[:, None]
    chances = MODELS[name][0](outcomes, first.to_numpy(), second.to_numpy()).cumsum(0)
    return data.assign(y=(generator.random(len(data)) > chances).sum(0))


def by_row(name, data, parameters):
    """Each row's density at each node, and the nodes' weights."""
    a, b, c, d, first, covariance, second = parameters
    root = np.linalg.cholesky([[first, covariance], [covariance, second]])
    x, y = data[["x", "y"]].to_numpy().T[..., None, None]
    densities = MODELS[name][0](y, a + b * x + root[0, 0] * U, c + d * x + root[1, 0] * U + root[1, 1] * V)
    return densities.reshape(len(data), -1), MASSES


def pairwise_by_school(name, data, parameters):
    densities, weights = by_row(name, data, parameters)
    blocks = densities.reshape(60, 9, -1)
    logs = np.log(blocks * weights @ blocks.swapaxes(1, 2))
    return np.triu(logs, 1).sum((1, 2)) * data["w1"].to_numpy()[::9]


def whole_by_school(name, data, parameters):
    densities, weights = by_row(name, data, parameters)
    return np.log(densities.reshape(60, 9, -1).prod(1) @ weights) * data["w1"].to_numpy()[::9]


def assert_maximises(fit, by_school):
    """A Newton step goes nowhere, and the sandwich is the one by finite differences."""
    at = samples.estimates(fit)
    steps = 1e-3 * np.eye(len(at))
    scores = np.transpose([(by_school(at + step) - by_school(at - step)) / 2e-3 for step in steps])
    hessian = np.zeros(steps.shape)
    for j, k in itertools.combinations_with_replacement(range(len(at)), 2):
        corners = (s * t * by_school(at + s * steps[j] + t * steps[k]).sum() for s in (1, -1) for t in (1, -1))
        hessian[j, k] = hessian[k, j] = sum(corners) / 4e-6
    influence = np.linalg.solve(hessian, scores.T).T
    errors = np.sqrt(60 * influence.var(0, ddof=1))
    np.testing.assert_allclose(influence.sum(0) / errors, 0, atol=2e-3)
    np.testing.assert_allclose(samples.errors(fit), errors, rtol=5e-3)


def clustered(data):
    return jaxpl.SurveyDesign(data, "school", weights="w1")


@pytest.fixture(scope="module")
def fits():
    return {name: jaxpl.glmm(MAIN, clustered(drawn(name)), **MODELS[name][1]) for name in ("multinomial", "zero")}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_the_pairwise_likelihood_and_its_sandwich(name):
    data = drawn(name)
    fit = jaxpl.glmm(MAIN, clustered(data), efficient=False, **MODELS[name][1])
    assert_maximises(fit, lambda parameters: pairwise_by_school(name, data, parameters))


@pytest.mark.slow
def test_the_stagewise_likelihood_and_its_sandwich():
    data = drawn("multinomial")
    fit = jaxpl.stagewise(MAIN, clustered(data), family="multinomial", scaling="none", small_sample=False)
    assert_maximises(fit, lambda parameters: whole_by_school("multinomial", data, parameters))


@pytest.mark.slow
def test_a_users_family_with_two_predictors_is_the_built_in_one(fits):
    def density(y, eta, extra):
        count = jax.scipy.stats.poisson.logpmf(y, jnp.exp(eta))
        return jnp.where(y == 0, jnp.logaddexp(extra, count), count) - jax.nn.softplus(extra)

    family = jaxpl.Family.from_density("inflated", density, predictors=["extra"])
    fit = jaxpl.glmm(MAIN, clustered(drawn("zero")), family=family, predictors={"extra": SECOND})
    samples.assert_same_fit(fit, fits["zero"], 3e-3)


@pytest.mark.slow
def test_a_constant_dispersion_is_the_familys_own_size():
    design = clustered(drawn("zero"))
    plain, modelled = (jaxpl.glmm(MAIN, design, family="negative_binomial", dispersion=each) for each in (None, "~ 1"))
    np.testing.assert_allclose(
        modelled.coef(), [*plain.coef(), *np.log(plain.family_parameters()["estimate"])], atol=2e-4
    )


def test_predictions_by_category_average_over_the_effects(fits):
    fit, data = fits["multinomial"], drawn("multinomial").head()
    expected = [np.dot(*by_row("multinomial", data.assign(y=y), samples.estimates(fit))) for y in range(3)]
    np.testing.assert_allclose(fit.predict(data, effects="marginal").T, expected, atol=1e-5)
    assert fit.margins()["estimate"].sum() == pytest.approx(1)
    assert fit.marginal_effects("x")["estimate"].sum() == pytest.approx(0, abs=1e-7)


def test_predictions_by_part_multiply(fits):
    whole, zero, count = (fits["zero"].predict(effects="zero", part=part) for part in (None, "zero", "conditional"))
    np.testing.assert_allclose(whole, (1 - zero) * count)


@pytest.mark.parametrize(
    ("name", "heading"), [("multinomial", "2 vs. 0 (relative risk ratios)"), ("zero", "Extra zeros (odds ratios)")]
)
def test_a_stored_fit_has_a_block_for_each_predictor(fits, name, heading):
    opened = pickle.loads(pickle.dumps(fits[name]))
    assert heading in jaxpl.compare(opened).to_html(exponentiate=True)
    pd.testing.assert_frame_equal(opened.ranef(), fits[name].ranef())
    # A covariate is in each category's predictor, but a zero part has its own formula.
    assert opened.wald_test("x").df_numerator == (2 if name == "multinomial" else 1)


def test_a_replicate_is_a_fit_with_its_weights():
    data = drawn("multinomial")
    fit = jaxpl.glmm(MAIN, clustered(data), family="multinomial", small_sample=False)
    weights = pd.DataFrame({k: data["w1"] * np.where(data["school"] % 2 == k, 1.5, 0.5) for k in range(2)})
    found = fit.resample(jaxpl.ReplicateWeights(weights, method="fay", rho=0.5)).replicate_estimates
    again = jaxpl.glmm(MAIN, clustered(data.assign(w1=weights[0])), family="multinomial", small_sample=False)
    np.testing.assert_allclose(found.iloc[0], samples.estimates(again), atol=2e-3)


def test_the_command_line_takes_a_zero_part(fits, tmp_path):
    drawn("zero").to_csv(path := tmp_path / "counts.csv")
    flags = ["--ids", "school", "--weights", "w1", "--family", "poisson", "--zero", SECOND, "--formula", MAIN]
    assert CliRunner().invoke(main, ["fit", str(path), *flags]).stdout == f"{fits['zero'].summary()}\n"


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("I(y + 1) ~ x + (1 | school)", MODELS["zero"][1], jaxpl.FormulaError, "is never 0"),
        (
            "I(1 + pupil % 3 - (pupil % 50 == 0)) ~ (1 | school)",
            {"family": "poisson", "zero": "~ 1"},
            jaxpl.SeparationError,
            "runs to 0",
        ),
        (
            "I(y * (kind != 'a')) ~ kind + (1 | school)",
            {"family": "multinomial"},
            jaxpl.SeparationError,
            "never occurs",
        ),
        ("y ~ x + (1 + x | school)", {"family": "multinomial"}, jaxpl.LimitError, "no lone intercept"),
        ("I(pupil % 6) ~ x + (1 | school)", {"family": "multinomial"}, jaxpl.LimitError, "limit is 4"),
        (MAIN, {"family": "binomial", "zero": "~ 1"}, jaxpl.InputError, "zero"),
    ],
)
def test_refusals_name_the_cause(formula, options, error, message):
    with pytest.raises(error, match=message):
        jaxpl.glmm(formula, clustered(drawn("multinomial")), **options)


@pytest.mark.parametrize(
    ("family", "parameters", "mean", "variance"),
    [
        ("binomial", {}, 0.5, 0.25),
        ("ordinal", {"thresholds": [-np.log(3), np.log(3)]}, 1, 0.5),
        ("poisson", {"zero": 0.5}, 0.5, 0.75),
        ("negative_binomial", {"size": 2}, 1, 1.5),
        ("gamma", {"shape": 4, "hurdle": 0.2}, 0.8, 0.36),
        ("weibull", {"shape": 1}, 1, 1),
        ("multinomial", {}, 1, 2 / 3),
    ],
)
def test_a_population_has_its_familys_moments(family, parameters, mean, variance):
    beta = np.zeros((2, 3) if family == "multinomial" else 3)
    y = simulate.population(100, 500, beta=beta, sd=(0, 0, 1), family=family, parameters=parameters, seed=1)["y"]
    assert (y.mean(), y.var()) == pytest.approx((mean, variance), rel=0.04)
