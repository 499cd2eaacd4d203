"""The chances of a binary pair's four outcomes, from one integral over the pair and one over each row."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp

from jaxpl._arrays import Cells, Truth, Values
from jaxpl.families._moments import Moments
from jaxpl.families._series import Alone
from jaxpl.families._tables import Table, entries, row_derivatives
from jaxpl.runtime._steps import kernel

_SMALLEST_DIFFERENCE = 1e-14  # Of two probabilities.

Outcome: TypeAlias = tuple[Truth | bool, Truth | bool]  # Whether each row has its rarer outcome.


class Margins(NamedTuple):
    """Of a binary pair's rarer outcomes, together and alone. They give all four, as a row's two densities sum to 1."""

    together: Table
    alone: Alone


@kernel
def rarer_outcomes(means: Values) -> Values:
    return (means < 0).astype(means.dtype)


def as_outcome(moments: Moments, first: Values | int, second: Values | int) -> Outcome:
    """From the values of y in each cell."""
    rarer = rarer_outcomes(moments.rows.mean)
    return moments.of_left(rarer) == first, moments.of_right(rarer) == second


def _pick(condition: Truth | bool, if_true: Values, if_false: Values) -> Values:
    if isinstance(condition, bool):
        return if_true if condition else if_false
    return jnp.where(condition, if_true, if_false)


def outcome_table(margins: Margins, moments: Moments, outcomes: Sequence[Outcome]) -> Table:
    """Of the chance that a pair has one of these outcomes."""
    together, log_scale = margins.together
    order = len(margins.alone) // 2
    alone = dict(zip(row_derivatives(0, order), margins.alone, strict=True))
    integrals = []
    for both, (left, right) in zip(together, entries(0, order), strict=True):
        both = both if log_scale is None else both * jnp.exp(log_scale)
        # Whatever the other row's outcome: its density is then 1, which has no derivatives.
        first = 0 if right.eta else moments.of_left(alone[left])
        second = 0 if left.eta else moments.of_right(alone[right])
        neither = (0 if left.eta or right.eta else 1) - first - second + both
        chances = [_pick(j, _pick(k, both, first - both), _pick(k, second - both, neither)) for j, k in outcomes]
        integrals.append(sum(chances[1:], chances[0]))
    return Table([jnp.maximum(integrals[0], _SMALLEST_DIFFERENCE), *integrals[1:]])


def outcome_correlations(margins: Margins, moments: Moments) -> Cells:
    """Of y_j and y_k, given the covariates."""
    chances = [
        [outcome_table(margins, moments, [as_outcome(moments, j, k)]).integrals[0] for k in (0, 1)] for j in (0, 1)
    ]
    (neither, second), (first, both) = chances
    spreads = (neither + second) * (first + both) * (neither + first) * (second + both)
    return (neither * both - first * second) / jnp.sqrt(spreads)
