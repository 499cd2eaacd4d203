"""Ordered categories 0, 1, ...: P(y ≤ k) = F(threshold_k - η)."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpl._arrays import Array, Pair, PerRow, Values, Vector
from jaxpl._storage import stored
from jaxpl.families._links import SYMMETRIC, rough_quantile
from jaxpl.families._response import Derivative, Observation, Response

_NO_THRESHOLD = 1e4  # Beyond the first and the last category.


@stored("ordinal")
@dataclass(frozen=True)
class Ordinal(Response):
    """An observation's own parameters are the thresholds above and below its category."""

    categories: tuple[str, ...] = ()

    family = "ordinal"
    links = ("logit", "probit")
    outcome = "ordered"
    n_own = 2
    drop = 26.0

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(f"{below}|{above}" for below, above in itertools.pairwise(self.categories))

    @property
    def nodes(self) -> tuple[float, float]:
        return SYMMETRIC[self.link].nodes

    def own_features(self, y: PerRow) -> list[Float[Array, "*rows thresholds"]]:
        places = np.arange(len(self.parameters)).reshape((1,) * y.ndim + (-1,))
        return [(y[..., None] == places + shift).astype(y.dtype) for shift in (0, 1)]

    def start(self, y: PerRow, weight: PerRow) -> Vector:
        at_most = np.cumsum(weight @ self.own_features(y)[0]) / weight.sum()
        return rough_quantile(SYMMETRIC[self.link], at_most)

    def _limits(self, row: Observation, eta: Values) -> Pair:
        upper = jnp.where(row.y < len(self.parameters), row.own[0] - eta, _NO_THRESHOLD)
        return upper, jnp.where(row.y > 0, row.own[1] - eta, -_NO_THRESHOLD)

    def _chance(self, upper: Values, lower: Values) -> tuple[Values, Values, Values]:
        """log f for f = F(upper) - F(lower), then F'(upper)/f and F'(lower)/f. No tail loses digits."""
        link = SYMMETRIC[self.link]
        if self.link == "logit":  # f = F(upper) F(-lower) (1 - exp(lower - upper))
            gap = -jnp.expm1(lower - upper)
            excess = (1 - gap) / gap
            log_chance = link.log_cdf(upper) + link.log_cdf(-lower) + jnp.log(gap)
            return log_chance, link.hazard(upper) + excess, 1 - link.hazard(lower) + excess
        mirrored = upper + lower > 0
        near = jnp.where(mirrored, -lower, upper)
        far = jnp.where(mirrored, -upper, lower)
        gap = -jnp.expm1(link.log_cdf(far) - link.log_cdf(near))
        at_near = link.hazard(near) / gap
        at_far = link.hazard(far) * (1 - gap) / gap
        at_upper = jnp.where(mirrored, at_far, at_near)
        at_lower = jnp.where(mirrored, at_near, at_far)
        return link.log_cdf(near) + jnp.log(gap), at_upper, at_lower

    def log_density(self, row: Observation, eta: Values, step: Values | float) -> Values:
        return self._chance(*self._limits(row, eta + step))[0]

    def density(self, row: Observation, eta: Values, step: Values) -> Values:
        if self.link != "logit":
            return super().density(row, eta, step)
        link = SYMMETRIC[self.link]
        (upper, lower) = self._limits(row, eta + step)
        above, below = self._limits(row, 0 * eta)
        return link.cdf(upper) * link.hazard(lower) * -jnp.expm1(below - above)

    def ratio(self, row: Observation, eta: Values, derivative: Derivative) -> Values | float:
        order = derivative.eta + len(derivative.own)
        limits = self._limits(row, eta)
        if not order:
            return 1.0
        if order > 4:
            return super().ratio(row, eta, derivative)
        # Each threshold is in one of the two terms of f, and η is in both with the opposite sign.
        terms = [
            sign * density * SYMMETRIC[self.link].bends(limit)[order - 1]
            for index, (sign, density, limit) in enumerate(zip((1, -1), self._chance(*limits)[1:], limits, strict=True))
            if set(derivative.own) <= {index}
        ]
        return (-1) ** derivative.eta * sum(terms, 0.0)

    def mean(self, eta: Values, parameters: Vector) -> Float[Array, " categories"]:
        """Each category's probability."""
        return jnp.diff(SYMMETRIC[self.link].cdf(jnp.asarray(parameters) - eta), prepend=0.0, append=1.0)

    def working_response(self, row: Observation) -> Values:
        return rough_quantile(SYMMETRIC[self.link], (row.y + 0.5) / len(self.categories))

    def latent_variance(self, mean: Values, parameters: Vector) -> float:
        return SYMMETRIC[self.link].variance
