"""From derivatives in the cells' moments to derivatives in the parameters: in all, or PSU by PSU."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpl._arrays import Array, Cells, RowCodes, Scalar, Square, Values, Vector, add_at, take
from jaxpl.families._moments import MEANS, Moments
from jaxpl.runtime._steps import kernel
from jaxpl.sums._cells import Bends, Slopes, observations
from jaxpl.sums._chunks import Chunk
from jaxpl.sums._covariance import Covariance
from jaxpl.sums._interface import Gram, PsuScores
from jaxpl.sums._rows import Rows

MomentsAt = Callable[[Vector], tuple[Values, ...]]


def _einsum(subscripts: str, *operands: Values) -> Values:
    return jnp.einsum(subscripts, *operands, precision="highest")


def _moments_of(covariance: Covariance, chunk: Chunk) -> MomentsAt:
    return lambda parameters: covariance.of_chunk(chunk, parameters, None).of_pairs()


def _summed_to(shape: tuple[int, ...], values: Values) -> Values:
    return values.sum([axis for axis, size in enumerate(shape) if size == 1], keepdims=True)


def _transposed(moments_at: MomentsAt, parameters: Vector, cells: Slopes) -> Vector:
    moments, pull_back = jax.vjp(moments_at, parameters)
    return pull_back(tuple(_summed_to(own.shape, values) for own, values in zip(moments, cells, strict=True)))[0]


def _one_triangle(bends: Bends, shapes: list[tuple[int, ...]]) -> Bends:
    """Each bend once, halved on the diagonal, by the moment to pull it back through and the moment that moves.

    The first is a mean, or else the one with the cheaper sum. A bend within one side is summed here, once.
    """
    triangle = {}
    for (first, second), bend in bends.items():
        if second not in MEANS:
            places = (first, second) if first in MEANS or shapes[first] >= shapes[second] else (second, first)
            summed = _summed_to(np.broadcast_shapes(shapes[first], shapes[second]), bend)
            triangle[places] = summed / 2 if first == second else summed
    return triangle


def _rows_after_beta(
    covariance: Covariance, moments_at: MomentsAt, parameters: Vector, bends: Bends
) -> Float[Array, "others parameters"]:
    """The information's rows for the parameters after β, which move every moment but the means."""
    n_fixed = covariance.structure.n_fixed
    moments, moved_by = jax.linearize(moments_at, parameters)
    pull_back = jax.linear_transpose(moved_by, parameters)
    triangle = _one_triangle(bends, [own.shape for own in moments])

    def along(direction: Vector) -> Vector:
        moved = moved_by(direction)
        pushed = [jnp.zeros_like(own) for own in moments]
        for (own, other), bend in triangle.items():
            pushed[own] += _summed_to(moments[own].shape, bend * moved[other])
        return pull_back(tuple(pushed))[0]

    of_beta, half = jnp.split(jax.lax.map(along, np.eye(len(parameters))[n_fixed:]), [n_fixed], 1)
    return jnp.hstack([of_beta, half + half.T])


def _with_beta(fixed: Gram, others: Float[Array, "others parameters"]) -> Square:
    return jnp.vstack([jnp.hstack([fixed, others[:, : len(fixed)].T]), others])


def _gram(chunk: Chunk, columns: Float[Array, "blocks block columns"], bends: Bends) -> Gram:
    """columns' W columns, where W holds the information in the means."""
    left = chunk.pairs.left
    right = chunk.pairs.right
    diagonal = add_at(add_at(jnp.zeros_like(chunk.rows.y), left, bends[0, 0].sum(2)), right, bends[1, 1].sum(1))
    partners = _einsum("tjk,tkc->tjc", bends[0, 1], take(columns, right))
    half = _einsum("bjc,bjd->cd", columns, add_at(columns * diagonal[..., None] / 2, left, partners))
    return half + half.T


@kernel
def gram(chunk: Chunk, moments: Moments, bends: Bends) -> tuple[Gram, Scalar]:
    """With the observations."""
    columns = jnp.concatenate([chunk.rows.x, chunk.rows.y[..., None]], -1)
    return _gram(chunk, columns, bends), observations(moments, chunk.pairs.weight)


@kernel
def gradient(covariance: Covariance, chunk: Chunk, parameters: Vector, slopes: Slopes) -> Vector:
    return _transposed(_moments_of(covariance, chunk), parameters, slopes)


