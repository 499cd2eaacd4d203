"""The cheapest way to sum a linear model's pairs that is accurate enough: row sums or tiles."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxpl._arrays import Scalar, Square
from jaxpl.core._accuracy import interpolation_error
from jaxpl.core._objective import Objective
from jaxpl.estimators._layouts import MOST_LANDMARKS, Layouts
from jaxpl.estimators._maximum import Maximum
from jaxpl.families._family import Family
from jaxpl.results._estimate import Summation
from jaxpl.search._quasi_newton import Evaluation, Status
from jaxpl.sums._row_sums import RowSums, Sweeping
from jaxpl.sums._tiles import Tiling

_INTERPOLATION_NODES = (16, 24, 32, 48, 64, 96)
# In order of preference. 144 serves most samples with two slopes, so the next model seldom needs another number. A
# smaller one after a larger is for a Z that has no more rows that differ enough.
_LANDMARKS = (64, 96, 144, 128, 192, 160, MOST_LANDMARKS)
_LANDMARKS_ON_A_CURVE = (48, 32, 24, 16)  # As in a polynomial's Z, which has still fewer.
_MOST_UNEXPLAINED = 7.5e-4  # Over all rows. With more, the landmarks seldom pass their check.
_LARGEST_FOR_ROW_SUMS = 2e4  # With a variance so many times σ², their squares and products cancel too many digits.
_MOST_STATISTICS = 2**25
_MOST_TABULATED = 2**27
_STRICTER_IF_SMALL = 1e3
# Rough costs of a whole fit in nanoseconds, measured on a CPU. Only their ratios matter.
_PER_PRODUCT = 0.12
_PER_GROUP = 33  # For each entry of its own matrices.
_PER_TILE_CELL = 350
_FOR_ANY_TILES = 2e7

TILES = Summation("tiles")


class LinearWays(NamedTuple):
    """They serve a family of one's own too, which always has tiles."""

    layouts: Layouts

    def _is_cheaper_than_tiles(self, n_functions: int) -> bool:
        """Row sums lose on very small clusters and very many columns, where they multiply much for few pairs."""
        layouts = self.layouts
        width = layouts.data.structure.n_fixed + 2
        per_block = layouts.chunking(n_functions).per_block
        tiles = _FOR_ANY_TILES + _PER_TILE_CELL * layouts.tile_size[1]

        def cost(sizes: np.ndarray, n_terms: float) -> float:
            paired = sizes[sizes > 1]
            products = (paired + per_block).sum() * (n_terms + 1) * (n_functions + 2)
            return (_PER_PRODUCT * products + _PER_GROUP * len(paired)) * (width**2 + 200)

        if len(layouts.pairing.patterns) * (n_functions * width) ** 2 > _MOST_STATISTICS:
            return False
        # The terms take time to make, so the cheapest that they could be is tried first.
        if cost(np.bincount(layouts.pairing.clusters[0]), 1) >= tiles or layouts.products is None:
            return False
        terms = layouts.products.terms
        return (
            sum(len(term.patterns) * cost(term.partition.sizes, min(term.lengths.mean(), 4)) for term in terms) < tiles
        )

    def _cheapest(self, least_nodes: int) -> Summation:
        """Row sums if they apply and pay, with at least so many nodes if they interpolate."""
        layouts = self.layouts
        model = layouts.data.model
        if not model.is_linear or not model.options.compress:
            return TILES
        if layouts.are_visitable and model.options.precision != "float64":
            return TILES

        def pays(n_functions: int) -> bool:
            return self._is_cheaper_than_tiles(n_functions) if layouts.are_visitable else layouts.products is not None

        if layouts.classes is not None and pays(len(layouts.classes.lines)):
            return Summation("classes", len(layouts.classes.lines))
        nodes = next((count for count in _INTERPOLATION_NODES if count >= least_nodes), None)
        if nodes is not None and layouts.lines is not None and pays(nodes * len(layouts.lines.lines)):
            return Summation("interpolation", nodes)
        has_no_basis = layouts.classes is None and layouts.lines is None
        return self._between_rows(least_nodes, pays) if has_no_basis else TILES

    def _between_rows(self, least_nodes: int, pays: Callable[[int], bool]) -> Summation:
        layouts = self.layouts
        data = layouts.data
        # Landmarks would seldom pass the check in these, and each attempt must be compiled.
        if data.is_small or data.has_far_values or not pays(min(_LANDMARKS_ON_A_CURVE)):
            return TILES
        is_curve = np.isinf(layouts.landmarks.error_with(min(_LANDMARKS)))
        for nodes in _LANDMARKS_ON_A_CURVE if is_curve else _LANDMARKS:
            is_allowed = least_nodes <= nodes <= _MOST_TABULATED // layouts.n_padded_rows and pays(nodes)
            if is_allowed and layouts.landmarks.error_with(nodes) * len(data.y) < _MOST_UNEXPLAINED:
                return Summation("landmarks", nodes)
        return TILES

    def first(self, start: np.ndarray) -> Summation:
        return self._cheapest(32 if self.layouts.data.is_small else 16)

    def way(self, summation: Summation) -> Sweeping | Tiling:
        layouts = self.layouts
        if summation.way == "classes" and layouts.classes is not None and layouts.products is not None:
            return layouts.sweeping(layouts.classes, 1)
        if summation.way == "interpolation" and layouts.lines is not None and layouts.products is not None:
            return layouts.sweeping(layouts.lines, summation.nodes)
        if summation.way == "landmarks" and layouts.products is not None:
            return layouts.sweeping(layouts.landmarks, summation.nodes)
        assert isinstance(layouts.data.model.family, Family)
        return layouts.tiling(layouts.data.model.family)

    def error(self, objective: Objective, at: Evaluation, guide: Square) -> Scalar:
        data = self.layouts.data
        if not isinstance(objective.sums, RowSums):
            return np.zeros(())
        return interpolation_error(objective.sums, data.unused, at, np.array(len(data.y)))

    def finer(self, maximum: Maximum) -> Summation | None:
        sums = maximum.objective.sums
        data = self.layouts.data
        if not isinstance(sums, RowSums):
            return None
        if self.layouts.are_visitable and np.asarray(maximum.search.best.point).max() > _LARGEST_FOR_ROW_SUMS:
            return TILES
        if not sums.way.is_interpolated:
            return None
        error = np.inf
        if maximum.status not in (Status.NOT_FINITE, Status.STALLED):
            error = float(self.error(maximum.objective, maximum.search.best, maximum.guide))
            error *= _STRICTER_IF_SMALL if data.is_small else 1
        return None if error <= 1 else self._cheapest(maximum.summation.nodes * (2 if error > 1e3 else 1) + 1)

    def warn_if_inaccurate(self, maximum: Maximum, covariance: np.ndarray, inverse_information: np.ndarray) -> None:
        """Tiles are exact, and row sums give way to them."""
