"""Positive outcomes and times to an event."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, polygamma
from scipy import special

from jaxpl._arrays import PerRow, Values, Vector
from jaxpl.families._response import Observation, Response, capped_exp
from jaxpl.storage._records import stored


@stored("gamma")
@dataclass(frozen=True)
class Gamma(Response):
    """With mean μ = exp(η) and variance μ²/shape."""

    family = "gamma"
    links = ("log",)
    outcome = "positive"
    parameters = ("log(shape)",)
    ratio_name = "ratio of means"

    def log_density(self, row: Observation, eta: Values) -> Values:
        shape = jnp.exp(row.ancillary[0])
        log_scaled = row.ancillary[0] + jnp.log(row.y) - eta
        return shape * log_scaled - capped_exp(log_scaled) - gammaln(shape) - jnp.log(row.y)

    def mean(self, eta: Values, parameters: Vector) -> Values:
        return jnp.exp(eta)

    def working_response(self, row: Observation) -> Values:
        return np.log(row.y)

    def start_given(self, y: PerRow, residual_variance: float) -> tuple[float, Vector]:
        """The variance of log y is the trigamma function of the shape."""
        shapes = np.geomspace(1e-3, 1e8, 400)
        shape = np.interp(1 / residual_variance, 1 / special.polygamma(1, shapes), shapes)
        return np.log(shape) - special.digamma(shape), np.log([shape])

    def sharpness(self, row: Observation) -> float:
        return 4 + float(np.exp(row.ancillary[0]))

    def latent_variance(self, mean: Values, parameters: Vector) -> Values:
        """That of log y."""
        return polygamma(1, jnp.exp(parameters[0]))


@stored("weibull")
@dataclass(frozen=True)
class Weibull(Response):
    """Times, perhaps censored, with the hazard shape × t^(shape - 1) × exp(η)."""

    family = "weibull"
    links = ("log",)
    outcome = "survival"
    parameters = ("log(shape)",)
    columns = ("event",)
    ratio_name = "hazard ratio"
    largest = 1e4  # The intercept is about -shape × log(time).

    def log_density(self, row: Observation, eta: Values) -> Values:
        (event,) = row.columns
        log_cumulative_hazard = jnp.exp(row.ancillary[0]) * jnp.log(row.y) + eta
        return event * (row.ancillary[0] + log_cumulative_hazard - jnp.log(row.y)) - capped_exp(log_cumulative_hazard)

    def mean(self, eta: Values, parameters: Vector) -> Values:
        """The mean time."""
        power = jnp.exp(-parameters[0])
        return jnp.exp(gammaln(1 + power) - power * eta)

    def chance_by(self, eta: Values, parameters_and_time: Vector) -> Values:
        """Of the event, by that time."""
        log_shape, time = parameters_and_time
        return -jnp.expm1(-capped_exp(jnp.exp(log_shape) * jnp.log(time) + eta))

    def latent_variance(self, mean: Values, parameters: Vector) -> float:
        """That of the logarithm of the cumulative hazard at the event."""
        return np.pi**2 / 6
