"""Binomial and Poisson models: choose the quadrature, fit, and check for separation and accuracy."""

from dataclasses import dataclass, replace

import numpy as np
from pandas.api import types

from jaxpl._errors import QuadratureWarning, warn
from jaxpl.core import _kernels
from jaxpl.core._discrete import discrete_family, nodes_for, response_of
from jaxpl.core._family import Family
from jaxpl.core._objective import objective_of
from jaxpl.core._optimiser import Status
from jaxpl.core._responses import Response
from jaxpl.core._runner import PairRunner, watch_search
from jaxpl.formula._frame import Recipe
from jaxpl.models._diagnostics import check_separation
from jaxpl.models._estimator import conclude
from jaxpl.models._options import Options
from jaxpl.models._pairwise import PairProblem, Pairwise
from jaxpl.models._progress import Report
from jaxpl.results._records import Estimate

_TOLERATED_SHIFT = 0.01  # In standard errors.
_EVALUATIONS_PER_RULE = 25


def family_for(response: Response, recipe: Recipe, options: Options, nodes: int | None = None) -> Family:
    single = sum(len(term.names) for term in recipe.terms) == 1 and not options.relmat and options.pairs != "all"
    return discrete_family(response, nodes or options.nodes or nodes_for(response, 0), single)


@dataclass(frozen=True)
class Generalised(Pairwise):
    @property
    def _response(self) -> Response:
        response = response_of(self.family)
        assert response is not None
        return response

    @property
    def notes(self) -> list[str]:
        notes = [*super().notes, f"Pair integrals use {self.options.nodes} nodes per dimension."]
        outcome = self.frame.outcome
        if self._response.family == "binomial" and not types.is_numeric_dtype(outcome):
            notes.append(f"The modelled event is {outcome.name} = {outcome.iloc[self.y.argmax()]}.")
        return notes

    def _use(self, problem: PairProblem, nodes: int, report: Report) -> PairRunner:
        """Switch the problem to another number of nodes."""
        model = replace(problem.pairs.model, family=family_for(self._response, self.frame.recipe, self.options, nodes))
        problem.pairs, problem.objective = replace(problem.pairs, model=model), objective_of(model)
        return problem.runner(report)

    def _needed_nodes(self, problem: PairProblem, parameters: np.ndarray) -> int:
        structure, z = problem.data.structure, problem.data.matrices.z
        variances = ((z @ structure.matrix(parameters[structure.components])) * z).sum(1)
        return self.options.nodes or nodes_for(self._response, np.sqrt(abs(np.quantile(variances, 0.99))))

    def estimate(self) -> Estimate:
        problem = self.problem()
        with problem.progress(self.options.progress) as report:
            parameters = problem.start()
            nodes = self._needed_nodes(problem, 2 * parameters)  # The start tends to understate variances.
            runner = self._use(problem, nodes, report)
            problem.check_identified(problem.search_total(runner), parameters)
            budget = problem.settings.max_evaluations
            while True:  # Larger variances need more nodes, so the rule follows the estimates.
                if (needed := self._needed_nodes(problem, parameters)) > nodes:
                    nodes, runner = needed, self._use(problem, needed, report)
                settings = problem.settings._replace(max_evaluations=min(budget, _EVALUATIONS_PER_RULE))
                found, path = watch_search(problem.objective, runner, parameters, settings)
                parameters, budget = found.best.parameters, budget - int(found.evaluations)
                if found.status != Status.CONVERGED or self._is_extreme(problem, parameters):
                    check_separation(problem.data, self._response.family)
                unfinished = found.status == Status.EVALUATION_LIMIT or self._needed_nodes(problem, parameters) > nodes
                if budget <= 0 or not unfinished or found.status in (Status.NOT_FINITE, Status.UNBOUNDED):
                    break
            found = found._replace(evaluations=problem.settings.max_evaluations - budget)
            kept = replace(self._kept(problem, nodes=nodes), family=problem.pairs.model.family)
            estimate = conclude(kept, problem, found, path, runner, runner)
            gradient = runner(_kernels.gradient, parameters)[1]
            finer = self._use(problem, nodes * 3 // 2, report)(_kernels.gradient, parameters)[1]
        _check_accuracy(estimate, np.linalg.solve(problem.data.units.matrix.T, finer - gradient), nodes)
        return estimate

    def _is_extreme(self, problem: PairProblem, parameters: np.ndarray) -> bool:
        """Whether some row's fitted mean is numerically at its limit, as under separation."""
        eta = problem.data.matrices.fixed_part(parameters[problem.data.structure.fixed])
        limit = 4.5 if self._response.link == "probit" else 12
        return bool(eta.min() < -limit or (self._response.family == "binomial" and eta.max() > limit))


def _check_accuracy(estimate: Estimate, score_change: np.ndarray, nodes: int) -> None:
    """Warn if a Newton step with the finer rule's score would move an estimate."""
    shift = np.abs(estimate.inverse_information @ score_change) / np.sqrt(np.diag(estimate.covariance) + 1e-300)
    if not shift.max() <= _TOLERATED_SHIFT:
        warn(
            f"With {nodes * 3 // 2} quadrature nodes in place of {nodes}, an estimate moves by "
            f"{shift.max():.2g} standard errors. Refit with a larger nodes=.",
            QuadratureWarning,
        )
