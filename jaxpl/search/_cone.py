"""The feasible set, a product of cones of positive semi-definite matrices, and steps that stay inside it."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpl._arrays import Array, Count, Scalar, Square, Truth, Vector
from jaxpl._structure import Structure, lower_triangles, symmetric_basis

# With a rough mean the equations can have a second, repelling root at larger variances, and point outwards beyond it.
# So at each step V rises by at most this share of V + I.
_MOST_RISE = 0.4
_FULL_NEWTON_STEPS = 20
_MOST_NEWTON_STEPS = 150


class _Newton(NamedTuple):
    guess: Vector
    feasible: Vector
    unsettled: Truth
    steps: Count


@lru_cache(maxsize=16)
def _orthonormal_basis(sizes: tuple[int, ...], before: int, after: int) -> Float[np.ndarray, "parameters z z"]:
    basis = symmetric_basis(sizes)
    empty = (0, 0 if sizes else 1)  # Without blocks there is still a matrix, of one 0, to decompose.
    return np.pad(basis / np.sqrt(basis.sum((1, 2), keepdims=True)), ((before, after), empty, empty))


@dataclass(frozen=True)
class Cone:
    """Vectors with `before` free entries, the lower triangles of blocks of `sizes`, and `after` free entries.

    Methods work in balanced coordinates, `point * balance(curvature)`, where the vector norm is the matrix
    norm and units of measurement have dropped out.
    """

    sizes: tuple[int, ...]
    before: int = 0
    after: int = 0

    @property
    def basis(self) -> Float[np.ndarray, "parameters z z"]:
        return _orthonormal_basis(self.sizes, self.before, self.after)

    @property
    def free(self) -> Vector:
        return (~self.basis.any((1, 2))).astype(float)

    def balance(self, curvature: Square) -> Vector:
        """Scales that give the curvature a diagonal near 1 and map the cone onto itself."""
        rows, columns = lower_triangles(self.sizes)
        size = len(self.basis)
        entries = self.before + np.arange(len(rows))
        variances = entries[rows == columns]
        # A covariance takes the geometric mean of its two variances' scales.
        means = np.diag(self.free)
        np.add.at(means, (entries, variances[rows]), 0.5)
        np.add.at(means, (entries, variances[columns]), 0.5)
        doubled = np.ones(size)
        doubled[entries[rows != columns]] = 2
        sizes = jnp.abs(jnp.diagonal(curvature))
        return jnp.exp(means @ jnp.log(jnp.where(sizes > 0, sizes, 1)) / 2) * np.sqrt(doubled)

    def matrix(self, point: Vector) -> Float[Array, "z z"]:
        return (point @ self.basis.reshape(len(self.basis), -1)).reshape(*point.shape[:-1], *self.basis.shape[1:])

    def project(self, point: Vector) -> tuple[Vector, Square]:
        """The nearest feasible point, and the Jacobian of that map."""
        values, vectors = jnp.linalg.eigh(self.matrix(point))
        rotated = jnp.einsum("ia,mij,jb->mab", vectors, self.basis, vectors).reshape(len(point), -1)
        kept = jnp.maximum(values, 0)
        # Divided differences of max(λ, 0), in a form that is safe for equal eigenvalues.
        spread = jnp.abs(values)[:, None] + jnp.abs(values)[None, :]
        slopes = (kept[:, None] + kept[None, :]) / jnp.where(spread > 0, spread, 1)
        jacobian = (rotated * slopes.reshape(1, -1)) @ rotated.T + np.diag(self.free)
        return rotated[:, :: len(values) + 1] @ kept + self.free * point, jacobian

    def nearest(self, target: Vector, inverse_metric: Square) -> Vector:
        """The feasible x that minimises (x - target)' inverse_metric⁻¹ (x - target).

        The solution x and its multiplier are the positive and negative parts of one matrix Y, which solves
        Π(Y) - target = inverse_metric (Π(Y) - Y). Newton's method finds it; a feasible target is its own.
        """

        def improve(state: _Newton) -> _Newton:
            feasible, jacobian = self.project(state.guess)
            residual = feasible - target - inverse_metric @ (feasible - state.guess)
            system = jacobian + inverse_metric @ (np.eye(len(target)) - jacobian)
            step = jnp.linalg.solve(system, residual)
            unsettled = (step @ step > 1e-26 * (state.guess @ state.guess)) & (state.steps < _MOST_NEWTON_STEPS)
            # Full steps can cycle between faces of the cone; shorter ones break the cycle.
            length = jnp.where(state.steps < _FULL_NEWTON_STEPS, 1, 0.3)
            return _Newton(state.guess - length * step, feasible, unsettled, state.steps + 1)

        outside = jnp.linalg.eigh(self.matrix(target))[0][0] < 0
        start = _Newton(target, target, outside, np.array(0))
        return jax.lax.while_loop(lambda state: state.unsettled, improve, start).feasible

    def nearest_to_estimate(self, estimate: Vector, covariance: Square, balance: Vector) -> Vector:
        """`nearest`, in the metric of the estimate's covariance and in its own units."""
        return self.nearest(estimate * balance, covariance * jnp.linalg.outer(balance, balance)) / balance

    def violation(self, point: Vector, gradient: Vector) -> Scalar:
        """How far a point is from the conditions for a minimum: G positive semi-definite, and GV = 0."""
        slope = self.matrix(gradient)
        matrix = self.matrix(point)
        slack = jnp.abs(slope @ matrix).max() / (1 + jnp.abs(matrix).max())
        return jnp.maximum(jnp.maximum(-jnp.linalg.eigh(slope)[0][0], slack), jnp.abs(self.free * gradient).max())


def symmetrising(jacobian: Square, cone: Cone) -> Square:
    """The matrix T that adds multiples of the free parameters' equations to the variances', so that T J is symmetric.

    It lets the search solve estimating equations that are the gradient of nothing. That moves no root and changes no
    sandwich, and T J can then serve as an information. Only among several variances is a little asymmetry left.
    """
    free = np.diag(cone.free)
    bounded = np.eye(len(free)) - free
    among_free = free @ jacobian @ free
    among_free += np.eye(len(free)) * (among_free == 0)
    return np.eye(len(free)) + jnp.linalg.solve(among_free.T, free @ (jacobian - jacobian.T) @ bounded).T


def safe_share(point: Vector, step: Vector, cone: Cone) -> Scalar:
    """How much of this step may be taken."""
    doubled = cone.balance(np.eye(len(point)))
    values, vectors = jnp.linalg.eigh(cone.matrix(point * doubled))
    whitener = vectors / jnp.sqrt(1 + jnp.abs(values))[None, :]
    rise = jnp.linalg.eigh(whitener.T @ cone.matrix(step * doubled) @ whitener)[0][-1]
    return _MOST_RISE / jnp.maximum(rise, _MOST_RISE)


def parameter_cone(structure: Structure) -> Cone:
    return Cone(structure.sizes + (1,) * structure.has_residual, structure.n_fixed, structure.n_extra)
