"""Each cell's log-likelihood, and its derivatives in the pair's moments, by autodiff. Nothing here sees X."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpl._arrays import Array, Cells, Scalar, Values, Vector, pytree, static
from jaxpl.families._family import Family
from jaxpl.families._gaussian import GAUSSIAN, observations_in_pair
from jaxpl.integrals._derivatives import Axes
from jaxpl.integrals._integral import PairIntegral
from jaxpl.integrals._table import (
    ANCILLARY,
    MEANS,
    VARIANCES,
    IntegralTable,
    Moments,
    Outcomes,
    entries,
    outcome_table,
    tabulated_loglik,
)
from jaxpl.runtime._steps import constant, driver, kernel
from jaxpl.sums._interface import Information

Likelihood: TypeAlias = Family | PairIntegral
CellScores: TypeAlias = tuple[Cells, ...]  # One for each moment.
# For two moments, by their places, the lower first. What is missing is 0.
ByEntry: TypeAlias = dict[tuple[int, int], Cells]
# With several random predictors there are hundreds of entries, and one array of them compiles much sooner.
CellInformation: TypeAlias = ByEntry | Float[Array, "moments moments tiles left right"]


def by_entry(cells: CellInformation) -> ByEntry:
    if isinstance(cells, dict):
        return cells
    return {places: cells[places] for places in itertools.combinations_with_replacement(range(len(cells)), 2)}


@pytree
class Integrated:
    """A chunk's table of integrals. Under a transformation, the `integral` makes one of a higher order on demand."""

    table: IntegralTable
    integral: PairIntegral | None = static()
    random: Axes = static()

    def logliks(self, moments: Moments, values: tuple, outcomes: Outcomes | None = None) -> Cells:
        """Of the observed outcome. A binary pair's margins also give the chance of any other `outcomes`."""
        n_ancillary = len(moments.rows.ancillary)
        integral = self.integral

        def tabulate(source: tuple[IntegralTable, Moments], order: int) -> IntegralTable:
            table, at = source
            if len(table.integrals) < len(entries(n_ancillary, order, self.random)):
                assert integral is not None
                table = (integral.table if table.alone is None else integral.margins)(at, order)
            return (
                table
                if table.alone is None
                else outcome_table(table, at, outcomes or [(at.of_left(at.y), at.of_right(at.y))])
            )

        return tabulated_loglik(tabulate, n_ancillary, self.random, (self.table, moments), moments.y, values)


Source: TypeAlias = Family | Integrated


def integrated(integral: PairIntegral, moments: Moments, order: int, needs_margins: bool = False) -> Integrated:
    needs_margins |= moments.difference_weight is not None
    table = (integral.margins if needs_margins else integral.table)(constant(moments), order)
    # Without the integral, one kernel serves every size of it.
    return Integrated(table, integral if driver() is None else None, integral.response.random_axes)


def _without_padding(counts: Cells, values: Cells) -> Cells:
    """A real pair stands in for it, since a user's function need not be finite anywhere else."""
    return jnp.where(counts, values, jax.lax.stop_gradient(values.ravel()[jnp.argmax(counts)]))


def _is_lone(moments: Moments) -> Cells:
    return (moments.left == moments.right)[:, None, None] & jnp.eye(moments.covariance.shape[1], dtype=bool)[None]


def _with_lone_rows_apart(moments: Moments, values: tuple) -> tuple:
    """A row's own term is that of a pair of independent copies. Just above 0 their covariance has a smooth root."""
    return (
        *values[:4],
        jnp.where(_is_lone(moments), 1e-20 * jax.lax.stop_gradient(values[2]), values[4]),
        *values[ANCILLARY:],
    )


def _of_family(family: Family, moments: Moments, values: tuple, truth: tuple | None = None) -> Cells:
    """The pair log-likelihood; or its expectation, if the moments are really `truth`."""

    def arguments(values: tuple) -> tuple:
        return values[0:2], values[2:4], values[4], dict(zip(family.parameters, values[ANCILLARY::2], strict=True))

    def one_pair(outcomes: tuple, values: tuple, truth: tuple | None, difference_weight: Scalar | None) -> Scalar:
        *leading, named = arguments(values)
        if difference_weight is not None:
            named["difference_weight"] = difference_weight
        if truth is None or family.expected_loglik is None:
            return family.pair_loglik(outcomes, *leading, **named)
        return family.expected_loglik(arguments(truth), *leading, **named)

    outcomes = tuple(jnp.broadcast_arrays(moments.of_left(moments.y), moments.of_right(moments.y)))
    if family == GAUSSIAN:  # It works on whole arrays, and is finite on padding.
        return one_pair(outcomes, values, truth, moments.difference_weight)
    cells = outcomes, _with_lone_rows_apart(moments, values), truth
    outcomes, values, truth = jax.tree.map(functools.partial(_without_padding, moments.counts), cells)
    return jax.vmap(jax.vmap(jax.vmap(one_pair)))(outcomes, values, truth, moments.difference_weight)


def logliks(source: Source, moments: Moments, values: tuple) -> Cells:
    """ℓ_jk. A binary pair's difference adds c times its log-likelihood given y_j + y_k, which is 0 if they agree."""
    if isinstance(source, Family):
        return _of_family(source, moments, values)
    observed = source.logliks(moments, values)
    if moments.difference_weight is None:
        return observed
    discordant = source.logliks(moments, values, [(1, 0), (0, 1)])
    differ = moments.of_left(moments.y) != moments.of_right(moments.y)
    return observed + moments.difference_weight * differ * (observed - discordant)


