"""What one chunk of pairs adds to each of the `Sums`.

Every derivative is `jax.grad` or `jax.hessian` of the family's one pair log-likelihood.
"""

from __future__ import annotations

import functools
import itertools
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpl._arrays import Array, Cells, Scalar, Square, Vector
from jaxpl.families._family import Family
from jaxpl.families._integral import Integral
from jaxpl.sums._chunks import ByGroup, Chunk, first_shared, smallest_shared
from jaxpl.sums._contractions import by_psu, cell_total, first_order, loadings, second_order, to_left, to_right
from jaxpl.sums._interface import Information
from jaxpl.sums._pair_moments import (
    MEANS,
    Data,
    Leg,
    as_cells,
    copies,
    differences_of,
    family_arguments,
    legs,
    moments,
    over_pairs,
    pair_data,
    pair_loglik,
    row_legs,
    score_legs,
)
from jaxpl.sums._shared_nodes import binary_tables, shared_table

Hessians = dict[int, dict[int, Cells]]  # By the positions of two moments.


def has_expected_information(likelihood: Family | Integral) -> bool:
    if isinstance(likelihood, Integral):
        return likelihood.response.outcome == "binary"
    return likelihood.expected_loglik is not None


def _shares_nodes(chunk: Chunk) -> bool:
    return isinstance(chunk.layout.likelihood, Integral) and chunk.layout.likelihood.rule is None


def _data(chunk: Chunk, parameters: Vector, order: int) -> Data:
    return pair_data(chunk, shared_table(chunk, parameters, order) if _shares_nodes(chunk) else None)


def _concerned(chosen: list[Leg]) -> list[int]:
    return sorted({leg.moment for leg in chosen})


def _weighted(chunk: Chunk, cells: Cells, *chosen: Leg) -> Cells:
    return functools.reduce(jnp.multiply, [leg.link for leg in chosen if leg.link is not None], chunk.weight * cells)


def _cell_gradients(
    chunk: Chunk, data: Data, parameters: Vector, concerned: list[int]
) -> tuple[Cells, dict[int, Cells]]:
    function = jax.value_and_grad(functools.partial(pair_loglik, chunk), [1 + moment for moment in concerned])
    values, slopes = over_pairs(function, chunk, data, moments(chunk, parameters))
    return values, dict(zip(concerned, slopes, strict=True))


def _score_products(chunk: Chunk, parameters: Vector, concerned: list[int], averaged: bool) -> Hessians:
    """The upper triangle of -UU'. `averaged` over a binary pair's four outcomes, it is the expected Hessian."""

    def products(chance: Cells | float, slopes: dict[int, Cells]) -> Hessians:
        return {a: {b: -chance * slopes[a] * slopes[b] for b in concerned if b >= a} for a in concerned}

    if not averaged:
        return products(1.0, _cell_gradients(chunk, _data(chunk, parameters, 1), parameters, concerned)[1])
    tables = binary_tables(chunk, parameters) if _shares_nodes(chunk) else None

    def add(sums: Hessians, outcomes: Float[Array, " 2"]) -> tuple[Hessians, None]:
        y = jnp.repeat(outcomes, len(chunk.weight))[:, None] + jnp.zeros_like(chunk.rows.y)
        chance, table = (None, None) if tables is None else tables(outcomes)
        data = pair_data(replace(chunk, rows=chunk.rows._replace(y=y)), table)
        values, slopes = _cell_gradients(chunk, data, parameters, concerned)
        terms = products(jnp.exp(values) if chance is None else chance.astype(values.dtype), slopes)
        return jax.tree.map(jnp.add, sums, terms), None

    outcomes = np.array(list(itertools.product((0, 1), repeat=2)), chunk.rows.y.dtype)
    zeros: Hessians = {a: {b: jnp.zeros_like(chunk.weight) for b in concerned if b >= a} for a in concerned}
    # On shared nodes a step is cheap to compile, and fusing the four halves the pass.
    return jax.lax.scan(add, zeros, outcomes, unroll=tables is not None)[0]


def _cell_hessians(chunk: Chunk, parameters: Vector, concerned: list[int], kind: Information) -> Hessians:
    likelihood: Any = chunk.layout.likelihood
    if kind == "outer" or (kind == "expected" and isinstance(likelihood, Integral)):
        upper = _score_products(chunk, parameters, concerned, kind == "expected")
        return {a: {b: upper[min(a, b)][max(a, b)] for b in concerned} for a in concerned}

    def hessian(data: Data, *values: Scalar) -> Any:
        def expectation(_: Data, *trial: Scalar) -> Scalar:
            *core, named = family_arguments(chunk, data, trial)
            truth = family_arguments(chunk, data, values)
            return likelihood.expected_loglik(truth, *core, **named, **differences_of(data))

        function = expectation if kind == "expected" else functools.partial(pair_loglik, chunk)
        return jax.hessian(function, tuple(1 + moment for moment in concerned))(data, *values)

    cells = over_pairs(hessian, chunk, _data(chunk, parameters, 2), moments(chunk, parameters))
    return {moment: dict(zip(concerned, row, strict=True)) for moment, row in zip(concerned, cells, strict=True)}


def _information(chunk: Chunk, parameters: Vector, chosen: list[Leg], kind: Information) -> Square:
    cells = _cell_hessians(chunk, parameters, _concerned(chosen), kind)

    def block(first: Leg, second: Leg, share: float) -> Array:
        if not (share := share * copies(chunk, first, second)):
            return jnp.zeros((len(first.loading), len(second.loading)))
        return share * second_order(_weighted(chunk, cells[first.moment][second.moment], first, second), first, second)

    shares = np.triu(np.ones((len(chosen),) * 2)) - np.eye(len(chosen)) / 2
    upper = [[block(a, b, float(shares[i, j])) for j, b in enumerate(chosen)] for i, a in enumerate(chosen)]
    half = loadings(chosen).T @ jnp.block(upper) @ loadings(chosen)
    return -(half + half.T)


