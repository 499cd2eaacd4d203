"""optax's L-BFGS, bounded to covariance matrices.

The objective depends on θ only through V = LL', so its gradient in a zero column of L is zero whether or
not zero is best. The search therefore steps in V. Each step minimises the L-BFGS quadratic model, seeded with the
information, over the positive semi-definite matrices. So it lands on the boundary exactly, and leaves it
along any direction in which G = ∂d/∂V is negative.
"""

from enum import IntEnum
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Float

from jaxpl import _tuning
from jaxpl._arrays import Array, Count, Scalar, Square, Truth, Vector, choose
from jaxpl.runtime._steps import branch, light_kernel, repeat
from jaxpl.search._cone import Cone, safe_share, symmetrising

_EVALUATIONS_PER_ROUND = 22
# In the information's own metric: after a step this long it is computed afresh, and no step is longer than the last.
_LONG_STEP = 0.25
_LONGEST_STEP = 4.0
_LBFGS = optax.scale_by_lbfgs(memory_size=25, scale_init_precond=False)
_update = jax.jit(_LBFGS.update)  # Traced once for both its uses.


class _Memory(NamedTuple):
    """optax's L-BFGS model of the inverse Hessian, from the identity."""

    state: optax.ScaleByLBFGSState  # It takes points and gradients, and remembers their differences.

    def with_step(self, step: Vector, change: Vector) -> "_Memory":
        """Add a step and its change of gradient, unless they show no positive curvature."""
        length = jnp.sqrt(step @ step)
        is_convex = step @ change > 1e-6 * length * jnp.sqrt(change @ change)
        point = self.state.params + step / length
        gradient = self.state.updates + change / length
        return _Memory(choose(is_convex, _update(gradient, self.state, point)[1], self.state))

    def inverse_hessian(self) -> Square:
        """At an unchanged point optax learns nothing, and only multiplies."""
        point = self.state.params
        return jax.lax.map(lambda unit: _update(unit, self.state, point)[0], np.eye(len(point)))


def _empty_memory(size: int) -> _Memory:
    """As if it had seen one point, the origin."""
    state = _LBFGS.init(jnp.zeros(size))
    return _Memory(state._replace(count=state.count + 1))


class Status(IntEnum):
    SEARCHING = 0
    RESTARTING = 1
    CONVERGED = 2
    EVALUATION_LIMIT = 3
    STALLED = 4
    NOT_FINITE = 5
    UNBOUNDED = 6
    UNIDENTIFIED = 7

    @property
    def has_diverged(self) -> bool:
        return self in (Status.NOT_FINITE, Status.UNBOUNDED)


class Evaluation(NamedTuple):
    """The objective, a deviance per weighted observation, at one point."""

    point: Vector
    value: Scalar
    gradient: Vector
    parameters: Vector  # The whole parameter vector, with what was profiled out.
    scores: Vector  # The log-likelihood's gradient in those.
    observations: Scalar  # Their weighted number.
    rounding: Scalar  # The relative error to expect in `value`.


class Settings(NamedTuple):
    tolerance: Scalar | float  # On the remaining step, in the information's metric.
    max_evaluations: Scalar | float
    largest: Vector  # An entry of the point beyond this is on its way to infinity.


class Objective(Protocol):
    @property
    def cone(self) -> Cone: ...

    @property
    def seeks_root(self) -> bool:
        """Whether the "gradient" holds estimating equations, which are the gradient of nothing."""

    def evaluate(self, point: Vector) -> Evaluation: ...

    def information(self, point: Vector) -> Square:
        """Any positive definite matrix near the Hessian will do, since it only preconditions the steps."""

    def hessian(self, information: Square, point: Vector) -> Square:
        """Of the whole deviance, from that information."""


class Search(NamedTuple):
    best: Evaluation
    trial: Vector
    status: Count
    is_searching: Truth  # The trial waits to be evaluated.
    is_restarting: Truth
    information: Square  # The last that was computed.
    needs_information: Truth
    values: Float[Array, " iterations"]  # At each accepted point, as far as there is space.
    evaluations: Count
    iterations: Count
    remaining: Scalar  # Length of the next full step, in the information's metric.
    violation: Scalar  # Of the boundary test.
    step_size: Scalar
    slope: Scalar


