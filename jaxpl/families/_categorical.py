"""Binary, binomial and ordinal outcomes, and the distributions behind their links."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, log_ndtr, ndtr
from jaxtyping import Float

from jaxpl._arrays import Array, PerRow, Values, Vector
from jaxpl.families._response import Observation, OutcomeKind, Response, capped_exp
from jaxpl.storage._records import stored

_FAR_TAIL = -37.0  # Below this, exp(x) is lost beside 1.
_NO_THRESHOLD = 1e4  # Beyond the first and the last category.


class Link(NamedTuple):
    cdf: Callable[[Values], Values]
    log_cdf: Callable[[Values], Values]
    log_survival: Callable[[Values], Values] | None  # None if the distribution is symmetric.
    variance: float
    nodes: tuple[float, float]  # As for a `Response`.
    extremes: tuple[float, float]  # Beyond these the distribution function is as good as 0 or 1.

    def rough_quantile(self, chance: Values) -> Values:
        """The logistic quantile on this link's scale, for starting values."""
        return np.log(chance / (1 - chance)) * np.sqrt(3 * self.variance) / np.pi


def _gumbel_cdf(x: Values) -> Values:
    return -jnp.expm1(-capped_exp(x))


def _gumbel_log_cdf(x: Values) -> Values:
    # Far below, it is x itself. Autodiff would divide by powers of a tiny chance.
    return jnp.where(x < _FAR_TAIL, x, jnp.log(_gumbel_cdf(jnp.clip(x, 2 * _FAR_TAIL, 6))))


LINKS = {
    "logit": Link(jax.nn.sigmoid, jax.nn.log_sigmoid, None, np.pi**2 / 3, (14, 12), (-12, 12)),
    "probit": Link(ndtr, log_ndtr, None, 1.0, (14, 16), (-4.5, 4.5)),
    "cloglog": Link(_gumbel_cdf, _gumbel_log_cdf, lambda x: -capped_exp(x), np.pi**2 / 6, (24, 26), (-12, 2.5)),
}


@stored("bernoulli")
@dataclass(frozen=True)
class Bernoulli(Response):
    """P(y = 1) = F(η)."""

    family = "binomial"
    links = ("logit", "probit", "cloglog")
    outcome: ClassVar[OutcomeKind] = "binary"
    drop = 26.0

    @property
    def nodes(self) -> tuple[float, float]:
        return LINKS[self.link].nodes

    def log_density(self, row: Observation, eta: Values) -> Values:
        link = LINKS[self.link]
        if link.log_survival is None:
            return link.log_cdf((2 * row.y - 1) * eta)
        return row.y * link.log_cdf(eta) + (1 - row.y) * link.log_survival(eta)

    def mean(self, eta: Values, parameters: Vector) -> Values:
        return LINKS[self.link].cdf(eta)

    def working_response(self, row: Observation) -> Values:
        """Linearised about the mean. For a rare outcome the slope there would overshoot, so it is limited."""
        link = LINKS[self.link]
        mean = row.y.mean()
        slope = np.sqrt(link.variance / LINKS["logit"].variance) / max(mean * (1 - mean), 0.12)
        return link.rough_quantile(mean) + slope * (row.y - mean)

    def latent_variance(self, mean: Values, parameters: Vector) -> float:
        return LINKS[self.link].variance


@stored("binomial")
@dataclass(frozen=True)
class Binomial(Bernoulli):
    """Successes in a known number of such trials."""

    outcome = "successes"
    drop = Response.drop

    @property
    def nodes(self) -> tuple[float, float]:
        return 24, 26 if self.link == "logit" else 40

    def log_density(self, row: Observation, eta: Values) -> Values:
        (trials,) = row.columns
        success, failure = (Bernoulli.log_density(self, Observation(np.array(y)), eta) for y in (1.0, 0.0))
        orders = gammaln(trials + 1) - gammaln(row.y + 1) - gammaln(trials - row.y + 1)
        return row.y * success + (trials - row.y) * failure + orders

    def sharpness(self, row: Observation) -> float:
        return super().sharpness(row) * float(row.columns[0].max() + 1) / 2

    def working_response(self, row: Observation) -> Values:
        return LINKS[self.link].rough_quantile((row.y + 0.25) / (row.columns[0] + 0.5))


@stored("ordinal")
@dataclass(frozen=True)
class Ordinal(Response):
    """P(y ≤ k) = F(threshold_k - η). A row's ancillary parameters are the thresholds above and below its category."""

    categories: tuple[str, ...] = ()

    family = "ordinal"
    links = ("logit", "probit")
    outcome = "ordered"
    n_ancillary = 2
    drop = 26.0

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(f"{below}|{above}" for below, above in itertools.pairwise(self.categories))

    @property
    def nodes(self) -> tuple[float, float]:
        return LINKS[self.link].nodes

    def ancillary_features(self, y: PerRow) -> list[Float[Array, "*rows thresholds"]]:
        places = np.arange(len(self.parameters)).reshape((1,) * y.ndim + (-1,))
        return [(y[..., None] == places + shift).astype(y.dtype) for shift in (0, 1)]

    def start(self, y: PerRow) -> Vector:
        return LINKS[self.link].rough_quantile(np.cumsum(np.bincount(y.astype(int)))[:-1] / len(y))

    def log_density(self, row: Observation, eta: Values) -> Values:
        """log(F(upper) - F(lower)), taken in the nearer tail so that it loses no digits."""
        log_cdf = LINKS[self.link].log_cdf
        upper = jnp.where(row.y < len(self.parameters), row.ancillary[0] - eta, _NO_THRESHOLD)
        lower = jnp.where(row.y > 0, row.ancillary[1] - eta, -_NO_THRESHOLD)
        is_mirrored = upper + lower > 0
        near = log_cdf(jnp.where(is_mirrored, -lower, upper))
        far = log_cdf(jnp.where(is_mirrored, -upper, lower))
        return near + jnp.log(-jnp.expm1(far - near))

    def mean(self, eta: Values, parameters: Vector) -> Float[Array, " categories"]:
        """Each category's probability."""
        return jnp.diff(LINKS[self.link].cdf(jnp.asarray(parameters) - eta), prepend=0.0, append=1.0)

    def working_response(self, row: Observation) -> Values:
        return LINKS[self.link].rough_quantile((row.y + 0.5) / len(self.categories))

    def latent_variance(self, mean: Values, parameters: Vector) -> float:
        return LINKS[self.link].variance
