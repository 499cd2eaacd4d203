"""What the search has learnt about the curvature: optax's L-BFGS model of the inverse Hessian, from the identity."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxpl._arrays import Square, Vector, choose

_LBFGS = optax.scale_by_lbfgs(memory_size=25, scale_init_precond=False)
_update = jax.jit(_LBFGS.update)  # Traced once for both its uses.


class Memory(NamedTuple):
    state: optax.ScaleByLBFGSState  # It takes points and gradients, and remembers their differences.

    def with_step(self, step: Vector, change: Vector) -> "Memory":
        """Add a step and its change of gradient, unless they show no positive curvature."""
        length = jnp.sqrt(step @ step)
        is_convex = step @ change > 1e-6 * length * jnp.sqrt(change @ change)
        point = self.state.params + step / length
        gradient = self.state.updates + change / length
        return Memory(choose(is_convex, _update(gradient, self.state, point)[1], self.state))

    def inverse_hessian(self) -> Square:
        """At an unchanged point optax learns nothing, and only multiplies."""
        point = self.state.params
        return jax.lax.map(lambda unit: _update(unit, self.state, point)[0], np.eye(len(point)))


def empty_memory(size: int) -> Memory:
    """As if it had seen one point, the origin."""
    state = _LBFGS.init(jnp.zeros(size))
    return Memory(state._replace(count=state.count + 1))
