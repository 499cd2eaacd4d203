"""What an estimator hands over."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxpl._codes import of_factors
from jaxpl._structure import Structure
from jaxpl.core._design import Strata, combined, strata_of
from jaxpl.design._sample import Psus
from jaxpl.models._model import Model
from jaxpl.storage._records import stored
from jaxpl.sums._interface import Summation


@stored("optimiser record")
class OptimiserRecord(NamedTuple):
    """How the search went. Lengths are in the metric of the information per weighted observation."""

    status: str
    message: str
    iterations: int
    evaluations: int
    passes: int  # Over the pairs or the rows, for the fit and its sandwich.
    remaining_step: float
    boundary_violation: float
    deviances: tuple[float, ...]  # At each accepted point.


@stored("counts")
class Counts(NamedTuple):
    n_correlated_pairs: int
    n_unpaired: int | None  # None where the likelihood is not built from pairs.
    relatedness: tuple[Any, ...]  # Per grouping factor, a sparse matrix or None.
    present: np.ndarray  # The PSUs with a row in the likelihood.
    # Kish's (Σ W)²/Σ W² over PSUs, with W their weight in the likelihood, and with W their rows' sampling weight.
    effective_clusters: float | None = None
    effective_by_rows: float | None = None
    observations: float | None = None  # Their weighted number in the likelihood.


@stored("resampling")
class Resampling(NamedTuple):
    method: str
    estimates: np.ndarray  # NaN where a replicate failed.
    status: np.ndarray
    factors: np.ndarray  # scale × rscale: 0 for a failed replicate, and raised to make up for it elsewhere.
    about_mean: bool
    replicates: Any = None  # For statistics that also depend on the weights.
    added: np.ndarray | None = None  # To the parameters' covariance, for what the replicates hold fixed or missed.

    def variance(self, replicates: np.ndarray, estimate: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        """The covariance of any statistic, from its value in each replicate and its derivatives in the parameters."""
        counted = self.factors > 0
        deviations = replicates[counted] - (replicates[counted].mean(0) if self.about_mean else estimate)
        covariance = (deviations * self.factors[counted, None]).T @ deviations
        return covariance if self.added is None else covariance + jacobian @ self.added @ jacobian.T


@stored("working model")
class WorkingModel(NamedTuple):
    """Each unit's H⁻¹ H_a H⁻ᵀ. Times its weight, that is its influence's covariance up to one factor."""

    weights: np.ndarray
    heavy: np.ndarray  # The units that matter most,
    matrices: np.ndarray  # and their own matrices.
    rest: np.ndarray  # The others share this one by their weights.


@stored("correction")
class Correction(NamedTuple):
    """What the corrections for few PSUs add."""

    maximum: np.ndarray  # The parameters before the variances' bias was removed.
    unbounded: np.ndarray  # One step further, with variances free to be negative.
    df: np.ndarray  # Per parameter.
    is_withheld: bool = False  # The variances were left as they were.
    working: tuple[WorkingModel, ...] = ()  # For the PSUs, and for each crossed factor.


@stored("crossing")
class Crossing(NamedTuple):
    """Of a crossed factor's levels, or of their cells with other units."""

    influence: np.ndarray
    present: np.ndarray


@stored("estimate")
@dataclass(frozen=True)
class Estimate:
    """One fit to one data set, in the data's own units."""

    model: Model
    counts: Counts
    parameters: np.ndarray
    covariance: np.ndarray
    inverse_information: np.ndarray
    influence: np.ndarray
    deviance: float
    singular: bool
    optimiser: OptimiserRecord
    summation: Summation
    differences: Mapping[str, float] | None = None  # The difference weight of each factor's pairs.
    fragile: tuple[str, ...] = ()  # Parameters that rest on one PSU.
    correction: Correction | None = None
    resampling: Resampling | None = None
    crossings: tuple[Crossing, ...] = ()

    @cached_property
    def structure(self) -> Structure:
        return self.model.structure

    @property
    def maximum(self) -> np.ndarray:
        """The parameters that maximise the likelihood."""
        return self.parameters if self.correction is None else self.correction.maximum

    @property
    def influences(self) -> list[np.ndarray]:
        """For each of the sample's partitions, as are `strata`."""
        return [self.influence, *(crossing.influence for crossing in self.crossings)]

    @property
    def partitions(self) -> list[tuple[Psus, np.ndarray]]:
        """Each set of units, with those that hold a row of the likelihood."""
        present = [self.counts.present, *(crossing.present for crossing in self.crossings)]
        return list(zip(self.model.sample.partitions, present, strict=True))

    @property
    def strata(self) -> list[Strata]:
        return [strata_of(psus.stratum, psus.factors(present), len(psus)) for psus, present in self.partitions]

    def variance(self, influences: Sequence[np.ndarray]) -> np.ndarray:
        """The covariance of any statistic, from what each unit adds to it."""
        return np.asarray(
            combined([strata.variance(influence) for strata, influence in zip(self.strata, influences, strict=True)])
        )

    @property
    def df(self) -> int:
        """PSUs less strata, of those with a row in the likelihood; but fewer than there are replicates."""
        return int(min(self.replicate_df, *(psus.df(present) for psus, present in of_factors(self.partitions))))

    @property
    def replicate_df(self) -> float:
        return np.inf if self.resampling is None else int(np.count_nonzero(self.resampling.factors)) - 1

    @property
    def parameter_df(self) -> np.ndarray:
        corrected = np.inf if self.correction is None else self.correction.df
        return np.minimum(np.full(len(self.parameters), float(self.df)), corrected)

    @property
    def refittable(self) -> Model:
        """The model, with the difference weights that were found held fixed."""
        return self.model.with_options(difference_weight=self.differences or 0.0, progress=False)
