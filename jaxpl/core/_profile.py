"""A linear model's deviance, with β and σ² profiled out."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpl._arrays import Array, Scalar, Square, Vector, namespace
from jaxpl._structure import Entries
from jaxpl.search._cone import Cone
from jaxpl.search._quasi_newton import Evaluation
from jaxpl.sums._interface import Information, LinearSums

# Past this ratio of a random effect's variance to σ², rounding error swamps the information matrix.
_LARGEST_VARIANCE_RATIO = 1e7


class Profile(NamedTuple):
    """A point holds the entries of V = LL', which is relative to σ²."""

    sums: LinearSums
    largest: float = _LARGEST_VARIANCE_RATIO

    @property
    def cone(self) -> Cone:
        return Cone(self.sums.structure.sizes)

    def point_of(self, parameters: Vector) -> Entries:
        return parameters[self.sums.structure.components] / parameters[-1]

    def relative(self, point: Entries) -> Vector:
        """The parameters with β = 0 and σ² = 1, at which a pair's covariance matrix is Ξ."""
        return namespace(point).concatenate([np.zeros(self.sums.structure.n_fixed), point, np.ones(1)])

    def profile(self, point: Entries) -> tuple[Vector, Scalar]:
        """The parameters with β = (Σ w X'Ξ⁻¹X)⁻¹ Σ w X'Ξ⁻¹y and σ² = Σ w r'Ξ⁻¹r / 2N, and 2N."""
        gram, observations = self.sums.gram(self.relative(point))
        xp = namespace(gram)
        values, vectors = xp.linalg.eigh(xp.where(xp.isfinite(gram), gram, 0)[:-1, :-1])
        # A replicate can leave a column of X without data; that must fail, not give an arbitrary β.
        values = xp.where(values > 1e-12 * values.max(initial=0), values, np.nan)
        beta = vectors @ (gram[-1, :-1] @ vectors / values)
        sigma2 = (gram[-1, -1] - gram[-1, :-1] @ beta) / observations
        return xp.concatenate([beta, sigma2 * point, sigma2[None]]), observations

    def evaluate(self, point: Entries) -> Evaluation:
        parameters, observations = self.profile(point)
        # By the envelope theorem the profile's gradient is the partial derivative at β(θ) and σ²(θ).
        loglik, gradient = self.sums.variance_gradient(parameters)
        slope, rounding = (
            -2 * parameters[-1] * gradient[:-1] / observations,
            self.sums.rounding * (1 + namespace(point).abs(point).max()),
        )
        return Evaluation(point, -2 * loglik / observations, slope, parameters, observations, rounding)

    def curvature(self, at: Evaluation) -> Float[Array, "components components"]:
        """The expected Hessian in V, with σ² profiled out."""
        information = self.sums.variance_information(self.relative(at.point))
        xp = namespace(information)
        # Changing σ² with V held fixed moves (σ²V, σ²) in this direction.
        direction = xp.concatenate([at.point, np.ones(1)])
        cross = information @ direction
        return 2 * (information - xp.outer(cross, cross) / (direction @ cross))[:-1, :-1] / at.observations

    def information(self, parameters: Vector, kind: Information) -> Square:
        if kind == "observed":
            return self.sums.information(parameters, kind)
        # At σ² = 1, where the search has just been, and rescaled.
        relative, sigma2 = self.relative(self.point_of(parameters)), parameters[-1]
        fixed = self.sums.gram(relative)[0][:-1, :-1] / sigma2
        variances = self.sums.variance_information(relative) / sigma2**2
        corner = np.zeros((len(fixed), len(variances)))
        return namespace(variances).block([[fixed, corner], [corner.T, variances]])

    def deviance(self, at: Evaluation) -> Scalar:
        """d(θ) = 2N log(2πσ²) + Σ w log|Ξ|."""
        return at.observations * (at.value - 1)
