"""The comparators for two-level linear models: stagewise pseudolikelihood and naive maximum likelihood."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxpl._codes import is_nested, n_levels, per_level
from jaxpl._errors import DesignError, FormulaError, first_few
from jaxpl.core._arrays import pad_rows, round_up
from jaxpl.core._objective import Profile
from jaxpl.core._optimiser import Settings
from jaxpl.core._runner import SmallRunner, prepare_search, watch_search
from jaxpl.core._stagewise import STAGEWISE, Clusters, summarise, within_residuals
from jaxpl.models._diagnostics import check_identified, check_several_psus, warn_if_labels_restart
from jaxpl.models._estimator import Estimator, Problem, conclude
from jaxpl.models._pairing import cluster_depth
from jaxpl.models._standardise import standardise
from jaxpl.models._start import least_squares_fit
from jaxpl.results._records import Counts, Estimate, parameter_names

SCALINGS = ("none", "size", "effective", "gk")


def scaled_weights(
    scaling: str | None, cluster: np.ndarray, within: np.ndarray, between: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Row and cluster weights after scaling."""
    total, size = np.bincount(cluster, within), np.bincount(cluster, within > 0)
    if scaling == "size":
        return within * (size / total)[cluster], between
    if scaling == "effective":
        return within * (total / np.bincount(cluster, within**2))[cluster], between
    if scaling == "gk":
        return (within > 0).astype(float), between * total / size
    return within, between


def check_two_levels(names: list[str]) -> None:
    if len(names) > 1:
        raise FormulaError(
            f"Stagewise and naive fits are for two-level models, with one grouping factor, but the formula has "
            f"{first_few(names)}. lmm fits nested and crossed factors."
        )


class StagewiseProblem(Problem):
    def __init__(self, estimator: "Stagewise") -> None:
        design, frame, self._scaling = estimator.design, estimator.frame, estimator.scaling
        check_two_levels([factor.name for factor in frame.recipe.factors])
        check_several_psus(design, frame.matrices.rows)
        warn_if_labels_restart(frame, design)
        self._rows, (self._cluster,), name = (frame.matrices.rows, frame.matrices.groups, frame.recipe.factors[0].name)
        depth = cluster_depth(design, self._rows, self._cluster)
        if depth == 0:
            raise DesignError(
                f"Stagewise and naive fits need each group inside one PSU, but groups of {name!r} span PSUs. "
                "lmm allows that."
            )
        self._within, self._between = np.ones(len(self._rows)), np.ones(n_levels(self._cluster))
        if self._scaling is not None:
            stage_weights = [stage.weight[stage.unit[self._rows]] for stage in design._stages]
            self._within = self._within * np.prod(stage_weights[depth:], 0)
            self._between = per_level(self._cluster, np.prod(stage_weights[:depth], 0))
            if (self._within != 1).any() and not is_nested(design._stages[depth - 1].unit[self._rows], self._cluster):
                raise DesignError(
                    f"Stagewise pseudolikelihood needs a weight for each group, but the groups of {name!r} are not "
                    "the units of any sampling stage. lmm allows that."
                )
        self._psu, self._n_psus = design._stages[0].unit[self._rows], len(design._psus)
        self.data = standardise(frame, estimator.y, None, estimator.family)
        self._columns = np.column_stack([self.data.matrices.x, self.data.y])
        self._clusters = self._summarise(self._within, self._between)
        self.objective = Profile(self.data.structure, STAGEWISE)
        self.settings = Settings(1e-9, estimator.options.max_evaluations)
        sizes = np.bincount(self._cluster)
        self.counts = Counts(int(sizes @ (sizes - 1)) // 2, None, False, (None,))

    def _summarise(self, within: np.ndarray, between: np.ndarray) -> Clusters:
        weights = scaled_weights(self._scaling, self._cluster, within, between)
        return summarise(self.data.structure, self._columns, self.data.matrices.z, self._cluster, *weights)

    def arrays(self) -> Clusters:
        return self._clusters

    def start(self) -> np.ndarray:
        return least_squares_fit(self._clusters)

    def with_rows(self) -> Clusters:
        """The statistics together with what the scores need."""
        size = round_up(len(self._psu), 256)
        weights = scaled_weights(self._scaling, self._cluster, self._within, self._between)
        return replace(
            self._clusters,
            n_psus=round_up(self._n_psus, 256),
            psu=pad_rows(per_level(self._cluster, self._psu), len(self._clusters.weight)),
            within=pad_rows(within_residuals(self._columns, self.data.matrices.z, self._cluster, *weights), size),
            row_psu=pad_rows(self._psu, size),
        )

    def reweighted(self, ratios: np.ndarray, by_psu: bool) -> list[Any]:
        """A cluster's weight takes its rows' mean ratio, and the rows' weights take the rest."""
        problems = []
        for ratio in ratios[:, self._psu if by_psu else self._rows]:
            mean = np.bincount(self._cluster, ratio * self._within) / np.bincount(self._cluster, self._within)
            rest = np.divide(ratio, mean[self._cluster], out=np.ones(len(ratio)), where=mean[self._cluster] > 0)
            problems.append(self._summarise(self._within * rest, self._between * mean))
        return problems


@dataclass(frozen=True)
class Stagewise(Estimator):
    scaling: str | None  # None gives every row and cluster weight 1.

    @property
    def title(self) -> str:
        if self.scaling is None:
            return "Linear mixed model fit by unweighted maximum likelihood"
        return f"Linear mixed model fit by stagewise pseudolikelihood (scaling {self.scaling!r})"

    @property
    def notes(self) -> list[str]:
        return []

    def problem(self) -> StagewiseProblem:
        return StagewiseProblem(self)

    def estimate(self) -> Estimate:
        problem = self.problem()
        objective, start = problem.objective, problem.start()
        total, scores = SmallRunner(problem.arrays()), SmallRunner(problem.with_rows())
        for kernel in objective.search_kernels:
            total.prepare(kernel, start)
        prepare_search(objective)
        scores.prepare(objective.score_kernel, start)
        names = parameter_names(problem.data.frame.recipe, self.family)
        check_identified(objective, total, start, problem.data, names, rough=False)
        found, path = watch_search(objective, total, start, problem.settings)
        return conclude(self._kept(problem), problem, found, path, total, scores)