class _Round(NamedTuple):
    """The steps that share one curvature matrix, which is held as balance (root root')⁻¹ balance."""

    balance: Vector
    root: Square
    conditioning: Scalar
    is_blind: Truth  # The curvature was not finite, and the identity stands for it.
    memory: _Memory
    evaluations: Count
    iterations: Count
    mixing: Square | None  # Only if the "gradient" holds estimating equations, and the curvature is their Jacobian.

    def gradient(self, at: Evaluation) -> Vector:
        return at.gradient if self.mixing is None else self.mixing @ at.gradient

    def whiten(self, step: Vector) -> Vector:
        return (step * self.balance) @ self.root / (self.root * self.root).sum(0)

    def per_observation(self, observations: Scalar) -> "_Round":
        return self._replace(balance=self.balance / jnp.sqrt(jnp.where(self.is_blind, 1, observations)))


class _State(NamedTuple):
    search: Search
    current: _Round
    goes_on: Truth


@light_kernel
def _new_round(curvature: Square, cone: Cone, seeks_root: bool) -> _Round:
    is_blind = ~jnp.isfinite(curvature).all()
    curvature = jnp.where(is_blind, np.eye(len(curvature)), curvature)
    mixing = symmetrising(curvature, cone) if seeks_root else None
    if mixing is not None:
        curvature = (mixing @ curvature + curvature.T @ mixing.T) / 2
    balance = cone.balance(curvature)
    values, vectors = jnp.linalg.eigh(curvature / jnp.linalg.outer(balance, balance))
    sizes = jnp.abs(values)  # Observed information can be indefinite away from the optimum.
    root = vectors / jnp.sqrt(jnp.maximum(sizes, 1e-14))[None, :]
    return _Round(balance, root, sizes.min(), is_blind, _empty_memory(len(balance)), np.array(0), np.array(0), mixing)


def _is_acceptable(search: Search, current: _Round, new: Evaluation) -> Truth:
    """Armijo's condition, with room for rounding."""
    old = search.best
    rise = new.value - old.value
    if current.mixing is not None:  # Equations have no value, so the trapezoid rule gives its change.
        rise = (current.gradient(new) + current.gradient(old)) @ (new.point - old.point) / 2
    allowed = 1e-4 * search.step_size * search.slope + old.rounding * (1 + jnp.abs(old.value))
    return jnp.isfinite(new.value + new.gradient.sum()) & (rise <= allowed)


def _target(best: Evaluation, current: _Round, cone: Cone) -> tuple[Vector, Scalar]:
    """The quadratic model's minimum in the cone, and by how much the best point fails the boundary test."""
    inverse = current.root @ current.memory.inverse_hessian() @ current.root.T
    point = best.point * current.balance
    gradient = jnp.nan_to_num(current.gradient(best) / current.balance, posinf=0, neginf=0)
    return cone.nearest(point - inverse @ gradient, inverse) / current.balance, cone.violation(point, gradient)


def _status(search: Search, current: _Round, is_stuck: Truth, is_stale: Truth, settings: Settings) -> Count:
    best = search.best
    tolerance = jnp.maximum(settings.tolerance, best.rounding)
    is_optimal = (search.remaining <= tolerance) & (search.violation <= 10 * tolerance)
    most_urgent_first = [
        (~jnp.isfinite(best.value + best.gradient.sum()), Status.NOT_FINITE),
        ((jnp.abs(best.point) > settings.largest).any(), Status.UNBOUNDED),
        (is_optimal & (current.conditioning < 1e-13), Status.UNIDENTIFIED),
        (is_optimal, Status.CONVERGED),
        (search.evaluations >= settings.max_evaluations, Status.EVALUATION_LIMIT),
        (is_stuck & (current.iterations == 0), Status.STALLED),
        (is_stuck | is_stale, Status.RESTARTING),
    ]
    status: Count = np.array(int(Status.SEARCHING))
    for condition, outcome in reversed(most_urgent_first):
        status = jnp.where(condition, np.array(int(outcome)), status)
    return status