def weighted_loglik(source: Source, moments: Moments, weight: Cells, values: tuple) -> Scalar:
    """Σ w ℓ. If the variances come from the association, its derivatives in those are the association's."""

    def summed(weights: Cells, of: Moments, at: tuple) -> Scalar:
        return (weights * jnp.where(moments.counts, logliks(source, of, at), 0)).sum(dtype=float)

    def moving(are_variances: bool) -> tuple:
        return tuple(
            value if moments.is_variance(place) == are_variances else jax.lax.stop_gradient(value)
            for place, value in enumerate(values)
        )

    if moments.association is None:
        return summed(weight, moments, values)
    association = summed(moments.association, moments.without_differences(), moving(True))
    return summed(weight, moments, moving(False)) + (association - jax.lax.stop_gradient(association))


def observations(moments: Moments, weight: Cells) -> Scalar:
    return (weight * observations_in_pair(moments.difference_weight)).sum(dtype=float)


@kernel
def cell_scores(source: Source, moments: Moments, weight: Cells) -> CellScores:
    """Each cell's w ∂ℓ/∂moment."""
    return jax.grad(weighted_loglik, 3)(source, moments, weight, moments.values())


def _with_scores(function: Callable[[tuple], Cells], values: tuple) -> tuple[Cells, CellScores]:
    found, pull_back = jax.vjp(function, values)
    return found, pull_back(jnp.ones_like(found))[0]


def _products(weight: Cells, scores: CellScores) -> ByEntry:
    places = itertools.combinations_with_replacement(range(len(scores)), 2)
    return {(first, second): weight * scores[first] * scores[second] for first, second in places}


def _minus_hessians(function: Callable[[tuple], Cells], at: tuple, places: Sequence[int]) -> ByEntry:
    gradient = jax.jit(jax.grad(lambda values: function(values).sum()))

    def along(place: int) -> CellScores:
        """Cells are independent, so moving one moment in all of them at once gives a row of each one's Hessian."""
        change = -jnp.ones_like(at[place])
        return jax.jvp(lambda moved: gradient((*at[:place], moved, *at[place + 1 :])), (at[place],), (change,))[1]

    rows = {place: along(place) for place in places}
    return {
        (first, second): rows[first][second] for first, second in itertools.combinations_with_replacement(places, 2)
    }


def _of_binary_pairs(source: Integrated, moments: Moments) -> tuple[CellInformation, CellInformation]:
    """The scores' products, averaged over the four outcomes: with the differences, and without."""
    chances = []
    scores = []
    for outcome in (0, 0), (0, 1), (1, 0), (1, 1):
        function = functools.partial(source.logliks, moments, outcomes=[outcome])
        logs, by_moment = _with_scores(function, moments.values())
        chances.append(jnp.exp(logs))
        scores.append(by_moment)
    plain = jax.tree.map(lambda *parts: sum(parts), *map(_products, chances, scores))
    if moments.difference_weight is None:
        return plain, plain
    weight = moments.difference_weight * chances[1] * chances[2] / (chances[1] + chances[2])
    return jax.tree.map(jnp.add, plain, _products(weight, tuple(map(jnp.subtract, scores[1], scores[2])))), plain


def _as_one_array(function: Callable[[tuple], Cells], at: tuple, of_products: Cells | None) -> CellInformation:
    """Minus the Hessians, or with their weights the scores' products."""

    def scores(shift: Vector) -> Values:
        return jnp.stack(_with_scores(function, tuple(map(jnp.add, at, shift)))[1])

    zeros = np.zeros(len(at))
    if of_products is None:
        return jax.vmap(lambda change: jax.jvp(scores, (zeros,), (-change,))[1])(np.eye(len(at)))
    return (of_products[None] * scores(zeros))[:, None] * scores(zeros)[None]


def _per_pair(source: Source, moments: Moments, kind: Information, places: Sequence[int] | None) -> CellInformation:
    at = moments.values()
    function = functools.partial(logliks, source, moments)
    halves = jnp.where(_is_lone(moments), 0.5, 1)  # A row's two copies have one score, whose square is twice theirs.
    if moments.intercepts is not None:
        return _as_one_array(function, at, halves if kind == "outer" else None)
    if kind == "outer":
        return _products(halves, _with_scores(function, at)[1])
    if kind == "expected" and isinstance(source, Family):
        function = functools.partial(_of_family, source, moments, truth=at)
    if kind == "expected" and source == GAUSSIAN and places is None:  # Means and variances are orthogonal.
        return _minus_hessians(function, at, MEANS) | _minus_hessians(function, at, VARIANCES)
    return _minus_hessians(function, at, places or range(len(at)))


def times(weights: Cells, tree: Any) -> Any:
    return jax.tree.map(lambda cells: jnp.broadcast_to(weights, cells.shape) * cells, tree)


@kernel
def cell_information(
    source: Source, moments: Moments, weight: Cells, kind: Information, places: tuple[int, ...] | None
) -> list[CellInformation]:
    """Each cell's w I, in all the moments or in some. That of the association follows, if there is one."""
    if kind == "expected" and isinstance(source, Integrated):
        whole, plain = _of_binary_pairs(source, moments)
    else:
        whole = plain = _per_pair(source, moments, kind, places)
        if moments.association is not None and moments.difference_weight is not None:
            plain = _per_pair(source, moments.without_differences(), kind, places)
    weighted = [(weight, whole), (moments.association, plain)]
    return [times(weights, each) for weights, each in weighted if weights is not None]
