"""Each cell's log-likelihood, and its derivatives in the pair's moments, by autodiff. Nothing here sees X."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from jaxpl._arrays import Cells, Scalar
from jaxpl.families._binary_pairs import Margins, Outcome, as_outcome, outcome_table
from jaxpl.families._family import Family
from jaxpl.families._gaussian import GAUSSIAN, observations_in_pair
from jaxpl.families._integral import Integral
from jaxpl.families._moments import MEANS, OWN, VARIANCES, Moments
from jaxpl.families._tables import Table, entries, row_derivatives, tabulated_loglik
from jaxpl.runtime._steps import driver, hot_kernel, kernel
from jaxpl.sums._interface import Information

Likelihood: TypeAlias = Family | Integral
# A family's own pair log-likelihood; or for an integral its table, or the function that makes one of any order. Binary
# pairs with differences need all their outcomes: their margins, or the integral that makes those.
Source: TypeAlias = Family | Table | Callable[[Moments, int], Table] | Margins | Integral
Slopes: TypeAlias = tuple[Cells, ...]
# Information in two moments, by their places, the lower first. What is missing is 0.
Bends: TypeAlias = dict[tuple[int, int], Cells]


class FirstOrder(NamedTuple):
    loglik: Scalar  # Σ w ℓ
    observations: Scalar
    slopes: Slopes  # Each cell's w ∂ℓ/∂moment.


class Derivatives(NamedTuple):
    bends: Bends  # Each cell's w I.
    first_order: Callable[[], FirstOrder]  # From the same integrals, if they serve.
    of_association: Bends | None = None


def has_expected_information(likelihood: Likelihood) -> bool:
    if isinstance(likelihood, Integral):
        return likelihood.response.outcome == "binary"
    return likelihood.expected_loglik is not None


def _source(likelihood: Likelihood, moments: Moments, order: int) -> Source:
    """A driver makes the table first, from kernels of its own. Under a transformation autodiff asks for it."""
    if isinstance(likelihood, Family):
        return likelihood
    if moments.difference_weight is not None:
        return _binary_source(likelihood, moments, order)
    return likelihood.table if driver() is None else likelihood.table(moments, order)


def _binary_source(integral: Integral, moments: Moments, order: int) -> Margins | Integral:
    return integral if driver() is None else integral.margins(moments, order)


@functools.partial(jax.jit, static_argnums=(0, 2))
def _margins(integral: Integral, moments: Moments, order: int) -> Margins:
    """Traced once for all four outcomes."""
    return integral.margins(moments, order)


def _of_outcomes(given: Margins | Integral, moments: Moments, outcomes: Callable[[Moments], list[Outcome]]) -> Source:
    if isinstance(given, Margins):
        return outcome_table(given, moments, outcomes(moments))
    return lambda at, order: outcome_table(_margins(given, at, order), at, outcomes(at))


def _with_conditional(given: Margins | Integral, moments: Moments, values: tuple) -> Cells:
    """ℓ_jk, plus c times the log-likelihood given y_j + y_k. That is 0 unless the two differ."""

    def observed(at: Moments) -> list[Outcome]:
        return [as_outcome(at, at.of_left(at.y), at.of_right(at.y))]

    def discordant(at: Moments) -> list[Outcome]:
        return [as_outcome(at, 1, 0), as_outcome(at, 0, 1)]

    own, either = (_logliks(_of_outcomes(given, moments, these), moments, values) for these in (observed, discordant))
    assert moments.difference_weight is not None
    return own + moments.difference_weight * (moments.of_left(moments.y) != moments.of_right(moments.y)) * (
        own - either
    )


def _without_padding(counts: Cells, values: Cells) -> Cells:
    """A real pair stands in for it, since a user's function need not be finite anywhere else."""
    return jnp.where(counts, values, jax.lax.stop_gradient(values.ravel()[jnp.argmax(counts)]))


def _is_lone(moments: Moments) -> Cells:
    return (moments.left == moments.right)[:, None, None] & jnp.eye(moments.covariance.shape[1], dtype=bool)[None]


def _with_lone_rows_apart(moments: Moments, values: tuple) -> tuple:
    """A row's own term is that of a pair of independent copies. Just above 0 their covariance has a smooth root."""
    return *values[:4], jnp.where(_is_lone(moments), 1e-20 * jax.lax.stop_gradient(values[2]), values[4]), *values[OWN:]


