"""The built-in families with several linear predictors: unordered categories, and models of zeros or dispersion."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpl._arrays import Array, PerRow, Values, Vector
from jaxpl.families._categorical import Bernoulli
from jaxpl.families._counts import Poisson
from jaxpl.families._positive import Gamma
from jaxpl.families._response import Observation, OutcomeKind, Response
from jaxpl.storage._records import stored

_LEAST_LOG_MEAN = -25.0  # Below this, a count that is positive is as good as always 1.


@stored("multinomial")
@dataclass(frozen=True)
class Multinomial(Response):
    """P(y = c) ∝ exp(η_c), with η = 0 for the first category."""

    categories: tuple[str, ...] = ()

    family = "multinomial"
    links = ("logit",)
    outcome = "nominal"
    ratio_name = "relative risk ratio"
    drop = Bernoulli.drop

    @property
    def predictors(self) -> tuple[str, ...]:
        return self.categories[2:]

    @property
    def ratio_names(self) -> tuple[str, ...]:
        return (self.ratio_name,) * (len(self.categories) - 1)

    def log_density(self, row: Observation, eta: Values) -> Values:
        etas = eta, *row.ancillary
        peak = jax.lax.stop_gradient(functools.reduce(jnp.maximum, etas, jnp.zeros_like(eta)))
        chosen = sum((row.y == category) * each for category, each in enumerate(etas, 1))
        return chosen - peak - jnp.log(jnp.exp(-peak) + sum(jnp.exp(each - peak) for each in etas))

    def mean(self, eta: Values, parameters: Vector) -> Float[Array, " categories"]:
        """Each category's probability."""
        return jax.nn.softmax(jnp.hstack([0.0, eta, parameters]))


@stored("with parts")
@dataclass(frozen=True)
class WithParts(Response):
    """A family of counts or amounts, whose zeros or whose size or shape has a predictor of its own.

    With p the inverse logit of the zeros' predictor, "zero" gives p + (1 - p) f(0) at 0, and else (1 - p) f(y).
    "hurdle" gives p at 0, and else (1 - p) f(y) / (1 - f(0)).
    """

    base: Poisson | Gamma
    zeros: str | None
    has_dispersion: bool
    part: str | None = None  # What `mean` gives, if not the outcome's own.

    @property
    def outcome(self) -> OutcomeKind:
        return self.base.outcome

    @property
    def name(self) -> str:
        return {"zero": "zero-inflated ", "hurdle": "hurdle "}.get(self.zeros or "", "") + self.base.name

    @property
    def parameters(self) -> tuple[str, ...]:
        return () if self.has_dispersion else self.base.parameters

    @property
    def predictors(self) -> tuple[str, ...]:
        return *([self.zeros] if self.zeros else []), *["dispersion"] * self.has_dispersion

    @property
    def parts(self) -> tuple[str, ...]:
        return "conditional", *self.predictors

    @property
    def at_limit(self) -> str:  # type: ignore[override]
        return self.base.at_limit

    @property
    def is_concave(self) -> bool:
        has_concave_zeros = self.zeros is None or (self.zeros == "hurdle" and self.base.family != "negative_binomial")
        return has_concave_zeros and not (self.has_dispersion and len(self.predictors) in self.random)

    @property
    def ratio_name(self) -> str | None:
        return self.base.ratio_name

    @property
    def ratio_names(self) -> tuple[str | None, ...]:
        return self.ratio_name, *("ratio" if name == "dispersion" else "odds ratio" for name in self.predictors)

    def start(self, y: PerRow) -> Vector:
        return self.base.start(y)[: len(self.parameters)]

    def limits(self, y: PerRow) -> Vector:
        return self.base.limits(y)[: len(self.parameters)]

    def _split(self, values: Any) -> tuple[tuple[Values, ...], Values]:
        """The base's ancillary parameters, and the log odds of the zeros."""
        named = dict(zip(self.parameters + self.predictors, values, strict=True))
        odds = named.pop(self.zeros or "", np.array(-np.inf))
        return tuple(named.values()), odds

    def _log_positive(self, row: Observation, eta: Values) -> Values | float:
        """log(1 - f(0))"""
        return 0.0 if isinstance(self.base, Gamma) else jnp.log(-jnp.expm1(self.base.log_zero(row, eta)))

    def log_density(self, row: Observation, eta: Values) -> Values:
        ancillary, odds = self._split(row.ancillary)
        is_zero = row.y == 0
        row = row._replace(ancillary=ancillary)
        if self.zeros == "hurdle":
            eta = jnp.maximum(eta, _LEAST_LOG_MEAN)
            positive = self.base.log_density(row._replace(y=row.y + is_zero), eta) - self._log_positive(row, eta)
            return jnp.where(is_zero, odds, positive) - jax.nn.softplus(odds)
        plain = self.base.log_density(row, eta)
        if self.zeros is None:
            return plain
        return jnp.where(is_zero, jnp.logaddexp(odds, plain), plain) - jax.nn.softplus(odds)

    def mean(self, eta: Values, parameters: Vector) -> Values:
        ancillary, odds = self._split(parameters)
        if self.part == "dispersion":
            return jnp.exp(ancillary[0])
        if self.part in self.predictors:
            return jax.nn.sigmoid(odds)
        row = Observation(np.zeros(()), (), ancillary)
        conditional = jnp.exp(eta - (self._log_positive(row, eta) if self.zeros == "hurdle" else 0))
        return conditional if self.part else conditional * jax.nn.sigmoid(-odds)
