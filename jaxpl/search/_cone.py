"""The feasible set, a product of cones of positive semi-definite matrices, and steps that stay inside it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpl._arrays import Array, Count, Scalar, Square, Truth, Vector, namespace, repeat
from jaxpl._structure import lower_triangles, symmetric_basis


class _Newton(NamedTuple):
    guess: Vector
    feasible: Vector
    unsettled: Truth
    steps: Count


@lru_cache(maxsize=16)
def _orthonormal_basis(sizes: tuple[int, ...], before: int, after: int) -> Float[np.ndarray, "parameters z z"]:
    basis = symmetric_basis(sizes)
    return np.pad(basis / np.sqrt(basis.sum((1, 2), keepdims=True)), ((before, after), (0, 0), (0, 0)))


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

    @cached_property
    def free(self) -> Vector:
        return (~self.basis.any((1, 2))).astype(float)

    @cached_property
    def _entries(self) -> tuple[np.ndarray, np.ndarray]:
        return lower_triangles(self.sizes)

    def balance(self, curvature: Square) -> Vector:
        """Scales that give the curvature a diagonal near 1 and map the cone onto itself."""
        xp, (rows, columns) = namespace(curvature), self._entries
        diagonal = xp.abs(xp.diagonal(curvature))
        roots = xp.sqrt(xp.where(diagonal > 0, diagonal, 1))
        of_variances = roots[self.before + np.flatnonzero(rows == columns)]
        scales = xp.sqrt(of_variances[rows] * of_variances[columns] * np.where(rows == columns, 1, 2))
        return xp.concatenate([roots[: self.before], scales, roots[len(roots) - self.after :]])

    def matrix(self, point: Vector) -> Float[Array, "z z"]:
        return (point @ self.basis.reshape(len(self.basis), -1)).reshape(*point.shape[:-1], *self.basis.shape[1:])

    def project(self, point: Vector) -> tuple[Vector, Square]:
        """The nearest feasible point, and the Jacobian of that map."""
        xp = namespace(point)
        values, vectors = xp.linalg.eigh(self.matrix(point))
        rotated = (vectors.T[None] @ self.basis @ vectors[None]).reshape(len(point), -1)
        kept, sizes = xp.maximum(values, 0), abs(values)
        # Divided differences of max(λ, 0), in a form that is safe for equal eigenvalues.
        spread = sizes[:, None] + sizes[None, :]
        slopes = (kept[:, None] + kept[None, :]) / xp.where(spread > 0, spread, 1)
        jacobian = (rotated * slopes.reshape(1, -1)) @ rotated.T + np.diag(self.free)
        return rotated[:, :: len(values) + 1] @ kept + self.free * point, jacobian

    def nearest(self, target: Vector, inverse_metric: Square) -> Vector:
        """The feasible x that minimises (x - target)' inverse_metric⁻¹ (x - target).

        The solution x and its multiplier are the positive and negative parts of one matrix Y, which solves
        Π(Y) - target = inverse_metric (Π(Y) - Y). Newton's method finds it; a feasible target is its own.
        """
        xp, identity = namespace(target, inverse_metric), np.eye(len(target))

        def improve(state: _Newton) -> _Newton:
            guess, (feasible, jacobian) = state.guess, self.project(state.guess)
            residual = feasible - target - inverse_metric @ (feasible - guess)
            step = xp.linalg.solve(jacobian + inverse_metric @ (identity - jacobian), residual)
            unsettled = (xp.abs(step).max() > 1e-13 * xp.abs(guess).max()) & (state.steps < 150)
            # Full steps can cycle between faces of the cone; shorter ones break the cycle.
            return _Newton(guess - xp.where(state.steps < 20, 1, 0.3) * step, feasible, unsettled, state.steps + 1)

        outside = xp.linalg.eigvalsh(self.matrix(target))[0] < 0
        if xp is np and not outside:
            return target
        return repeat(lambda state: state.unsettled, improve, _Newton(target, target, outside, np.array(0))).feasible

    def violation(self, point: Vector, gradient: Vector) -> Scalar:
        """How far a point is from the conditions for a minimum: G positive semi-definite, and GV = 0."""
        xp, slope, matrix = namespace(point, gradient), self.matrix(gradient), self.matrix(point)
        slack = xp.abs(slope @ matrix).max() / (1 + xp.abs(matrix).max())
        return xp.maximum(xp.maximum(-xp.linalg.eigvalsh(slope)[0], slack), xp.abs(self.free * gradient).max())
