"""The modes of integrands over a few standard normal effects, on which quadrature rules are centred."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpl._arrays import Array, Count, Truth

Effects: TypeAlias = Float[Array, "integrals q"]
Curvatures: TypeAlias = Float[Array, "integrals q q"]


class Mode(NamedTuple):
    centre: Effects
    root: Curvatures  # The lower Cholesky factor of the inverse curvature there.


class _Newton(NamedTuple):
    mode: Mode
    step: Effects
    trust: Float[Array, " integrals"]  # The longest step allowed.
    is_unsettled: Truth
    steps: Count


def _inverse_root(matrices: Curvatures) -> Curvatures:
    if matrices.shape[-1] == 1:
        return jax.lax.rsqrt(matrices)
    if matrices.shape[-1] > 2:
        return jnp.linalg.cholesky(jnp.linalg.inv(matrices))
    slope = -matrices[:, 0, 1] / matrices[:, 1, 1]
    first = jax.lax.rsqrt(matrices[:, 0, 0] + slope * matrices[:, 0, 1])
    return jnp.array([[first, slope * first], [0 * first, jax.lax.rsqrt(matrices[:, 1, 1])]]).T


def find_mode(
    derivatives: Callable[[Effects], tuple[Effects, Curvatures]],
    reach: Callable[[Effects], Float[Array, " integrals"]],
    shape: tuple[int, int],
    unit: float,
) -> Mode:
    """Of φ(u) f(u), by a damped Newton's method.

    `derivatives` gives the gradient of log f and minus its Hessian. `reach` gives the most that a step moves any η.
    """
    identity = np.eye(shape[1])[None]

    def improve(state: _Newton) -> _Newton:
        u = state.mode.centre
        gradient, curvature = derivatives(u)
        root = _inverse_root(curvature + identity)
        is_concave = (jnp.diagonal(root, 0, 1, 2) > 0).all(1) & (jnp.abs(root) < 2).all((1, 2))
        root = jnp.where(is_concave[:, None, None], root, identity)
        whitened = ((gradient - u)[:, :, None] * root).sum(1)
        step = (root * whitened[:, None, :]).sum(2)
        # Steps that keep overshooting a sharp mode are shortened.
        trust = jnp.where((step * state.step).sum(1) < 0, 0.7 * state.trust, state.trust)
        moved = u + step / jnp.maximum(1, reach(step) / trust)[:, None]
        is_unsettled = (jnp.abs(whitened) > 1e-4).any() & (state.steps < 200)
        return _Newton(Mode(moved, root), step, trust, is_unsettled, state.steps + 1)

    origin = Mode(jnp.zeros(shape), jnp.zeros((*shape, shape[1])))
    start = _Newton(origin, origin.centre, jnp.full(shape[0], 1.5 * unit), np.array(True), np.array(0))
    return jax.lax.while_loop(lambda state: state.is_unsettled, improve, start).mode
