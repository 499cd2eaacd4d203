"""The pair likelihood of a row density: the Hermite series, and a centred rule for pairs that are too sharp."""

from __future__ import annotations

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxpl._arrays import Array, Values
from jaxpl.families._binary_pairs import Margins, rarer_outcomes
from jaxpl.families._gauss_hermite import ladder_from
from jaxpl.families._moments import Moments
from jaxpl.families._quadrature import Rule, Trapezoids, row_alone
from jaxpl.families._response import Observation, Response
from jaxpl.families._series import Alone, Integrals, hermite_series, series_integrals
from jaxpl.families._sharp_pairs import with_sharp_pairs
from jaxpl.families._tables import Table, entries, row_derivatives
from jaxpl.runtime._steps import kernel

# With two nodes for each, N terms are as accurate as a rule of 2N nodes. A sharp row's coefficients need more, and
# then settle its pairs with all but other sharp rows.
NODES_PER_TERM = 2
_NODES_PER_TERM_IF_SHARP = 8


@dataclass(frozen=True)
class Integral:
    """With both a series and a rule, the rule takes the pairs on which the series has not settled."""

    response: Response
    terms: int = 0  # Of the series.
    rule: Rule | None = None  # Which trapezoid rule. Without one, any nodes are Gauss-Hermite's.
    nodes: int = 0  # Of the rule, in each dimension.
    is_shared: bool = False  # The only random effect is an intercept.
    has_independent_rows: bool = False
    is_check: bool = False  # It has half as many nodes again, or without nodes three quarters of the terms.

    @property
    def nodes_used(self) -> int:
        return self.nodes * 3 // 2 if self.is_check else self.nodes

    @property
    def rounding(self) -> float:
        """Quadrature makes the value and the gradient disagree."""
        if self.nodes and self.rule is None:
            return 1e-7
        return 1e-8 if self.terms else 1e-9

    def _by_series(self, moments: Moments, order: int, is_coarse: bool) -> tuple[Integrals, Alone]:
        if self.is_shared:
            series = hermite_series(self.terms, None, is_coarse, self.response.is_sharper_when_high)
        else:
            per_term = _NODES_PER_TERM_IF_SHARP if self.nodes else NODES_PER_TERM
            series = hermite_series(per_term * self.terms, self.terms, is_coarse)
        return series_integrals(self.response, order, series, moments, self.has_independent_rows)

    def table(self, moments: Moments, order: int) -> Table:
        """For derivatives up to this order."""
        if not self.nodes:
            return Table(self._by_series(moments, order, self.is_check)[0])
        integrals = self._by_series(moments, order, False)[0] if self.terms else None
        coarse = self._by_series(moments, 0, True)[0] if self.terms else None
        nodes = self.nodes_used
        # The information takes higher derivatives, and Gauss-Hermite's nodes are too few to have any to spare.
        rule = Trapezoids(self.rule, nodes) if self.rule else ladder_from(nodes * 3 // 2 if order > 1 else nodes)
        return with_sharp_pairs(self.response, rule, order, moments, integrals, coarse)

    def margins(self, moments: Moments, order: int) -> Margins:
        moments = moments._replace(y=rarer_outcomes(moments.rows.mean))
        if not self.nodes:
            integrals, alone = self._by_series(moments, order, self.is_check)
            return Margins(Table(integrals), alone)
        return Margins(self.table(moments, order), _rows_alone(self.response, self.nodes_used, order, moments))


@kernel
def _rows_alone(response: Response, nodes: int, order: int, moments: Moments) -> Alone:
    def one_row(row: Observation, mean: Values, variance: Values) -> Float[Array, " derivatives"]:
        deviation = jnp.sqrt(jnp.maximum(variance, 0))
        loglik, ratios = row_alone(response, nodes, entries(0, order), 0, row, mean, deviation)
        return jnp.exp(loglik) * jnp.stack([ratios[derivative] for derivative in row_derivatives(0, order)])

    found = jax.vmap(jax.vmap(one_row))(moments.observations, moments.rows.mean, moments.rows.variance)
    return jnp.moveaxis(found, -1, 0)
