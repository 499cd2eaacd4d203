"""What the optimiser minimises: a profile deviance for linear models, the plain deviance for the rest.

An objective reaches its data only through `total(kernel, parameters)`, so the same code runs under `jit`,
on a host that shares out the chunks, and for the pairwise and stagewise likelihoods alike.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxpl.core import _kernels
from jaxpl.core._arrays import Array, namespace
from jaxpl.core._cone import Cone
from jaxpl.core._family import GAUSSIAN
from jaxpl.core._optimiser import Evaluation, Search, Settings, minimise
from jaxpl.core._pairs import Kernel, Model
from jaxpl.core._structure import Structure

Total = Callable[..., Any]

# Past this ratio of a random effect's variance to σ², rounding error swamps the information matrix.
LARGEST_VARIANCE_RATIO = 1e7
_ROUNDING = {"float64": 2e-14, "float32": 1e-6}


class LinearKernels(NamedTuple):
    gram: Kernel
    variance_gradient: Kernel
    variance_information: Kernel
    observed_information: Kernel
    psu_scores: Kernel


PAIRWISE = LinearKernels(*(getattr(_kernels, name) for name in LinearKernels._fields))


@dataclass(frozen=True)
class Profile:
    """A Gaussian likelihood with β and σ² profiled out. A point holds the entries of V = LL'."""

    structure: Structure
    kernels: LinearKernels = PAIRWISE
    precision: str = "float64"

    @property
    def cone(self) -> Cone:
        return Cone(self.structure.sizes)

    @property
    def largest(self) -> float:
        return LARGEST_VARIANCE_RATIO

    @property
    def search_kernels(self) -> tuple[Kernel, ...]:
        return self.kernels[:3]

    @property
    def score_kernel(self) -> Kernel:
        return self.kernels.psu_scores

    def point_of(self, parameters: Array) -> Array:
        return parameters[self.structure.components] / parameters[-1]

    def relative(self, point: Array) -> Array:
        return namespace(point).concatenate([np.zeros(self.structure.n_fixed), point, np.ones(1)])

    def profile(self, total: Total, point: Array) -> tuple[Array, Array]:
        """The parameters with β = (Σ w X'Ξ⁻¹X)⁻¹ Σ w X'Ξ⁻¹y and σ² = Σ w r'Ξ⁻¹r / 2N, and 2N."""
        gram, count = total(self.kernels.gram, self.relative(point))
        xp = namespace(gram)
        values, vectors = xp.linalg.eigh(xp.nan_to_num(gram[:-1, :-1]))
        # A replicate can leave a column of X without data; that must fail, not give an arbitrary β.
        values = xp.where(values > 1e-12 * values.max(initial=0), values, np.nan)
        beta = vectors @ (gram[-1, :-1] @ vectors / values)
        sigma2 = (gram[-1, -1] - gram[-1, :-1] @ beta) / count
        return xp.concatenate([beta, sigma2 * point, sigma2[None]]), count

    def evaluate(self, total: Total, point: Array) -> Evaluation:
        parameters, count = self.profile(total, point)
        # By the envelope theorem the profile's gradient is the partial derivative at β(θ) and σ²(θ).
        loglik, gradient = total(self.kernels.variance_gradient, parameters)
        rounding = _ROUNDING[self.precision] * (1 + abs(point).max())
        slope = -2 * parameters[-1] * gradient[:-1] / count
        return Evaluation(point, -2 * loglik / count, slope, parameters, count, rounding)

    def curvature(self, total: Total, at: Evaluation) -> Array:
        """The expected Hessian in V, with σ² profiled out."""
        information = total(self.kernels.variance_information, self.relative(at.point))
        xp = namespace(information)
        # Changing σ² with V held fixed moves (σ²V, σ²) in this direction.
        direction = xp.concatenate([at.point, np.ones(1)])
        cross = information @ direction
        return 2 * (information - xp.outer(cross, cross) / (direction @ cross))[:-1, :-1] / at.count

    def information(self, total: Total, parameters: Array, kind: str) -> Array:
        if kind == "observed":
            return total(self.kernels.observed_information, parameters)
        # At σ² = 1, where the search has just been, and rescaled.
        relative, sigma2 = self.relative(self.point_of(parameters)), parameters[-1]
        fixed = total(self.kernels.gram, relative)[0][:-1, :-1] / sigma2
        variances = total(self.kernels.variance_information, relative) / sigma2**2
        corner = np.zeros((len(fixed), len(variances)))
        return namespace(variances).block([[fixed, corner], [corner.T, variances]])

    def deviance(self, at: Evaluation) -> Array:
        """d(θ) = 2N log(2πσ²) + Σ w log|Ξ|."""
        return at.count * (at.value - 1)


@dataclass(frozen=True)
class Joint:
    """A pair likelihood with nothing to profile. A point is the whole parameter vector."""

    model: Model

    @property
    def structure(self) -> Structure:
        return self.model.structure

    @property
    def cone(self) -> Cone:
        structure = self.structure
        return Cone(structure.sizes + (1,) * structure.has_residual, structure.n_fixed, structure.n_extra)

    @property
    def largest(self) -> float:
        # Without a residual the parameters are on a link's scale, where this is as good as infinite.
        return np.inf if self.structure.has_residual else 500

    @property
    def search_kernels(self) -> tuple[Kernel, Kernel]:
        expected = self.model.family.expected_loglik is not None
        return _kernels.gradient, _kernels.expected_information if expected else _kernels.observed_information

    @property
    def score_kernel(self) -> Kernel:
        return _kernels.psu_scores

    def point_of(self, parameters: Array) -> Array:
        return parameters

    def evaluate(self, total: Total, point: Array) -> Evaluation:
        loglik, gradient, count = total(_kernels.gradient, point)
        # Quadrature error makes the value and the gradient disagree slightly.
        rounding = np.float64(max(_ROUNDING[self.model.precision], 1e-9))
        return Evaluation(point, -2 * loglik / count, -2 * gradient / count, point, count, rounding)

    def curvature(self, total: Total, at: Evaluation) -> Array:
        return 2 * total(self.search_kernels[1], at.point) / at.count

    def information(self, total: Total, parameters: Array, kind: str) -> Array:
        observed = kind == "observed"
        return total(_kernels.observed_information if observed else _kernels.expected_information, parameters)

    def deviance(self, at: Evaluation) -> Array:
        return at.count * at.value


Objective = Profile | Joint


def objective_of(model: Model) -> Objective:
    return Profile(model.structure, PAIRWISE, model.precision) if model.family == GAUSSIAN else Joint(model)


def search(objective: Objective, total: Total, start: Array, settings: Settings, **driver: Any) -> Search:
    """Minimise an objective from a full vector of starting parameters."""
    return minimise(
        lambda point: objective.evaluate(total, point),
        lambda at: objective.curvature(total, at),
        objective.point_of(start),
        objective.cone,
        settings._replace(largest=objective.largest),
        **driver,
    )
