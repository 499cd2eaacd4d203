"""The Gaussian pair log-likelihood. Every score and information of a linear model is a derivative of it."""

import math

import jax.numpy as jnp

from jaxpl._arrays import Pair, Values
from jaxpl.families._family import Family
from jaxpl.storage._records import stored_constant

_LOG_2_PI = math.log(2 * math.pi)


def loglik_of_sums(
    count: Values | float,
    squares: Pair,
    gap: Values,
    variances: Pair,
    covariance: Values,
    difference_weight: Values | None = None,
) -> Values:
    """Σ (ℓ_jk + c ℓ_(j-k)) over `count` pairs with one covariance matrix, from their Σ r_j², Σ r_k² and Σ (r_j - r_k)².

    ℓ_jk is the bivariate normal log-density, and ℓ_(j-k) that of the difference. The 2x2 inverse is written in what
    the two rows do not share, so that a large covariance cancels no digits.
    """
    first = variances[0] - covariance
    second = variances[1] - covariance
    spread = first + second
    determinant = first * second + covariance * spread
    quadratic = second * squares[0] + first * squares[1] + covariance * gap
    loglik = -0.5 * (count * (jnp.log(determinant) + 2 * _LOG_2_PI) + quadratic / determinant)
    if difference_weight is None:
        return loglik
    return loglik - 0.5 * difference_weight * (count * (jnp.log(spread) + _LOG_2_PI) + gap / spread)


def observations_in_pair(difference_weight: Values | None) -> Values | int:
    return 2 if difference_weight is None else 2 + difference_weight


def gaussian_loglik(
    outcomes: Pair, means: Pair, variances: Pair, covariance: Values, *, difference_weight: Values | None = None
) -> Values:
    """The bivariate normal log-density of a pair, plus `difference_weight` times that of its difference."""
    first = outcomes[0] - means[0]
    second = outcomes[1] - means[1]
    return loglik_of_sums(1, (first**2, second**2), (first - second) ** 2, variances, covariance, difference_weight)


def _expected_loglik(
    truth: tuple, means: Pair, variances: Pair, covariance: Values, *, difference_weight: Values | None = None
) -> Values:
    true_means, true_variances, true_covariance, _ = truth
    first = true_means[0] - means[0]
    second = true_means[1] - means[1]
    squares = true_variances[0] + first**2, true_variances[1] + second**2
    gap = true_variances[0] + true_variances[1] - 2 * true_covariance + (first - second) ** 2
    return loglik_of_sums(1, squares, gap, variances, covariance, difference_weight)


GAUSSIAN = Family("gaussian", gaussian_loglik, residual_variance=True, expected_loglik=_expected_loglik)
stored_constant("gaussian", GAUSSIAN)
gaussian_loglik.__module__ = "jaxpl.core"  # A pickle of a family that is built on it then has its public name.
