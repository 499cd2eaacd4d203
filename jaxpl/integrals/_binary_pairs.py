"""The chances of a binary pair's four outcomes, from one integral over the pair and one over each row."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import jax.numpy as jnp

from jaxpl._arrays import Cells, Values
from jaxpl.integrals._moments import Moments
from jaxpl.integrals._table import IntegralTable, entries, row_derivatives
from jaxpl.runtime._steps import kernel

_SMALLEST_DIFFERENCE = 1e-14  # Of two probabilities.

Outcomes: TypeAlias = Sequence[tuple[Values | int, Values | int]]  # Values of y_j and y_k.


@kernel
def rarer_outcomes(means: Values) -> Values:
    return (means < 0).astype(means.dtype)


def outcome_table(margins: IntegralTable, moments: Moments, outcomes: Outcomes) -> IntegralTable:
    """Of the chance that a pair has one of these outcomes. A row's two densities sum to 1, so the rarer gives both."""
    together, log_scale, by_row = margins
    assert by_row is not None
    order = len(by_row) // 2
    alone = dict(zip(row_derivatives(0, order), by_row, strict=True))
    rarer = rarer_outcomes(moments.rows.mean)
    are_rarer = [(moments.of_left(rarer) == j, moments.of_right(rarer) == k) for j, k in outcomes]
    integrals = []
    for both, (left, right) in zip(together, entries(0, order), strict=True):
        both = both if log_scale is None else both * jnp.exp(log_scale)
        # Whatever the other row's outcome: its density is then 1, which has no derivatives.
        first = 0 if right else moments.of_left(alone[left])
        second = 0 if left else moments.of_right(alone[right])
        neither = (0 if left or right else 1) - first - second + both
        chances = [
            jnp.where(j, jnp.where(k, both, first - both), jnp.where(k, second - both, neither)) for j, k in are_rarer
        ]
        integrals.append(sum(chances[1:], chances[0]))
    return IntegralTable([jnp.maximum(integrals[0], _SMALLEST_DIFFERENCE), *integrals[1:]])


def outcome_correlations(margins: IntegralTable, moments: Moments) -> Cells:
    """Of y_j and y_k, given the covariates."""
    chances = [[outcome_table(margins, moments, [(j, k)]).integrals[0] for k in (0, 1)] for j in (0, 1)]
    (neither, second), (first, both) = chances
    spreads = (neither + second) * (first + both) * (neither + first) * (second + both)
    return (neither * both - first * second) / jnp.sqrt(spreads)
