"""What every way to sum gives. The method in `jaxpl.core` reaches its data through nothing else."""

from __future__ import annotations

from collections.abc import Callable
from types import ModuleType
from typing import Any, Literal, NamedTuple, Protocol, TypeAlias

import numpy as np
from jaxtyping import Float, Int

from jaxpl._arrays import Array, PerRow, Scalar, Square, Vector
from jaxpl._structure import Structure

# "outer" is Σ w UU': cheap, and near enough to the information to guide a search.
Information: TypeAlias = Literal["expected", "observed", "outer"]
Kernel: TypeAlias = Callable[..., Any]
Total: TypeAlias = Callable[..., Any]  # total(kernel, *arguments): the kernel's sum over some data.

_ENTRIES_PER_PSU = 256


class PsuScores(NamedTuple):
    scores: Float[Array, "psus parameters"]  # T_a = Σ w U, over the pairs with a member in PSU a.
    weights: Float[Array, " psus"]  # Σ w, over the same pairs.


class Sums(Protocol):
    """Weighted sums over pairs, or over clusters. `observations` is their weighted number: 2 Σ w for plain pairs."""

    structure: Structure
    rounding: float  # The relative error to expect in a log-likelihood.

    def gradient(self, parameters: Vector) -> tuple[Scalar, Vector, Scalar]:
        """Σ w ℓ, its gradient, and the observations."""

    def information(self, parameters: Vector, kind: Information) -> Square:
        """Σ w I."""

    def psu_scores(self, parameters: Vector) -> PsuScores: ...

    def psu_information(self, parameters: Vector, psus: Int[np.ndarray, " chosen"]) -> Float[np.ndarray, "chosen p p"]:
        """The information in the pairs of each of these PSUs: the expected one, if the family has that."""

    def reweighted(self, row_ratios: PerRow, psu_ratios: PerRow) -> Sums:
        """The sums of a replicate, from each row's ratio of weights and that of its PSU."""


class LinearSums(Sums, Protocol):
    """A linear model also has these, for its profile."""

    def gram(self, parameters: Vector) -> tuple[Float[Array, "columns columns"], Scalar]:
        """Σ w [X y]'Ξ⁻¹[X y], which is minus the Hessian in the means, and the observations."""

    def variance_gradient(self, parameters: Vector) -> tuple[Scalar, Float[Array, " variances"]]:
        """Σ w ℓ, and its gradient in the parameters after β."""

    def variance_information(self, parameters: Vector) -> Float[Array, "variances variances"]:
        """The expected information for the parameters after β."""

    def with_outcome(self, y: PerRow) -> LinearSums: ...


class KernelSums:
    """Sums that are each one JAX kernel, from a module that has a kernel of each name."""

    def __init__(self, structure: Structure, kernels: ModuleType, total: Total, rounding: float) -> None:
        self.structure, self.rounding, self.kernels, self.total = structure, rounding, kernels, total

    def gram(self, parameters: Vector) -> tuple[Float[Array, "columns columns"], Scalar]:
        return self.total(self.kernels.gram, parameters)

    def variance_gradient(self, parameters: Vector) -> tuple[Scalar, Float[Array, " variances"]]:
        return self.total(self.kernels.variance_gradient, parameters)

    def variance_information(self, parameters: Vector) -> Float[Array, "variances variances"]:
        return self.total(self.kernels.variance_information, parameters)

    def gradient(self, parameters: Vector) -> tuple[Scalar, Vector, Scalar]:
        return self.total(self.kernels.gradient, parameters)

    def information(self, parameters: Vector, kind: Information) -> Square:
        return self.total(getattr(self.kernels, f"{kind}_information"), parameters)

    def _total_by_psu(self, kernel: Kernel, *arguments: Any) -> Any:
        return self.total(kernel, *arguments)

    def psu_scores(self, parameters: Vector) -> PsuScores:
        by_psu = self._total_by_psu(self.kernels.psu_scores, parameters)[1]
        return PsuScores(by_psu[:, :-1], by_psu[:, -1])

    def psu_information(self, parameters: Vector, psus: Int[np.ndarray, " chosen"]) -> Float[np.ndarray, "chosen p p"]:
        size = len(parameters)
        step = int(np.clip(_ENTRIES_PER_PSU // size, 1, size))  # A few rows of each matrix at a time bound the memory.
        blocks = (np.eye(step, size, first) for first in range(0, size, step))
        parts = [self._total_by_psu(self.kernels.psu_information, parameters, rows)[psus] for rows in blocks]
        return np.hstack(parts)[:, :size]