@light_kernel
def _advance(search: Search, whole: _Round, new: Evaluation, cone: Cone, settings: Settings) -> _State:
    """Accept or reject the evaluation of `search.trial`, then choose the next trial or stop."""
    is_trial = ~search.is_restarting
    is_accepted = search.is_restarting | _is_acceptable(search, whole, new)
    best = choose(is_accepted, new, search.best)
    current = whole.per_observation(best.observations)
    moved = current.whiten(best.point - search.best.point)
    change = (current.gradient(best) - current.gradient(search.best)) / current.balance @ current.root
    current = current._replace(
        memory=current.memory.with_step(moved, change),
        evaluations=current.evaluations + is_trial,
        iterations=current.iterations + (is_accepted & is_trial),
    )

    target, violation = _target(best, current, cone)
    remaining = jnp.linalg.norm(current.whiten(target - best.point))
    most = 1 if current.mixing is None else safe_share(best.point, target - best.point, cone)
    step_size = jnp.where(is_accepted, jnp.minimum(most, _LONGEST_STEP / remaining), 0.3 * search.step_size)
    iterations = search.iterations + (is_accepted & is_trial)
    search = search._replace(
        best=best,
        needs_information=np.array(True),
        values=jnp.asarray(search.values).at[iterations].set(best.value, mode="drop"),
        trial=(1 - step_size) * best.point + step_size * target,
        evaluations=search.evaluations + is_trial,
        iterations=iterations,
        remaining=remaining,
        violation=violation,
        step_size=step_size,
        slope=jnp.minimum(current.gradient(best) @ (target - best.point), 0),
    )

    is_stuck = ~is_accepted & (step_size * remaining < 1e-3 * jnp.maximum(settings.tolerance, best.rounding))
    is_stale = (moved @ moved > _LONG_STEP**2) | (is_accepted & (current.evaluations >= _EVALUATIONS_PER_ROUND))
    status = _status(search, current, is_stuck, is_stale, settings)
    is_searching = status == int(Status.SEARCHING)
    is_restarting = status == int(Status.RESTARTING)
    search = search._replace(status=status, is_searching=is_searching, is_restarting=is_restarting)
    return _State(search, current._replace(balance=whole.balance), is_searching)


def minimise(
    objective: Objective, point: Vector, n_parameters: int, information: Square, is_known: bool, settings: Settings
) -> Search:
    """Minimise over the cone. Unless the `information` at the first point `is_known`, only its shape counts."""
    cone = objective.cone

    def one_step(state: _State) -> _State:
        search = state.search
        new = branch(search.is_searching, lambda: objective.evaluate(search.trial), lambda: search.best)
        return _advance(search, state.current, new, cone, settings)

    def one_round(search: Search) -> Search:
        point = search.best.point
        information = branch(search.needs_information, lambda: objective.information(point), lambda: search.information)
        current = _new_round(objective.hessian(information, point), cone, objective.seeks_root)
        begun = _State(search._replace(information=information), current, np.array(True))
        return repeat(lambda state: state.goes_on, one_step, begun).search

    # The first point is evaluated in the loop, so that a traced search holds the objective only once.
    zero = np.zeros(())
    start = Evaluation(point, zero, np.zeros(len(point)), np.zeros(n_parameters), np.zeros(n_parameters), zero, zero)
    first = Search(
        best=start,
        trial=start.point,
        status=np.array(int(Status.RESTARTING)),
        is_searching=np.array(True),
        is_restarting=np.array(True),
        information=information,
        needs_information=np.array(not is_known),
        values=np.zeros(_tuning.EVALUATIONS_PER_CHECK + 1),
        evaluations=np.array(1),
        iterations=np.array(0),
        remaining=np.array(1.0),
        violation=np.array(1.0),
        step_size=np.array(1.0),
        slope=np.array(1.0),
    )
    return repeat(lambda search: search.is_restarting, one_round, first)
