"""Give the pairs on which the Hermite series has not settled a rule of their own, a batch at a time."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpl import _tuning
from jaxpl._arrays import Array, Count, take
from jaxpl.families._response import Response
from jaxpl.integrals._gauss_hermite import Ladder
from jaxpl.integrals._series import Integrals
from jaxpl.integrals._table import Entry, IntegralTable, Moments, entries
from jaxpl.integrals._trapezoids import PairRatios, one_effect, two_effects
from jaxpl.runtime._steps import kernel

_Marked = Bool[Array, " cells"]
Batch = Callable[
    ..., tuple[PairRatios, Bool[Array, " pairs"]]
]  # From pairs to their integrals, and which have settled.


class _Found(NamedTuple):
    """A `Table` with its cells in one list."""

    integrals: Float[Array, "entries cells"]
    log_scale: Float[Array, " cells"]
    is_sharp: _Marked  # Its integrals have yet to settle.

    def table(self, moments: Moments) -> IntegralTable:
        shape = moments.covariance.shape
        return IntegralTable(self.integrals.reshape(-1, *shape), self.log_scale.reshape(shape))


def _in_turn(chosen: _Marked, is_last: _Marked, spare: int) -> Int[Array, " cells+spare"]:
    """The chosen cells' numbers, and then -1."""
    first, last = jnp.cumsum(jnp.stack([chosen & ~is_last, chosen & is_last]), 1, dtype=np.int32)
    size = len(chosen)
    places = jnp.where(chosen, jnp.where(is_last, first[-1] + last, first) - 1, size + spare)
    return jnp.full(size + spare, -1, np.int32).at[places].set(np.arange(size, dtype=np.int32), mode="drop")


def _refilled(found: _Found, batch: Batch, step: int, response: Response, order: int, moments: Moments) -> _Found:
    needed = entries(response.n_ancillary, order)
    _, height, width = moments.covariance.shape
    covariances = moments.covariance.ravel()
    step = min(step * max(len(covariances) // _tuning.CELLS_PER_CHUNK, 1), len(covariances))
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


def _by_series(response: Response, order: int, moments: Moments, series: tuple[Integrals, Integrals] | None) -> _Found:
    """From the series and its coarse form. Without them every pair counts as sharp."""
    is_sharp = moments.counts
    if series is None:
        integrals = jnp.ones((len(entries(response.n_ancillary, order)), *is_sharp.shape))
    else:
        integrals, coarse = map(jnp.asarray, series)
        is_sharp &= ~(jnp.abs(coarse[0] - integrals[0]) < _tuning.TOLERATED_IN_A_PAIR * integrals[0])
    return _Found(integrals.reshape(len(integrals), -1), jnp.zeros(is_sharp.size), is_sharp.ravel())


@kernel
def by_ladder(response: Response, ladder: Ladder, order: int, moments: Moments, series: Any) -> IntegralTable:
    def one_rung(state: tuple[_Found, Count]) -> tuple[_Found, Count]:
        found, rung = state
        batch = functools.partial(ladder.at, rung)
        return _refilled(found, batch, _tuning.SHARP_PAIRS_AT_A_TIME, response, order, moments), rung + 1

    start: tuple[_Found, Count] = _by_series(response, order, moments, series), np.array(0)
    found, _ = jax.lax.while_loop(lambda state: state[0].is_sharp.any() & (state[1] < ladder.height), one_rung, start)
    return found.table(moments)


@kernel
def by_trapezoids(
    response: Response, nodes: int, dimensions: int, order: int, moments: Moments, series: Any
) -> IntegralTable:
    def batch(response: Response, needed: list[Entry], *pairs: Any) -> tuple[PairRatios, Bool[Array, " pairs"]]:
        rule = functools.partial(one_effect if dimensions == 1 else two_effects, response, nodes, needed)
        return jax.vmap(rule)(*pairs), np.ones(len(pairs[-1]), bool)

    step = max(_tuning.TRAPEZOID_NODES_AT_A_TIME // nodes**dimensions, 4)
    return _refilled(_by_series(response, order, moments, series), batch, step, response, order, moments).table(moments)
