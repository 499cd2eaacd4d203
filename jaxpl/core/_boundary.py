"""The observed information at a variance of 0.

Such an estimate is no stationary point, so the Hessian there can be nearly singular along a path that leaves the
boundary. The estimates never take that path, but the full inverse would spread it over all their errors.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxpl._arrays import Square, Vector, diagonal
from jaxpl._structure import Structure
from jaxpl.core._matrices import inverse
from jaxpl.runtime._steps import light_kernel
from jaxpl.search._cone import eigh

_AS_GOOD_AS_ZERO = 1e-8
_MOST_INFLATION = 2


def _off_the_boundary(parameters: Vector, structure: Structure) -> Square:
    """The projection on the directions that give variance to what has none."""
    values, vectors = eigh(structure.matrix(jax.lax.stop_gradient(parameters)[structure.components]))
    null = (vectors * (values < _AS_GOOD_AS_ZERO)[None, :]) @ vectors.T
    projection = jnp.einsum("ia,mab,bj->ijm", null, structure.basis, null)[structure.entries]
    return jnp.pad(projection, (structure.n_fixed, structure.n_parameters - structure.components.stop))


@light_kernel
def held_at_boundary(information: Square, parameters: Vector, structure: Structure) -> Square:
    """Without the terms between those directions and the others, if they would swamp the errors."""
    away = _off_the_boundary(parameters, structure)
    along = np.eye(len(away)) - away
    held = along.T @ information @ along + away.T @ information @ away
    inflation = diagonal(inverse(information)) / diagonal(inverse(held))
    return jnp.where(((inflation > 0) & (inflation < _MOST_INFLATION)).all(), information, held)
