"""What a family is told about a chunk's pairs, and its answer: their likelihood and its derivatives, as a table.

Differentiating a quadrature rule fails where the covariance is singular, as it is for a lone random intercept. A normal
integral obeys ∂L/∂v = ½ ∂²L/∂η² and ∂L/∂c = ∂²L/∂η_j∂η_k instead, so every derivative is another integral of the
same kind, and is finite even at a variance of 0.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Bool, Float, Int

from jaxpl._arrays import Array, Cells, Values, take
from jaxpl._errors import InputError
from jaxpl.families._response import Observation
from jaxpl.integrals._derivatives import ETA, Axes
from jaxpl.runtime._steps import kernel

_SMALLEST_LIKELIHOOD = 1e-150  # Its square must not underflow.
_SMALLEST_DIFFERENCE = 1e-14  # Of two probabilities.
Tree = TypeVar("Tree")

# Positions in a pair's tuple of moments. Each ancillary parameter follows, for one row and then the other.
MEANS = (0, 1)
VARIANCES = (2, 3, 4)
ANCILLARY = 5


class RowMoments(NamedTuple):
    mean: Float[Array, "*blocks block"]
    variance: Float[Array, "*blocks block"]
    ancillary: tuple[Float[Array, "*blocks block"], ...]


def _further_entries(count: int) -> list[tuple[int, int]]:
    """Of a symmetric matrix, after the first."""
    return list(itertools.combinations_with_replacement(range(count), 2))[1:]


class Intercepts(NamedTuple):
    """Random intercepts in several predictors. A pair's variances and its covariance are then matrices."""

    covariances: Float[Array, "factors predictors predictors"]
    shared: tuple[Bool[Array, "tiles left right"], ...]

    def moments(self) -> Iterator[Values]:
        """The entries that η does not have to itself: each one of the variance, and then of the covariance."""
        for row, column in _further_entries(self.covariances.shape[1]):
            by_factor = self.covariances[:, row, column]
            yield by_factor.sum().reshape((1,) * self.shared[0].ndim)
            yield functools.reduce(jnp.add, map(jnp.multiply, self.shared, by_factor))


def of_pairs(
    left: RowMoments, right: RowMoments, covariance: Cells, intercepts: Intercepts | None
) -> tuple[Values, ...]:
    """(mean_j, mean_k, v_j, v_k, c_jk, ancillary values..., further entries...). They broadcast to the cells."""
    left = jax.tree.map(lambda values: values[..., :, None], left)
    right = jax.tree.map(lambda values: values[..., None, :], right)
    ancillary = (value for both in zip(left.ancillary, right.ancillary, strict=True) for value in both)
    return (
        left.mean,
        right.mean,
        left.variance,
        right.variance,
        covariance,
        *ancillary,
        *(intercepts.moments() if intercepts else ()),
    )


class Moments(NamedTuple):
    """Rows come in blocks. A tile sets the block `left` against the block `right`, and each of its cells is a pair."""

    y: Float[Array, "blocks block"]
    columns: tuple[Float[Array, "blocks block"], ...]
    rows: RowMoments
    left: Int[Array, " tiles"]
    right: Int[Array, " tiles"]
    covariance: Cells
    counts: Bool[Array, "tiles left right"]  # False for padding.
    difference_weight: Cells | None
    association: Cells | None = None  # Each cell's weight in the variances' equations, if that is another.
    intercepts: Intercepts | None = None

    @property
    def observations(self) -> Observation:
        return Observation(self.y, self.columns, self.rows.ancillary)

    def without_differences(self) -> Moments:
        return self._replace(difference_weight=None)

    def of_left(self, values: Tree) -> Tree:
        """Values by row, in a shape that broadcasts to the cells."""
        return jax.tree.map(lambda by_tile: by_tile[:, :, None], take(values, self.left))

    def of_right(self, values: Tree) -> Tree:
        return jax.tree.map(lambda by_tile: by_tile[:, None, :], take(values, self.right))

    def of_pairs(self) -> tuple[Values, ...]:
        return of_pairs(take(self.rows, self.left), take(self.rows, self.right), self.covariance, self.intercepts)

    def is_variance(self, place: int) -> bool:
        return place in VARIANCES or place >= ANCILLARY + 2 * len(self.rows.ancillary)

    def values(self) -> tuple[Cells, ...]:
        """With one entry for every cell."""
        return tuple(jnp.broadcast_to(values, self.covariance.shape) for values in self.of_pairs())


Alone: TypeAlias = Float[Array, "derivatives blocks block"]  # Each row's own likelihood, and its derivatives.
Entry: TypeAlias = tuple[Axes, Axes]  # How the first and the second row's density is differentiated.


