"""Find the maximum, summing in a finer way whenever the one in use proves too coarse there."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from jaxpl._arrays import Scalar, Square
from jaxpl.core._objective import Objective, search, tolerance_for_all_pairs
from jaxpl.design._psus import Psus
from jaxpl.design._replication import Ratios
from jaxpl.estimators._estimable import check_identified
from jaxpl.estimators._psu_design import PsuDesign
from jaxpl.estimators._separation import check_separation, looks_separated
from jaxpl.estimators._standardise import Data
from jaxpl.estimators._start import other_starts
from jaxpl.results._estimate import Counts, Summation
from jaxpl.search._quasi_newton import Evaluation, Search, Settings, Status
from jaxpl.sums._tiles import TileSums

# Larger variances need more nodes or more digits, so a search by an approximation stops this often to check.
_EVALUATIONS_PER_CHECK = 25
_TOLERATED_IN_ERRORS = 5e-4  # The most by which unfinished searches may change a replicate error, as a share.
_FEW_ROWS = 10_000
# On the remaining step, in the metric of one observation's information.
CHEAP_TOLERANCE = 1e-8
_DEAR_TOLERANCE = 1e-6  # A thousandth of a standard error even with millions of rows.
_PILOT_TOLERANCE = 1e-4
_SAME_OPTIMUM = 1e-7  # In the deviance of one observation.
_TOLERATED_IN_ESTIMATES = 4e-4  # In standard errors, if those were as small as independent rows'.


class Problem(Protocol):
    """A model's data, and the ways in which its likelihood can be summed."""

    @property
    def data(self) -> Data: ...

    @property
    def psus(self) -> PsuDesign: ...

    @property
    def counts(self) -> Counts: ...

    @property
    def start(self) -> np.ndarray: ...

    @property
    def summation(self) -> Summation:
        """The one to try first."""

    def objective(self, summation: Summation) -> Objective: ...

    def error(self, objective: Objective, at: Evaluation, guide: Square) -> Scalar:
        """Of the way in which the objective is summed, over what is tolerated."""

    def finer(self, maximum: Maximum) -> Summation | None:
        """A better way to sum, if the one that was used is too coarse at this maximum."""

    def reweighted(self, ratios: Ratios) -> Problem: ...

    def with_psus(self, psus: Psus) -> Problem:
        """The same likelihood, with its scores added up over other units."""


class Maximum(NamedTuple):
    objective: Objective
    summation: Summation
    search: Search
    path: list[Evaluation]  # Every accepted point.
    guide: Square  # The search's first.

    @property
    def parameters(self) -> np.ndarray:
        return np.asarray(self.search.best.parameters)

    @property
    def status(self) -> Status:
        return Status(int(self.search.status))


def settings_of(
    data: Data, objective: Objective, replicate_factors: np.ndarray | None = None, is_pilot: bool = False
) -> Settings:
    """`replicate_factors` multiply the replicates' squared deviations, and so their errors."""
    model = data.model
    is_cheap = model.is_linear and (not isinstance(objective.sums, TileSums) or len(data.y) <= _FEW_ROWS)
    if is_cheap:
        tolerance = CHEAP_TOLERANCE
    elif data.is_small:
        tolerance = _DEAR_TOLERANCE
    elif is_pilot and len(data.y) > _FEW_ROWS:
        tolerance = _PILOT_TOLERANCE
    else:
        tolerance = max(_DEAR_TOLERANCE, _TOLERATED_IN_ESTIMATES / max(len(data.y), _FEW_ROWS) ** 0.5)
    if replicate_factors is not None and not data.is_small:
        tolerance = _TOLERATED_IN_ERRORS / np.sqrt(len(data.y) * replicate_factors.sum())
    if model.options.pairs == "all":
        tolerance = float(tolerance_for_all_pairs(tolerance, model.sample.weight[data.matrices.rows].sum()))
    return Settings(tolerance, np.array(model.options.max_evaluations))


