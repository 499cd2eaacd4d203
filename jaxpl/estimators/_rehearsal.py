"""Go through a fit's steps once without data, so that their kernels compile side by side."""

from jaxpl.core._objective import search
from jaxpl.estimators._conclusion import infer
from jaxpl.estimators._maximum import Problem, settings_of
from jaxpl.runtime._steps import rehearsal


def rehearse(problem: Problem) -> None:
    """A kernel that is missed here is compiled when it is first needed."""
    start = problem.start
    with rehearsal():
        objective = problem.objective(problem.summation)
        guide = objective.guide(objective.point_of(start))
        best = search(objective, start, settings_of(problem.data, objective), guide).best
        infer(problem, objective, best)
        problem.error(objective, best, guide)
