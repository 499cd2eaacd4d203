"""Go through a fit's steps once without data, so that their kernels compile side by side."""

from jaxpl.core._bias import bounded
from jaxpl.core._objective import parameter_cone, search
from jaxpl.estimators._approach import roughly_guided
from jaxpl.estimators._inference import infer
from jaxpl.estimators._maximum import Problem, settings_of
from jaxpl.runtime._steps import rehearsal


def rehearse(problem: Problem) -> None:
    """A kernel that is missed here is compiled when it is first needed."""
    start = problem.start
    with rehearsal():
        objective = problem.objective(problem.summation)
        if (rough := roughly_guided(objective)) is not None:
            rough.opening(start)
        guide, first = objective.opening(objective.point_of(start))
        best = search(objective, start, settings_of(problem.data, objective), guide, first).best
        found = infer(problem, objective, best)
        if (shares := found.sandwich.shares) is not None and problem.data.model.is_linear:
            bounded(best.parameters, shares.whole, shares.inverse, parameter_cone(problem.data.structure))
        problem.error(objective, best, guide)
