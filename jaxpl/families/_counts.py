"""Counts with mean μ = exp(η)."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from jaxpl._arrays import PerRow, Values, Vector
from jaxpl.families._response import LARGEST_EXPONENT, Observation, Response, capped_exp
from jaxpl.storage._records import stored


@stored("poisson")
@dataclass(frozen=True)
class Poisson(Response):
    family = "poisson"
    links = ("log",)
    outcome = "count"
    is_sharper_when_high = True

    def log_density(self, row: Observation, eta: Values) -> Values:
        """Measured from log y, so that the large terms do not depend on η, and large counts lose no digits."""
        count = jnp.maximum(row.y, 1)
        gap = jnp.minimum(eta - jnp.log(count), LARGEST_EXPONENT)
        return (row.y * gap - count * jnp.expm1(gap)) + (row.y * jnp.log(count) - count - gammaln(row.y + 1))

    def log_zero(self, row: Observation, eta: Values) -> Values:
        """The log-density at 0, with all its digits however small μ is."""
        return -capped_exp(eta)

    def sharpness(self, row: Observation) -> float:
        return float(row.y.max()) + 1

    def mean(self, eta: Values, parameters: Vector) -> Values:
        return jnp.exp(eta)

    def working_response(self, row: Observation) -> Values:
        """log(y + ½) follows η only where y is not 0, so it is stretched by the share of such rows, up to a point."""
        logs = np.log(row.y + 0.5)
        centre = min(logs.mean(), np.log(row.y.mean() + 0.5 / len(logs)))
        return centre + (logs - logs.mean()) / max((row.y > 0).mean(), 0.4)

    def latent_variance(self, mean: Values, parameters: Vector) -> Values:
        """The log-normal approximation."""
        return jnp.log1p(1 / mean)


@stored("negative binomial")
@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """With variance μ + μ²/size."""

    family = "negative_binomial"
    parameters = ("log(size)",)
    is_sharper_when_high = False
    at_limit = (
        "The size grows without bound: given the random effects, the counts vary no more than Poisson ones. "
        "Use the poisson family."
    )

    def log_density(self, row: Observation, eta: Values) -> Values:
        size = jnp.exp(row.ancillary[0])
        odds = eta - row.ancillary[0]
        orders = gammaln(row.y + size) - gammaln(size) - gammaln(row.y + 1)
        return row.y * jax.nn.log_sigmoid(odds) + size * jax.nn.log_sigmoid(-odds) + orders

    def log_zero(self, row: Observation, eta: Values) -> Values:
        return jnp.exp(row.ancillary[0]) * jax.nn.log_sigmoid(row.ancillary[0] - eta)

    def start(self, y: PerRow) -> Vector:
        return np.ones(1)

    def limits(self, y: PerRow) -> Vector:
        return np.log([1e3 * max(float(y.mean()), 1)])  # The variance is then within 0.1% of the mean.

    def sharpness(self, row: Observation) -> float:
        return min(float(row.y.max()) / 2 + 1, 3)

    def latent_variance(self, mean: Values, parameters: Vector) -> Values:
        return jnp.log1p(1 / mean + jnp.exp(-parameters[0]))
