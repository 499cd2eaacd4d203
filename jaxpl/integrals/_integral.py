"""The ways to integrate a pair, from the cheapest to the safest. Each knows what to try when it proves too coarse.

The Hermite series grows until it has settled. If it cannot, the pairs that are too sharp for it get rules that are
centred on their own modes: Gauss-Hermite nodes, and as a last resort trapezoids.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpl import _tuning
from jaxpl._arrays import Array, Values
from jaxpl.families._response import Observation, Response
from jaxpl.integrals._gauss_hermite import ladder_from
from jaxpl.integrals._series import hermite_series, series_integrals
from jaxpl.integrals._sharp_pairs import by_ladder, by_trapezoids
from jaxpl.integrals._table import Alone, IntegralTable, Moments, rarer_outcomes, row_derivatives
from jaxpl.integrals._trapezoids import row_alone
from jaxpl.runtime._steps import kernel
from jaxpl.search._quasi_newton import Status


class Difficulty(NamedTuple):
    """How hard the integrals are at some parameters."""

    response: Response
    variances: np.ndarray  # Of the rows' random effects.
    sharpness: float  # As in `Response`.
    # The same as matrices, over all the predictors that have random terms.
    sharpnesses: Any = None
    covariance: Any = None

    @property
    def is_wide(self) -> bool:
        """Whether a quadrature that gives the score may yet fail the information, which takes higher derivatives."""
        is_wide = np.quantile(self.variances, 0.9) > _tuning.WIDE_VARIANCE * self.response.unit**2
        return bool(is_wide) or not self.response.is_concave

    def widened(self) -> Difficulty:
        return self._replace(variances=2 * self.variances)


class Integrand(NamedTuple):
    """What all of a model's pairs have in common."""

    response: Response
    dimensions: int = 2  # 1 if the model has a single random effect.
    is_shared: bool = False  # That effect is an intercept.
    has_singles: bool = False  # Some pairs are independent rows.

    @property
    def suits_ladder(self) -> bool:
        """Whether the sharp integrands are near to normal ones. A category's density stays a step, however sharp."""
        return self.response.is_concave and self.response.outcome not in ("binary", "ordered")

    def series(self, difficulty: Difficulty, tried: int = 0, error: float = 0) -> PairIntegral:
        """If it can be long enough for the sharpest integrand. The length that was `tried` had this error."""
        lengths: Sequence[int] = _tuning.SERIES_TERMS_IF_SHARED if self.is_shared else _tuning.SERIES_TERMS
        if self.suits_ladder and not self.is_shared:
            lengths = [length for length in lengths if length <= _tuning.TERMS_AS_DEAR_AS_A_LADDER]
        nodes = 6 + 10 * difficulty.sharpness * np.quantile(difficulty.variances, 0.9)
        needed = max(_tuning.grown(tried, error), nodes if self.is_shared else nodes / _tuning.NODES_PER_TERM)
        if not self.response.is_concave and tried < lengths[-1]:  # A centred rule might miss a second mode.
            needed = min(needed, lengths[-1])
        enough = [length for length in lengths if length >= needed]
        return SeriesIntegral(self, enough[0]) if enough else self.ladder(difficulty)

    def ladder(self, difficulty: Difficulty, least: float = 0) -> PairIntegral:
        enough = [count for count in _tuning.LADDER_NODES if count >= least and self.suits_ladder]
        return LadderIntegral(self, enough[0]) if enough else self.trapezoids(difficulty)

    def trapezoids(self, difficulty: Difficulty) -> TrapezoidIntegral:
        base, per_unit = self.response.nodes
        needed = base + per_unit * np.sqrt(np.quantile(difficulty.variances, 0.99))
        counts = _tuning.TRAPEZOID_NODES
        return TrapezoidIntegral(self, next((count for count in counts if count >= needed), counts[-1]))


@dataclass(frozen=True)
class PairIntegral(ABC):
    integrand: Integrand
    size: int  # The series' terms, or a rule's nodes in each dimension.
    is_check: bool = False  # A series then has three quarters of its terms, and a rule half as many nodes again.

    rounding: ClassVar[float] = 1e-8  # Quadrature makes the value and the gradient disagree by this much.

    @property
    def is_last_resort(self) -> bool:
        """Its error then leads to a warning, and to nothing finer."""
        return False

    @property
    def is_centred(self) -> bool:
        """Whether some pairs' nodes surround one mode, and so could miss another."""
        return False

    @property
    def response(self) -> Response:
        return self.integrand.response

    @property
    def has_expected_information(self) -> bool:
        return self.response.outcome == "binary"

    @property
    def nodes(self) -> int:
        return self.size * 3 // 2 if self.is_check else self.size

    @property
    def check(self) -> PairIntegral:
        return replace(self, is_check=True)

    @property
    def safest(self) -> PairIntegral:
        """One that is accurate at any parameters."""
        is_safest = self.is_last_resort or not self.response.is_concave
        return self if is_safest else TrapezoidIntegral(self.integrand, _tuning.SIZE_FOR_RESEARCH)

    @property
    @abstractmethod
    def description(self) -> str: ...

    @abstractmethod
    def table(self, moments: Moments, order: int) -> IntegralTable:
        """For derivatives up to this order."""

    @abstractmethod
    def refined(self, difficulty: Difficulty, status: Status, error: float) -> PairIntegral | None:
        """A finer one, if this one is too coarse where a search ended. The `error` is over what is tolerated."""

    def doubts_information(self, difficulty: Difficulty) -> bool:
        return difficulty.is_wide

    def with_margin(self, difficulty: Difficulty) -> PairIntegral:
        """One that will serve other outcomes and weights too."""
        return self

    def margins(self, moments: Moments, order: int) -> IntegralTable:
        """Of a binary pair's rarer outcomes, together and alone."""
        moments = moments._replace(y=rarer_outcomes(moments.rows.mean))
        return self.table(moments, order)._replace(alone=_rows_alone(self.response, self.nodes, order, moments))

    def _series(self, moments: Moments, order: int, terms: int, per_term: int, is_coarse: bool) -> IntegralTable:
        if self.integrand.is_shared:
            series = hermite_series(terms, None, is_coarse, self.response.is_sharper_when_high)
        else:
            series = hermite_series(per_term * terms, terms, is_coarse)
        return series_integrals(self.response, order, series, moments, self.integrand.has_singles)

    def _where_settled(self, moments: Moments, order: int) -> tuple:
        """The series beside a rule, and its coarse form."""
        size = _tuning.TERMS_BESIDE_A_RULE, _tuning.NODES_PER_TERM_IF_SHARP
        return self._series(moments, order, *size, False).integrals, self._series(moments, 0, *size, True).integrals


