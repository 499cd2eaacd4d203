"""What the search minimises: a linear model's `Profile`, or for any other the deviance in all its parameters."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpl._arrays import Scalar, Square, Vector
from jaxpl._structure import Structure
from jaxpl.core._profile import Profile
from jaxpl.families._response import LARGEST_ON_A_LINK
from jaxpl.runtime._steps import either, light_kernel
from jaxpl.search._cone import Cone
from jaxpl.search._quasi_newton import Evaluation, Search, Settings, minimise, unevaluated
from jaxpl.search._root import symmetrising
from jaxpl.sums._interface import Information, JointSums, Totals

_LARGEST_ROOT = 50.0  # Of a variance on a link's scale. A search that gets so far is following equations with no root.


def parameter_cone(structure: Structure) -> Cone:
    return Cone(structure.sizes + (1,) * structure.has_residual, structure.n_fixed, structure.n_extra)


@light_kernel
def _evaluation(point: Vector, totals: Totals, rounding: float) -> Evaluation:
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
def _curvature(information: Square, unused: Vector) -> Square:
    return 2 * information + jnp.diag(unused)


class Joint(NamedTuple):
    """A likelihood with nothing to profile. A point is the whole parameter vector."""

    sums: JointSums
    unused: Vector  # Marks the columns of X that are padding.
    has_expected_information: bool
    guiding: Information  # The information that guides the search.
    limits: Vector | float = np.inf  # Of the family's own parameters,
    largest_other: float = LARGEST_ON_A_LINK  # and of the rest.
    by_association: bool = False  # The variances have equations of their own, so the estimates are a root.

    @property
    def cone(self) -> Cone:
        return parameter_cone(self.sums.structure)

    @property
    def largest(self) -> Vector:
        structure = self.sums.structure
        largest = np.full(structure.n_parameters, np.inf if structure.has_residual else self.largest_other)
        largest[structure.extras] = np.minimum(largest[structure.extras], self.limits)
        return np.where(structure.is_component & self.by_association, _LARGEST_ROOT, largest)

    def point_of(self, parameters: Vector) -> Vector:
        return parameters

    def _evaluated(self, point: Vector, totals: Totals) -> Evaluation:
        return _evaluation(point, totals, max(self.sums.rounding, 1e-9))  # A custom family may round or approximate.

    def evaluate(self, point: Vector) -> Evaluation:
        return self._evaluated(point, self.sums.gradient(point))

    def opening(self, point: Vector) -> tuple[Square, Evaluation | None]:
        """The guide, and the evaluation that comes with it."""
        totals, guide = self.sums.derivatives(point, self.guiding)
        return guide, self._evaluated(point, totals)

    def guide(self, point: Vector) -> Square:
        return self.sums.information(point, self.guiding)

    def curvature(self, guide: Square, point: Vector) -> Square:
        return _curvature(guide, self.unused)

    def information(self, parameters: Vector, kind: Information) -> Square:
        return self.sums.information(parameters, kind)

    def deviance(self, value: Scalar, observations: Scalar) -> Scalar:
        return observations * value


Objective = Profile | Joint


_symmetrising = light_kernel(symmetrising)


def mixing_of(objective: Objective, information: Square) -> Square | None:
    """What turns the equations into ones with a symmetric Jacobian. None if they are a gradient, and have one."""
    return _symmetrising(information, objective.cone) if objective.by_association else None


def search(
    objective: Objective,
    start: Vector,
    settings: Settings,
    first_guide: Square | None = None,
    first: Evaluation | None = None,
    watch: Callable[[Search], None] = lambda state: None,
) -> Search:
    """Minimise from a whole vector of starting parameters, at which the guide and the evaluation may be known."""

    def curvature(state: Search) -> Square:
        point = state.best.point
        if first_guide is None:
            return objective.curvature(objective.guide(point), point)
        return objective.curvature(either(state.is_new, lambda: first_guide, lambda: objective.guide(point)), point)

    settings = settings._replace(largest=objective.largest)
    begun = first or unevaluated(objective.point_of(start), len(start))
    seeks_root = objective.by_association
    return minimise(
        objective.evaluate, curvature, begun, objective.cone, settings, watch, first is not None, seeks_root
    )


def tolerance_for_all_pairs(tolerance: Scalar | float, population: Scalar) -> Scalar:
    """Of all pairs, only the few correlated ones inform the covariances."""
    return tolerance / population.clip(1, 1e8) ** 0.5
