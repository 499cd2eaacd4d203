"""The host's side of row sums: whether they apply and pay, and on how many nodes."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxpl import _tuning
from jaxpl._arrays import on_host, pytree
from jaxpl.models._data import Data
from jaxpl.pairs._arrays import Weights
from jaxpl.runtime._steps import placed
from jaxpl.sums._interface import Optimum, Summation
from jaxpl.sums._pair_sums import PairSums
from jaxpl.sums.rows._bases import Bases, find_classes, find_lines
from jaxpl.sums.rows._landmarks import Landmarks
from jaxpl.sums.rows._layout import Chunking, WeightExpansion, product_terms, term_blocks
from jaxpl.sums.rows._statistics import node_pairs
from jaxpl.sums.rows._sums import RowLayout, RowSums
from jaxpl.sums.tiles._plan import TilePlan
from jaxpl.sums.tiles._sums import TileLayout


@dataclass(frozen=True)
class RowPlan:
    """Each part is made when it is first needed."""

    tiles: TilePlan  # They take over where row sums fail.
    weights: Weights  # Only their groups and stages matter here.
    start: np.ndarray

    @property
    def data(self) -> Data:
        return self.tiles.data

    @cached_property
    def expansion(self) -> WeightExpansion | None:
        """The weights as a sum of products, if they have that form and a pair's covariance follows from Z alone."""
        data = self.data
        model = data.model
        if not data.pairing.patterns or not isinstance(model.sample.joint, str) or model.options.pairs == "all":
            return None
        if model.sample.panel is not None or model.residuals is not None:
            return None
        # A relative error ε in the weights moves an estimate by at most about ε √rows standard errors.
        tolerance = 1e-13 if data.is_small else 5e-4 / len(data.y) ** 0.5
        found = product_terms(self.weights, data.psu, data.pairing.patterns, tolerance)
        return None if any(term.lengths.max() > _tuning.MOST_TERMS_IN_WEIGHTS for term in found.terms) else found

    @cached_property
    def _classes(self) -> Bases | None:
        return find_classes(self.data.raw_z, self.data.matrices.z)

    @cached_property
    def _lines(self) -> Bases | None:
        return find_lines(self.data.raw_z, self.data.matrices.z)

    @cached_property
    def _landmarks(self) -> Landmarks:
        *components, sigma2 = self.start[self.data.structure.variances]
        relative = np.asarray(self.data.structure.matrix(np.array(components) / sigma2))
        return Landmarks(self.data.matrices.z, relative, max(_tuning.LANDMARKS))

    def _chunking(self, n_functions: int) -> Chunking:
        data = self.data
        width = data.structure.n_fixed + 2
        rows = _tuning.ROWS_PER_CHUNK
        if n_functions <= 2 and len(data.y) > 4 * rows:  # Little work a row, and a sample that fills larger chunks.
            rows *= 4
        elif n_functions > 2 and len(data.y) < rows / 6:  # Much work, which a tiny sample should not spend on padding.
            rows //= 4
        slots = min(rows, _tuning.VALUES_PER_CHUNK // (width * min(width, 3 * n_functions))) * self.tiles.chunk_factor
        return Chunking(slots, 2 + 1.5 * n_functions, data.n_padded_rows - 1, data.capacity is not None)

    def _pays(self, n_functions: int) -> bool:
        """Row sums lose on very small clusters and very many columns, where they multiply much for few pairs."""
        if not self.tiles.are_visitable:
            return self.expansion is not None
        width = self.data.structure.n_fixed + 2
        per_block = self._chunking(n_functions).per_block
        tiles = _tuning.COST_OF_ANY_TILES + _tuning.COST_OF_A_CELL * self.tiles.tile_size[1]

        def cost(sizes: np.ndarray, n_terms: float) -> float:
            paired = sizes[sizes > 1]
            products = (paired + per_block).sum() * (n_terms + 1) * (n_functions + 2)
            return (_tuning.COST_OF_A_PRODUCT * products + _tuning.COST_OF_A_GROUP * len(paired)) * (width**2 + 200)

        if len(self.data.pairing.patterns) * (n_functions * width) ** 2 > _tuning.MOST_STATISTICS:
            return False
        # The terms take time to make, so the cheapest that they could be is tried first.
        if cost(np.bincount(self.data.pairing.clusters[0]), 1) >= tiles or self.expansion is None:
            return False
        terms = self.expansion.terms
        return (
            sum(len(term.patterns) * cost(term.partition.sizes, min(term.lengths.mean(), 4)) for term in terms) < tiles
        )

    def _n_landmarks(self, least: int) -> int | None:
        data = self.data
        # Landmarks would seldom pass the check in these, and each attempt must be compiled.
        if data.is_small or data.has_far_values or not self._pays(min(_tuning.LANDMARKS_ON_A_CURVE)):
            return None
        is_curve = np.isinf(self._landmarks.error_with(min(_tuning.LANDMARKS)))
        for count in _tuning.LANDMARKS_ON_A_CURVE if is_curve else _tuning.LANDMARKS:
            is_allowed = least <= count <= _tuning.MOST_TABULATED // data.n_padded_rows and self._pays(count)
            if is_allowed and self._landmarks.error_with(count) * len(data.y) < _tuning.MOST_UNEXPLAINED:
                return count
        return None

    def _nodes(self, least: int) -> _Nodes | None:
        """The fewest that may do, if row sums apply and pay."""
        model = self.data.model
        is_single_precision = self.tiles.are_visitable and model.options.precision != "float64"
        if not model.is_linear or not model.options.compress or is_single_precision:
            return None
        if self._classes is not None and self._pays(len(self._classes.lines)):
            return _Nodes(self._classes, 1, "exact")
        count = next((count for count in _tuning.INTERPOLATION_NODES if count >= least), None)
        if count is not None and self._lines is not None and self._pays(count * len(self._lines.lines)):
            return _Nodes(self._lines, count, f"interpolated on {count} nodes")
        if self._classes is None and self._lines is None and (count := self._n_landmarks(least)):
            return _Nodes(self._landmarks, count, f"interpolated between {count} rows")
        return None

    def sums(self, given: PairSums, nodes: _Nodes | None) -> PairSums:
        """Tiles, if there are no nodes or the weights do not allow row sums."""
        if nodes is None or self.expansion is None:
            return self.tiles.sums(given, self.tiles.likelihood(self.start))
        data = self.data
        patterns = self.expansion.patterns
        singles = self.tiles.has_singles
        basis, z = nodes.bases.with_nodes(nodes.size, data.n_padded_rows)
        between = functools.partial(
            node_pairs, data.structure, z, finest_first=data.pairing.finest_first, singles=singles
        )
        layout = RowLayout(
            terms=term_blocks(self.expansion.terms, data.psu, patterns, singles, self._chunking(len(z))),
            basis=placed(basis),
            by_pattern=tuple(between([shared]) for shared in patterns),
            nodes=placed(between(patterns)),
            structure=data.structure,
            finest_first=data.pairing.finest_first,
        )
        return PlannedRows(given.rows, given.weights, given.differences, layout, self, nodes)

    def cheapest(self, given: PairSums, least_nodes: int = 0) -> PairSums:
        return self.sums(given, self._nodes(max(least_nodes, 32 if self.data.is_small else 16)))


class _Nodes(NamedTuple):
    bases: Bases | Landmarks
    size: int
    description: str


@pytree
class PlannedRows(RowSums):
    plan: RowPlan = on_host()
    nodes: _Nodes = on_host()

    @property
    def summation(self) -> Summation:
        return Summation(f"row sums, {self.nodes.description}", size=self.nodes.size)

    def refined(self, optimum: Optimum) -> PairSums | None:
        plan = self.plan
        if plan.tiles.are_visitable and np.asarray(optimum.search.best.point).max() > _tuning.LARGEST_FOR_ROW_SUMS:
            return plan.sums(self, None)
        if not self.is_approximate:
            return None
        changes = [self.information_error(other, optimum.parameters, "expected") for other in self.checks()]
        error = max(optimum.error, max(changes) / _tuning.TOLERATED_IN_INFORMATION)
        error *= _tuning.STRICTER_IF_SMALL if plan.data.is_small else 1
        return None if error <= 1 else plan.cheapest(self, _tuning.grown(self.nodes.size, error))

    def with_psus(self, data: Data, slots: np.ndarray) -> PairSums:
        plan = replace(self.plan, tiles=replace(self.plan.tiles, data=data))
        return plan.sums(replace(self, rows=self._rows_in(data.psu, slots)), self.nodes)

    def with_margin(self, parameters: np.ndarray) -> PairSums:
        has_few_pairs = self.plan.data.pairing.most_pairs < _tuning.FEWEST_PAIRS_TO_INTERPOLATE
        return (
            self.plan.sums(self, None)
            if self.is_approximate and has_few_pairs and self.plan.tiles.are_visitable
            else self
        )

    def exact_tiles(self) -> TileLayout | None:
        return self.plan.sums(self, None).exact_tiles() if self.plan.tiles.are_visitable else None