@kernel
def information(
    covariance: Covariance, chunk: Chunk, parameters: Vector, bends: Bends, slopes: Slopes | None
) -> Square:
    """The observed one needs the `slopes` too, if the moments are not linear in the parameters."""
    moments_at = _moments_of(covariance, chunk)
    others = _rows_after_beta(covariance, moments_at, parameters, bends)
    if slopes is not None:
        pulled_back = functools.partial(_transposed, moments_at, cells=slopes)
        directions = np.eye(len(parameters))[covariance.structure.n_fixed :]
        others -= jax.lax.map(lambda direction: jax.jvp(pulled_back, (parameters,), (direction,))[1], directions)
    return _with_beta(_gram(chunk, chunk.rows.x, bends), others)


@kernel
def variance_information(
    covariance: Covariance, chunk: Chunk, parameters: Vector, bends: Bends
) -> Float[Array, "variances variances"]:
    rows = _rows_after_beta(covariance, _moments_of(covariance, chunk), parameters, bends)
    return rows[:, covariance.structure.n_fixed :]


def _by_psu(function: Callable[..., Any], chunk: Chunk, cells: Any, mixes_psus: bool) -> tuple[Rows, Any]:
    """`function(left rows, right rows, links, cells)` for parts that each belong to one PSU, and a row of each part.

    A part is a tile. If tiles mix PSUs it is one row with its partners: a pair then counts in full in each of two PSUs.
    """
    pairs = chunk.pairs
    left = take(chunk.rows, pairs.left)
    right = take(chunk.rows, pairs.right)
    if not mixes_psus:
        return jax.tree.map(lambda values: values[:, 0], left), jax.vmap(function, (0, 0, -3, -3))(
            left, right, pairs.links, cells
        )
    share = jnp.where(pairs.same(chunk.rows.psu), 0.5, 1).astype(pairs.weight.dtype)
    in_tiles = pairs.links, jax.tree.map(lambda values: values * jnp.broadcast_to(share, values.shape), cells)

    def one_by_one(tree: Any, axis: int) -> Any:
        return jax.tree.map(lambda values: jnp.expand_dims(values, axis), tree)

    by_left = jax.vmap(jax.vmap(function, (0, None, -3, -3)), (0, 0, -4, -4))
    by_right = jax.vmap(jax.vmap(function, (None, 0, -2, -2)), (0, 0, -4, -4))
    first = left, by_left(one_by_one(left, 2), right, *one_by_one(in_tiles, -2))
    second = right, by_right(left, one_by_one(right, 2), *one_by_one(in_tiles, -1))
    return jax.tree.map(lambda *both: jnp.concatenate(both), first, second)


@kernel
def psu_scores(
    covariance: Covariance, chunk: Chunk, parameters: Vector, slopes: Slopes, mixes_psus: bool
) -> tuple[RowCodes, PsuScores]:
    def of_part(left: Rows, right: Rows, links: tuple, cells: tuple[Slopes, Cells]) -> tuple[Vector, Scalar]:
        scores = _transposed(lambda at: covariance.of_tile(left, right, links, at), parameters, cells[0])
        return scores, cells[1].sum()

    rows, found = _by_psu(of_part, chunk, (slopes, chunk.pairs.weight), mixes_psus)
    return rows.psu, PsuScores(*found)


@kernel
def psu_information(
    covariance: Covariance, chunk: Chunk, parameters: Vector, bends: Bends, mixes_psus: bool
) -> tuple[RowCodes, Float[Array, "*parts parameters parameters"]]:
    def of_part(left: Rows, right: Rows, links: tuple, bends: Bends) -> Square:
        first, second = MEANS
        partners = _einsum("jk,kc->jc", bends[first, second], right.x)
        half = _einsum("jc,jd->cd", left.x, partners + left.x * bends[first, first].sum(1)[:, None] / 2)
        half += _einsum("kc,kd->cd", right.x, right.x * bends[second, second].sum(0)[:, None] / 2)
        others = _rows_after_beta(covariance, lambda at: covariance.of_tile(left, right, links, at), parameters, bends)
        return _with_beta(half + half.T, others)

    rows, found = _by_psu(of_part, chunk, bends, mixes_psus)
    return rows.slot, found
