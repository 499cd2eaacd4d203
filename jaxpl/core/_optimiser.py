"""A bounded quasi-Newton method for covariance matrices.

The objective depends on θ only through V = LL', so its gradient in a zero column of L is zero whether or
not zero is best. The search therefore steps in V. Each step minimises an L-BFGS quadratic model (from optax,
seeded with the information) over the positive semi-definite matrices, so it lands on the boundary exactly,
and leaves it along any direction in which G = ∂d/∂V is negative.
"""

import functools
from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxpl.core._arrays import Array, namespace
from jaxpl.core._cone import Cone

_LBFGS = optax.scale_by_lbfgs(memory_size=12, scale_init_precond=False)
_EVALUATIONS_PER_ROUND = 25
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

    point: Array
    value: Array
    gradient: Array
    parameters: Array  # The whole parameter vector, with what was profiled out.
    count: Array  # The weighted number of observations.
    rounding: Array  # The relative error to expect in `value`.


class Settings(NamedTuple):
    tolerance: float = 1e-7  # On the remaining step, in the information's metric.
    max_evaluations: int = 200
    largest: float = np.inf  # An entry of the point beyond this is on its way to infinity.


class Metric(NamedTuple):
    """A curvature matrix as balance⁻¹ (root root')⁻¹ balance⁻¹."""

    balance: Array
    root: Array
    conditioning: Array


class Search(NamedTuple):
    best: Evaluation
    trial: Array
    status: Array
    evaluations: Array
    iterations: Array
    remaining: Array  # Length of the next full step, in the information's metric.
    violation: Array  # Of the boundary test.
    step_size: Array
    slope: Array
    restarted_at: Array
    memory: Any


def metric_of(curvature: Array, cone: Cone) -> Metric:
    xp = namespace(curvature)
    curvature = xp.where(xp.isfinite(curvature).all(), curvature, np.eye(len(curvature)))
    balance = cone.balance(curvature)
    values, vectors = xp.linalg.eigh(curvature / xp.outer(balance, balance))
    sizes = xp.abs(values)  # Observed information can be indefinite away from the optimum.
    return Metric(balance, vectors / xp.sqrt(xp.maximum(sizes, 1e-14))[None, :], sizes.min())


@functools.cache
def _empty_memory(size: int) -> Any:
    shapes = jax.eval_shape(_LBFGS.init, np.zeros(size))
    # optax ignores the differences that it is given while its count is 0.
    return jax.tree.map(lambda shape: np.zeros(shape.shape, shape.dtype), shapes)._replace(count=np.ones((), np.int32))


def _remember(memory: Any, step: Array, change: Array) -> Any:
    """Add a step and its change of gradient, unless they show no positive curvature."""
    length = jnp.linalg.norm(step)
    convex = step @ change > 1e-6 * length * jnp.linalg.norm(change)
    step, change = (jnp.where(convex, vector / length, 0) for vector in (step, change))
    memory = jax.tree.map(jnp.asarray, memory)._replace(params=0 * step, updates=0 * step)
    return _LBFGS.update(change, memory, step)[1]


def _inverse_hessian(memory: Any) -> Array:
    return jax.vmap(lambda unit: _LBFGS.update(unit, memory, memory.params)[0])(np.eye(len(memory.params)))


def _choose(condition: Array, if_true: Any, if_false: Any) -> Any:
    return jax.tree.map(lambda first, second: jnp.where(condition, first, second), if_true, if_false)


def advance(cone: Cone, search: Search, new: Evaluation, metric: Metric, settings: Settings) -> Search:
    """Accept or reject the evaluation of `search.trial`, then choose the next trial or stop."""
    old, (balance, root, _) = search.best, metric
    restarting = search.status == Status.RESTARTING
    finite = jnp.isfinite(new.value + new.gradient.sum())
    allowed = old.value + 1e-4 * search.step_size * search.slope + old.rounding * (1 + jnp.abs(old.value))
    accepted = restarting | (finite & (new.value <= allowed))
    best = _choose(accepted, new, old)

    def whiten(step: Array) -> Array:
        return (step * balance) @ root / (root * root).sum(0)

    moved = whiten(best.point - old.point)
    memory = _remember(search.memory, moved, (best.gradient - old.gradient) / balance @ root)
    memory = _choose(accepted, memory, search.memory)
    inverse = root @ _inverse_hessian(memory) @ root.T
    point, gradient = best.point * balance, jnp.nan_to_num(best.gradient / balance)
    target = cone.nearest(point - inverse @ gradient, inverse) / balance

    remaining, violation = jnp.linalg.norm(whiten(target - best.point)), cone.violation(point, gradient)
    tolerance = jnp.maximum(settings.tolerance, best.rounding)
    optimal = (remaining <= tolerance) & (violation <= 10 * tolerance)
    # The quadratic model is not trusted further than a few units of its own metric.
    step_size = jnp.where(accepted, jnp.minimum(1, 4 / remaining), 0.3 * search.step_size)
    evaluations = search.evaluations + ~restarting
    stuck = ~accepted & (step_size * remaining < 1e-3 * tolerance)
    stale = (jnp.linalg.norm(moved) > _LONG_STEP) | stuck
    stale |= accepted & (evaluations - search.restarted_at >= _EVALUATIONS_PER_ROUND)
    outcomes = [
        (restarting & ~finite, Status.NOT_FINITE),
        (jnp.abs(best.point).max() > settings.largest, Status.UNBOUNDED),
        (optimal & (metric.conditioning < 1e-13), Status.UNIDENTIFIED),
        (optimal, Status.CONVERGED),
        (evaluations >= settings.max_evaluations, Status.EVALUATION_LIMIT),
        (stuck & (memory.count <= 2), Status.STALLED),
        (stale, Status.RESTARTING),
    ]
    status = jnp.asarray(int(Status.SEARCHING))
    for condition, outcome in reversed(outcomes):
        status = jnp.where(condition, int(outcome), status)
    return Search(
        best=best,
        trial=(1 - step_size) * best.point + step_size * target,
        status=status,
        evaluations=evaluations,
        iterations=search.iterations + (accepted & ~restarting),
        remaining=remaining,
        violation=violation,
        step_size=step_size,
        slope=jnp.minimum(best.gradient @ (target - best.point), 0),
        restarted_at=search.restarted_at,
        memory=memory,
    )


def begin(first: Evaluation) -> Search:
    status, zero, one = np.int64(Status.RESTARTING), np.int64(0), np.float64(1)
    memory = _empty_memory(len(first.point))
    return Search(first, first.point, status, zero + 1, zero, one, one, one, one, zero, memory)


def minimise(
    evaluate: Callable[[Array], Evaluation],
    curvature: Callable[[Evaluation], Array],
    start: Array,
    cone: Cone,
    settings: Settings,
    step: Callable[..., Search] = advance,
    while_loop: Callable[..., Any] = jax.lax.while_loop,
) -> Search:
    """Minimise over the cone. A host that wants to watch passes a compiled `step` and a Python loop."""

    def one_round(search: Search) -> Search:
        metric = metric_of(curvature(search.best), cone)
        search = search._replace(memory=_empty_memory(len(start)), restarted_at=search.evaluations)
        return while_loop(
            lambda state: state.status == int(Status.SEARCHING),
            lambda state: step(cone, state, evaluate(state.trial), metric, settings),
            step(cone, search, search.best, metric, settings),
        )

    return while_loop(lambda state: state.status == int(Status.RESTARTING), one_round, begin(evaluate(start)))
