"""Families from a row's density."""

import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import jaxpl
from jaxpl import core
from tests import paper, samples

pytestmark = pytest.mark.slow
# From listed pairs and a fixed grid, by a program that shares no code with jaxpl.
EXPECTED = json.loads((samples.DATA / "density_values.json").read_text())


def tobit(y, eta, cut, log_sd):
    return jnp.where(cut > 0, stats.norm.logcdf(y, eta, jnp.exp(log_sd)), stats.norm.logpdf(y, eta, jnp.exp(log_sd)))


def zero_inflated(y, eta, log_odds):
    counted = stats.poisson.logpmf(y, jnp.exp(eta))
    return jnp.where(y == 0, jnp.logaddexp(log_odds, counted), counted) - jax.nn.softplus(log_odds)


def normal(y, eta, log_sd):
    return stats.norm.logpdf(y, eta, jnp.exp(log_sd))


OWN = {
    "own:tobit": jaxpl.Family.from_density("tobit", tobit, columns=["cut"], parameters={"log_sd": 0.0}),
    "own:inflated": jaxpl.Family.from_density("zero-inflated", zero_inflated, parameters={"log_odds": 0.0}),
}
LOGISTIC = jaxpl.Family.from_density("logistic", lambda y, eta: y * eta - jax.nn.softplus(eta), mean=jax.nn.sigmoid)


@pytest.fixture(scope="module")
def outcomes():
    return samples.read("open")


def design(data):
    return jaxpl.SurveyDesign(data, ["g", "id"], strata="h", weights=["w1", "w2"])


@pytest.mark.parametrize("name", EXPECTED)
def test_reference_values(outcomes, name):
    case = EXPECTED[name]
    family = case["options"]["family"]
    fit = paper.glmm(case["formula"], design(outcomes), **case["options"] | {"family": OWN.get(family, family)})
    fit = pickle.loads(pickle.dumps(fit))
    own = fit.family_parameters()
    np.testing.assert_allclose(np.append(samples.estimates(fit), own["estimate"]), case["estimates"], atol=1e-4)
    np.testing.assert_allclose(np.append(samples.errors(fit), own["se"]), case["errors"], rtol=2e-3)


def test_an_own_density_does_what_the_built_in_one_does(outcomes):
    def results(family):
        fit = paper.glmm(
            "event ~ x + (1 | g)", design(outcomes), family=family, efficient=True, difference_weight="auto"
        )
        other = paper.stagewise("event ~ x + (1 | g)", design(outcomes), family=family, scaling="size")
        resampled = fit.resample(design(outcomes).replicates("bootstrap", n=4, seed=1))
        tables = fit.predict(outcomes.head()), fit.ranef()["estimate"], fit.marginal_effects()["se"]
        return np.hstack([fit.difference_weight, *tables, *map(samples.errors, (fit, other, resampled))])

    np.testing.assert_allclose(results(LOGISTIC), results("binomial"), rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("unit", [1e-3, 500])
def test_a_normal_density_is_the_linear_model_in_any_units(data, unit):
    family = jaxpl.Family.from_density("normal", normal, parameters={"log_sd": 0.0})
    drawn = samples.design(data.assign(y=unit * (data["y"] + 30)))
    for estimator in (paper.glmm, paper.naive_ml):
        own = estimator(samples.INTERCEPT, drawn, family=family)
        linear = estimator(samples.INTERCEPT, drawn, family="gaussian", information="observed")
        assert own.converged
        np.testing.assert_allclose(samples.estimates(own), samples.estimates(linear)[:-1], rtol=1e-4)
        np.testing.assert_allclose(samples.errors(own), samples.errors(linear)[:-1], rtol=1e-3)


def test_the_pure_functions_take_a_density_that_is_not_concave(outcomes):
    pairs = paper.pair_arrays("visits ~ x + (1 | g)", design(outcomes), family=OWN["own:inflated"]).pairs
    np.testing.assert_allclose(core.fit(pairs).parameters, EXPECTED["inflated"]["estimates"], atol=1e-4)


def test_the_expected_information_with_differences_is_near_the_observed(outcomes):
    options = {"family": "binomial", "difference_weight": 3}
    fits = [
        paper.glmm("event ~ x + (1 | g)", design(outcomes), information=own, **options)
        for own in ("expected", "observed")
    ]
    np.testing.assert_allclose(*map(samples.errors, fits), rtol=0.15)


def test_events_that_are_blank_for_the_censored_are_refused(outcomes):
    data = outcomes.assign(died_at=outcomes["time"].where(outcomes["event"] == 1))
    with pytest.raises(jaxpl.FormulaError, match=f"{(data['event'] == 0).sum():,} of the .* give them the event 0"):
        paper.glmm("Surv(time, died_at < 60) ~ x + (1 | g)", design(data), family="weibull", information="observed")


def test_hazard_ratios(outcomes):
    fit = paper.glmm("Surv(time, event) ~ x + (1 | g)", design(outcomes), family="weibull", information="observed")
    table = jaxpl.compare(weibull=fit).table(exponentiate=True)["weibull", "estimate"]
    assert table["x"] == pytest.approx(np.exp(fit.coef()["x"])) and table["Median hazard ratio (g)"] > 1


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("time ~ x", "weibull", r"Surv\(time, event\)"),
        ("Surv(time, event) ~ x", "gamma", "belongs to"),
        ("Surv(time * event, event) ~ x", "weibull", "must be positive"),
        ("Surv(time, event + 1) ~ x", "weibull", "must be 1, or 0"),
        ("Surv(time, event * (f != 'b')) ~ f", "weibull", r"f\[T.b\].*no event"),
        ("visits ~ x", "gamma", "must be positive"),
        ("I(visits - 1) ~ x", OWN["own:inflated"], "not finite in rows"),
        ("I(event * (f != 'b')) ~ f", LOGISTIC, "Separation"),
    ],
)
def test_refusals(outcomes, formula, family, message):
    with pytest.raises(jaxpl.InputError, match=message):
        paper.glmm(f"{formula} + (1 | g)", design(outcomes), family=family)


