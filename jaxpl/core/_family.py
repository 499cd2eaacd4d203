"""What a family of pair likelihoods is, and the Gaussian one."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field

import jax
import jax.numpy as jnp

from jaxpl._errors import InputError
from jaxpl.core._arrays import Array, Pair


def identity(values: Array) -> Array:
    return values


@dataclass(frozen=True)
class Family:
    """A pair log-likelihood, and what is needed to fit it.

    `pair_loglik(outcomes, means, variances, covariance, **parameters)` is a JAX function of one pair.
    The first three arguments are 2-tuples of scalars: y, Xβ plus any offset, and the variance z'Vz of each
    row's random effects. `covariance` is the covariance of the two rows' random effects.

    residual_variance: estimate a σ² ≥ 0 and add it to both `variances`.
    parameters: names and starting values of further, unbounded parameters.
    inverse_link: maps the linear predictor to the mean, for predictions.
    working_response: maps y roughly to the linear predictor's scale, for starting values.
    expected_loglik: `f(truth, means, variances, covariance, **parameters)`, the log-likelihood's expectation
        when the pair has the moments `truth = (means, variances, covariance, parameters)`.
        Without it the information is the observed one.
    cost: the work of one pair, in Gaussian pairs. It sets the size of tiles and chunks.
    """

    name: str
    pair_loglik: Callable[..., Array]
    _: KW_ONLY
    residual_variance: bool = False
    parameters: Mapping[str, float] = field(default_factory=dict, hash=False)
    inverse_link: Callable[[Array], Array] = identity
    working_response: Callable[[Array], Array] = identity
    expected_loglik: Callable[..., Array] | None = None
    cost: int = 1

    def __post_init__(self) -> None:
        if not callable(self.pair_loglik):
            raise InputError("A Family takes a name and then its pair log-likelihood function.")
        # Sorted, because equal families share compiled code and dictionaries are equal in any order.
        object.__setattr__(self, "parameters", dict(sorted(self.parameters.items())))


@functools.partial(jax.jit, inline=True)
def _from_products(squares: Pair, product: Array, variances: Pair, covariance: Array) -> Array:
    """Bivariate normal log-density in the residuals' squares and product, the 2x2 inverse written out."""
    determinant = variances[0] * variances[1] - covariance * covariance
    quadratic = variances[1] * squares[0] + variances[0] * squares[1] - 2 * covariance * product
    return -0.5 * (jnp.log(4 * jnp.pi**2 * determinant) + quadratic * (1 / determinant))


def gaussian_loglik(outcomes: Pair, means: Pair, variances: Pair, covariance: Array) -> Array:
    """The bivariate normal log-density of a pair."""
    first, second = outcomes[0] - means[0], outcomes[1] - means[1]
    return _from_products((first * first, second * second), first * second, variances, covariance)


def _gaussian_expected_loglik(truth: tuple, means: Pair, variances: Pair, covariance: Array) -> Array:
    true_means, true_variances, true_covariance, _ = truth
    first, second = true_means[0] - means[0], true_means[1] - means[1]
    squares = true_variances[0] + first * first, true_variances[1] + second * second
    return _from_products(squares, true_covariance + first * second, variances, covariance)


GAUSSIAN = Family("gaussian", gaussian_loglik, residual_variance=True, expected_loglik=_gaussian_expected_loglik)
