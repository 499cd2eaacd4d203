"""Counts with mean and variance exp(η)."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from jaxpl._arrays import Values, Vector
from jaxpl._storage import stored
from jaxpl.families._links import LARGEST_EXPONENT, capped_exp
from jaxpl.families._response import Derivative, Observation, Response

_LEAST_SHARE = 0.4  # Stretching rarer counts further would overshoot.
_SHORT_STEP = 1 / 16
_HIGHEST_POWER = 9  # For a short step, the next term is below the rounding of a double.


def rough_log_means(counts: Values) -> Values:
    """log(y + ½) follows η only where y is not 0, so it is stretched by the share of such rows."""
    logs = np.log(counts + 0.5)
    centre = min(logs.mean(), np.log(counts.mean() + 0.5 / len(counts)))
    return centre + (logs - logs.mean()) / max((counts > 0).mean(), _LEAST_SHARE)


def _rise(eta: Values, step: Values | float) -> Values:
    """exp(η) expm1(step), from the exponential that the density's derivatives need anyway."""
    series: Values | float = 1 / math.factorial(_HIGHEST_POWER)
    for power in range(_HIGHEST_POWER - 1, 0, -1):
        series = 1 / math.factorial(power) + step * series
    mean = capped_exp(eta)
    return jnp.where(jnp.abs(step) < _SHORT_STEP, mean * step * series, capped_exp(eta + step) - mean)


@stored("poisson")
@dataclass(frozen=True)
class Poisson(Response):
    family = "poisson"
    links = ("log",)
    outcome = "count"
    is_sharper_when_high = True

    def log_density(self, row: Observation, eta: Values, step: Values | float) -> Values:
        # Measured from η, so that large counts lose no digits.
        return row.y * step - _rise(eta, step)

    def log_base(self, row: Observation, eta: Values) -> Values:
        # Measured from log y, so that the large terms do not depend on η and always round alike.
        count = jnp.maximum(row.y, 1)
        gap = eta - jnp.log(count)
        return (row.y * gap - count * jnp.expm1(gap)) + (row.y * jnp.log(count) - count - gammaln(row.y + 1))

    def density(self, row: Observation, eta: Values, step: Values) -> Values:
        log_mean = jnp.minimum(eta + step, LARGEST_EXPONENT)
        return jnp.exp(row.y * log_mean - jnp.exp(log_mean) - gammaln(row.y + 1))

    def ratio(self, row: Observation, eta: Values, derivative: Derivative) -> Values | float:
        if derivative.eta > 4:
            return super().ratio(row, eta, derivative)
        mean = capped_exp(eta)
        r = row.y - mean
        fourth = r**4 - mean * (6 * r * r + 4 * r - 3 * mean + 1)
        ratios: list[Values | float] = [1.0, r, r * r - mean, r**3 - mean * (3 * r + 1), fourth]
        return ratios[derivative.eta]

    def slopes(self, row: Observation, eta: Values) -> tuple[Values, Values]:
        mean = capped_exp(eta)
        return row.y - mean, mean

    def sharpness(self, row: Observation) -> float:
        return float(row.y.max()) + 1

    def mean(self, eta: Values, parameters: Vector) -> Values:
        return jnp.exp(eta)

    def working_response(self, row: Observation) -> Values:
        return rough_log_means(row.y)

    def latent_variance(self, mean: Values, parameters: Vector) -> Values:
        """The log-normal approximation."""
        return jnp.log1p(1 / mean)