def _slopes(chunk: Chunk, parameters: Vector, chosen: list[Leg]) -> tuple[Scalar, list[Cells]]:
    """Σ w ℓ, and for each leg the cells' weighted derivatives in that leg's moment."""
    values, slopes = _cell_gradients(chunk, _data(chunk, parameters, 1), parameters, _concerned(chosen))
    return cell_total(chunk.weight * values), [_weighted(chunk, slopes[leg.moment], leg) for leg in chosen]


def _observations(chunk: Chunk) -> Scalar:
    return cell_total(chunk.weight * (2 if chunk.difference_weight is None else 2 + chunk.difference_weight))


def cell_logliks(chunk: Chunk, parameters: Vector) -> Cells:
    function = functools.partial(pair_loglik, chunk)
    return over_pairs(function, chunk, _data(chunk, parameters, 0), moments(chunk, parameters))


@jax.jit
def loglik(chunk: Chunk, parameters: Vector) -> Scalar:
    return cell_total(chunk.weight * cell_logliks(chunk, parameters))


@jax.jit
def gradient(chunk: Chunk, parameters: Vector) -> tuple[Scalar, Vector, Scalar]:
    value, slopes = _slopes(chunk, parameters, chosen := score_legs(chunk, True))
    return value, first_order(slopes, chosen), _observations(chunk)


@jax.jit
def variance_gradient(chunk: Chunk, parameters: Vector) -> tuple[Scalar, Float[Array, " variances"]]:
    value, slopes = _slopes(chunk, parameters, chosen := score_legs(chunk, False))
    return value, first_order(slopes, chosen)


@jax.jit
def gram(chunk: Chunk, parameters: Vector) -> tuple[Float[Array, "columns columns"], Scalar]:
    columns = jnp.concatenate([chunk.rows.x, chunk.rows.y[..., None]], -1)
    chosen = row_legs(MEANS, columns, np.eye(columns.shape[-1]))
    return _information(chunk, parameters, chosen, "observed"), _observations(chunk)


@jax.jit
def variance_information(chunk: Chunk, parameters: Vector) -> Float[Array, "variances variances"]:
    return _information(chunk, parameters, legs(chunk, False), "expected")


@jax.jit
def expected_information(chunk: Chunk, parameters: Vector) -> Square:
    return _information(chunk, parameters, legs(chunk, True), "expected")


@jax.jit
def observed_information(chunk: Chunk, parameters: Vector) -> Square:
    return _information(chunk, parameters, legs(chunk, True), "observed")


@jax.jit
def outer_information(chunk: Chunk, parameters: Vector) -> Square:
    return _information(chunk, parameters, legs(chunk, True), "outer")


@jax.jit
def psu_scores(chunk: Chunk, parameters: Vector) -> tuple[Scalar, ByGroup]:
    """Σ w ℓ; and for each PSU Σ w U and then Σ w, which is the score of a parameter whose slope is always 1."""
    value, slopes = _slopes(chunk, parameters, chosen := score_legs(chunk, True))
    widened = [leg._replace(loading=np.pad(leg.loading, ((0, 0), (0, 1)))) for leg in chosen]
    counter = Leg(-1, np.eye(1, len(parameters) + 1, len(parameters)), left=jnp.ones_like(chunk.weight[..., :1]))
    return value, by_psu(chunk, [*slopes, chunk.weight], [*widened, counter])


@jax.jit
def psu_information(chunk: Chunk, parameters: Vector, directions: Float[Array, "directions parameters"]) -> ByGroup:
    """Each PSU's information times each direction."""
    chosen = legs(chunk, True)
    kind: Information = "expected" if has_expected_information(chunk.layout.likelihood) else "observed"
    cells = _cell_hessians(chunk, parameters, _concerned(chosen), kind)

    def along(direction: Vector) -> ByGroup:
        moved = as_cells(chunk, jax.jvp(functools.partial(moments, chunk), (parameters,), (direction,))[1])
        bends = {moment: -sum(entry * moved[other] for other, entry in row.items()) for moment, row in cells.items()}
        return by_psu(chunk, [_weighted(chunk, jnp.asarray(bends[leg.moment]), leg) for leg in chosen], chosen)

    stacked = jax.lax.map(along, directions)
    return ByGroup(stacked.groups[0], jnp.moveaxis(stacked.values, 0, -2), stacked.n_groups)


@jax.jit
def correlations(chunk: Chunk, parameters: Vector) -> Float[Array, "2 factors"]:
    first, second, covariance = as_cells(chunk, moments(chunk, parameters))[2:5]
    finest = first_shared([link != 0 for link in chunk.links], chunk.layout.finest_first)
    terms = chunk.weight, chunk.weight * covariance * jax.lax.rsqrt(first * second)
    return jnp.array(
        [[cell_total(jnp.where(finest == f, cells, 0)) for f in range(len(chunk.links))] for cells in terms]
    )


@jax.jit
def partner_weights(chunk: Chunk) -> ByGroup:
    shared = [link != 0 for link in chunk.links]
    if chunk.rows.ranks is None:
        owned = [first_shared(shared, chunk.layout.finest_first) == factor for factor in range(len(shared))]
    else:
        owned = smallest_shared(shared, chunk.rows.ranks)
    weights = [jnp.where(mask, chunk.weight, 0) for mask in owned]
    sums = [jnp.concatenate([to_left(cells, None), to_right(cells, None)]) for cells in weights]
    return ByGroup(chunk.index, jnp.concatenate(sums, -1), chunk.n_padded_rows)
