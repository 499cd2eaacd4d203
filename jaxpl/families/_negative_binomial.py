"""Counts with mean μ = exp(η) and variance μ + μ²/size."""

from __future__ import annotations

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from jaxpl._arrays import PerRow, Values, Vector
from jaxpl._storage import stored
from jaxpl.families._poisson import rough_log_means
from jaxpl.families._response import Observation, Response


@stored("negative binomial")
@dataclass(frozen=True)
class NegativeBinomial(Response):
    family = "negative_binomial"
    links = ("log",)
    outcome = "count"
    at_limit = (
        "The size grows without bound: given the random effects, the counts vary no more than Poisson ones. "
        "Use the poisson family."
    )

    @property
    def parameters(self) -> tuple[str, ...]:
        return ("log(size)",)

    def start(self, y: PerRow, weight: PerRow) -> Vector:
        return np.ones(1)

    def log_density(self, row: Observation, eta: Values, step: Values | float) -> Values:
        odds = eta + step - row.own[0]
        return row.y * jax.nn.log_sigmoid(odds) + jnp.exp(row.own[0]) * jax.nn.log_sigmoid(-odds)

    def log_base(self, row: Observation, eta: Values) -> Values:
        size = jnp.exp(row.own[0])
        return gammaln(row.y + size) - gammaln(size) - gammaln(row.y + 1)

    def slopes(self, row: Observation, eta: Values) -> tuple[Values, Values]:
        chance = jax.nn.sigmoid(eta - row.own[0])
        total = row.y + jnp.exp(row.own[0])
        return row.y - total * chance, total * chance * (1 - chance)

    def limits(self, y: PerRow) -> Vector:
        return np.log([1e3 * max(float(y.mean()), 1)])  # The variance is then within 0.1% of the mean.

    def sharpness(self, row: Observation) -> float:
        return min(float(row.y.max()) / 2 + 1, 3)

    def mean(self, eta: Values, parameters: Vector) -> Values:
        return jnp.exp(eta)

    def working_response(self, row: Observation) -> Values:
        return rough_log_means(row.y)

    def latent_variance(self, mean: Values, parameters: Vector) -> Values:
        """The log-normal approximation."""
        return jnp.log1p(1 / mean + jnp.exp(-parameters[0]))
