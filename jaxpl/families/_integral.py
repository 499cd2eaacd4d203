"""The pair likelihood of a row density: the Hermite series, and a centred rule for pairs that are too sharp."""

from __future__ import annotations

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxpl._arrays import Array, Count, Values, take
from jaxpl.families._binary_pairs import Margins, rarer_outcomes
from jaxpl.families._moments import Moments
from jaxpl.families._quadrature import Rule, row_alone, two_effects
from jaxpl.families._response import Observation, Response
from jaxpl.families._series import Alone, Integrals, hermite_series, series_integrals
from jaxpl.families._tables import Table, entries, row_derivatives
from jaxpl.runtime._steps import kernel

_TOLERATED_IN_A_PAIR = 1e-7  # Between the series and its coarse form, which is a hundred times further out.
_NODES_AT_A_TIME = 2**13


@dataclass(frozen=True)
class Integral:
    """With both a series and a rule, the rule takes the pairs on which the series has not settled."""

    response: Response
    terms: int = 0  # Of the series.
    rule: Rule | None = None
    nodes: int = 0  # Of the rule, in each dimension.
    is_shared: bool = False  # The only random effect is an intercept.
    has_independent_rows: bool = False
    is_coarse: bool = False

    def _by_series(self, moments: Moments, order: int, is_coarse: bool) -> tuple[Integrals, Alone]:
        series = hermite_series(self.terms, self.is_shared, is_coarse)
        return series_integrals(self.response, order, series, moments, self.has_independent_rows)

    def table(self, moments: Moments, order: int) -> Table:
        """For derivatives up to this order."""
        integrals = self._by_series(moments, order, self.is_coarse)[0] if self.terms else None
        if self.rule is None:
            assert integrals is not None
            return Table(integrals)
        coarse = self._by_series(moments, 0, True)[0] if self.terms else None
        return _with_centred_rule(self.response, self.rule, self.nodes, order, moments, integrals, coarse)

    def margins(self, moments: Moments, order: int) -> Margins:
        moments = moments._replace(y=rarer_outcomes(moments.rows.mean))
        if self.rule is None:
            integrals, alone = self._by_series(moments, order, self.is_coarse)
            return Margins(Table(integrals), alone)
        return Margins(self.table(moments, order), _rows_alone(self.response, self.nodes, order, moments))


@kernel
def _with_centred_rule(
    response: Response,
    rule: Rule,
    nodes: int,
    order: int,
    moments: Moments,
    integrals: Integrals | None,
    coarse: Integrals | None,
) -> Table:
    needed = entries(response.n_own, order)
    shape = moments.covariance.shape
    is_sharp = moments.counts
    if integrals is None or coarse is None:
        integrals = jnp.ones((len(needed), *shape))
    else:
        is_sharp &= ~(jnp.abs(coarse[0] - integrals[0]) < _TOLERATED_IN_A_PAIR * integrals[0])
    step = max(_NODES_AT_A_TIME // (nodes**2 if rule is two_effects else nodes), 4)
    size = is_sharp.size
    sharp = jnp.nonzero(is_sharp.ravel(), size=size + step, fill_value=size)[0]
    by_row = jax.tree.map(jnp.ravel, (moments.observations, moments.rows.mean, moments.rows.variance))

    def one_pair(first: Count, second: Count, covariance: Values) -> tuple[Values, Values]:
        rows, means, variances = zip(take(by_row, first), take(by_row, second), strict=True)
        loglik, ratios = rule(response, nodes, needed, rows, means, variances, covariance)
        return jnp.stack([ratios[entry] for entry in needed]), loglik

    def some_pairs(batch: Count, table: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        cells = jax.lax.dynamic_slice(sharp, [batch * step], [step])
        tile, row, column = jnp.unravel_index(jnp.where(cells < size, cells, sharp[0]), shape)
        first = take(moments.left, tile) * shape[1] + row
        second = take(moments.right, tile) * shape[2] + column
        ratios, loglik = jax.vmap(one_pair)(first, second, jnp.asarray(moments.covariance)[tile, row, column])
        return table[0].at[:, cells].set(ratios.T, mode="drop"), table[1].at[cells].set(loglik, mode="drop")

    start = jnp.reshape(integrals, (len(needed), size)), jnp.zeros(size)
    flat, log_scale = jax.lax.fori_loop(0, -(-is_sharp.sum() // step), some_pairs, start)
    return Table(flat.reshape(len(needed), *shape), log_scale.reshape(shape))


@kernel
def _rows_alone(response: Response, nodes: int, order: int, moments: Moments) -> Alone:
    def one_row(row: Observation, mean: Values, variance: Values) -> Float[Array, " derivatives"]:
        deviation = jnp.sqrt(jnp.maximum(variance, 0))
        loglik, ratios = row_alone(response, nodes, entries(0, order), 0, row, mean, deviation)
        return jnp.exp(loglik) * jnp.stack([ratios[derivative] for derivative in row_derivatives(0, order)])

    found = jax.vmap(jax.vmap(one_row))(moments.observations, moments.rows.mean, moments.rows.variance)
    return jnp.moveaxis(found, -1, 0)