def test_a_density_must_take_its_columns_and_parameters():
    with pytest.raises(jaxpl.InputError, match=r"must take \(y, eta, log_sd\)"):
        jaxpl.Family.from_density("tobit", tobit, parameters={"log_sd": 0.0})


NODES, MASSES = np.polynomial.hermite_e.hermegauss(25)


def exponential_pair(outcomes, means, variances, covariance):
    """Its root has no derivative at the covariance of padding."""
    eta = jnp.array(means)[:, None] + jnp.sqrt(covariance) * NODES[None]
    logs = -eta - jnp.array(outcomes)[:, None] * jnp.exp(-eta) + 0 * jnp.log(jnp.array(outcomes))[:, None]
    return jax.nn.logsumexp(logs.sum(0) + np.log(MASSES / MASSES.sum()))


@pytest.mark.slow
def test_padding_never_reaches_a_pair_likelihood():
    data = samples.schools().assign(y=lambda own: np.exp(own["y"] / 2))
    pairwise = jaxpl.Family("pairs", exponential_pair, working_response=jnp.log)
    by_rows = jaxpl.Family.from_density("rows", lambda y, eta: -eta - y * jnp.exp(-eta))
    samples.assert_same_fit(
        *(paper.glmm(samples.INTERCEPT, samples.design(data), family=own) for own in (pairwise, by_rows)), 1e-3
    )
    data.loc[5, "y"] = 0
    for family in (pairwise, jaxpl.Family("pairs", exponential_pair, working_response=jnp.log1p)):
        with pytest.raises(jaxpl.InputError, match="not finite in row 5"):
            paper.glmm(samples.INTERCEPT, samples.design(data), family=family)


def exponential_with_own_effects(outcomes, means, variances, covariance):
    shared = jnp.sqrt(covariance) * NODES[:, None]
    logs = np.log(MASSES / MASSES.sum())
    for y, mean, variance in zip(outcomes, means, variances, strict=True):
        eta = mean + shared + jnp.sqrt(variance - covariance + 1e-9) * NODES[None]
        logs += jax.nn.logsumexp(-eta - y * jnp.exp(-eta), 1, MASSES[None] / MASSES.sum())
    return jax.nn.logsumexp(logs)


@pytest.mark.slow
def test_a_pair_likelihood_with_a_root_of_the_covariance_takes_lone_rows():
    design = samples.design(samples.schools(0, [1, 4, 5, 6] * 10).assign(y=lambda own: np.exp(own["y"] / 2)))

    def fit(family):
        return paper.glmm(samples.INTERCEPT, design, family=family, cluster_weighting="rows")

    by_rows = jaxpl.Family.from_density("rows", lambda y, eta: -eta - y * jnp.exp(-eta))
    samples.assert_same_fit(
        fit(jaxpl.Family("pairs", exponential_with_own_effects, working_response=jnp.log)), fit(by_rows), 1e-2
    )
    with pytest.raises(jaxpl.InputError, match="variances play no part"):
        fit(jaxpl.Family("pairs", exponential_pair, working_response=jnp.log))
