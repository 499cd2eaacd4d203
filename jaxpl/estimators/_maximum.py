"""Find the maximum, summing in a finer way whenever the one in use proves too coarse there."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol, cast

import numpy as np

from jaxpl.core._objective import Joint, Objective, search, tolerance_for_all_pairs
from jaxpl.core._profile import Profile
from jaxpl.estimators._estimable import check_identified
from jaxpl.estimators._standardise import Data
from jaxpl.results._estimate import Counts, Summation
from jaxpl.search._quasi_newton import Evaluation, Search, Settings, Status
from jaxpl.sums._interface import Information, LinearSums, Sums

# Larger variances need more nodes or more digits, so a search by quadrature or row sums stops this often to check.
_EVALUATIONS_PER_RULE = 25
# An approximation may move an estimate by this many standard errors, with errors as small as independent rows'.
_TOLERATED_SHIFT = 3e-4
_TOLERATED_IN_ERRORS = 5e-4  # The most by which unfinished searches may change a replicate error, as a share.
_FEW_ROWS = 10_000


class Problem(Protocol):
    """A model's data, and the ways in which its likelihood can be summed."""

    data: Data

    @property
    def row_weights(self) -> np.ndarray:
        """Roughly what each row counts for in the likelihood."""

    @property
    def counts(self) -> Counts: ...

    @property
    def passes(self) -> int: ...

    def start(self) -> tuple[np.ndarray, Summation]: ...

    def sums(self, summation: Summation) -> Sums: ...

    def unbiased_parts(self, summation: Summation) -> Sequence[Sums]:
        """Sums that add up to the likelihood without the bias that small clusters give its weights, if any."""

    def finer(self, maximum: "Maximum") -> Summation | None:
        """A better way to sum, if the one that was used is too coarse at this maximum."""


class Maximum(NamedTuple):
    objective: Objective
    summation: Summation
    search: Search
    path: list[Evaluation]  # Every accepted point.

    @property
    def parameters(self) -> np.ndarray:
        return np.asarray(self.search.best.parameters)

    @property
    def status(self) -> Status:
        return Status(int(self.search.status))


def guide_of(data: Data, summation: Summation) -> Information:
    """The information that guides the search."""
    if summation.way == "shared nodes":
        return "outer"
    return "expected" if data.model.has_expected_information else "observed"


def objective_of(data: Data, sums: Sums, summation: Summation) -> Objective:
    if data.model.is_linear:
        return Profile(cast(LinearSums, sums))
    response = data.model.response
    return Joint(sums, guide_of(data, summation), np.inf if response is None else response.limits(data.y))


def settings_of(data: Data, summation: Summation, replicate_factors: np.ndarray | None = None) -> Settings:
    """`replicate_factors` multiply the replicates' squared deviations, and so their errors."""
    model = data.model
    # 1e-6 is a thousandth of a standard error even with millions of rows; cheap passes can go further.
    cheap = model.is_linear and (summation.way != "tiles" or len(data.y) <= _FEW_ROWS)
    settings = Settings(1e-8 if cheap else 1e-6, model.options.max_evaluations)
    if replicate_factors is not None and not data.is_small:
        settings = settings._replace(tolerance=_TOLERATED_IN_ERRORS / np.sqrt(len(data.y) * replicate_factors.sum()))
    if model.options.pairs == "all":
        population = model.sample.weight[data.matrices.rows].sum()
        return settings._replace(tolerance=tolerance_for_all_pairs(settings.tolerance, population))
    return settings


def shift_in_errors(change: np.ndarray, information: np.ndarray, observations: float, n_rows: int) -> float:
    """How far a Newton step with this change of the score would move the estimates, over the tolerated shift."""
    if not np.isfinite(change).all() or not np.isfinite(information).all():
        return np.inf
    values, vectors = np.linalg.eigh(information)
    squares = (change @ vectors) ** 2 @ (1 / np.maximum(np.abs(values), 1e-14 * np.abs(values).max()))
    return float(np.sqrt(squares / observations * max(n_rows, _FEW_ROWS)) / _TOLERATED_SHIFT)


def is_at_own_limit(data: Data, maximum: Maximum) -> bool:
    """Whether one of the family's own parameters is on its way to infinity."""
    response = data.model.response
    return response is not None and bool((maximum.parameters[data.structure.extras] > response.limits(data.y)).any())


def _watched(objective: Objective, summation: Summation, start: np.ndarray, settings: Settings) -> Maximum:
    path: list[Evaluation] = []

    def watch(state: Search) -> Search:
        path.extend([state.best] * int(state.iterations == len(path)))
        return state

    return Maximum(objective, summation, search(objective, start, settings, watch), path)


def maximise(problem: Problem, after: Maximum | None = None) -> Maximum:
    """`after` is the maximum of nearly the same likelihood, to go on from."""
    data, budget = problem.data, problem.data.model.options.max_evaluations
    first, summation = problem.start() if after is None else (after.parameters, after.summation)
    objective, start = objective_of(data, problem.sums(summation), summation), first
    if after is None:
        check_identified(objective, start, data)
    path: list[Evaluation] = []
    while True:
        most = budget if summation.way in ("tiles", "clusters") else min(budget, _EVALUATIONS_PER_RULE)
        maximum = _watched(objective, summation, start, settings_of(data, summation)._replace(max_evaluations=most))
        budget, unfinished = budget - int(maximum.search.evaluations), maximum.status == Status.EVALUATION_LIMIT
        path = path[:-1] + maximum.path
        if data.model.response:
            from jaxpl.estimators._separation import check_separation, looks_separated

            if maximum.status != Status.CONVERGED or looks_separated(data, maximum.parameters):
                check_separation(data)
        finer = problem.finer(maximum)
        if finer is not None and budget <= 0:  # What was found cannot be vouched for.
            maximum = maximum._replace(search=maximum.search._replace(status=np.array(int(Status.EVALUATION_LIMIT))))
        if budget <= 0 or (finer is None and not unfinished):
            used = np.array(data.model.options.max_evaluations - budget)
            whole = maximum.search._replace(evaluations=used, iterations=np.array(len(path) - 1))
            return maximum._replace(search=whole, path=path)
        # Too coarse an interpolation can have false optima, which lead the search astray.
        astray = summation.way == "interpolation" and finer is not None and maximum.status != Status.CONVERGED
        start = first if astray or maximum.status in (Status.NOT_FINITE, Status.UNBOUNDED) else maximum.parameters
        if finer is not None:
            objective, summation = objective_of(data, problem.sums(finer), finer), finer