def _of_family(family: Family, moments: Moments, values: tuple, truth: tuple | None = None) -> Cells:
    """The pair log-likelihood; or its expectation, if the moments are really `truth`."""

    def arguments(values: tuple) -> tuple:
        return values[0:2], values[2:4], values[4], dict(zip(family.parameters, values[OWN::2], strict=True))

    def one_pair(outcomes: tuple, values: tuple, truth: tuple | None, difference_weight: Scalar | None) -> Scalar:
        *core, named = arguments(values)
        if difference_weight is not None:
            named["difference_weight"] = difference_weight
        if truth is None or family.expected_loglik is None:
            return family.pair_loglik(outcomes, *core, **named)
        return family.expected_loglik(arguments(truth), *core, **named)

    outcomes = tuple(jnp.broadcast_arrays(moments.of_left(moments.y), moments.of_right(moments.y)))
    if family == GAUSSIAN:  # It works on whole arrays, and is finite on padding.
        return one_pair(outcomes, values, truth, moments.difference_weight)
    cells = outcomes, _with_lone_rows_apart(moments, values), truth
    outcomes, values, truth = jax.tree.map(functools.partial(_without_padding, moments.counts), cells)
    return jax.vmap(jax.vmap(jax.vmap(one_pair)))(outcomes, values, truth, moments.difference_weight)


def _logliks(source: Source, moments: Moments, values: tuple) -> Cells:
    if isinstance(source, Family):
        return _of_family(source, moments, values)
    if isinstance(source, Margins | Integral):
        return _with_conditional(source, moments, values)
    n_own = len(moments.rows.own)
    if isinstance(source, Table):
        return tabulated_loglik(lambda table, _: table, n_own, source, moments.y, values)
    return tabulated_loglik(source, n_own, moments, moments.y, values)


def _logliks_and_slopes(source: Source, moments: Moments, values: tuple) -> tuple[Cells, Slopes]:
    logliks, pull_back = jax.vjp(lambda at: _logliks(source, moments, at), values)
    return logliks, pull_back(jnp.ones_like(logliks))[0]


def _weighted_total(moments: Moments, weight: Cells, logliks: Cells) -> Scalar:
    return (weight * jnp.where(moments.counts, logliks, 0)).sum(dtype=float)


def observations(moments: Moments, weight: Cells) -> Scalar:
    return (weight * observations_in_pair(moments.difference_weight)).sum(dtype=float)


def cell_logliks(likelihood: Likelihood, moments: Moments) -> Cells:
    return _logliks(_source(likelihood, moments, 0), moments, moments.values())


def loglik(likelihood: Likelihood, moments: Moments, weight: Cells) -> Scalar:
    return _weighted_total(moments, weight, cell_logliks(likelihood, moments))


@hot_kernel
def _slopes(source: Source, moments: Moments, weight: Cells) -> FirstOrder:
    logliks, slopes = _logliks_and_slopes(source, moments, moments.values())
    weighted = tuple(weight * slope for slope in slopes)
    if moments.association is not None:
        if moments.difference_weight is not None:
            slopes = _logliks_and_slopes(source, moments.without_differences(), moments.values())[1]
        weighted = tuple(
            moments.association * slopes[place] if place in VARIANCES else own for place, own in enumerate(weighted)
        )
    return FirstOrder(_weighted_total(moments, weight, logliks), observations(moments, weight), weighted)


def slopes(likelihood: Likelihood, moments: Moments, weight: Cells) -> FirstOrder:
    return _slopes(_source(likelihood, moments, 1), moments, weight)


@hot_kernel
def _minus_hessians(source: Source, moments: Moments, weight: Cells, concerned: tuple[int, ...], kind: str) -> Bends:
    at = moments.values()

    @jax.jit
    @jax.grad
    def gradient(values: tuple) -> Scalar:
        if kind == "expected" and isinstance(source, Family):
            return _of_family(source, moments, values, at).sum()
        return _logliks(source, moments, values).sum()

    def along(place: int) -> Slopes:
        """Cells are independent, so moving one moment in all of them at once gives a row of each one's Hessian."""
        return jax.jvp(lambda moved: gradient((*at[:place], moved, *at[place + 1 :])), (at[place],), (-weight,))[1]

    rows = {place: along(place) for place in concerned}
    return {(first, second): rows[first][second] for first, second in _with_each_other(concerned)}


def _with_each_other(places: Iterable[int]) -> Iterator[tuple[int, int]]:
    return itertools.combinations_with_replacement(places, 2)


def _products(weight: Cells, slopes: Slopes) -> Bends:
    return {
        (first, second): weight * slopes[first] * slopes[second]
        for first, second in _with_each_other(range(len(slopes)))
    }


@kernel
def _score_products(source: Source, moments: Moments, weight: Cells) -> Bends:
    # A row's two copies have one score, whose square is then twice the information of two independent rows.
    weight = jnp.where(_is_lone(moments), weight / 2, weight)
    return _products(weight, _logliks_and_slopes(source, moments, moments.values())[1])


