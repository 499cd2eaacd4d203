"""Choose the cheapest quadrature for a discrete outcome's pairs that is accurate enough."""

import numpy as np

from jaxpl._errors import QuadratureWarning, option, warn
from jaxpl.estimators import _nodes
from jaxpl.estimators._maximum import Maximum, is_at_own_limit, shift_in_errors
from jaxpl.estimators._pair_ways import PairWays
from jaxpl.estimators._start import unweighted_start
from jaxpl.families._integral import Integral
from jaxpl.results._estimate import Summation
from jaxpl.search._quasi_newton import Status


class QuadratureWays(PairWays):
    """The `Problem` of a pairwise likelihood whose pairs are integrals."""

    def start(self) -> tuple[np.ndarray, Summation]:
        start = unweighted_start(self.data.structure, self.data.model.family, self.pairs.rows)
        return start, _nodes.first_rule(self.pairs, 2 * start)  # The start tends to understate variances.

    def _likelihood(self, summation: Summation) -> tuple[Integral, int]:
        return _nodes.integral(self.pairs, summation)

    def _quadrature_error(self, maximum: Maximum, nodes: int) -> float:
        parameters, objective = maximum.parameters, maximum.objective
        (_, gradient, observations), finer = (
            objective.sums.gradient(parameters),
            maximum.summation._replace(nodes=nodes),
        )
        change = np.asarray(self._made(self.pairs, finer, for_a_fit=False).gradient(parameters)[1] - gradient)
        information = objective.information(parameters, self._options.information)  # type: ignore[arg-type]
        return shift_in_errors(change, np.asarray(information), float(observations), len(self.data.y))

    def finer(self, maximum: Maximum) -> Summation | None:
        way, nodes = maximum.summation
        if way == "shared nodes":
            if maximum.status not in (Status.CONVERGED, Status.EVALUATION_LIMIT, Status.STALLED):
                at_limit = is_at_own_limit(self.data, maximum)
                return None if at_limit else _nodes.centred_rule(self.pairs, maximum.parameters)
            error = np.inf if maximum.status == Status.STALLED else self._quadrature_error(maximum, nodes * 3 // 2)
            # Each rule has to be compiled, so a large error skips some.
            least = nodes * (2 if error > 10 and nodes < 32 else 1) + 1
            return None if error <= 1 else _nodes.first_rule(self.pairs, maximum.parameters, least)
        if way == "centred nodes" and maximum.status not in (Status.NOT_FINITE, Status.UNBOUNDED):
            needed = _nodes.centred_rule(self.pairs, maximum.parameters)
            return needed if needed.nodes > nodes else None
        return None

    def warn_if_inaccurate(self, maximum: Maximum, covariance: np.ndarray, inverse_information: np.ndarray) -> None:
        """The rule centred on each pair is the last resort, so it can only be checked."""
        if maximum.summation.way != "centred nodes":
            return
        parameters, nodes = maximum.parameters, maximum.summation.nodes
        finer = self._made(self.pairs, maximum.summation._replace(nodes=nodes * 3 // 2), for_a_fit=False)
        change = finer.gradient(parameters)[1] - maximum.objective.sums.gradient(parameters)[1]
        step = inverse_information @ np.linalg.solve(self.data.units.matrix.T, change)
        shift = np.max(np.abs(step) / np.sqrt(np.diag(covariance)), where=np.diag(covariance) != 0, initial=0)
        if not shift <= _nodes.WARNED_SHIFT:
            warn(
                f"With {nodes * 3 // 2} quadrature nodes in place of {nodes}, an estimate moves by "
                f"{shift:.2g} standard "
                f"errors. Refit with a larger {option('nodes')}.",
                QuadratureWarning,
            )
