"""Bring a generalised model's start near its optimum, before the search proper.

Far from the optimum the observed information is a poor guide: with a variance twice too large it has no curvature left.
The working information has no such fault and is cheaper, but it is too rough to finish with.
"""

from dataclasses import replace

import numpy as np

from jaxpl.core._objective import Joint, Objective, search
from jaxpl.estimators._pair_problem import PairProblem
from jaxpl.families._integral import Integral
from jaxpl.search._quasi_newton import Settings, Status
from jaxpl.sums._tiles import TileSums

_NEAR = 0.15  # In the metric of one observation's information. That last step is taken unchecked.
_MOST_EVALUATIONS = 8


def roughly_guided(objective: Objective) -> Joint | None:
    """None if the objective has a safe guide of its own, or if the working one need not be positive."""
    if not isinstance(objective, Joint) or objective.guiding != "observed" or not isinstance(objective.sums, TileSums):
        return None
    integral = objective.sums.likelihood
    is_safe = isinstance(integral, Integral) and integral.response.is_concave
    return objective._replace(guiding="working") if is_safe else None


def approached(problem: PairProblem) -> PairProblem:
    """With a nearer start, and a series that suits it. A failure is left for the search to explain."""
    objective = None if problem.data.model.response is None else roughly_guided(problem.objective(problem.summation))
    if objective is None:
        return problem
    settings = Settings(_NEAR, np.array(_MOST_EVALUATIONS))
    found = search(objective, problem.start, settings, *objective.opening(problem.start))
    status = Status(int(found.status))
    if status not in (Status.CONVERGED, Status.EVALUATION_LIMIT):
        return problem
    start = np.asarray(found.trial if status == Status.CONVERGED else found.best.parameters)
    # A centred rule stays, since another would have to be compiled.
    summation = problem.ways.first(start) if problem.summation.way == "series" else problem.summation
    return replace(problem, start=start, summation=summation)
