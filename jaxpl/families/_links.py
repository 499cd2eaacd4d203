"""The distributions behind the links of binary and ordinal outcomes."""

import math
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxpl._arrays import Values

# Below this the normal distribution function nears underflow, and its asymptotic series takes over.
_FAR_TAIL = -37.0
LARGEST_EXPONENT = 60


def capped_exp(x: Values) -> Values:
    """Its powers stay finite, and a density that it enters has long been 0."""
    return jnp.exp(jnp.minimum(x, LARGEST_EXPONENT))


class Link(Protocol):
    variance: float
    # Trapezoid nodes needed: a base, and so many more per unit of the random effect's standard deviation.
    nodes: tuple[float, float]
    extremes: tuple[float, float]  # Beyond these the distribution function is as good as 0 or 1.

    def cdf(self, x: Values) -> Values: ...

    def log_cdf(self, x: Values) -> Values: ...

    def log_survival(self, x: Values) -> Values: ...


class SymmetricLink(Link, Protocol):
    def log_survival(self, x: Values) -> Values:
        return self.log_cdf(-x)

    def hazard(self, x: Values) -> Values:
        """F'/F."""

    def bends(self, x: Values) -> list[Values | float]:
        """F⁽ᵃ⁾/F' for a = 1 to 4."""


class _Logit(SymmetricLink):
    variance = np.pi**2 / 3
    nodes = (14.0, 12.0)
    extremes = (-12.0, 12.0)

    def cdf(self, x: Values) -> Values:
        return jax.nn.sigmoid(x)

    def log_cdf(self, x: Values) -> Values:
        return jax.nn.log_sigmoid(x)

    def hazard(self, x: Values) -> Values:
        return 1 - jax.nn.sigmoid(x)  # The same exponential as in `cdf`, which is most of the cost.

    def bends(self, x: Values) -> list[Values | float]:
        miss = self.hazard(x)
        spread = miss * (1 - miss)
        skew = 2 * miss - 1
        return [1.0, skew, 1 - 6 * spread, skew * (1 - 12 * spread)]


def _normal_cdf(x: Values) -> Values:
    return jax.lax.erfc(-x / math.sqrt(2)) / 2


def _tail_exponent(x: Values) -> Values:
    """-log(-x Φ(x)), but for a constant."""
    return x * x / 2 + (1 - 2.5 / (x * x)) / (x * x)


@jax.custom_jvp
def _normal_hazard(x: Values) -> Values:
    near = jnp.maximum(x, _FAR_TAIL)
    far = jnp.minimum(x, _FAR_TAIL)
    hazard = jnp.exp(-near * near / 2) / (math.sqrt(2 * math.pi) * _normal_cdf(near))
    return jnp.where(x < _FAR_TAIL, -far - (1 - (2 - 10 / far**2) / far**2) / far, hazard)


@jax.custom_jvp
def _normal_log_cdf(x: Values) -> Values:
    # Several times cheaper than log_ndtr, to compile and to run.
    far = jnp.minimum(x, _FAR_TAIL)
    beyond = _tail_exponent(far) - _tail_exponent(np.array(_FAR_TAIL))
    return jnp.log(_normal_cdf(jnp.maximum(x, _FAR_TAIL)) * _FAR_TAIL / far) - beyond


# Autodiff would divide by powers of a tiny Φ.
_normal_log_cdf.defjvps(lambda change, _, x: change * _normal_hazard(x))
_normal_hazard.defjvps(lambda change, hazard, x: -change * hazard * (x + hazard))


class _Probit(SymmetricLink):
    variance = 1.0
    nodes = (14.0, 16.0)
    extremes = (-4.5, 4.5)

    def cdf(self, x: Values) -> Values:
        return _normal_cdf(x)

    def log_cdf(self, x: Values) -> Values:
        return _normal_log_cdf(x)

    def hazard(self, x: Values) -> Values:
        return _normal_hazard(x)

    def bends(self, x: Values) -> list[Values | float]:
        return [1.0, -x, x * x - 1, x * (3 - x * x)]


class _ComplementaryLogLog(Link):
    variance = np.pi**2 / 6
    nodes = (24.0, 26.0)
    extremes = (-12.0, 2.5)

    def cdf(self, x: Values) -> Values:
        return -jnp.expm1(self.log_survival(x))

    def log_cdf(self, x: Values) -> Values:
        # Far below, it is x itself. Autodiff would divide by powers of a tiny chance.
        return jnp.where(x < _FAR_TAIL, x, jnp.log(self.cdf(jnp.clip(x, 2 * _FAR_TAIL, 6))))

    def log_survival(self, x: Values) -> Values:
        return -capped_exp(x)


SYMMETRIC: dict[str, SymmetricLink] = {"logit": _Logit(), "probit": _Probit()}
LINKS: dict[str, Link] = {**SYMMETRIC, "cloglog": _ComplementaryLogLog()}


def rough_quantile(link: Link, chance: Values) -> Values:
    """The logistic quantile on a link's scale, for starting values."""
    return np.log(chance / (1 - chance)) * math.sqrt(link.variance / _Logit.variance)
