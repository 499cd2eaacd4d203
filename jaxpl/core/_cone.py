"""The feasible set, a product of cones of positive semi-definite matrices, and steps that stay inside it."""

from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np

from jaxpl.core._arrays import Array, namespace
from jaxpl.core._structure import lower_triangles, symmetric_basis


@dataclass(frozen=True)
class Cone:
    """Vectors with `before` free entries, the lower triangles of blocks of `sizes`, and `after` free entries.

    Methods work in balanced coordinates, `point * balance(curvature)`, where the vector norm is the matrix
    norm and units of measurement have dropped out.
    """

    sizes: tuple[int, ...]
    before: int = 0
    after: int = 0

    @cached_property
    def basis(self) -> np.ndarray:
        basis = symmetric_basis(self.sizes)
        basis /= np.sqrt(basis.sum((1, 2), keepdims=True))
        return np.pad(basis, ((self.before, self.after), (0, 0), (0, 0)))

    @cached_property
    def free(self) -> np.ndarray:
        return (~self.basis.any((1, 2))).astype(float)

    def balance(self, curvature: Array) -> Array:
        """Scales that give the curvature a diagonal near 1 and map the cone onto itself."""
        xp = namespace(curvature)
        diagonal = xp.abs(xp.diagonal(curvature))
        roots = xp.sqrt(xp.where(diagonal > 0, diagonal, 1))
        rows, columns = lower_triangles(self.sizes)
        of_variances = roots[self.before + np.flatnonzero(rows == columns)]
        scales = xp.sqrt(of_variances[rows] * of_variances[columns] * np.where(rows == columns, 1, 2))
        return xp.concatenate([roots[: self.before], scales, roots[len(roots) - self.after :]])

    def matrix(self, point: Array) -> Array:
        return jnp.tensordot(point, self.basis, 1)

    def project(self, point: Array) -> tuple[Array, Array]:
        """The nearest feasible point, and the Jacobian of that map."""
        values, vectors = jnp.linalg.eigh(self.matrix(point), symmetrize_input=False)
        rotated = jnp.einsum("ai,mab,bj->mij", vectors, self.basis, vectors).reshape(len(point), -1)
        kept, sizes = jnp.maximum(values, 0), jnp.abs(values)
        # Divided differences of max(λ, 0), in a form that is safe for equal eigenvalues.
        spread = sizes[:, None] + sizes[None, :]
        slopes = (kept[:, None] + kept[None, :]) / jnp.where(spread > 0, spread, 1)
        jacobian = (rotated * slopes.reshape(1, -1)) @ rotated.T + np.diag(self.free)
        return rotated @ jnp.diag(kept).ravel() + self.free * point, jacobian

    def nearest(self, target: Array, inverse_metric: Array) -> Array:
        """The feasible x that minimises (x - target)' inverse_metric⁻¹ (x - target).

        The solution x and its multiplier are the positive and negative parts of one matrix Y, which solves
        Π(Y) - target = inverse_metric (Π(Y) - Y). Newton's method finds it, at once if `target` is feasible.
        """
        identity = np.eye(len(target))

        def improve(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            guess, _, _, count = state
            feasible, jacobian = self.project(guess)
            residual = feasible - target - inverse_metric @ (feasible - guess)
            step = jnp.linalg.solve(jacobian + inverse_metric @ (identity - jacobian), residual)
            done = jnp.abs(step).max() <= 1e-13 * jnp.abs(guess).max()
            # Full steps can cycle between faces of the cone; shorter ones break the cycle.
            return guess - jnp.where(count < 20, 1, 0.3) * step, feasible, done, count + 1

        start = target, target, False, 0
        return jax.lax.while_loop(lambda state: ~state[2] & (state[3] < 150), improve, start)[1]

    def violation(self, point: Array, gradient: Array) -> Array:
        """How far a point is from the conditions for a minimum: G positive semi-definite, and GV = 0."""
        slope, matrix = self.matrix(gradient), self.matrix(point)
        downhill = -jnp.linalg.eigh(slope, symmetrize_input=False)[0][0]
        slack = jnp.abs(slope @ matrix).max() / (1 + jnp.abs(matrix).max())
        return jnp.maximum(jnp.maximum(downhill, slack), jnp.abs(self.free * gradient).max())
