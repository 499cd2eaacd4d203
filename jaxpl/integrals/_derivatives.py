"""Derivatives of a row's density by autodiff, and the passage between a function's and its logarithm's."""

import functools
import itertools
import math
import operator
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp

from jaxpl._arrays import Pair, Values
from jaxpl.families._response import Observation, Response

Axes: TypeAlias = tuple[int, ...]  # A derivative, as the arguments that it is taken in, in order.
Derivatives: TypeAlias = dict[Axes, Values]
ETA = 0  # A density's first argument. Its ancillary parameters follow.


def _partitions(items: Axes) -> list[list[Axes]]:
    if not items:
        return [[]]
    first = items[0]
    found = []
    for rest in _partitions(items[1:]):
        found += [[(first,), *rest], *([*rest[:i], (first, *part), *rest[i + 1 :]] for i, part in enumerate(rest))]
    return found


def _over_partitions(derivatives: Derivatives, axes: Axes, factor: Callable[[int], int]) -> Any:
    """Faà di Bruno's sum. Where an axis repeats, many partitions give the same term."""
    counts = Counter(tuple(sorted(tuple(sorted(part)) for part in parts)) for parts in _partitions(axes))
    terms = (
        math.prod((derivatives[part] for part in parts), start=count * factor(len(parts)))
        for parts, count in counts.items()
    )
    return functools.reduce(operator.add, terms)


def moment(cumulants: Derivatives, axes: Axes) -> Values:
    """That derivative of a function over the function, from those of its logarithm."""
    return _over_partitions(cumulants, axes, lambda count: 1)


def cumulant(moments: Derivatives, axes: Axes) -> Values:
    """The reverse."""
    return _over_partitions(moments, axes, lambda count: (-1) ** (count - 1) * math.factorial(count - 1))


def _with_derivatives(function: Callable[..., Derivatives], axis: int) -> Callable[..., Derivatives]:
    def extended(*arguments: Values) -> Derivatives:
        def along(moved: Values) -> Derivatives:
            return function(*arguments[:axis], moved, *arguments[axis + 1 :])

        values, changes = jax.jvp(along, (arguments[axis],), (jnp.ones_like(arguments[axis]),))
        return {tuple(sorted((*axes, axis))): change for axes, change in changes.items()} | values

    return extended


def log_derivatives(response: Response, row: Observation, eta: Values, wanted: Iterable[Axes]) -> Derivatives:
    """Those of log f, with all the lower ones."""

    def log_density(at: Values, *ancillary: Values) -> Derivatives:
        return {(): response.log_integrand(row._replace(ancillary=ancillary), at)}

    found: Derivatives = {}
    for axes in sorted(wanted, key=len, reverse=True):
        if axes not in found:
            found |= functools.reduce(_with_derivatives, axes, log_density)(eta, *row.ancillary)
    return found


def density_ratios(
    response: Response, row: Observation, eta: Values, wanted: Collection[Axes]
) -> tuple[Values, Derivatives]:
    """log f, and those derivatives of f over f."""
    logs = log_derivatives(response, row, eta, wanted)
    return logs[()], {axes: moment(logs, axes) for axes in sorted(wanted)}


def shifted(response: Response, row: Observation, eta: Values, effects: Values) -> tuple[Observation, Values]:
    """With `effects[r]` added to each predictor that has random terms."""
    arguments = [eta, *row.ancillary]
    for axis, effect in zip(response.random_axes, effects, strict=True):
        arguments[axis] = arguments[axis] + effect
    return row._replace(ancillary=tuple(arguments[1:])), arguments[0]


def gradient_and_curvatures(response: Response, row: Observation, eta: Values) -> Pair:
    """Of log f in the predictors that have random terms, along new last axes. The curvatures are minus the Hessian."""
    axes = response.random_axes
    logs = log_derivatives(response, row, eta, list(itertools.combinations_with_replacement(axes, 2)))
    rows = [jnp.stack([logs[min(first, second), max(first, second)] for second in axes], -1) for first in axes]
    return jnp.stack([logs[axis,] for axis in axes], -1), -jnp.stack(rows, -1)


def score_and_curvature(response: Response, row: Observation, eta: Values) -> Pair:
    """The first derivative of log f in η, and minus the second where that is positive."""
    logs = log_derivatives(response, row, eta, [(ETA, ETA)])
    return logs[ETA,], jnp.maximum(-logs[ETA, ETA], 0)
