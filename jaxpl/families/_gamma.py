"""Positive outcomes with mean μ = exp(η) and variance μ²/shape."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax.scipy.special import gammaln, polygamma

from jaxpl._arrays import Values, Vector
from jaxpl._storage import stored
from jaxpl.families._links import capped_exp
from jaxpl.families._response import Observation, Response


@stored("gamma")
@dataclass(frozen=True)
class Gamma(Response):
    family = "gamma"
    links = ("log",)
    outcome = "positive"
    parameters = ("log(shape)",)
    ratio_name = "ratio of means"

    def log_density(self, row: Observation, eta: Values, step: Values | float) -> Values:
        shape = jnp.exp(row.own[0])
        log_scaled = row.own[0] + jnp.log(row.y) - (eta + step)
        return shape * log_scaled - capped_exp(log_scaled) - gammaln(shape) - jnp.log(row.y)

    def mean(self, eta: Values, parameters: Vector) -> Values:
        return jnp.exp(eta)

    def latent_variance(self, mean: Values, parameters: Vector) -> Values:
        """That of log y."""
        return polygamma(1, jnp.exp(parameters[0]))
