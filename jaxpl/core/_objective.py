"""What the search minimises: a linear model's deviance with β and σ² profiled out, or any other's in all parameters."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpl._arrays import Scalar, Square, Vector
from jaxpl._structure import Entries, Structure
from jaxpl.core._pairs import Pairs
from jaxpl.runtime._steps import light_kernel
from jaxpl.search._cone import Cone, parameter_cone
from jaxpl.search._quasi_newton import Evaluation
from jaxpl.sums._interface import Gram, Sums, Totals, VarianceInformation


def _parameters(beta: Vector, sigma2: Scalar, point: Entries, structure: Structure) -> Vector:
    size = len(structure.basis)
    return jnp.concatenate([beta, sigma2 * point[:size], sigma2[None], point[size:]])


@light_kernel
def _relative(point: Entries, structure: Structure) -> Vector:
    """The parameters with β = 0 and σ² = 1, at which a pair's covariance matrix is Ξ."""
    return _parameters(np.zeros(structure.n_fixed), np.ones(()), point, structure)


@light_kernel
def _profiled(point: Entries, gram: Gram, observations: Scalar, is_padding: Vector, structure: Structure) -> Vector:
    """β = (Σ w X'Ξ⁻¹X)⁻¹ Σ w X'Ξ⁻¹y and σ² = Σ w r'Ξ⁻¹r / 2N."""
    squares = gram[:-1, :-1]
    products = gram[:-1, -1]
    largest = squares.max(initial=1e-200)
    root = jnp.linalg.cholesky(squares + largest * jnp.diag(is_padding[: len(squares)]), symmetrize_input=False)
    # A replicate can leave a column of X without data. That must fail, and not give an arbitrary β.
    is_regular = (jnp.diagonal(root) ** 2 > 1e-12 * largest).all()
    beta = jnp.where(is_regular, jax.scipy.linalg.cho_solve((root, True), products), np.nan)
    sigma2 = (gram[-1, -1] - products @ beta) / observations
    return _parameters(beta, sigma2, point, structure)


@light_kernel
def _profile_evaluation(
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
    return 2 * (information - jnp.linalg.outer(cross, cross) / (direction @ cross))[np.ix_(kept, kept)]


class Profile(NamedTuple):
    """A point holds the entries of V = LL', which is relative to σ², and then any parameters of the residuals."""

    sums: Sums
    is_padding: Vector
    seeks_root: bool = False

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
        return _profiled(point, gram, observations, self.is_padding, self.sums.structure)

    def evaluate(self, point: Entries) -> Evaluation:
        parameters = self.profile(point)
        totals = self.sums.gradient(parameters)
        return _profile_evaluation(point, parameters, totals, self.sums.rounding, self.sums.structure)

    def information(self, point: Entries) -> VarianceInformation:
        return self.sums.variance_information(_relative(point, self.sums.structure))

    def hessian(self, information: VarianceInformation, point: Entries) -> Square:
        """The deviance's expected Hessian in V, with σ² profiled out."""
        return _without_scale(information, point, self.sums.structure)


@light_kernel
def _joint_evaluation(point: Vector, totals: Totals, rounding: float) -> Evaluation:
    return Evaluation(
        point=point,
        value=-2 * totals.loglik / totals.observations,
        gradient=-2 * totals.gradient / totals.observations,
        parameters=point,
        scores=totals.gradient,
        observations=totals.observations,
        rounding=jnp.asarray(rounding, float),
    )


@light_kernel
def _joint_hessian(information: Square, is_padding: Vector) -> Square:
    return 2 * information + jnp.diag(is_padding)


class Joint(NamedTuple):
    """A likelihood with nothing to profile. A point is the whole parameter vector."""

    sums: Sums
    is_padding: Vector
    seeks_root: bool

    @property
    def cone(self) -> Cone:
        return parameter_cone(self.sums.structure)

    def point_of(self, parameters: Vector) -> Vector:
        return parameters

    def evaluate(self, point: Vector) -> Evaluation:
        # A user's family may round or approximate.
        return _joint_evaluation(point, self.sums.gradient(point), max(self.sums.rounding, 1e-9))

    def information(self, point: Vector) -> Square:
        return self.sums.information(point, self.sums.preconditioner)

    def hessian(self, information: Square, point: Vector) -> Square:
        return _joint_hessian(information, self.is_padding)


def objective_of(pairs: Pairs) -> Profile | Joint:
    kind = Profile if pairs.sums.is_linear else Joint
    return kind(pairs.sums.for_search(), pairs.is_padding, pairs.sums.by_association)
