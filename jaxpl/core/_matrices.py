"""Information matrices, which have rows of zeros where X is padded."""

import jax.numpy as jnp
import numpy as np

from jaxpl._arrays import Square, diagonal, outer, solve

_RIDGE = 1e-15


def completed(information: Square) -> Square:
    """With 1 on the diagonal for each parameter that has no information at all."""
    return information + (information == 0) * np.eye(len(information))


def inverse(information: Square) -> Square:
    """Whatever the parameters' units."""
    information = completed(information)
    scales = jnp.sqrt(jnp.abs(diagonal(information)))
    units = outer(scales, scales)
    identity = np.eye(len(scales))
    return solve(information / units + _RIDGE * identity, identity) / units
