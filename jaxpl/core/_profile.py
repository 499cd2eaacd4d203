"""A linear model's deviance, with β and σ² profiled out."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpl._arrays import Array, Scalar, Square, Vector, diagonal, outer
from jaxpl._structure import Entries, Structure
from jaxpl.runtime._steps import light_kernel
from jaxpl.search._cone import Cone
from jaxpl.search._quasi_newton import Evaluation
from jaxpl.sums._interface import Gram, Information, LinearSums, Totals

VarianceInformation = Float[Array, "variances variances"]

# Past this ratio of a random effect's variance to σ², rounding error swamps the information matrix.
_LARGEST_VARIANCE_RATIO = 1e7


def _parameters(beta: Vector, sigma2: Scalar, point: Entries, structure: Structure) -> Vector:
    size = len(structure.basis)
    return jnp.concatenate([beta, sigma2 * point[:size], sigma2[None], point[size:]])


@light_kernel
def _relative(point: Entries, structure: Structure) -> Vector:
    """The parameters with β = 0 and σ² = 1, at which a pair's covariance matrix is Ξ."""
    return _parameters(np.zeros(structure.n_fixed), np.ones(()), point, structure)


@light_kernel
def _profiled(point: Entries, gram: Gram, observations: Scalar, unused: Vector, structure: Structure) -> Vector:
    """β = (Σ w X'Ξ⁻¹X)⁻¹ Σ w X'Ξ⁻¹y and σ² = Σ w r'Ξ⁻¹r / 2N."""
    squares = gram[:-1, :-1]
    products = gram[:-1, -1]
    largest = squares.max(initial=1e-200)
    root = jnp.linalg.cholesky(squares + largest * jnp.diag(unused[: len(squares)]), symmetrize_input=False)
    # A replicate can leave a column of X without data. That must fail, and not give an arbitrary β.
    is_regular = (diagonal(root) ** 2 > 1e-12 * largest).all()
    beta = jnp.where(is_regular, jax.scipy.linalg.cho_solve((root, True), products), np.nan)
    sigma2 = (gram[-1, -1] - products @ beta) / observations
    return _parameters(beta, sigma2, point, structure)


@light_kernel
def _evaluation(
    point: Entries, parameters: Vector, totals: Totals, rounding: float, structure: Structure
) -> Evaluation:
    # By the envelope theorem the profile's gradient is the partial derivative at β(θ) and σ²(θ).
    sigma2 = parameters[structure.components.stop]
    slope = jnp.append(sigma2 * totals.gradient[structure.components], totals.gradient[structure.extras])
    return Evaluation(
        point=point,
        value=-2 * totals.loglik / totals.observations,
        gradient=-2 * slope / totals.observations,
        parameters=parameters,
        scores=totals.gradient,
        observations=totals.observations,
        rounding=rounding * (1 + jnp.abs(point).max()),
    )


@light_kernel
def _without_scale(information: VarianceInformation, point: Entries, structure: Structure) -> Square:
    size = len(structure.basis)
    # Changing σ² with V held fixed moves (σ²V, σ²) this way.
    direction = jnp.concatenate([point[:size], np.ones(1), np.zeros(structure.n_extra)])
    cross = information @ direction
    kept = np.delete(np.arange(len(direction)), size)
    return 2 * (information - outer(cross, cross) / (direction @ cross))[np.ix_(kept, kept)]


@light_kernel
def _expected_information(gram: Gram, of_variances: VarianceInformation) -> Square:
    return jax.scipy.linalg.block_diag(gram[:-1, :-1], of_variances)


class Profile(NamedTuple):
    """A point holds the entries of V = LL', which is relative to σ², and then any parameters of the residuals."""

    sums: LinearSums
    unused: Vector  # Marks the columns of X that are padding.

    @property
    def has_expected_information(self) -> bool:
        return True

    @property
    def by_association(self) -> bool:
        return False

    @property
    def largest(self) -> float:
        return _LARGEST_VARIANCE_RATIO

    @property
    def cone(self) -> Cone:
        return Cone(self.sums.structure.sizes, after=self.sums.structure.n_extra)

    def point_of(self, parameters: Vector) -> Entries:
        structure = self.sums.structure
        sigma2 = parameters[structure.components.stop]
        places = np.delete(np.arange(len(parameters)), structure.components.stop)[structure.n_fixed :]
        return parameters[places] / sigma2 ** (places < structure.components.stop).astype(float)

    def profile(self, point: Entries) -> Vector:
        """The parameters with the best β and σ²."""
        gram, observations = self.sums.gram(_relative(point, self.sums.structure))
        return _profiled(point, gram, observations, self.unused, self.sums.structure)

    def evaluate(self, point: Entries) -> Evaluation:
        parameters = self.profile(point)
        return _evaluation(point, parameters, self.sums.gradient(parameters), self.sums.rounding, self.sums.structure)

    def guide(self, point: Entries) -> VarianceInformation:
        return self.sums.variance_information(_relative(point, self.sums.structure))

    def opening(self, point: Entries) -> tuple[VarianceInformation, Evaluation | None]:
        """The guide, and no evaluation: it would share no work with that."""
        return self.guide(point), None

    def curvature(self, guide: VarianceInformation, point: Entries) -> Float[Array, "components components"]:
        """The deviance's expected Hessian in V, with σ² profiled out."""
        return _without_scale(guide, point, self.sums.structure)

    def information(self, parameters: Vector, kind: Information) -> Square:
        if kind == "observed":
            return self.sums.information(parameters, kind)
        return _expected_information(self.sums.gram(parameters)[0], self.sums.variance_information(parameters))

    def deviance(self, value: Scalar, observations: Scalar) -> Scalar:
        """d(θ) = 2N log(2πσ²) + Σ w log|Ξ|, from an evaluation."""
        return observations * (value - 1)
