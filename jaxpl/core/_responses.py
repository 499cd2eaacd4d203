"""Distributions of one discrete outcome given its linear predictor η."""

import math
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special

from jaxpl.core._arrays import Array

# Below this the normal distribution function nears underflow, and its asymptotic series takes over.
_FAR_TAIL = -37.0


def _tail_exponent(x: Array) -> Array:
    """-log(-x Φ(x)), but for a constant."""
    return x * x / 2 + (1 - 2.5 / (x * x)) / (x * x)


def _normal_cdf(x: Array) -> Array:
    return jax.lax.erfc(-x / math.sqrt(2)) / 2


@dataclass(frozen=True)
class Logit:
    family: ClassVar[str] = "binomial"
    link: ClassVar[str] = "logit"
    latent_variance: ClassVar[float | None] = np.pi**2 / 3
    # The integrand is cut where its logarithm has fallen by this much.
    drop: ClassVar[float] = 26.0
    # Trapezoid nodes needed: a base, and so many more per unit of the random effect's standard deviation.
    nodes: ClassVar[tuple[float, float]] = (14, 12)

    def log_density(self, y: Array, eta: Array, step: Array) -> Array:
        """log f(y | η + step), less `log_base(y, η)`."""
        return jax.nn.log_sigmoid((2 * y - 1) * (eta + step))

    def log_base(self, y: Array, eta: Array) -> Array:
        return jnp.zeros_like(eta)

    def ratios(self, y: Array, eta: Array) -> list[Array]:
        """f⁽ᵃ⁾/f for a = 0 to 4, derivatives in η."""
        sign = 2 * y - 1
        miss = jax.nn.sigmoid(-sign * eta)
        spread, skew = miss * (1 - miss), 2 * miss - 1
        third, fourth = sign * miss * (1 - 6 * spread), miss * skew * (1 - 12 * spread)
        return [jnp.ones_like(miss), sign * miss, miss * skew, third, fourth]

    def slopes(self, y: Array, eta: Array) -> tuple[Array, Array]:
        """The first derivative of log f, and minus the second."""
        _, first, second, *_ = self.ratios(y, eta)
        return first, jnp.maximum(first * first - second, 0)

    def inverse_link(self, eta: Array) -> Array:
        return jax.nn.sigmoid(eta)

    def working_response(self, y: Array) -> Array:
        return 4 * y - 2


@dataclass(frozen=True)
class Probit(Logit):
    link: ClassVar[str] = "probit"
    latent_variance: ClassVar[float | None] = 1.0
    nodes: ClassVar[tuple[float, float]] = (14, 16)

    def log_density(self, y: Array, eta: Array, step: Array) -> Array:
        # Several times cheaper than log_ndtr, to compile and to run.
        x = (2 * y - 1) * (eta + step)
        far = jnp.minimum(x, _FAR_TAIL)
        beyond = _tail_exponent(far) - _tail_exponent(_FAR_TAIL)
        return jnp.log(_normal_cdf(jnp.maximum(x, _FAR_TAIL)) * _FAR_TAIL / far) - beyond

    def ratios(self, y: Array, eta: Array) -> list[Array]:
        sign = 2 * y - 1
        x = sign * eta
        near, far = jnp.maximum(x, _FAR_TAIL), jnp.minimum(x, _FAR_TAIL)
        mills = jnp.exp(-near * near / 2) / (math.sqrt(2 * math.pi) * _normal_cdf(near))
        mills = jnp.where(x < _FAR_TAIL, -far - (1 - (2 - 10 / far**2) / far**2) / far, mills)
        return [jnp.ones_like(x), sign * mills, -x * mills, sign * (x * x - 1) * mills, x * (3 - x * x) * mills]

    def inverse_link(self, eta: Array) -> Array:
        return special.ndtr(eta)

    def working_response(self, y: Array) -> Array:
        return 2.5 * y - 1.25


@dataclass(frozen=True)
class Poisson:
    family: ClassVar[str] = "poisson"
    link: ClassVar[str] = "log"
    latent_variance: ClassVar[float | None] = None
    # Derivatives in a variance cancel terms of order y², so the tails must be followed further.
    drop: ClassVar[float] = 40.0
    nodes: ClassVar[tuple[float, float]] = (24, 26)

    def log_density(self, y: Array, eta: Array, step: Array) -> Array:
        # Measured from η, so that large counts lose no digits.
        return y * step - jnp.exp(eta) * jnp.expm1(jnp.minimum(step, 60))

    def log_base(self, y: Array, eta: Array) -> Array:
        return y * eta - jnp.exp(eta) - special.gammaln(y + 1)

    def ratios(self, y: Array, eta: Array) -> list[Array]:
        mean = jnp.exp(jnp.minimum(eta, 60))
        r = y - mean
        fourth = r**4 - mean * (6 * r * r + 4 * r - 3 * mean + 1)
        return [jnp.ones_like(r), r, r * r - mean, r**3 - mean * (3 * r + 1), fourth]

    def slopes(self, y: Array, eta: Array) -> tuple[Array, Array]:
        mean = jnp.exp(jnp.minimum(eta, 60))
        return y - mean, mean

    def inverse_link(self, eta: Array) -> Array:
        return jnp.exp(eta)

    def working_response(self, y: Array) -> Array:
        return jnp.log(y + 0.5)


Response = Logit | Poisson
RESPONSES: dict[str, dict[str, Response]] = {
    "binomial": {"logit": Logit(), "probit": Probit()},
    "poisson": {"log": Poisson()},
}