@dataclass(frozen=True)
class SeriesIntegral(PairIntegral):
    @property
    def description(self) -> str:
        return f"a Hermite series of {self.size} terms"

    def table(self, moments: Moments, order: int) -> IntegralTable:
        return self._series(moments, order, self.size, _tuning.NODES_PER_TERM, self.is_check)._replace(alone=None)

    def margins(self, moments: Moments, order: int) -> IntegralTable:
        moments = moments._replace(y=rarer_outcomes(moments.rows.mean))
        return self._series(moments, order, self.size, _tuning.NODES_PER_TERM, self.is_check)

    def refined(self, difficulty: Difficulty, status: Status, error: float) -> PairIntegral | None:
        if status == Status.NOT_FINITE and self.response.is_concave:  # A far pair's series can sum to less than 0.
            return self.integrand.ladder(difficulty)
        if status == Status.UNBOUNDED and self.response.is_concave:
            return self.integrand.trapezoids(difficulty)
        return None if error <= 1 else self.integrand.series(difficulty, self.size, error)

    def with_margin(self, difficulty: Difficulty) -> PairIntegral:
        return self.integrand.series(difficulty.widened(), max(self.size, _tuning.SIZE_FOR_RESEARCH) - 1)


@dataclass(frozen=True)
class LadderIntegral(PairIntegral):
    rounding = 1e-7

    @property
    def description(self) -> str:
        return f"a Hermite series, and {2 * self.size}+ Gauss-Hermite nodes centred on each sharp pair"

    def table(self, moments: Moments, order: int) -> IntegralTable:
        # The information takes higher derivatives, and these nodes are too few to have any to spare.
        ladder = ladder_from(self.nodes * 3 // 2 if order > 1 else self.nodes)
        return by_ladder(self.response, ladder, order, moments, self._where_settled(moments, order))

    def doubts_information(self, difficulty: Difficulty) -> bool:
        is_wide = difficulty.variances.max() > _tuning.WIDE_VARIANCE_FOR_A_LADDER * self.response.unit**2
        return is_wide and difficulty.is_wide

    def refined(self, difficulty: Difficulty, status: Status, error: float) -> PairIntegral | None:
        if status.has_diverged:
            return self.integrand.trapezoids(difficulty)
        return None if error <= 1 else self.integrand.ladder(difficulty, _tuning.grown(self.size, error))


@dataclass(frozen=True)
class TrapezoidIntegral(PairIntegral):
    has_series: bool = True  # Without it, every pair gets the rule.
    is_fixed: bool = False  # The user chose the nodes.

    is_last_resort = True
    is_centred = True

    @property
    def description(self) -> str:
        if self.has_series:
            return f"a Hermite series, and {self.size} nodes centred on each sharp pair"
        return f"{self.size} nodes per dimension centred on each pair"

    def table(self, moments: Moments, order: int) -> IntegralTable:
        series = self._where_settled(moments, order) if self.has_series else None
        return by_trapezoids(self.response, self.nodes, self.integrand.dimensions, order, moments, series)

    def refined(self, difficulty: Difficulty, status: Status, error: float) -> PairIntegral | None:
        needed = self.integrand.trapezoids(difficulty).size
        return None if needed <= self.size or self.is_fixed or status.has_diverged else replace(self, size=needed)

    def with_margin(self, difficulty: Difficulty) -> PairIntegral:
        return self if self.is_fixed else replace(self, size=max(self.size, _tuning.SIZE_FOR_RESEARCH))


@kernel
def _rows_alone(response: Response, nodes: int, order: int, moments: Moments) -> Alone:
    def one_row(row: Observation, mean: Values, variance: Values) -> Float[Array, " derivatives"]:
        deviation = jnp.sqrt(jnp.maximum(variance, 0))
        loglik, ratios = row_alone(response, nodes, row_derivatives(0, order), row, mean, deviation)
        return jnp.exp(loglik) * jnp.stack(list(ratios.values()))

    found = jax.vmap(jax.vmap(one_row))(moments.observations, moments.rows.mean, moments.rows.variance)
    return jnp.moveaxis(found, -1, 0)
