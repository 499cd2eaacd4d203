"""Give the pairs on which the Hermite series has not settled a rule of their own, a batch at a time."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxpl._arrays import Array, Count, take
from jaxpl.families._gauss_hermite import GaussHermite, Ladder
from jaxpl.families._moments import Moments
from jaxpl.families._quadrature import Trapezoids
from jaxpl.families._response import Response
from jaxpl.families._series import Integrals
from jaxpl.families._tables import Table, entries
from jaxpl.runtime._steps import hot_kernel

_TOLERATED_IN_A_PAIR = 1e-7  # Between the series and its coarse form, which is a hundred times further out.
_LOOSER_IN_SLOPES = 25

Chosen = Bool[Array, " cells"]


class _Found(NamedTuple):
    """A `Table` with its cells in one list."""

    integrals: Float[Array, "entries cells"]
    log_scale: Float[Array, " cells"]


def _refilled(
    found: _Found, chosen: Chosen, rule: Trapezoids | GaussHermite, response: Response, order: int, moments: Moments
) -> _Found:
    needed = entries(response.n_own, order)
    shape = moments.covariance.shape
    covariances = moments.covariance.ravel()
    size = len(covariances)
    step = min(rule.pairs_at_a_time, size)
    # Independent rows come last, so that the other batches of a shared effect need only one dimension.
    in_turn = jnp.concatenate([chosen & (covariances != 0), chosen & (covariances == 0)])
    in_order = jnp.nonzero(in_turn, size=size + step, fill_value=-1)[0]
    by_row = jax.tree.map(jnp.ravel, (moments.observations, moments.rows.mean, moments.rows.variance))

    def one_batch(number: Count, found: _Found) -> _Found:
        listed = jax.lax.dynamic_slice(in_order, [number * step], [step])
        cells = jnp.where(listed < 0, listed[0], listed) % size  # The last batch is filled up with its first pair.
        tile, row, column = jnp.unravel_index(cells, shape)
        first = take(by_row, take(moments.left, tile) * shape[1] + row)
        second = take(by_row, take(moments.right, tile) * shape[2] + column)
        rows, means, variances = zip(first, second, strict=True)
        loglik, ratios = rule(response, needed, rows, means, variances, take(covariances, cells))
        integrals = jnp.asarray(found.integrals).at[:, cells].set(jnp.stack([ratios[entry] for entry in needed]))
        return _Found(integrals, jnp.asarray(found.log_scale).at[cells].set(loglik))

    return jax.lax.fori_loop(0, -(-chosen.sum() // step), one_batch, found)


def _gaps(old: _Found, new: _Found, response: Response, order: int) -> Float[Array, " cells"]:
    """In log L, and in its derivatives in the means and variances, since any one of them can agree by chance."""
    gaps = jnp.abs(new.log_scale - old.log_scale)
    for place, (first, second) in enumerate(entries(response.n_own, order)):
        if (first, second) in entries(0, 1):
            size = jnp.abs(new.integrals[place]) + response.unit ** -(first.eta + second.eta)
            gaps = jnp.maximum(gaps, jnp.abs(new.integrals[place] - old.integrals[place]) / (_LOOSER_IN_SLOPES * size))
    return gaps


def _climbed(found: _Found, chosen: Chosen, ladder: Ladder, response: Response, order: int, moments: Moments) -> _Found:
    # The information on a variance weighs a pair by the square of its own.
    variances = moments.of_left(moments.rows.variance) + moments.of_right(moments.rows.variance)
    tolerances = ladder.tolerance / jnp.maximum(variances.ravel() / (2 * response.unit**2), 1) ** 2

    def one_rung(state: tuple[_Found, Chosen, Count]) -> tuple[_Found, Chosen, Count]:
        old, unsettled, rung = state
        new = _refilled(old, unsettled, take(ladder.rules, rung), response, order, moments)
        agrees = _gaps(old, new, response, order) < tolerances
        return new, unsettled & ((rung == 0) | ~agrees), rung + 1

    start: tuple[_Found, Chosen, Count] = found, chosen, np.array(0)
    return jax.lax.while_loop(lambda state: state[1].any() & (state[2] < ladder.height), one_rung, start)[0]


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
    found = _Found(integrals.reshape(len(integrals), -1), jnp.zeros(is_sharp.size))
    if isinstance(rule, Ladder):
        found = _climbed(found, is_sharp.ravel(), rule, response, order, moments)
    else:
        found = _refilled(found, is_sharp.ravel(), rule, response, order, moments)
    return Table(found.integrals.reshape(integrals.shape), found.log_scale.reshape(shape))
