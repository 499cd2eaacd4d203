"""Successes in a known number of trials, each with probability F(η)."""

from dataclasses import dataclass

from jax.scipy.special import gammaln

from jaxpl._arrays import Values, Vector
from jaxpl._storage import stored
from jaxpl.families._bernoulli import Bernoulli
from jaxpl.families._links import LINKS, rough_quantile
from jaxpl.families._response import Observation, Response


def _failures(row: Observation) -> Values:
    return row.columns[0] - row.y


@stored("binomial")
@dataclass(frozen=True)
class Binomial(Response):
    family = "binomial"
    links = Bernoulli.links
    outcome = "successes"

    @property
    def nodes(self) -> tuple[float, float]:
        return 24, 26 if self.link == "logit" else 40

    def log_density(self, row: Observation, eta: Values, step: Values | float) -> Values:
        link = LINKS[self.link]
        return row.y * link.log_cdf(eta + step) + _failures(row) * link.log_survival(eta + step)

    def log_base(self, row: Observation, eta: Values) -> Values:
        return gammaln(row.y + _failures(row) + 1) - gammaln(row.y + 1) - gammaln(_failures(row) + 1)

    def slopes(self, row: Observation, eta: Values) -> tuple[Values, Values]:
        # The default gives the same, and takes twice as long to compile.
        trial = Bernoulli(self.link)
        (up, up_bend), (down, down_bend) = (trial.slopes(Observation(y + 0 * row.y), eta) for y in (1, 0))
        return row.y * up + _failures(row) * down, row.y * up_bend + _failures(row) * down_bend

    def sharpness(self, row: Observation) -> float:
        return super().sharpness(row) * float((row.y + _failures(row)).max() + 1) / 2

    def mean(self, eta: Values, parameters: Vector) -> Values:
        return LINKS[self.link].cdf(eta)

    def working_response(self, row: Observation) -> Values:
        return rough_quantile(LINKS[self.link], (row.y + 0.25) / (row.y + _failures(row) + 0.5))

    def latent_variance(self, mean: Values, parameters: Vector) -> float:
        return LINKS[self.link].variance
