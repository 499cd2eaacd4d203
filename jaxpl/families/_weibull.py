"""Times to an event, perhaps censored, with the hazard shape × t^(shape - 1) × exp(η)."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from jaxpl._arrays import Values, Vector
from jaxpl._storage import stored
from jaxpl.families._links import capped_exp
from jaxpl.families._response import Observation, Response


@stored("weibull")
@dataclass(frozen=True)
class Weibull(Response):
    family = "weibull"
    links = ("log",)
    outcome = "survival"
    parameters = ("log(shape)",)
    columns = ("event",)
    ratio_name = "hazard ratio"
    largest = 1e4  # The intercept is about -shape × log(time).

    def log_density(self, row: Observation, eta: Values, step: Values | float) -> Values:
        (event,) = row.columns
        log_cumulative_hazard = jnp.exp(row.own[0]) * jnp.log(row.y) + eta + step
        return event * (row.own[0] + log_cumulative_hazard - jnp.log(row.y)) - capped_exp(log_cumulative_hazard)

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
