"""The logarithm of a pair's likelihood. On a CPU, XLA's own is not vectorised, and would take half of a pass."""

import math

import jax
import jax.numpy as jnp

from jaxpl._arrays import Values

_HIGHEST_POWER = 19  # The next term is below the rounding of a double.


@jax.custom_jvp
def log(x: Values) -> Values:
    """With x = m 2ᵉ and s = (m - √½)/(m + √½), log x = (e - ½) log 2 + 2 (s + s³/3 + s⁵/5 + ...)."""
    fraction, exponent = jnp.frexp(x)
    s = (fraction - 0.5**0.5) / (fraction + 0.5**0.5)
    square = s * s
    series: Values | float = 1 / _HIGHEST_POWER
    for power in range(_HIGHEST_POWER - 2, 0, -2):
        series = 1 / power + square * series
    return jnp.where(x > 0, (exponent.astype(s.dtype) - 0.5) * math.log(2) + 2 * s * series, jnp.nan)


log.defjvps(lambda change, _, x: change / x)
