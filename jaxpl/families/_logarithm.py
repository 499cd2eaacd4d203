"""A pair's likelihood needs a logarithm and an inverse. On a CPU, XLA's logarithm is not vectorised, and autodiff would
divide afresh for each derivative. Together those would take most of a pass.
"""

import math

import jax
import jax.numpy as jnp

from jaxpl._arrays import Pair, Values

_HIGHEST_POWER = 19  # The next term is below the rounding of a double.
_FEWEST_FOR_SERIES = 2**12  # On fewer values it saves less than it takes to compile.


def _fraction_and_exponent(x: Values) -> Pair:
    """`frexp` for a positive normal number, from its bits."""
    about = jnp.finfo(x.dtype)
    bits = jax.lax.bitcast_convert_type(x, f"uint{about.bits}")
    half = about.maxexp - 2  # As the exponent of ½ is stored.
    fraction = bits & (2**about.nmant - 1) | (half << about.nmant)
    exponent = (bits >> about.nmant).astype("int32") - half
    return jax.lax.bitcast_convert_type(fraction, x.dtype), exponent.astype(x.dtype)


def log_and_inverse(x: Values) -> Pair:
    return (jnp.log(x), 1 / x) if jnp.size(x) < _FEWEST_FOR_SERIES else by_series(x)


@jax.custom_jvp
@jax.jit
def by_series(x: Values) -> Pair:
    """With x = m 2ᵉ and s = (m - √½)/(m + √½), log x = (e - ½) log 2 + 2 (s + s³/3 + s⁵/5 + ...)."""
    fraction, exponent = _fraction_and_exponent(x)
    s = (fraction - 0.5**0.5) / (fraction + 0.5**0.5)
    square = s * s
    series: Values | float = 1 / _HIGHEST_POWER
    for power in range(_HIGHEST_POWER - 2, 0, -2):
        series = 1 / power + square * series
    log = (exponent - 0.5) * math.log(2) + 2 * s * series
    return jnp.where((x > 0) & (x < math.inf), log, math.nan), 1 / x


@by_series.defjvp
def _changes(primals: tuple[Values], tangents: tuple[Values]) -> tuple[Pair, Pair]:
    log, inverse = by_series(*primals)
    relative = tangents[0] * inverse
    return (log, inverse), (relative, -relative * inverse)