class IntegralTable(NamedTuple):
    """exp(log_scale) × integrals are L and then its derivatives, in the order of `entries`."""

    integrals: Float[Array, "entries ..."] | list[Values]
    log_scale: Values | None = None
    alone: Alone | None = None  # Only if the table is that of a binary pair's rarer outcomes, whatever was observed.


def _equivalents(n_ancillary: int, random: Axes) -> list[dict[Entry, float]]:
    """For each of a pair's moments: the equivalent derivatives of the densities, with their factors."""
    once = (ETA,)
    twice = (ETA, ETA)
    found: list[dict[Entry, float]] = [
        {(once, ()): 1},
        {((), once): 1},
        {(twice, ()): 0.5},
        {((), twice): 0.5},
        {(once, once): 1},
    ]
    for axis in range(1, 1 + n_ancillary):
        found += [{((axis,), ()): 1}, {((), (axis,)): 1}]
    for row, column in _further_entries(len(random)):
        first, second = both = random[row], random[column]
        found.append(dict.fromkeys([(both, ()), ((), both)], 0.5 if row == column else 1))
        found.append({((first,), (second,)): 1, ((second,), (first,)): 1})
    return found


def _combined(first: Entry, second: Entry) -> Entry:
    return tuple(sorted(first[0] + second[0])), tuple(sorted(first[1] + second[1]))


@functools.cache
def entries(n_ancillary: int, order: int, random: Axes = (ETA,)) -> list[Entry]:
    """What a table needs for derivatives up to this order. Those of a lower order come first."""
    if order == 0:
        return [((), ())]
    lower = entries(n_ancillary, order - 1, random)
    steps = [step for equivalent in _equivalents(n_ancillary, random) for step in equivalent]
    return lower + sorted({_combined(entry, step) for entry in lower for step in steps} - set(lower))


def row_derivatives(n_ancillary: int, order: int, random: Axes = (ETA,)) -> list[Axes]:
    """Those of one row's density that such a table needs."""
    return sorted({first for first, _ in entries(n_ancillary, order, random)})


Tabulate: TypeAlias = Callable[[Any, int], IntegralTable]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2, 3))
def _ratios(
    tabulate: Tabulate, n_ancillary: int, random: Axes, order: int, source: Any, y: Values, moments: tuple
) -> tuple[Values, dict[Entry, Values]]:
    """log L, and the derivatives of L over L."""
    integrals, log_scale, _ = tabulate(source, order)
    is_found = integrals[0] > _SMALLEST_LIKELIHOOD
    likelihood = jnp.where(is_found, integrals[0], 1)
    inverse = 1 / likelihood
    # A pair that the nodes miss must not pass for one with a flat likelihood.
    loglik = jnp.where(is_found, jnp.log(likelihood), jnp.nan) + (0 if log_scale is None else log_scale)
    return loglik, {
        entry: integrals[place] * inverse for place, entry in enumerate(entries(n_ancillary, order, random))
    }


def _ratios_jvp(
    tabulate: Tabulate, n_ancillary: int, random: Axes, order: int, primals: tuple, tangents: tuple
) -> tuple[Any, Any]:
    if not isinstance(tangents[1], SymbolicZero):
        raise InputError("An outcome that is discrete, or has a row density, gives no derivative in itself.")
    loglik, ratios = _ratios(tabulate, n_ancillary, random, order + 1, *primals)

    moving = [
        pair
        for pair in zip(_equivalents(n_ancillary, random), tangents[2], strict=True)
        if not isinstance(pair[1], SymbolicZero)
    ]

    def change(entry: Entry) -> Values:
        terms = [
            factor * ratios[_combined(entry, step)] * tangent
            for equivalent, tangent in moving
            for step, factor in equivalent.items()
        ]
        return sum(terms[1:], terms[0]) if terms else jnp.zeros_like(loglik)

    kept = {entry: ratios[entry] for entry in entries(n_ancillary, order, random)}
    relative = change(((), ()))
    return (loglik, kept), (relative, {entry: change(entry) - ratio * relative for entry, ratio in kept.items()})


_ratios.defjvp(_ratios_jvp, symbolic_zeros=True)


def tabulated_loglik(
    tabulate: Tabulate, n_ancillary: int, random: Axes, source: Any, y: Values, moments: tuple
) -> Values:
    """log L, as a differentiable function of the moments at which `tabulate(source, order)` makes its tables."""
    return _ratios(tabulate, n_ancillary, random, 0, jax.lax.stop_gradient(source), y, moments)[0]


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
