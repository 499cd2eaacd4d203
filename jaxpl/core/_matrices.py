"""Information matrices, which have rows of zeros where X is padded."""

import jax.numpy as jnp
import numpy as np

from jaxpl._arrays import Square, outer

_RIDGE = 1e-15


def completed(information: Square) -> Square:
    """With 1 on the diagonal for each parameter that has no information at all."""
    return information + jnp.diag(jnp.diagonal(information) == 0)


def inverse(information: Square) -> Square:
    """Whatever the parameters' units."""
    information = completed(information)
    scales = jnp.sqrt(jnp.abs(jnp.diagonal(information)))
    units = outer(scales, scales)
    return jnp.linalg.inv(information / units + _RIDGE * np.eye(len(scales))) / units
