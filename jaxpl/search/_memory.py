"""What the search has learnt about the curvature: a BFGS model of the inverse Hessian, starting from the identity.

Under `jit` and `vmap` optax keeps it. On the host the same update is three lines of NumPy, which spares a new
process from importing optax and compiling it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpl._arrays import Square, Vector, choose, namespace

_STEPS_REMEMBERED = 25


class _Optax(NamedTuple):
    state: Any
    # optax takes points and gradients, and remembers their differences.
    point: Vector
    gradient: Vector


Memory = _Optax | np.ndarray


def _lbfgs() -> Any:
    import optax

    return optax.scale_by_lbfgs(memory_size=_STEPS_REMEMBERED, scale_init_precond=False)


def empty_memory(like: Vector) -> Memory:
    if namespace(like) is np:
        return np.eye(len(like))
    origin = jnp.zeros_like(like)
    return _Optax(_lbfgs().update(origin, _lbfgs().init(origin), origin)[1], origin, origin)


def remember(memory: Memory, step: Vector, change: Vector) -> Memory:
    """Add a step and its change of gradient, unless they show no positive curvature."""
    xp = namespace(step, change)
    length = xp.sqrt(step @ step)
    convex = step @ change > 1e-6 * length * xp.sqrt(change @ change)
    if isinstance(memory, _Optax):
        point, gradient = memory.point + step / length, memory.gradient + change / length
        return choose(convex, _Optax(_lbfgs().update(gradient, memory.state, point)[1], point, gradient), memory)
    if not convex:
        return memory
    keep = np.eye(len(step)) - np.outer(step, change) / (step @ change)
    return keep @ memory @ keep.T + np.outer(step, step) / (step @ change)


def inverse_hessian(memory: Memory) -> Square:
    if not isinstance(memory, _Optax):
        return memory
    # At an unchanged point optax learns nothing, and only multiplies.
    return jax.vmap(lambda unit: _lbfgs().update(unit, memory.state, memory.point)[0])(np.eye(len(memory.point)))
