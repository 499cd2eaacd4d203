"""Gauss-Hermite rules for standard normal effects, each centred on its own integrand's mode."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import special

from jaxpl._arrays import Array, Values, semidefinite_cholesky

_NEWTON_STEPS = 60
_FARTHEST_NODE = 30  # The masses beyond it underflow.

Effects: TypeAlias = Float[Array, "integrals q"]
Matrices: TypeAlias = Float[Array, "integrals q q"]


@functools.cache
def _gauss_hermite(count: int, dimensions: int) -> tuple[Float[np.ndarray, "nodes q"], Float[np.ndarray, " nodes"]]:
    """A product rule for a standard normal, without the corners, which weigh less than the ends of the axes do."""
    line, line_masses = special.roots_hermitenorm(count)
    nodes = np.stack(np.meshgrid(*[line] * dimensions), -1).reshape(-1, dimensions)
    masses = np.prod(np.meshgrid(*[line_masses] * dimensions), 0).ravel()
    kept = (nodes**2).sum(1) <= min(line[-1] + 0.3, _FARTHEST_NODE) ** 2
    return nodes[kept], masses[kept] / masses[kept].sum()


def _inverse_root(matrices: Matrices) -> Matrices:
    """R with RR' the inverse, for one or two dimensions."""
    if matrices.shape[-1] == 1:
        return jax.lax.rsqrt(matrices)
    a = matrices[:, 0, 0]
    b = matrices[:, 0, 1]
    c = matrices[:, 1, 1]
    inverse = jnp.array([[c, -b], [-b, a]]).T / (a * c - b * b)[:, None, None]
    return semidefinite_cholesky(inverse, 0)


class Centres(NamedTuple):
    mode: Effects
    root: Matrices  # Of the inverse curvature there.

    def rule(self, count: int) -> tuple[Float[Array, "integrals q nodes"], Float[Array, "integrals nodes"]]:
        """The steps from the mode to the nodes, and the nodes' log masses."""
        nodes, masses = _gauss_hermite(count, self.mode.shape[1])
        steps = jnp.einsum("iab,nb->ian", self.root, nodes)
        log_masses = (np.log(masses) + (nodes**2).sum(1) / 2)[None] - ((self.mode[..., None] + steps) ** 2).sum(1) / 2
        return steps, log_masses + jnp.log(jnp.diagonal(self.root, 0, 1, 2)).sum(1, keepdims=True)


def find_centres(
    slopes: Callable[[Effects], tuple[Effects, Matrices]],
    reach: Callable[[Effects], Float[Array, " integrals"]],
    origin: Effects,
    longest_step: float,
) -> Centres:
    """By Newton's method. `slopes` gives the log-likelihood's gradient and curvature, and `reach` a step's length."""
    identity = np.eye(origin.shape[1])[None]

    def improve(state: tuple[Values, ...]) -> tuple[Values, ...]:
        u, _, last, trust, _, count = state
        gradient, curvature = slopes(u)
        root = _inverse_root(curvature + identity)
        is_concave = (jnp.diagonal(root, 0, 1, 2) > 0).all(1) & (jnp.abs(root) < 2).all((1, 2))
        root = jnp.where(is_concave[:, None, None], root, identity)
        whitened = ((gradient - u)[:, :, None] * root).sum(1)
        step = (root * whitened[:, None, :]).sum(2)
        # Steps that keep overshooting a sharp mode are shortened.
        trust = jnp.where((step * last).sum(1) < 0, 0.7 * trust, trust)
        moved = u + step / jnp.maximum(1, reach(step) / trust)[:, None]
        return moved, root, step, trust, jnp.abs(whitened).max(), count + 1

    start: tuple[Array, ...] = (
        origin,
        jnp.zeros((*origin.shape, origin.shape[1])),
        origin,
        origin[:, 0] + longest_step,
        jnp.ones(()),
        jnp.zeros(()),
    )
    return Centres(*jax.lax.while_loop(lambda s: (s[4] > 1e-4) & (s[5] < _NEWTON_STEPS), improve, start)[:2])
