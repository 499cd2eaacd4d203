"""Positive outcomes with mean μ = exp(η) and variance μ²/shape."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, polygamma
from scipy import special

from jaxpl._arrays import PerRow, Values, Vector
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

    def working_response(self, row: Observation) -> Values:
        return np.log(row.y)

    def start_given(self, y: PerRow, residual_variance: float) -> tuple[float, Vector]:
        """The variance of log y is the trigamma function of the shape."""
        shapes = np.geomspace(1e-3, 1e8, 400)
        shape = np.interp(1 / residual_variance, 1 / special.polygamma(1, shapes), shapes)
        return np.log(shape) - special.digamma(shape), np.log([shape])

    def sharpness(self, row: Observation) -> float:
        return 4 + float(np.exp(row.own[0]))

    def latent_variance(self, mean: Values, parameters: Vector) -> Values:
        """That of log y."""
        return polygamma(1, jnp.exp(parameters[0]))
