"""A bounded quasi-Newton method for covariance matrices, on the host or under `jit` and `vmap`.

The objective depends on θ only through V = LL', so its gradient in a zero column of L is zero whether or
not zero is best. The search therefore steps in V. Each step minimises a BFGS quadratic model, seeded with the
information, over the positive semi-definite matrices. So it lands on the boundary exactly, and leaves it
along any direction in which G = ∂d/∂V is negative.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from jaxpl._arrays import Count, Scalar, Square, Vector, choose, namespace, repeat
from jaxpl.search._cone import Cone
from jaxpl.search._memory import Memory, empty_memory, inverse_hessian, remember

_EVALUATIONS_PER_ROUND = 22
# After a step this long, in the information's own metric, the information is computed afresh.
_LONG_STEP = 0.25


class Status(IntEnum):
    SEARCHING = 0
    RESTARTING = 1
    CONVERGED = 2
    EVALUATION_LIMIT = 3
    STALLED = 4
    NOT_FINITE = 5
    UNBOUNDED = 6
    UNIDENTIFIED = 7


class Evaluation(NamedTuple):
    """The objective, a deviance per weighted observation, at one point."""

    point: Vector
    value: Scalar
    gradient: Vector
    parameters: Vector  # The whole parameter vector, with what was profiled out.
    observations: Scalar  # Their weighted number.
    rounding: Scalar  # The relative error to expect in `value`.


class Settings(NamedTuple):
    tolerance: Scalar | float = 1e-7  # On the remaining step, in the information's metric.
    max_evaluations: int = 200
    largest: Vector | float = np.inf  # An entry of the point beyond this is on its way to infinity.


class _Metric(NamedTuple):
    """A curvature matrix as balance⁻¹ (root root')⁻¹ balance⁻¹."""

    balance: Vector
    root: Square
    conditioning: Scalar


class Search(NamedTuple):
    best: Evaluation
    trial: Vector
    status: Count
    evaluations: Count
    iterations: Count
    remaining: Scalar  # Length of the next full step, in the information's metric.
    violation: Scalar  # Of the boundary test.
    step_size: Scalar
    slope: Scalar
    restarted_at: Count  # The evaluations at that time,
    learnt: Count  # and the steps accepted since.
    memory: Memory


def _metric_of(curvature: Square, cone: Cone) -> _Metric:
    xp = namespace(curvature)
    curvature = xp.where(xp.isfinite(curvature).all(), curvature, np.eye(len(curvature)))
    balance = cone.balance(curvature)
    values, vectors = xp.linalg.eigh(curvature / xp.outer(balance, balance))
    sizes = abs(values)  # Observed information can be indefinite away from the optimum.
    return _Metric(balance, vectors / xp.sqrt(xp.maximum(sizes, 1e-14))[None, :], sizes.min())


def _advance(search: Search, new: Evaluation, cone: Cone, metric: _Metric, settings: Settings) -> Search:
    """Accept or reject the evaluation of `search.trial`, then choose the next trial or stop."""
    xp, old, (balance, root, _) = namespace(new.value), search.best, metric
    restarting = search.status == int(Status.RESTARTING)
    finite = xp.isfinite(new.value + new.gradient.sum())
    allowed = old.value + 1e-4 * search.step_size * search.slope + old.rounding * (1 + xp.abs(old.value))
    accepted = restarting | (finite & (new.value <= allowed))
    best = choose(accepted, new, old)

    def whiten(step: Vector) -> Vector:
        return (step * balance) @ root / (root * root).sum(0)

    moved = whiten(best.point - old.point)
    memory = remember(search.memory, moved, (best.gradient - old.gradient) / balance @ root)
    inverse = root @ inverse_hessian(memory) @ root.T
    point, gradient = best.point * balance, xp.where(xp.isfinite(best.gradient), best.gradient / balance, 0)
    target = cone.nearest(point - inverse @ gradient, inverse) / balance

    remaining, violation = xp.sqrt((whiten(target - best.point) ** 2).sum()), cone.violation(point, gradient)
    tolerance = xp.maximum(settings.tolerance, best.rounding)
    optimal = (remaining <= tolerance) & (violation <= 10 * tolerance)
    # The quadratic model is not trusted further than a few units of its own metric.
    step_size = choose(accepted, xp.minimum(1, 4 / remaining), 0.3 * search.step_size)
    evaluations, progress = search.evaluations + ~restarting, accepted & ~restarting
    stuck = ~accepted & (step_size * remaining < 1e-3 * tolerance)
    stale = (moved @ moved > _LONG_STEP**2) | stuck
    stale |= accepted & (evaluations - search.restarted_at >= _EVALUATIONS_PER_ROUND)
    outcomes = [
        (restarting & ~finite, Status.NOT_FINITE),
        ((xp.abs(best.point) > settings.largest).any(), Status.UNBOUNDED),
        (optimal & (metric.conditioning < 1e-13), Status.UNIDENTIFIED),
        (optimal, Status.CONVERGED),
        (evaluations >= settings.max_evaluations, Status.EVALUATION_LIMIT),
        (stuck & (search.learnt == 0), Status.STALLED),
        (stale, Status.RESTARTING),
    ]
    status = np.array(int(Status.SEARCHING))
    for condition, outcome in reversed(outcomes):
        status = choose(condition, np.array(int(outcome)), status)
    return Search(
        best=best,
        trial=(1 - step_size) * best.point + step_size * target,
        status=status,
        evaluations=evaluations,
        iterations=search.iterations + progress,
        remaining=remaining,
        violation=violation,
        step_size=step_size,
        slope=xp.minimum(best.gradient @ (target - best.point), 0),
        restarted_at=search.restarted_at,
        learnt=search.learnt + progress,
        memory=memory,
    )


def minimise(
    evaluate: Callable[[Vector], Evaluation],
    curvature: Callable[[Evaluation], Square],
    start: Vector,
    cone: Cone,
    settings: Settings,
    watch: Callable[[Search], Search] = lambda search: search,
) -> Search:
    """Minimise over the cone. On the host, `watch` sees every step."""
    zero, one = np.array(0), np.array(1.0)

    def one_round(search: Search) -> Search:
        metric = _metric_of(curvature(search.best), cone)
        search = search._replace(
            memory=empty_memory(search.best.gradient), restarted_at=search.evaluations, learnt=zero
        )
        return repeat(
            lambda state: state.status == int(Status.SEARCHING),
            lambda state: watch(_advance(state, evaluate(state.trial), cone, metric, settings)),
            watch(_advance(search, search.best, cone, metric, settings)),
        )

    with np.errstate(all="ignore"):  # A trial that overflows is rejected, not reported.
        first, status = evaluate(start), np.array(int(Status.RESTARTING))
        begun = Search(
            first, start, status, zero + 1, zero, one, one, one, one, zero, zero, empty_memory(first.gradient)
        )
        return repeat(lambda state: state.status == int(Status.RESTARTING), one_round, begun)
