"""Binary outcomes: P(y = 1) = F(η)."""

from dataclasses import dataclass

import numpy as np

from jaxpl._arrays import Values, Vector
from jaxpl._storage import stored
from jaxpl.families._links import LINKS, SYMMETRIC, rough_quantile
from jaxpl.families._response import Derivative, Observation, Response

_LEAST_SPREAD = 0.12


@stored("bernoulli")
@dataclass(frozen=True)
class Bernoulli(Response):
    family = "binomial"
    links = ("logit", "probit", "cloglog")
    outcome = "binary"
    drop = 26.0

    @property
    def nodes(self) -> tuple[float, float]:
        return LINKS[self.link].nodes

    def log_density(self, row: Observation, eta: Values, step: Values | float) -> Values:
        link = LINKS[self.link]
        if self.link in SYMMETRIC:
            return link.log_cdf((2 * row.y - 1) * (eta + step))
        return row.y * link.log_cdf(eta + step) + (1 - row.y) * link.log_survival(eta + step)

    def density(self, row: Observation, eta: Values, step: Values) -> Values:
        if self.link not in SYMMETRIC:
            return super().density(row, eta, step)
        return LINKS[self.link].cdf((2 * row.y - 1) * (eta + step))

    def ratio(self, row: Observation, eta: Values, derivative: Derivative) -> Values | float:
        if derivative.eta > 4 or self.link not in SYMMETRIC:
            return super().ratio(row, eta, derivative)
        link = SYMMETRIC[self.link]
        sign = 2 * row.y - 1
        order = derivative.eta
        return sign ** (order % 2) * link.hazard(sign * eta) * link.bends(sign * eta)[order - 1] if order else 1.0

    def mean(self, eta: Values, parameters: Vector) -> Values:
        return LINKS[self.link].cdf(eta)

    def working_response(self, row: Observation) -> Values:
        """Linearised about the mean. For a rare outcome the slope there would overshoot, so it is limited."""
        link = LINKS[self.link]
        mean = row.y.mean()
        slope = np.sqrt(link.variance / LINKS["logit"].variance) / max(mean * (1 - mean), _LEAST_SPREAD)
        return rough_quantile(link, mean) + slope * (row.y - mean)

    def latent_variance(self, mean: Values, parameters: Vector) -> float:
        return LINKS[self.link].variance
