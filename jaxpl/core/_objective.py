"""What the search minimises: a linear model's `Profile`, or for any other the deviance in all its parameters."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxpl._arrays import Scalar, Square, Vector
from jaxpl._structure import Structure
from jaxpl.core._profile import Profile
from jaxpl.search._cone import Cone
from jaxpl.search._quasi_newton import Evaluation, Search, Settings, minimise
from jaxpl.sums._interface import Information, Sums

_LARGEST_ON_A_LINK = 500.0  # On a link's scale this is as good as infinite.


def parameter_cone(structure: Structure) -> Cone:
    return Cone(structure.sizes + (1,) * structure.has_residual, structure.n_fixed, structure.n_extra)


class Joint(NamedTuple):
    """A likelihood with nothing to profile. A point is the whole parameter vector."""

    sums: Sums
    guide: Information  # The information that guides the search.
    limits: Vector | float = np.inf  # Of the family's own parameters.

    @property
    def cone(self) -> Cone:
        return parameter_cone(self.sums.structure)

    @property
    def largest(self) -> Vector:
        structure = self.sums.structure
        largest = np.full(structure.n_parameters, np.inf if structure.has_residual else _LARGEST_ON_A_LINK)
        largest[structure.extras] = np.minimum(largest[structure.extras], self.limits)
        return largest

    def point_of(self, parameters: Vector) -> Vector:
        return parameters

    def evaluate(self, point: Vector) -> Evaluation:
        loglik, gradient, observations = self.sums.gradient(point)
        rounding = np.array(max(self.sums.rounding, 1e-9))  # A custom family may round or approximate.
        return Evaluation(
            point, -2 * loglik / observations, -2 * gradient / observations, point, observations, rounding
        )

    def curvature(self, at: Evaluation) -> Square:
        return 2 * self.sums.information(at.point, self.guide) / at.observations

    def information(self, parameters: Vector, kind: Information) -> Square:
        return self.sums.information(parameters, kind)

    def deviance(self, at: Evaluation) -> Scalar:
        return at.observations * at.value


Objective = Profile | Joint


def search(
    objective: Objective, start: Vector, settings: Settings, watch: Callable[[Search], Search] = lambda state: state
) -> Search:
    """Minimise an objective from a whole vector of starting parameters."""
    settings = settings._replace(largest=objective.largest)
    return minimise(objective.evaluate, objective.curvature, objective.point_of(start), objective.cone, settings, watch)


def tolerance_for_all_pairs(tolerance: Scalar | float, population: Scalar) -> Scalar:
    """Of all pairs, only the few correlated ones inform the covariances."""
    return tolerance / population.clip(1, 1e8) ** 0.5
