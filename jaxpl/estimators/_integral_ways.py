"""The cheapest integral for the pairs of a row density that is accurate enough.

The Hermite series grows until it has settled. If it cannot, the pairs that are too sharp for it get centred rules:
Gauss-Hermite nodes, which are checked in the same way, and as a last resort trapezoids.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxpl import _limits
from jaxpl._arrays import Scalar, Square
from jaxpl._errors import QuadratureWarning, option, warn
from jaxpl.core._accuracy import information_error, score_error
from jaxpl.core._objective import Objective, mixing_of
from jaxpl.estimators._layouts import Layouts
from jaxpl.estimators._maximum import Maximum, is_at_own_limit
from jaxpl.families._integral import NODES_PER_TERM, Integral
from jaxpl.families._quadrature import nodes_for, rule_for
from jaxpl.families._response import Observation, Response
from jaxpl.results._estimate import Summation
from jaxpl.search._quasi_newton import Evaluation, Status
from jaxpl.sums._tiles import TileSums, Tiling

WARNED_SHIFT = 0.01  # In standard errors.
WARNED_ERROR = 50  # In multiples of what is tolerated.
DEFAULT_NODES = 64
_LENGTHS = (16, 32, 48, 64, 96, 128, 192, 256, 384, 512)
# With one shared effect only the nodes near 0 cost anything, and their number grows as the root of the length.
_LENGTHS_IF_SHARED = (*_LENGTHS, 768, 1024, 1536, 2048, 3072, 4096, 6144, 8192)
_LENGTHS_BEFORE_GAUSS_HERMITE = _LENGTHS[:-2]  # The others cost more than its nodes.
_LENGTH_BESIDE_A_RULE = 64
_GAUSS_HERMITE_NODES = (8, 12, 24)  # To begin with. Each pair then gets as many as it needs.
_WITHIN_REACH_OF_LADDER = 12  # A variance. Below it, a ladder that gives the score gives the information too.


class IntegralWays(NamedTuple):
    layouts: Layouts
    response: Response

    @property
    def _has_one_effect(self) -> bool:
        data = self.layouts.data
        return sum(data.structure.sizes) == 1 and not data.model.options.relmat

    @property
    def _is_shared(self) -> bool:
        return self._has_one_effect and bool((self.layouts.data.raw_z > 0).all())

    @property
    def _suits_gauss_hermite(self) -> bool:
        """Whether the sharp integrands are near to normal ones. A category's density stays a step, however sharp."""
        return self.response.is_concave and self.response.outcome not in ("binary", "ordered")

    @property
    def _lengths(self) -> tuple[int, ...]:
        if self._is_shared:
            return _LENGTHS_IF_SHARED
        return _LENGTHS_BEFORE_GAUSS_HERMITE if self._suits_gauss_hermite else _LENGTHS

    def with_rule(self, nodes: int) -> Summation:
        options = self.layouts.data.model.options
        return Summation("series and nodes" if options.compress and not options.nodes else "centred nodes", nodes)

    def _centred(self, parameters: np.ndarray) -> Summation:
        deviation = np.sqrt(self.layouts.data.effect_variance(parameters, 0.99))
        if (given := self.layouts.data.model.options.nodes) and not self._has_one_effect:
            _limits.check_limit(given, _limits.NODES_IN_TWO_DIMENSIONS, "Too many nodes for several random effects")
        return self.with_rule(given or nodes_for(self.response, deviation))

    def _gauss_hermite(self, parameters: np.ndarray, least: float = 0) -> Summation:
        enough = [count for count in _GAUSS_HERMITE_NODES if count >= least and self._suits_gauss_hermite]
        return Summation("series and Gauss-Hermite", enough[0]) if enough else self._centred(parameters)

    def _cheapest(self, parameters: np.ndarray, used: int = 0, growth: float = 1) -> Summation:
        """The series, if it can be long enough for the sharpest integrand. `used` is a length that was too short."""
        data = self.layouts.data
        if data.model.options.nodes or not data.model.options.compress:
            return self._centred(parameters)
        plain = data.model.plain_fit
        rows = Observation(data.y, data.columns, tuple(parameters[data.structure.extras]))
        sharpness = self.response.sharpness(rows) if plain is None else plain.sharpness
        nodes = 6 + 10 * sharpness * data.effect_variance(parameters, 0.9)
        needed = max(growth * used, nodes if self._is_shared else nodes / NODES_PER_TERM)
        lengths = self._lengths
        if not self.response.is_concave:  # Only the longest series' failure is a reason to risk the centred rule.
            needed = np.inf if used >= lengths[-1] else min(needed, lengths[-1])
        enough = [length for length in lengths if length >= needed]
        return Summation("series", enough[0]) if enough else self._gauss_hermite(parameters)

    def first(self, start: np.ndarray) -> Summation:
        widened = start.copy()
        widened[self.layouts.data.structure.components] *= 2  # A second search would cost more than these nodes.
        return self._cheapest(widened)

    def way(self, summation: Summation) -> Tiling:
        has_singles = self.layouts.has_singles
        integral = Integral(self.response, is_shared=self._is_shared, has_independent_rows=has_singles)
        if summation.way == "series":
            return self.layouts.tiling(replace(integral, terms=summation.nodes))
        if summation.way == "series and Gauss-Hermite":
            return self.layouts.tiling(replace(integral, terms=_LENGTH_BESIDE_A_RULE, nodes=summation.nodes))
        # A fit that an earlier release stored may name its shared nodes, or no number of centred ones.
        nodes = DEFAULT_NODES if summation.way == "shared nodes" else summation.nodes or DEFAULT_NODES
        terms = 0 if summation.way == "centred nodes" else _LENGTH_BESIDE_A_RULE
        rule = rule_for(self.response, self._has_one_effect, has_singles)
        return self.layouts.tiling(replace(integral, terms=terms, rule=rule, nodes=nodes))

    def error(self, objective: Objective, at: Evaluation, guide: Square) -> Scalar:
        """Of the series or the Gauss-Hermite rule, judged by another. Trapezoids are checked at the end."""
        sums = objective.sums
        assert isinstance(sums, TileSums) and isinstance(sums.likelihood, Integral)
        if sums.likelihood.rule is not None:
            return np.zeros(())
        other = sums.with_likelihood(replace(sums.likelihood, is_check=True))
        n_rows = np.array(len(self.layouts.data.y))
        return score_error(at, other.gradient(at.parameters), guide, n_rows, mixing_of(objective, guide))

    def _doubts_information(self, integral: Integral, parameters: np.ndarray) -> bool:
        """The information takes higher derivatives than the score, and wide effects may leave it too few nodes."""
        data = self.layouts.data
        is_ladder = integral.nodes and integral.rule is None
        if is_ladder and data.effect_variance(parameters, 1) < _WITHIN_REACH_OF_LADDER * self.response.unit**2:
            return False
        return data.has_wide_effects(parameters)

    def _information_error(self, sums: TileSums, other: Integral, parameters: np.ndarray) -> float:
        data = self.layouts.data
        if not self._doubts_information(other, parameters):
            return 0.0
        kind = data.model.information
        used, closer = (own.information(parameters, kind) for own in (sums, sums.with_likelihood(other)))
        return float(information_error(used, closer, data.unused))

    def finer(self, maximum: Maximum) -> Summation | None:
        way, nodes = maximum.summation
        if maximum.objective.by_association and maximum.status == Status.UNBOUNDED:
            return None
        has_failed = maximum.status in (Status.NOT_FINITE, Status.UNBOUNDED)
        if way not in ("series", "series and Gauss-Hermite"):
            needed = self._centred(maximum.parameters)
            return needed if needed.nodes > nodes and not has_failed else None
        if is_at_own_limit(self.layouts.data, maximum):
            return None
        if has_failed and self.response.is_concave:
            is_below_zero = way == "series" and maximum.status == Status.NOT_FINITE  # As a far pair's sum can be.
            return (self._gauss_hermite if is_below_zero else self._centred)(maximum.parameters)
        error = np.inf
        if maximum.status != Status.STALLED and not has_failed:
            error = float(self.error(maximum.objective, maximum.search.best, maximum.guide))
        if error <= 1 and maximum.status == Status.CONVERGED:
            sums = maximum.objective.sums
            assert isinstance(sums, TileSums) and isinstance(sums.likelihood, Integral)
            error = self._information_error(sums, replace(sums.likelihood, is_check=True), maximum.parameters)
        if error <= 1:
            return None
        growth = 2 if error > 300 else 1.1
        if way == "series":
            return self._cheapest(maximum.parameters, nodes, growth)
        return self._gauss_hermite(maximum.parameters, growth * nodes)

    def warn_if_inaccurate(self, maximum: Maximum, covariance: np.ndarray, inverse_information: np.ndarray) -> None:
        """Trapezoids are the last resort, so they can only be checked."""
        sums = maximum.objective.sums
        assert isinstance(sums, TileSums) and isinstance(sums.likelihood, Integral)
        if sums.likelihood.rule is None:
            return
        if not self.response.is_concave:
            warn(
                f"The density of {self.response.name!r} is not log-concave, and some pairs were integrated around one "
                "mode, which can miss another. The Hermite series has no such risk, but "
                + (
                    f"{option('nodes')} and {option('compress', False)} turn it off."
                    if maximum.summation.way == "centred nodes"
                    else "the density is too sharp for it."
                ),
                QuadratureWarning,
            )
        closer = replace(sums.likelihood, is_check=True)
        finer = sums.with_likelihood(closer)
        change = np.subtract(*(np.asarray(own.gradient(maximum.parameters).gradient) for own in (finer, sums)))
        step = inverse_information @ (change @ self.layouts.data.units.inverse)[: len(covariance)]
        variances = np.diag(covariance)
        shift = np.max(np.abs(step[variances != 0]) / np.sqrt(variances[variances != 0]), initial=0)
        if not shift <= WARNED_SHIFT:
            problem = f"an estimate moves by {shift:.2g} standard errors"
        elif self._information_error(sums, closer, maximum.parameters) > WARNED_ERROR:
            problem = "the standard errors change"
        else:
            return
        warn(
            f"With {closer.nodes_used} quadrature nodes in place of {closer.nodes}, {problem}. Refit with a larger "
            f"{option('nodes')}.",
            QuadratureWarning,
        )