def is_at_own_limit(data: Data, maximum: Maximum) -> bool:
    """Whether one of the family's own parameters is on its way to infinity."""
    return bool((maximum.parameters[data.structure.extras] > data.limits).any())


def _watched(
    objective: Objective,
    summation: Summation,
    start: np.ndarray,
    settings: Settings,
    guide: Square,
    first: Evaluation | None,
) -> Maximum:
    path: list[Evaluation] = []

    def watch(state: Search) -> None:
        if int(state.iterations) == len(path):
            path.append(state.best)

    return Maximum(objective, summation, search(objective, start, settings, guide, first, watch), path, guide)


def _next_start(maximum: Maximum, first: np.ndarray, finer: Summation | None) -> np.ndarray:
    # Too coarse an interpolation can have false optima, which lead the search astray.
    is_astray = maximum.summation.is_interpolated and finer is not None and maximum.status != Status.CONVERGED
    return first if is_astray or maximum.status in (Status.NOT_FINITE, Status.UNBOUNDED) else maximum.parameters


def _climb(
    problem: Problem, first: np.ndarray, summation: Summation, objective: Objective, is_pilot: bool, is_checked: bool
) -> Maximum:
    """From one start. Unless the model `is_checked` already, it is refused here if it is not identified."""
    data = problem.data
    limit = data.model.options.max_evaluations
    start = first
    path: list[Evaluation] = []
    used = 0
    while True:
        guide, at_start = objective.opening(objective.point_of(start))
        if not is_checked and not used:
            check_identified(objective, np.asarray(guide), start, data)
        most = min(limit - used, _EVALUATIONS_PER_CHECK if summation.nodes else limit)
        settings = settings_of(data, objective, is_pilot=is_pilot)._replace(max_evaluations=np.array(most))
        maximum = _watched(objective, summation, start, settings, guide, at_start)
        used += int(maximum.search.evaluations)
        path = path[:-1] + maximum.path
        if data.model.response and (maximum.status != Status.CONVERGED or looks_separated(data, maximum.parameters)):
            check_separation(data, maximum.parameters)
        finer = problem.finer(maximum)
        if used >= limit or (finer is None and maximum.status != Status.EVALUATION_LIMIT):
            break
        start = _next_start(maximum, first, finer)
        if finer is not None:
            summation = finer
            objective = problem.objective(finer)
    whole = maximum.search._replace(evaluations=np.array(used), iterations=np.array(len(path) - 1))
    if finer is not None:  # What was found cannot be vouched for.
        whole = whole._replace(status=np.array(int(Status.EVALUATION_LIMIT)))
    return maximum._replace(search=whole, path=path)


def _is_better(new: Maximum, old: Maximum) -> bool:
    """A search that failed counts too, if it got lower: the other's optimum is then known to be false."""
    if new.objective.by_association and Status.CONVERGED in (new.status, old.status) and new.status != old.status:
        return new.status == Status.CONVERGED  # A root is no minimum, so a lower value says nothing against it.
    value, known = (float(own.search.best.value) for own in (new, old))
    margin = _SAME_OPTIMUM * (1 + abs(value))
    if new.status == Status.CONVERGED and old.status != Status.CONVERGED:
        margin = -margin
    return new.status != Status.NOT_FINITE and not value > known - margin


def maximise(problem: Problem, after: Maximum | None = None, is_pilot: bool = False) -> Maximum:
    """`after` is where to go on from, with an objective for this problem. A pilot fit may be less precise."""
    if after is None:
        objective = problem.objective(problem.summation)
        best = _climb(problem, problem.start, problem.summation, objective, is_pilot, is_checked=False)
    else:
        best = _climb(problem, after.parameters, after.summation, after.objective, is_pilot, is_checked=True)
    for start in other_starts(problem.data):
        other = _climb(problem, start, best.summation, best.objective, is_pilot, is_checked=True)
        if _is_better(other, best):
            best = other
    return best
