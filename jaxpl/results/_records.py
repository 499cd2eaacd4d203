"""What an estimator hands over, and the names of its parameters."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxpl.core._family import Family
from jaxpl.core._structure import Structure
from jaxpl.design._design import SurveyDesign
from jaxpl.design._replicates import Replicates
from jaxpl.formula._frame import ModelFrame, Recipe

RESIDUAL = "Residual"


class OptimiserRecord(NamedTuple):
    """How the search went. Lengths are in the metric of the information per weighted observation."""

    status: str
    message: str
    iterations: int
    evaluations: int
    passes: int  # Over the real pairs, for the fit and its sandwich.
    remaining_step: float
    boundary_violation: float
    deviances: tuple[float, ...]  # At each accepted point.


class Counts(NamedTuple):
    n_correlated_pairs: int
    n_unpaired: int | None  # None where the likelihood is not built from pairs.
    all_pairs: bool
    relatedness: tuple[Any, ...]  # Per grouping factor, a sparse matrix or None.


class Source(ABC):
    """The model and data behind an estimate."""

    design: SurveyDesign
    frame: ModelFrame
    y: np.ndarray
    family: Family
    options: Any

    @property
    @abstractmethod
    def title(self) -> str: ...

    @property
    @abstractmethod
    def notes(self) -> list[str]: ...

    @abstractmethod
    def replicate_estimates(
        self, replicates: Replicates, start: np.ndarray, progress: bool | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each replicate's parameters and status, searching from standardised parameters."""

    @abstractmethod
    def without(self, columns: Sequence[int]) -> "Estimate":
        """The same model on the same rows, without some columns of X."""


class Resampling(NamedTuple):
    method: str
    estimates: np.ndarray  # NaN where a replicate failed.
    status: np.ndarray
    factors: np.ndarray  # scale × rscale: 0 for a failed replicate, and raised to make up for it elsewhere.
    about_mean: bool

    def variance(self, replicates: np.ndarray, estimate: np.ndarray) -> np.ndarray:
        """The covariance of any statistic, from its value in each replicate."""
        counted = self.factors > 0
        deviations = replicates[counted] - (replicates[counted].mean(0) if self.about_mean else estimate)
        return (deviations * self.factors[counted, None]).T @ deviations


@dataclass(frozen=True)
class Estimate:
    """One fit to one data set, in the data's own units."""

    source: Source
    structure: Structure
    counts: Counts
    parameters: np.ndarray
    standardised: np.ndarray
    covariance: np.ndarray
    inverse_information: np.ndarray
    influence: np.ndarray
    deviance: float
    singular: bool
    optimiser: OptimiserRecord
    resampling: Resampling | None = None

    @property
    def df(self) -> int:
        """The design's degrees of freedom, but fewer than there are replicates."""
        if self.resampling is None:
            return self.source.design.df
        return min(self.source.design.df, int(np.count_nonzero(self.resampling.factors)) - 1)


class Component(NamedTuple):
    group: str
    term1: str | None
    term2: str | None

    @property
    def is_variance(self) -> bool:
        return self.term1 == self.term2

    @property
    def name(self) -> str:
        if self.term1 is None:
            return f"var({self.group})"
        return (
            f"var({self.term1} | {self.group})"
            if self.is_variance
            else f"cov({self.term1}, {self.term2} | {self.group})"
        )


def components(recipe: Recipe, family: Family) -> list[Component]:
    """The variance components, in the order of the parameter vector."""
    listed = [
        Component(recipe.factors[term.factor].name, first, second)
        for term in recipe.terms
        for i, first in enumerate(term.names)
        for second in term.names[i:]
    ]
    return listed + [Component(RESIDUAL, None, None)] * family.residual_variance


def parameter_names(recipe: Recipe, family: Family) -> list[str]:
    return [*recipe.fixed_names, *(component.name for component in components(recipe, family)), *family.parameters]
