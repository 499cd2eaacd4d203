"""Give the pairs on which the Hermite series has not settled a rule of their own, a batch at a time."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpl._arrays import Array, Count, take
from jaxpl.families._gauss_hermite import Ladder
from jaxpl.families._moments import Moments
from jaxpl.families._quadrature import Ratios, Trapezoids
from jaxpl.families._response import Response
from jaxpl.families._series import Integrals
from jaxpl.families._tables import Table, entries
from jaxpl.runtime._steps import hot_kernel

_TOLERATED_IN_A_PAIR = 1e-7  # Between the series and its coarse form, which is a hundred times further out.

Chosen = Bool[Array, " cells"]
Batch = Callable[..., tuple[Ratios, Bool[Array, " pairs"]]]  # From pairs to their integrals, and which have settled.


class _Found(NamedTuple):
    """A `Table` with its cells in one list."""

    integrals: Float[Array, "entries cells"]
    log_scale: Float[Array, " cells"]
    is_sharp: Chosen  # Its integrals have yet to settle.


def _in_turn(chosen: Chosen, is_last: Chosen, spare: int) -> Int[Array, " cells+spare"]:
    """The chosen cells' numbers, and then -1."""
    first, last = jnp.cumsum(jnp.stack([chosen & ~is_last, chosen & is_last]), 1, dtype=np.int32)
    size = len(chosen)
    places = jnp.where(chosen, jnp.where(is_last, first[-1] + last, first) - 1, size + spare)
    return jnp.full(size + spare, -1, np.int32).at[places].set(np.arange(size, dtype=np.int32), mode="drop")


def _refilled(found: _Found, batch: Batch, step: int, response: Response, order: int, moments: Moments) -> _Found:
    needed = entries(response.n_own, order)
    _, height, width = moments.covariance.shape
    covariances = moments.covariance.ravel()
    step = min(step, len(covariances))
    # Independent rows come last, so that the other batches of a shared effect need only one dimension.
    in_turn = _in_turn(found.is_sharp, covariances == 0, step)
    by_row = jax.tree.map(jnp.ravel, (moments.observations, moments.rows.mean, moments.rows.variance))

    def one_batch(number: Count, found: _Found) -> _Found:
        listed = jax.lax.dynamic_slice(in_turn, [number * step], [step])
        cells = jnp.where(listed < 0, listed[0], listed)  # The last batch is filled up with its first pair.
        tile, row, column = jnp.unravel_index(cells, moments.covariance.shape)
        first = take(by_row, take(moments.left, tile) * height + row)
        second = take(by_row, take(moments.right, tile) * width + column)
        rows, means, variances = zip(first, second, strict=True)
        (loglik, ratios), is_settled = batch(response, needed, rows, means, variances, take(covariances, cells))
        new = _Found(jnp.stack([ratios[entry] for entry in needed]), loglik, ~is_settled)
        return jax.tree.map(lambda whole, part: jnp.asarray(whole).at[..., cells].set(part), found, new)

    return jax.lax.fori_loop(0, -(-found.is_sharp.sum() // step), one_batch, found)


def _climbed(found: _Found, ladder: Ladder, response: Response, order: int, moments: Moments) -> _Found:
    def one_rung(state: tuple[_Found, Count]) -> tuple[_Found, Count]:
        found, rung = state
        batch = functools.partial(ladder.at, rung)
        return _refilled(found, batch, ladder.pairs_at_a_time, response, order, moments), rung + 1

    start: tuple[_Found, Count] = found, np.array(0)
    return jax.lax.while_loop(lambda state: state[0].is_sharp.any() & (state[1] < ladder.height), one_rung, start)[0]


def _unchecked(rule: Trapezoids, *pairs: Any) -> tuple[Ratios, Bool[Array, " pairs"]]:
    ratios = rule(*pairs)
    return ratios, np.ones(len(ratios[0]), bool)


@hot_kernel
def with_sharp_pairs(
    response: Response,
    rule: Trapezoids | Ladder,
    order: int,
    moments: Moments,
    integrals: Integrals | None,
    coarse: Integrals | None,
) -> Table:
    """`integrals` and `coarse` are from the series and its coarse form. Without them every pair counts as sharp."""
    shape = moments.covariance.shape
    is_sharp = moments.counts
    if integrals is None or coarse is None:
        integrals = jnp.ones((len(entries(response.n_own, order)), *shape))
    else:
        is_sharp &= ~(jnp.abs(coarse[0] - integrals[0]) < _TOLERATED_IN_A_PAIR * integrals[0])
    found = _Found(integrals.reshape(len(integrals), -1), jnp.zeros(is_sharp.size), is_sharp.ravel())
    if isinstance(rule, Ladder):
        found = _climbed(found, rule, response, order, moments)
    else:
        found = _refilled(found, functools.partial(_unchecked, rule), rule.pairs_at_a_time, response, order, moments)
    return Table(found.integrals.reshape(integrals.shape), found.log_scale.reshape(shape))
