"""What lets the search solve estimating equations that are the gradient of nothing.

The free parameters' equations are a gradient, and the variances' come from elsewhere. Mixed suitably they are nearly a
gradient again, over a short distance, and a root has the conditions of a minimum.
"""

import jax.numpy as jnp
import numpy as np

from jaxpl._arrays import Scalar, Square, Vector, solve
from jaxpl.search._cone import Cone, eigh

# With a rough mean the equations can have a second, repelling root at larger variances, and point outwards beyond it.
# So at each step V rises by at most this share of V + I.
_MOST_RISE = 0.4


def symmetrising(jacobian: Square, cone: Cone) -> Square:
    """The matrix T that adds multiples of the free parameters' equations to the variances', so that T J is symmetric.

    That moves no root and changes no sandwich, and T J can then serve as an information. Only among several variances
    is a little asymmetry left.
    """
    free = np.diag(cone.free)
    bounded = np.eye(len(free)) - free
    among_free = free @ jacobian @ free
    among_free += np.eye(len(free)) * (among_free == 0)
    return np.eye(len(free)) + solve(among_free.T, free @ (jacobian - jacobian.T) @ bounded).T


def safe_share(point: Vector, step: Vector, cone: Cone) -> Scalar:
    """How much of this step may be taken."""
    doubled = cone.balance(np.eye(len(point)))
    values, vectors = eigh(cone.matrix(point * doubled))
    whitener = vectors / jnp.sqrt(1 + jnp.abs(values))[None, :]
    rise = eigh(whitener.T @ cone.matrix(step * doubled) @ whitener)[0][-1]
    return _MOST_RISE / jnp.maximum(rise, _MOST_RISE)
