"""The weighted pairwise likelihood estimator, for every family."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxpl._codes import per_level
from jaxpl.core._arrays import pad_rows
from jaxpl.core._classes import Classes
from jaxpl.core._family import GAUSSIAN
from jaxpl.core._fit import settings_for
from jaxpl.core._objective import Total, objective_of
from jaxpl.core._optimiser import Settings
from jaxpl.core._pairs import Pairs, scale_weights
from jaxpl.core._runner import QUICK_CELLS, PairRunner, SmallRunner, prepare_search, watch_search
from jaxpl.design._replicates import Replicates
from jaxpl.models._compression import find_classes
from jaxpl.models._diagnostics import check_identified, check_several_psus, warn_if_dominated, warn_if_labels_restart
from jaxpl.models._estimator import Estimator, Problem, conclude
from jaxpl.models._pairing import find_pairs, pair_arrays_of
from jaxpl.models._progress import Report, progress_bar
from jaxpl.models._standardise import standardise
from jaxpl.models._start import plain_start, unweighted_start
from jaxpl.results._records import Counts, Estimate, parameter_names

# Passes this costly are shown, and refitted one replicate at a time so that they can be interrupted.
_LONG_PASS = 2**25
_MOST_PSU_SUMS = 2**26


class PairProblem(Problem):
    def __init__(self, estimator: Estimator) -> None:
        design, options, family = estimator.design, estimator.options, estimator.family
        self._design, self._devices = design, options.device_list()
        warn_if_labels_restart(estimator.frame, design)
        pairing = find_pairs(estimator.frame, design, options)
        self.data = data = standardise(estimator.frame, estimator.y, pairing.used, family)
        check_several_psus(design, data.matrices.rows)
        kinds = None
        if family == GAUSSIAN and options.compress and options.pairs == "correlated":
            kinds = find_classes(data.frame.matrices.z, pairing, data.structure.n_fixed)
        self.pairs, n_pairs = pair_arrays_of(estimator, pairing, data.structure, data.y, data.matrices)
        self.classes = None
        if kinds is not None:
            z_class, patterns = kinds
            self.pairs = self.pairs.with_rows(z_class=pad_rows(z_class, len(self.pairs.rows.y)))
            self.classes = Classes(self.pairs.model, per_level(z_class, data.matrices.z), patterns)
        if options.pairs == "correlated" and options.cluster_weighting == "pairs" and not options.relmat:
            outermost = pairing.order[0]
            warn_if_dominated(self.pairs, pairing.links[outermost].codes, data.frame.recipe.factors[outermost].name)
        searched = self.classes.template if self.classes else self.pairs
        self.objective = objective_of(searched.model)
        # 1e-6 is a thousandth of a standard error even with millions of rows; cheap passes can go further.
        tolerance = 1e-8 if searched.work <= QUICK_CELLS and family == GAUSSIAN else 1e-6
        self.settings = settings_for(self.pairs, Settings(tolerance, options.max_evaluations))
        relatedness = tuple(link.relatedness for link in pairing.links)
        self.counts = Counts(n_pairs, pairing.n_unpaired, options.pairs == "all", relatedness)

    def _compress(self, pairs: Pairs) -> Pairs:
        if self.classes is None:
            return pairs
        return self.classes.stand_ins(*PairRunner(pairs, threaded=False)(self.classes.kernel))

    def arrays(self) -> Pairs:
        return self._compress(self.pairs)

    def start(self) -> np.ndarray:
        return unweighted_start(self.data, self.pairs.model.family)

    @cached_property
    def _psu_sums(self) -> list[np.ndarray] | None:
        """Each PSU's class sums, if replicates can be built from them without touching a pair."""
        if self.classes is None or self.pairs.model.spans_psus:
            return None
        n_padded, n_psus = self.pairs.model.n_psus, len(self._design._psus)
        if n_padded * self.classes.template.rows.x.size > _MOST_PSU_SUMS:
            return None
        return [sums.reshape(n_padded, -1)[:n_psus] for sums in PairRunner(self.pairs)(self.classes.psu_kernel)]

    def reweighted(self, ratios: np.ndarray, by_psu: bool) -> list[Any]:
        if by_psu and self.classes and self._psu_sums:
            left, right = (ratios @ sums for sums in self._psu_sums)
            return list(map(self.classes.stand_ins, left, right))
        psu, weight, rows = self._design._stages[0].unit, self._design._weight, self.data.matrices.rows
        problems, totals = [], np.bincount(psu, weight)
        for ratio in ratios:
            psu_ratio = ratio if by_psu else np.bincount(psu, ratio * weight) / np.where(totals > 0, totals, 1)
            shared = psu_ratio[self.pairs.rows.psu]
            own = shared if by_psu else np.pad(ratio[rows], (0, len(shared) - len(rows)))
            problems.append(self._compress(scale_weights(self.pairs, own, shared)))
        return problems

    def refits(self, replicates: Replicates, start: np.ndarray) -> Iterator[Any]:
        if replicates._by_psu:
            _ = self._psu_sums  # Summed once, here, before the batches' threads ask for it.
        if self.classes is not None or self.pairs.work < _LONG_PASS:
            return super().refits(replicates, start)
        return (self._refit_one(replicates, index, start) for index in range(len(replicates)))

    def _refit_one(self, replicates: Replicates, index: int, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (pairs,) = self.reweighted(replicates._ratios([index]), replicates._by_psu)
        found, _ = watch_search(self.objective, PairRunner(pairs), start, self.settings)
        return found.best.parameters[None], found.status[None]

    def runner(self, report: Report | None = None) -> PairRunner:
        return PairRunner(self.pairs, self._devices, report)

    def search_total(self, runner: PairRunner) -> Total:
        """What the search sums over. Everything that the fit needs starts compiling, side by side."""
        example, classes = np.zeros(self.data.structure.n_parameters), self.classes
        runner.prepare(self.objective.score_kernel, example)
        total = SmallRunner(classes.stand_ins(*runner(classes.kernel))) if classes else runner
        for kernel in self.objective.search_kernels:
            total.prepare(kernel, example)
        prepare_search(self.objective)
        return total

    def check_identified(self, total: Total, start: np.ndarray) -> None:
        model = self.pairs.model
        names = parameter_names(self.data.frame.recipe, model.family)
        check_identified(self.objective, total, start, self.data, names, model.precision == "float32")

    def progress(self, show: bool | None) -> Any:
        title = f"Fitting {self.counts.n_correlated_pairs:,} pairs"
        return progress_bar(title, show, long=self.pairs.work >= _LONG_PASS, passes=True)


@dataclass(frozen=True)
class Pairwise(Estimator):
    @property
    def title(self) -> str:
        kind = "Linear mixed model" if self.family == GAUSSIAN else f"Generalised mixed model, {self.family.name},"
        return f"{kind} fit by weighted pairwise likelihood"

    @property
    def notes(self) -> list[str]:
        by_units = ["Clusters are weighted by their size, not by their number of pairs."]
        return by_units * (self.options.cluster_weighting == "units")

    def problem(self) -> PairProblem:
        return PairProblem(self)

    def estimate(self) -> Estimate:
        problem = self.problem()
        with problem.progress(self.options.progress) as report:
            runner = problem.runner(report)
            total = problem.search_total(runner)
            # Compressed passes cost less than the unweighted fit would.
            start = plain_start(problem.data.structure) if problem.classes else problem.start()
            problem.check_identified(total, start)
            found, path = watch_search(problem.objective, total, start, problem.settings)
            return conclude(self._kept(problem), problem, found, path, total, runner)
