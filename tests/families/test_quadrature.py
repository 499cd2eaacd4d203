"""Discrete pair likelihoods against SciPy's adaptive integration."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, special

import jaxpl
from jaxpl.families._categorical import Bernoulli, Binomial, Ordinal
from jaxpl.families._counts import NegativeBinomial, Poisson
from jaxpl.families._response import Observation
from jaxpl.integrals._derivatives import ETA, density_ratios
from jaxpl.integrals._integral import Difficulty, Integrand, LadderIntegral, SeriesIntegral, TrapezoidIntegral
from jaxpl.integrals._series import hermite_series, series_integrals
from jaxpl.integrals._table import Moments, RowMoments
from jaxpl.runtime._steps import light_kernel, stepping
from jaxpl.sums.tiles._cells import integrated, logliks

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.slow]

TRIALS, SIZE, LIMITS = 40, 1.5, np.array([-np.inf, -1, -0.95, 2, np.inf])
LOG_CDF = {"logit": special.log_expit, "probit": special.log_ndtr}


def binomial(log_cdf, trials):
    return lambda y, eta: np.log(special.comb(trials, y)) + y * log_cdf(eta) + (trials - y) * log_cdf(-eta)


def ordinal(log_cdf):
    def log_density(y, eta):
        low, high = LIMITS[y] - eta, LIMITS[y + 1] - eta
        low, high = (-high, -low) if low + high > 0 else (low, high)
        return log_cdf(high) + np.log(-np.expm1(log_cdf(low) - log_cdf(high)))

    return log_density


def negative_binomial(y, eta):
    base = special.gammaln(y + SIZE) - special.gammaln(SIZE) - special.gammaln(y + 1)
    return base + y * eta + SIZE * np.log(SIZE) - (y + SIZE) * np.logaddexp(eta, np.log(SIZE))


LOG_DENSITY = {
    **{Bernoulli(link): lambda y, eta, f=f: f((2 * y - 1) * eta) for link, f in LOG_CDF.items()},
    **{Binomial(link): binomial(f, TRIALS) for link, f in LOG_CDF.items()},
    **{Ordinal(link, tuple("abcd")): ordinal(f) for link, f in LOG_CDF.items()},
    Poisson("log"): lambda y, eta: y * eta - np.exp(np.minimum(eta, 300)) - special.gammaln(y + 1),
    NegativeBinomial("log"): negative_binomial,
}
# (outcomes, means): ordinary, rare and discordant cases; for counts, zeros and very large ones too.
BINARY = [((1, 0), (0.3, -0.5)), ((1, 1), (-9, -8)), ((0, 0), (-9, -8)), ((1, 0), (-6, 5))]
COUNTS = [((2, 0), (0.3, -0.5)), ((0, 0), (-7, 2)), ((1, 1), (-8, -8)), ((20000, 23000), (9, 9.3)), ((900, 0), (4, 1))]
SUCCESSES = [((12, 30), (0.3, -0.5)), ((0, 0), (-7, 2)), ((TRIALS, 0), (-3, 4))]
RANKS = [((1, 2), (0.3, -0.5)), ((3, 3), (-9, -8)), ((0, 3), (5, -6)), ((2, 1), (9, -9))]
CASES = {"binary": BINARY, "count": COUNTS, "successes": SUCCESSES, "ordered": RANKS}
DEVIATIONS = [0, 0.3, 1, 3, 6]


def log_integral(log_f, reach=4.5):
    """log ∫ φ(u) exp(log_f(u)) du, with break points around the mode so that no peak is missed."""

    def height(u):
        return log_f(u) - u * u / 2

    grid = np.sinh(np.linspace(-reach, reach, 29))
    best = np.argmax([height(u) for u in grid])
    mode = optimize.minimize_scalar(lambda u: -height(u), bounds=grid[[best - 1, best + 1]], options={"xatol": 1e-6}).x
    peak, points = height(mode), mode + np.array([-1, -0.03, 0, 0.03, 1])
    area = integrate.quad(
        lambda u: np.exp(height(u) - peak), mode - 9, mode + 9, points=points, epsabs=0, epsrel=1e-8, full_output=1
    )[0]
    return peak + np.log(area / np.sqrt(2 * np.pi))


def reference(response, y, mean, deviations, correlation):
    log_f, rest = LOG_DENSITY[response], deviations[1] * np.sqrt(1 - correlation**2)

    def both(u):
        centre = mean[1] + correlation * deviations[1] * u
        second = log_integral(lambda e: log_f(y[1], centre + rest * e), 7) if rest else log_f(y[1], centre)
        return log_f(y[0], mean[0] + deviations[0] * u) + second

    return log_integral(both)


def quickly_compiled(function):
    kernel = light_kernel(function)

    def run(*values):
        with stepping():
            return kernel(*values)

    return run


@functools.cache
def loglik_by(integral):
    """Of one pair, as a function of its outcomes and its five moments."""
    response = integral.response
    parameters = np.log([SIZE]) if isinstance(response, NegativeBinomial) else LIMITS[1:-1]

    def loglik(y, at):
        y = y[:, None]
        own = tuple(features @ parameters for features in response.ancillary_features(y))
        trials = (np.full((2, 1), float(TRIALS)),) if isinstance(response, Binomial) else ()
        rows = RowMoments(at[:2, None], at[2:4, None], own)
        pair = Moments(
            y, trials, rows, np.array([0]), np.array([1]), at[4:, None, None], np.ones((1, 1, 1), bool), None
        )
        return logliks(integrated(integral, pair, 0), pair, pair.values()).sum()

    return loglik


def trapezoids(response, nodes, dimensions=2, has_series=False):
    return loglik_by(TrapezoidIntegral(Integrand(response, dimensions), nodes, has_series=has_series))


def nodes_for(response, deviation):
    return Integrand(response).trapezoids(Difficulty(response, np.square([deviation]), 1)).size


def compiled(response, deviation, single):
    return quickly_compiled(trapezoids(response, nodes_for(response, deviation), 1 if single else 2))


def moments(mean, deviations, correlation):
    return np.array([*mean, *np.square(deviations), correlation * np.prod(deviations)], float)


@pytest.mark.parametrize("response", LOG_DENSITY, ids=lambda response: f"{type(response).__name__}-{response.link}")
def test_a_shared_effect_matches_adaptive_integration(response):
    for deviation in DEVIATIONS:
        loglik = compiled(response, deviation, single=True)
        for (y, mean), (ratio, sign) in itertools.product(CASES[response.outcome], [(1, 1), (0.5, -1)]):
            deviations = deviation, ratio * deviation
            expected = reference(response, y, mean, deviations, sign)
            assert float(loglik(np.array(y, float), moments(mean, deviations, sign))) == pytest.approx(
                expected, abs=1e-6
            )


@pytest.mark.parametrize("response", LOG_DENSITY, ids=lambda response: f"{type(response).__name__}-{response.link}")
def test_two_effects_match_adaptive_integration(response):
    for deviation, correlations in [(0, [1]), (1, [0.5, 1]), (4, [-0.7, 0.95])]:
        loglik = compiled(response, deviation, single=False)
        for (y, mean), correlation in itertools.product(CASES[response.outcome], correlations):
            deviations = 0.8 * deviation, deviation
            expected = reference(response, y, mean, deviations, correlation)
            found = loglik(np.array(y, float), moments(mean, deviations, correlation))
            assert float(found) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("response", LOG_DENSITY, ids=lambda response: f"{type(response).__name__}-{response.link}")
def test_derivatives_match_finite_differences_and_are_finite_at_zero_variance(response):
    plain = trapezoids(response, nodes_for(response, 1.5))
    derivatives = quickly_compiled(jax.jacfwd(lambda y, m: (jax.value_and_grad(plain, 1)(y, m),) * 2, 1, has_aux=True))

    def loglik(y, at):
        return derivatives(y, at)[1][0]

    def gradient(y, at):
        return derivatives(y, at)[1][1]

    def hessian(y, at):
        return derivatives(y, at)[0][1]

    for y, mean in CASES[response.outcome]:
        y, at, steps = np.array(y, float), moments(mean, (0.9, 1.2), 0.4), 1e-4 * np.eye(5)
        slopes = [(loglik(y, at + step) - loglik(y, at - step)) / 2e-4 for step in steps]
        np.testing.assert_allclose(gradient(y, at), slopes, rtol=1e-5, atol=1e-5)
        bends = [(gradient(y, at + step) - gradient(y, at - step)) / 2e-4 for step in steps]
        np.testing.assert_allclose(hessian(y, at), bends, rtol=1e-3, atol=1e-3)
        assert np.isfinite(hessian(y, moments(mean, (0, 0), 0))).all()


@pytest.mark.parametrize("response", LOG_DENSITY, ids=lambda response: f"{type(response).__name__}-{response.link}")
def test_the_hermite_series_matches_adaptive_integration(response):
    y, mean = CASES[response.outcome][0]
    loglik = quickly_compiled(loglik_by(SeriesIntegral(Integrand(response), 128)))
    for deviations, correlation in [((0, 0), 1), ((0.3, 0.4), 1), ((0.4, 0.3), -0.6), ((0, 0.4), 0)]:
        found = loglik(np.array(y, float), moments(mean, deviations, correlation))
        assert float(found) == pytest.approx(reference(response, y, mean, deviations, correlation), abs=1e-6)


@pytest.mark.parametrize("correlation", [1, 0.9, -0.5])
def test_a_sharp_row_beside_an_ordinary_one_needs_close_nodes_but_few_terms(correlation):
    response = Poisson("log")
    y, mean, deviations = (40, 1), (3.2, 0), (0.7, 0.5)

    def by_series(n_nodes):
        rows = RowMoments(np.array(mean, float)[:, None], np.square(deviations)[:, None], ())
        covariance = np.full((1, 1, 1), correlation * np.prod(deviations))
        pair = Moments(np.array(y, float)[:, None], (), rows, np.array([0]), np.array([1]), covariance, None, None)
        with stepping():
            return np.log(series_integrals(response, 0, hermite_series(n_nodes, 32, False), pair, False)[0]).item()

    expected = reference(response, y, mean, deviations, correlation)
    assert by_series(512) == pytest.approx(expected, abs=1e-7)
    assert by_series(32) != pytest.approx(expected, abs=1e-4)


def test_nodes_that_lean_are_fewer_and_reach_an_outlying_count():
    response = Poisson("log")
    assert 2 * len(hermite_series(4096, None, False, True).nodes) < len(hermite_series(4096, None, False).nodes)
    loglik = quickly_compiled(loglik_by(SeriesIntegral(Integrand(response, 1, True), 4096)))
    for y, mean, deviation in [((0, 0), (1, 2), 1), ((150, 90), (2, 1.5), 0.8), ((100, 2), (0.7, 0.7), 0.3)]:
        found = loglik(np.array(y, float), moments(mean, (deviation, deviation), 1))
        assert float(found) == pytest.approx(reference(response, y, mean, (deviation, deviation), 1), abs=1e-6)


def test_a_huge_counts_density_keeps_its_digits_on_short_steps_and_long_ones():
    count = 1e7
    steps = np.array([0, 1e-5, -3e-4, 0.062, -0.063, 2])
    found = Poisson("log").log_density(Observation(count), np.log(count) + steps)
    np.testing.assert_allclose(found - found[0], count * (steps - np.expm1(steps)), rtol=1e-8, atol=1e-9)


def test_the_probit_density_far_into_its_tail():
    eta = np.array([-200, -40, -20.01, -19.99, -5, 0, 9, 50])
    expected = special.log_ndtr(eta)
    logs, ratios = density_ratios(Bernoulli("probit"), Observation(1.0), jnp.asarray(eta), [(ETA,)])
    np.testing.assert_allclose(logs, expected, atol=1e-8)
    np.testing.assert_allclose(ratios[ETA,], np.exp(-(eta**2) / 2 - expected) / np.sqrt(2 * np.pi))


def test_a_pair_that_is_too_sharp_for_the_series_takes_the_centred_rule():
    response = Poisson("log")
    loglik = quickly_compiled(trapezoids(response, 64, has_series=True))
    for y, mean in COUNTS:
        found = loglik(np.array(y, float), moments(mean, (0.8, 1), 0.5))
        assert float(found) == pytest.approx(reference(response, y, mean, (0.8, 1), 0.5), abs=1e-6)


@pytest.mark.parametrize("response", [Poisson("log"), NegativeBinomial("log"), Binomial("logit")], ids=str)
def test_the_gauss_hermite_ladder_matches_adaptive_integration(response):
    loglik = quickly_compiled(loglik_by(LadderIntegral(Integrand(response), 12)))
    settings = [((0, 0), 1), ((0.8, 1), 1), ((0.8, 1), 0.5), ((1, 0.4), -1), ((0, 1), 0), ((2.4, 3), -0.7)]
    for (y, mean), (deviations, correlation) in itertools.product(CASES[response.outcome], settings):
        found = loglik(np.array(y, float), moments(mean, deviations, correlation))
        assert float(found) == pytest.approx(reference(response, y, mean, deviations, correlation), abs=1e-6)


def test_the_ladder_climbs_far_enough_for_zero_counts_under_a_very_large_variance():
    """As at the ends of a slope, when a Poisson model meets too many zeros."""
    response = Poisson("log")
    loglik = quickly_compiled(loglik_by(LadderIntegral(Integrand(response), 12)))
    y, mean, deviations = (0, 0), (-1, 1), (5, 4)
    found = loglik(np.array(y, float), moments(mean, deviations, 0.3))
    assert float(found) == pytest.approx(reference(response, y, mean, deviations, 0.3), abs=1e-6)


def test_the_ladders_derivatives_are_those_of_the_trapezoids():
    response = Poisson("log")
    by_ladder, by_trapezoids = (
        quickly_compiled(jax.jacfwd(lambda y, at, own=own: (jax.grad(own, 1)(y, at),) * 2, 1, has_aux=True))
        for own in (loglik_by(LadderIntegral(Integrand(response), 12)), trapezoids(response, 96))
    )
    for (y, mean), correlation in itertools.product(COUNTS, [1, 0.4]):
        arguments = np.array(y, float), moments(mean, (0.9, 1.2), correlation)
        for found, expected in zip(by_ladder(*arguments), by_trapezoids(*arguments), strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4)


def test_the_tables_derivatives_are_those_of_plain_autodiff():
    nodes, masses = np.polynomial.hermite_e.hermegauss(40)
    y = np.array([1.0, 0.0])

    def plain(at):
        root = jnp.linalg.cholesky(jnp.array([[at[2], at[4]], [at[4], at[3]]]))
        eta = at[:2, None] + root @ np.reshape(np.meshgrid(nodes, nodes), (2, -1))
        return jnp.log(jax.nn.sigmoid((2 * y - 1)[:, None] * eta).prod(0) @ np.outer(masses, masses).ravel())

    at = moments((0.3, -0.5), (0.9, 1.2), 0.4)
    tabulated = functools.partial(loglik_by(SeriesIntegral(Integrand(Bernoulli("logit")), 48)), y)
    for derivative in (jax.grad, jax.hessian):
        np.testing.assert_allclose(jax.jit(derivative(tabulated))(at), jax.jit(derivative(plain))(at), atol=1e-8)


def test_the_slope_at_zero_variance_is_the_score_for_overdispersion():
    loglik, y, mean = jax.jit(trapezoids(Poisson("log"), 32, 1)), np.array([5.0, 1.0]), np.array([1.0, 0.2])
    slope = jax.grad(lambda v: loglik(y, jnp.array([*mean, v, v, v])))(0.0)
    assert float(slope) == pytest.approx(((y - np.exp(mean)).sum() ** 2 - np.exp(mean).sum()) / 2)


def test_a_discrete_outcome_has_no_derivative():
    with pytest.raises(jaxpl.InputError, match="discrete"):
        jax.grad(trapezoids(Bernoulli("logit"), 32, 1))(np.ones(2), moments((0, 0), (1, 1), 1))