@kernel
def _working_bends(source: Source, moments: Moments, weight: Cells) -> Bends:
    """With P a pair's information in its means, and Σ its covariance matrix: P, and ½ tr(P ∂Σ P ∂Σ).

    The slopes give P, since ∂L/∂v = ½ ∂²L/∂η². A family's own parameters keep the scores' products.
    """
    slopes = _logliks_and_slopes(source, moments, moments.values())[1]
    first = slopes[0] ** 2 - 2 * slopes[2]
    second = slopes[1] ** 2 - 2 * slopes[3]
    between = slopes[0] * slopes[1] - slopes[4]
    normal = {
        **dict.fromkeys(itertools.product(MEANS, VARIANCES), 0.0),
        (0, 0): first,
        (0, 1): between,
        (1, 1): second,
        (2, 2): first**2 / 2,
        (2, 3): between**2 / 2,
        (2, 4): first * between,
        (3, 3): second**2 / 2,
        (3, 4): second * between,
        (4, 4): first * second + between**2,
    }
    return _products(weight, slopes) | {places: weight * bend for places, bend in normal.items()}


@kernel
def _expected_score_products(given: Margins | Integral, moments: Moments, weight: Cells) -> Bends:
    """Averaged over a binary pair's four outcomes."""

    def chance_and_slopes(first: bool, second: bool) -> tuple[Cells, Slopes]:
        # Unless the discordant ones are needed, it does not matter which outcome is which.
        is_plain = moments.difference_weight is None
        source = _of_outcomes(
            given, moments, lambda at: [(first, second) if is_plain else as_outcome(at, first, second)]
        )
        logliks, by_moment = _logliks_and_slopes(source, moments, moments.values())
        return source.integrals[0] if isinstance(source, Table) else jnp.exp(logliks), by_moment  # Logarithms are dear.

    outcomes = list(itertools.starmap(chance_and_slopes, itertools.product((False, True), repeat=2)))
    parts = [_products(weight * chance, by_moment) for chance, by_moment in outcomes]
    if moments.difference_weight is not None:
        (one, its_slopes), (other, their_slopes) = outcomes[1:3]
        contrast = tuple(map(jnp.subtract, its_slopes, their_slopes))
        parts.append(_products(weight * moments.difference_weight * one * other / (one + other), contrast))
    return jax.tree.map(lambda *each: sum(each), *parts)


def expected_bends(likelihood: Likelihood, moments: Moments, weight: Cells, concerned: tuple[int, ...]) -> Bends:
    """A `Family`'s, in some of the moments."""
    return _minus_hessians(likelihood, moments, weight, concerned, "expected")


@kernel
def _first_order_part(source: Table | Margins, n_own: int) -> Table | Margins:
    """So that the slopes find their kernel compiled."""

    def shortened(table: Table) -> Table:
        return table._replace(integrals=table.integrals[: len(entries(n_own, 1))])

    if isinstance(source, Table):
        return shortened(source)
    return Margins(shortened(source.together), source.alone[: len(row_derivatives(0, 1))])


@kernel
def _for_association(moments: Moments) -> Moments:
    return moments.without_differences()


def derivatives(likelihood: Likelihood, moments: Moments, weight: Cells, kind: Information) -> Derivatives:
    afresh = functools.partial(slopes, likelihood, moments, weight)

    def found(bends: Callable[[Moments, Cells], Bends], first_order: Callable[[], FirstOrder]) -> Derivatives:
        if moments.association is None:
            return Derivatives(bends(moments, weight), first_order)
        return Derivatives(bends(moments, weight), first_order, bends(_for_association(moments), moments.association))

    if kind in ("outer", "working"):
        source = _source(likelihood, moments, 1)
        products = functools.partial(_score_products if kind == "outer" else _working_bends, source)
        return found(products, lambda: _slopes(source, moments, weight))
    if kind == "expected" and isinstance(likelihood, Integral):
        margins = _binary_source(likelihood, moments, 1)
        is_plain = moments.difference_weight is None
        products = functools.partial(_expected_score_products, margins)
        return found(products, afresh if is_plain else lambda: _slopes(margins, moments, weight))
    if kind == "expected" and likelihood == GAUSSIAN:  # Means and variances are orthogonal.
        of_means, of_variances = (expected_bends(likelihood, moments, weight, own) for own in (MEANS, VARIANCES))
        return Derivatives(of_means | of_variances, afresh)
    n_own = len(moments.rows.own)
    source = _source(likelihood, moments, 2)

    def hessians(at: Moments, weighted_by: Cells) -> Bends:
        return _minus_hessians(source, at, weighted_by, tuple(range(OWN + 2 * n_own)), kind)

    if not isinstance(source, Table | Margins):
        return found(hessians, afresh)
    return found(hessians, lambda: _slopes(_first_order_part(source, n_own), moments, weight))
