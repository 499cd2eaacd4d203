"""Binary outcomes: P(y = 1) = F(η)."""

from dataclasses import dataclass

from jaxpl._arrays import Values, Vector
from jaxpl._storage import stored
from jaxpl.families._links import LINKS
from jaxpl.families._response import Derivative, Observation, Response


@stored("bernoulli")
@dataclass(frozen=True)
class Bernoulli(Response):
    family = "binomial"
    links = ("logit", "probit")
    outcome = "binary"

    @property
    def nodes(self) -> tuple[float, float]:
        return LINKS[self.link].nodes

    def log_density(self, row: Observation, eta: Values, step: Values | float) -> Values:
        return LINKS[self.link].log_cdf((2 * row.y - 1) * (eta + step))

    def density(self, row: Observation, eta: Values, step: Values) -> Values:
        return LINKS[self.link].cdf((2 * row.y - 1) * (eta + step))

    def ratio(self, row: Observation, eta: Values, derivative: Derivative) -> Values | float:
        if derivative.eta > 4:
            return super().ratio(row, eta, derivative)
        link = LINKS[self.link]
        sign = 2 * row.y - 1
        order = derivative.eta
        return sign ** (order % 2) * link.hazard(sign * eta) * link.bends(sign * eta)[order - 1] if order else 1.0

    def mean(self, eta: Values, parameters: Vector) -> Values:
        return LINKS[self.link].cdf(eta)

    def working_response(self, row: Observation) -> Values:
        return (row.y - 0.5) * (4 if self.link == "logit" else 2.5)

    def latent_variance(self, mean: Values, parameters: Vector) -> float:
        return LINKS[self.link].variance
