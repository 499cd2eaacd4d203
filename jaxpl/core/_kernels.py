"""What one chunk of pairs adds to the log-likelihood, its scores and its information.

Every derivative is `jax.grad` or `jax.hessian` of the family's one pair log-likelihood. Pair arithmetic is
in the chunk's precision; sums across rows are always in float64.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpl.core._arrays import Array
from jaxpl.core._moments import MEANS, Leg, legs, moments, over_pairs, row_legs
from jaxpl.core._pairs import ByGroup, Chunk, same, sides


def _grouped(chunk: Chunk, values: tuple[Array, ...]) -> tuple[Any, ...]:
    named = dict(zip(chunk.model.family.parameters, values[5:], strict=True))
    return values[0:2], values[2:4], values[4], named


def pair_function(chunk: Chunk) -> Callable[..., Array]:
    """The pair log-likelihood as a function of (y_j, y_k, *moments)."""

    def loglik(first: Array, second: Array, *values: Array) -> Array:
        *core, named = _grouped(chunk, values)
        return chunk.model.family.pair_loglik((first, second), *core, **named)

    return loglik


def _arguments(chosen: list[Leg]) -> tuple[int, ...]:
    """The positions, among the pair function's arguments, of the moments that these legs concern."""
    return tuple(sorted({2 + leg.moment for leg in chosen}))


def _weighted(chunk: Chunk, cells: Array, *chosen: Leg) -> Array:
    links = [leg.link for leg in chosen if leg.link is not None]
    return functools.reduce(jnp.multiply, links, chunk.weight * cells)


def _outer(first: Array | None, second: Array | None) -> Array | None:
    """Row by row Kronecker product, where None stands for 1."""
    if first is None or second is None:
        return second if first is None else first
    return (first[..., :, None] * second[..., None, :]).reshape(*first.shape[:-1], -1)


def to_left(cells: Array, right: Array | None) -> Array:
    """Σ_k cells_jk right_k."""
    if right is None:
        return cells.sum(2)[..., None]
    if right.shape[-1] == 1:  # XLA's batched matrix-vector product is slow.
        return to_left(cells * right[:, None, :, 0], None)
    return jnp.einsum("tjk,tkf->tjf", cells, right, precision="highest")


def to_right(cells: Array, left: Array | None) -> Array:
    """Σ_j cells_jk left_j."""
    if left is None:
        return cells.sum(1)[..., None]
    if left.shape[-1] == 1:
        return to_right(cells * left, None)
    return jnp.einsum("tjk,tjf->tkf", cells, left, precision="highest")


def across_rows(first: Array, second: Array, output: str = "fg") -> Array:
    """Σ first ⊗ second over a chunk's rows, or with `output="tfg"` over each tile's."""
    return jnp.einsum(f"tjf,tjg->{output}", first.astype(float), second.astype(float))


def _total(cells: Array) -> Array:
    return cells.sum(2).astype(float).sum()


def _first_order(cells: Array, leg: Leg, output: str = "fg") -> Array:
    """Σ_jk cells_jk (the leg's features)."""
    factors = (to_right(cells, None), leg.right) if leg.left is None else (leg.left, to_left(cells, leg.right))
    sums = across_rows(*factors, output)
    return sums.reshape(*sums.shape[:-2], -1)


def _second_order(cells: Array, first: Leg, second: Leg) -> Array:
    """Σ_jk cells_jk (first's features) ⊗ (second's features)."""
    if first.right is None and second.right is None:
        return across_rows(first.left * to_left(cells, None), second.left)
    if first.left is None and second.left is None:
        return across_rows(first.right * to_right(cells, None), second.right)
    left, right = _outer(first.left, second.left), _outer(first.right, second.right)
    parts = first.left, second.left, first.right, second.right
    widths = [1 if side is None else side.shape[-1] for side in parts]
    sums = across_rows(left, to_left(cells, right)).reshape(widths)
    return sums.transpose(0, 2, 1, 3).reshape(widths[0] * widths[2], -1)


def _negative_hessian(chunk: Chunk, parameters: Array, chosen: list[Leg], expected: bool) -> Array:
    arguments = _arguments(chosen)
    expected_loglik: Any = chunk.model.family.expected_loglik

    def hessian(*values: Array) -> Any:
        def expectation(*trial: Array) -> Array:
            *core, named = _grouped(chunk, trial[2:])
            return expected_loglik(_grouped(chunk, values[2:]), *core, **named)

        return jax.hessian(expectation if expected else pair_function(chunk), arguments)(*values)

    cells = over_pairs(hessian, chunk, moments(chunk, parameters))
    upper = []
    for i, first in enumerate(chosen):
        blocks = [jnp.zeros((len(first.loading), len(second.loading))) for second in chosen[:i]]
        for second in chosen[i:]:
            entry = cells[arguments.index(2 + first.moment)][arguments.index(2 + second.moment)]
            blocks.append(_second_order(_weighted(chunk, entry, first, second), first, second))
        blocks[i] = blocks[i] / 2
        upper.append(blocks)
    loading = np.vstack([leg.loading for leg in chosen])
    half = loading.T @ jnp.block(upper) @ loading
    return -(half + half.T)


