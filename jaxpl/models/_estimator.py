"""What every estimator shares: the search, the sandwich, replicates and refits."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxpl._errors import ConvergenceWarning, InputError, JaxplWarning, warn
from jaxpl.core._arrays import in_float64
from jaxpl.core._batch import refit
from jaxpl.core._compile import quiet_blas
from jaxpl.core._family import Family
from jaxpl.core._objective import Objective, Total
from jaxpl.core._optimiser import Evaluation, Search, Settings, Status
from jaxpl.design._design import SurveyDesign
from jaxpl.design._replicates import Replicates
from jaxpl.formula._frame import ModelFrame
from jaxpl.models._options import Options
from jaxpl.models._progress import progress_bar
from jaxpl.models._standardise import Standardised
from jaxpl.results._records import Counts, Estimate, OptimiserRecord, Source

_SINGULAR_BELOW = 1e-4
_MESSAGES = {
    Status.CONVERGED: "The optimum passed the boundary test.",
    Status.EVALUATION_LIMIT: "The search ran out of evaluations. Raise max_evaluations, or simplify the random terms.",
    Status.STALLED: "No step lowers the deviance, yet the optimum's test fails. Simplify the random terms.",
    Status.NOT_FINITE: "The likelihood is not finite. Check for extreme values and for predictors without data.",
    Status.UNBOUNDED: (
        "An estimate grows without bound, as when the residual variance tends to 0 or a group's outcomes always "
        "agree. Check that the outcome varies within groups, or simplify the random terms."
    ),
    Status.UNIDENTIFIED: "The likelihood is flat in some direction, so the estimates are arbitrary. Remove a term.",
}


class Problem(ABC):
    """A model on standardised data, ready to fit."""

    data: Standardised
    objective: Objective
    settings: Settings
    counts: Counts

    @abstractmethod
    def arrays(self) -> Any:
        """The pytree that the search runs on."""

    @abstractmethod
    def reweighted(self, ratios: np.ndarray, by_psu: bool) -> list[Any]:
        """`arrays()` for each row of replicate ratios, given per PSU or per row of the design."""

    @abstractmethod
    def start(self) -> np.ndarray:
        """Standardised starting parameters."""

    def refits(self, replicates: Replicates, start: np.ndarray) -> Any:
        """Batches of each replicate's standardised parameters and status."""

        def problems_at(indices: Sequence[int]) -> list[Any]:
            return self.reweighted(replicates._ratios(indices), replicates._by_psu)

        return refit(self.objective, problems_at, len(replicates), self.arrays().work, start, self.settings)


@dataclass(frozen=True)
class Estimator(Source):
    """A model, its data and its options. A fit keeps it, to refit on demand."""

    design: SurveyDesign
    frame: ModelFrame
    y: np.ndarray
    family: Family
    options: Options

    @abstractmethod
    def problem(self) -> Problem: ...

    @abstractmethod
    def estimate(self) -> Estimate: ...

    def _kept(self, problem: Problem, **changes: Any) -> "Estimator":
        """What a fit stores: no dropped columns, and no devices, which cannot be pickled."""
        return replace(self, frame=problem.data.frame, options=replace(self.options, devices=None, **changes))

    @in_float64
    def replicate_estimates(
        self, replicates: Replicates, start: np.ndarray, progress: bool | None
    ) -> tuple[np.ndarray, np.ndarray]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", JaxplWarning)  # The fit has given them already.
            problem = self.problem()
        estimates, statuses = [], []
        with quiet_blas(), progress_bar(f"Refitting {len(replicates):,} replicates", progress) as report:
            for parameters, status in problem.refits(replicates, start):
                estimates.append(parameters)
                statuses.extend(status)
                report(len(statuses), len(replicates))
        reasons = np.array([Status(status).name.lower() for status in statuses])
        return problem.data.units.restore(np.concatenate(estimates)), reasons

    @in_float64
    def without(self, columns: Sequence[int]) -> Estimate:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", JaxplWarning)
            return replace(self, frame=self.frame.without_columns(columns)).estimate()


def _inverse(information: np.ndarray) -> np.ndarray:
    scales = np.sqrt(np.abs(np.diag(information)))
    outer = np.outer(*[np.where(scales > 0, scales, 1)] * 2)
    return np.linalg.pinv(information / outer, rtol=1e-16, hermitian=True) / outer


def conclude(
    estimator: Estimator, problem: Problem, found: Search, path: list[Evaluation], total: Total, scores: Total
) -> Estimate:
    """The sandwich H⁻¹ J H⁻¹ at the end of a search, and everything else in the data's own units."""
    objective, structure, units = problem.objective, problem.data.structure, problem.data.units
    status, parameters = Status(int(found.status)), found.best.parameters
    if status == Status.NOT_FINITE:
        raise InputError(f"The fit failed at its starting values. {_MESSAGES[status]}")
    if status != Status.CONVERGED:
        warn(f"The fit did not converge. {_MESSAGES[status]}", ConvergenceWarning)
    inverse = _inverse(objective.information(total, parameters, estimator.options.information))
    psus = estimator.design._psus
    influence = scores(objective.score_kernel, parameters)[1][: len(psus)] @ (inverse @ units.matrix.T)

    def deviance(at: Evaluation) -> float:
        return float(objective.deviance(at) + 2 * at.count * np.log(units.y_scale))

    residual = parameters[structure.components.stop] if structure.has_residual else 1.0
    theta = structure.theta_of(parameters[structure.components] / max(residual, 1e-300))
    on_diagonal = np.equal(*structure.entries)
    estimates = units.restore(parameters)
    # Rounding must not leave a variance of 0 slightly negative.
    variances = structure.n_fixed + np.flatnonzero(np.append(on_diagonal, [True] * structure.has_residual))
    estimates[variances] = np.abs(estimates[variances])
    record = OptimiserRecord(
        status=status.name.lower(),
        message=_MESSAGES[status],
        iterations=int(found.iterations),
        evaluations=int(found.evaluations),
        passes=getattr(scores, "passes", 0),
        remaining_step=float(found.remaining),
        boundary_violation=float(found.violation),
        deviances=tuple(deviance(at) for at in path),
    )
    return Estimate(
        source=estimator,
        structure=structure,
        counts=problem.counts,
        parameters=estimates,
        standardised=parameters,
        covariance=psus.variance(influence),
        inverse_information=units.matrix @ inverse @ units.matrix.T,
        influence=influence,
        deviance=deviance(found.best),
        singular=bool(theta[on_diagonal].min() < _SINGULAR_BELOW),
        optimiser=record,
    )