def _slopes(chunk: Chunk, parameters: Array, chosen: list[Leg]) -> tuple[Array, list[Array]]:
    """Each cell's log-likelihood, and for each leg its weighted derivative in that leg's moment."""
    arguments = _arguments(chosen)
    function = jax.value_and_grad(pair_function(chunk), arguments)
    values, slopes = over_pairs(function, chunk, moments(chunk, parameters))
    return values, [_weighted(chunk, slopes[arguments.index(2 + leg.moment)], leg) for leg in chosen]


def _value_and_gradient(chunk: Chunk, parameters: Array, with_fixed: bool) -> tuple[Array, Array]:
    chosen = legs(chunk, with_fixed)
    values, slopes = _slopes(chunk, parameters, chosen)
    sums = jnp.concatenate([_first_order(cells, leg) for cells, leg in zip(slopes, chosen, strict=True)])
    return _total(chunk.weight * values), sums @ np.vstack([leg.loading for leg in chosen])


@jax.jit
def loglik(chunk: Chunk, parameters: Array) -> Array:
    """Σ w ℓ."""
    return _total(chunk.weight * over_pairs(pair_function(chunk), chunk, moments(chunk, parameters)))


@jax.jit
def gradient(chunk: Chunk, parameters: Array) -> tuple[Array, Array, Array]:
    """Σ w ℓ, its gradient, and the weighted count of observations, 2 Σ w."""
    return *_value_and_gradient(chunk, parameters, True), 2 * _total(chunk.weight)


@jax.jit
def variance_gradient(chunk: Chunk, parameters: Array) -> tuple[Array, Array]:
    """Σ w ℓ and its gradient in the parameters after β."""
    return _value_and_gradient(chunk, parameters, False)


@jax.jit
def gram(chunk: Chunk, parameters: Array) -> tuple[Array, Array]:
    """Σ w [X y]'Ξ⁻¹[X y], which is minus the Gaussian Hessian in the means, and 2 Σ w."""
    columns = jnp.concatenate([chunk.rows.x, chunk.rows.y[..., None]], -1)
    chosen = row_legs(MEANS, columns, np.eye(columns.shape[-1]))
    return _negative_hessian(chunk, parameters, chosen, expected=False), 2 * _total(chunk.weight)


@jax.jit
def variance_information(chunk: Chunk, parameters: Array) -> Array:
    """Expected information for the parameters after β."""
    return _negative_hessian(chunk, parameters, legs(chunk, False), expected=True)


@jax.jit
def expected_information(chunk: Chunk, parameters: Array) -> Array:
    return _negative_hessian(chunk, parameters, legs(chunk, True), expected=True)


@jax.jit
def observed_information(chunk: Chunk, parameters: Array) -> Array:
    return _negative_hessian(chunk, parameters, legs(chunk, True), expected=False)


@jax.jit
def psu_scores(chunk: Chunk, parameters: Array) -> tuple[Array, ByGroup]:
    """Σ w ℓ, and for each PSU Σ w U over the pairs with a member in it."""
    chosen = legs(chunk, True)
    values, slopes = _slopes(chunk, parameters, chosen)
    return _total(chunk.weight * values), _by_psu(chunk, slopes, chosen)


def _by_psu(chunk: Chunk, slopes: list[Array], chosen: list[Leg]) -> ByGroup:
    spans = chunk.model.spans_psus
    if not chunk.model.mixes_psus:
        sums = jnp.concatenate([_first_order(*both, "tfg") for both in zip(slopes, chosen, strict=True)], -1)
        psus = sides(chunk.rows.psu)[0][:, 0]
        return ByGroup(psus, sums @ np.vstack([leg.loading for leg in chosen]), chunk.model.n_psus)
    lefts: list[tuple[Array, np.ndarray]] = []
    rights: list[tuple[Array, np.ndarray]] = []
    for cells, leg in zip(slopes, chosen, strict=True):
        # Both rows receive a pair that may span PSUs; otherwise whichever is cheaper does.
        if spans:
            cells = jnp.where(same(chunk.rows.psu), cells / 2, cells)
        if spans or leg.left is not None:
            lefts.append((_outer(leg.left, to_left(cells, leg.right)), leg.loading))
        if spans or leg.left is None:
            rights.append((_outer(to_right(cells, leg.left), leg.right), leg.loading))
    scores = [
        jnp.concatenate([features for features, _ in side], -1).astype(float)
        @ np.vstack([loading for _, loading in side])
        for side in (lefts, rights)
    ]
    return ByGroup(chunk.rows.psu, jnp.concatenate(scores), chunk.model.n_psus)
