"""The host's side of row sums: whether they apply and pay, and on how many nodes."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxpl import _tuning
from jaxpl._arrays import on_host, pytree
from jaxpl.integrals._integral import PairIntegral
from jaxpl.models._data import Data
from jaxpl.pairs._arrays import Weights
from jaxpl.runtime._steps import placed
from jaxpl.search._quasi_newton import Status
from jaxpl.sums._interface import Optimum, Summation, Sums
from jaxpl.sums._pair_sums import PairSums
from jaxpl.sums.rows._bases import Bases, Basis, find_classes, find_lines
from jaxpl.sums.rows._generalised import GeneralisedRowSums
from jaxpl.sums.rows._grid import grid_for
from jaxpl.sums.rows._landmarks import Landmarks
from jaxpl.sums.rows._layout import Chunking, WeightExpansion, product_terms, term_blocks
from jaxpl.sums.rows._linear import LinearRowSums
from jaxpl.sums.rows._statistics import node_pairs
from jaxpl.sums.rows._sums import RowLayout
from jaxpl.sums.rows._tables import NodeTiles
from jaxpl.sums.tiles._plan import TilePlan
from jaxpl.sums.tiles._pull_back import Covariance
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
        tolerance = (
            1e-13 if data.is_small and model.is_linear else 5e-4 / max(len(data.y), _tuning.SMALL_SAMPLE_ROWS) ** 0.5
        )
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
        # With little work a row, a sample that fills larger chunks gains by them.
        if len(data.y) > (4 if data.model.is_linear else 16) * rows and (n_functions <= 2 or not data.model.is_linear):
            rows *= 4
        elif n_functions > 2 and len(data.y) < rows / 6:  # Much work, which a tiny sample should not spend on padding.
            rows //= 4
        per_row = width * min(width, 3 * n_functions) if data.model.is_linear else n_functions
        slots = self.tiles.budget.scaled(min(rows, _tuning.VALUES_PER_CHUNK // per_row), len(data.y))
        return Chunking(slots, 2 + 1.5 * n_functions, data.n_padded_rows - 1, data.capacity is not None)

    def layout(self, basis: Basis, n_functions: int) -> RowLayout:
        assert self.expansion is not None
        data = self.data
        patterns, terms = self.expansion
        blocks = term_blocks(terms, data.psu, patterns, self.tiles.has_singles, self._chunking(n_functions))
        return RowLayout(blocks, placed(basis), data.structure, data.pairing.finest_first)

    def with_data(self, data: Data) -> RowPlan:
        return replace(self, tiles=replace(self.tiles, data=data))

    @property
    def _cost_on_the_host(self) -> float:
        """What laying out the terms costs beyond that on a CPU, in the units of a quicker device's work."""
        return _tuning.COST_OF_A_ROW_ON_THE_HOST * len(self.data.y) * (self.tiles.budget.scale - 1)

    def _pays(self, n_functions: int) -> bool:
        """Row sums lose on very small clusters and very many columns, where they multiply much for few pairs."""
        if not self.tiles.are_visitable:
            return self.expansion is not None
        width = self.data.structure.n_fixed + 2
        per_block = self._chunking(n_functions).per_block
        tiles = _tuning.COST_OF_ANY_TILES + _tuning.COST_OF_A_CELL * self.tiles.tile_size[1] - self._cost_on_the_host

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

    def _z_nodes(self, least: int, pays: Callable[[int], bool], counts: Sequence[int]) -> ZNodes | None:
        """The fewest that may do, unless Z has several continuous variables."""
        if self._classes is not None and pays(len(self._classes.lines)):
            return ZNodes(self._classes, 1, "exact")
        count = next((count for count in counts if count >= least), None)
        if count is not None and self._lines is not None and pays(count * len(self._lines.lines)):
            return ZNodes(self._lines, count, f"interpolated on {count} nodes")
        return None

    def linear(self, given: PairSums, least: int = 0) -> PairSums:
        """Row sums on at least so many nodes if they pay, and otherwise tiles."""
        least = max(least, 32 if self.data.is_small else 16)
        nodes = self._z_nodes(least, self._pays, _tuning.INTERPOLATION_NODES)
        if self._classes is None and self._lines is None and (count := self._n_landmarks(least)):
            nodes = ZNodes(self._landmarks, count, f"interpolated between {count} rows")
        return self.on_tiles(given) if nodes is None or self.expansion is None else self.linear_on(given, nodes)

    def linear_on(self, given: PairSums, nodes: ZNodes) -> PairSums:
        assert self.expansion is not None
        data = self.data
        patterns = self.expansion.patterns
        basis, z = nodes.bases.with_nodes(nodes.size, data.n_padded_rows)
        between = functools.partial(
            node_pairs, data.structure, z, finest_first=data.pairing.finest_first, singles=self.tiles.has_singles
        )
        tables = tuple(between([shared]) for shared in patterns), placed(between(patterns))
        return PlannedLinearRows(
            given.rows, given.weights, given.differences, self.layout(basis, len(z)), *tables, self, nodes
        )

    def _grid_pays(self, size: int, integral: PairIntegral) -> bool:
        """Row sums lose on small samples and small clusters, the more so as the nodes are many."""
        pairing = self.data.pairing
        table = size**2 * (len(pairing.patterns) + self.tiles.has_singles)
        if table > _tuning.MOST_CELLS_IN_TABLES:
            return False
        if not self.tiles.are_visitable:
            return self.expansion is not None
        per_cell = _tuning.COST_OF_AN_INTEGRATED_CELL * 2**integral.response.n_ancillary
        saved = (self.tiles.tile_size[1] - table) * per_cell - self._cost_on_the_host

        def cost(sizes: np.ndarray) -> float:
            per_block = _tuning.COST_OF_A_GENERALISED_BLOCK + _tuning.COST_OF_AN_ENTRY * size**2
            return (
                _tuning.COST_OF_A_GENERALISED_ROW + _tuning.COST_OF_A_FEATURE * size
            ) * sizes.sum() + per_block * np.count_nonzero(sizes > 1)

        # The terms take time to make, so the cheapest that they could be is tried first.
        if cost(np.bincount(pairing.clusters[0])) >= saved or self.expansion is None:
            return False
        return sum(len(term.patterns) * cost(term.partition.sizes) for term in self.expansion.terms) < saved

    def generalised(self, given: PairSums, integral: PairIntegral, least_eta: int = 0, least_z: int = 0) -> PairSums:
        """Row sums on at least so many nodes in η and in z if they pay, and otherwise tiles."""
        counts = _tuning.GRID_NODES if self._lines is not None else _tuning.GRID_NODES[1:]
        n_eta = next((count for count in counts if count >= least_eta), 0)
        grid = grid_for(integral.response, np.zeros((1, 0)), n_eta) if n_eta else None
        if grid is None:
            return self.tiles.sums(given, integral)
        per_z = grid.size
        nodes = self._z_nodes(least_z, lambda count: self._grid_pays(count * per_z, integral), counts)
        if nodes is None or self.expansion is None:
            return self.tiles.sums(given, integral)
        data = self.data
        basis, z = nodes.bases.with_nodes(nodes.size, data.n_padded_rows)
        grid = replace(grid, z=z)
        has_singles = self.tiles.has_singles
        patterns = np.pad(np.array(self.expansion.patterns), ((0, int(has_singles)), (0, 0)))
        covariance = Covariance(replace(data.structure, n_fixed=0), integral.response, data.pairing.finest_first)
        tables = NodeTiles(
            grid,
            patterns,
            covariance,
            self.tiles.cells_per_chunk(grid.size**2 * len(patterns)),
            has_singles,
            data.model.by_association,
        )
        layout = self.layout(basis, grid.size)
        return PlannedGeneralisedRows(
            given.rows, given.weights, given.differences, layout, placed(tables), integral, plan=self, z_nodes=nodes
        )

    def on_tiles(self, given: PairSums) -> PairSums:
        return self.tiles.sums(given, self.tiles.likelihood(self.start))

    def cheapest(self, given: PairSums) -> PairSums:
        model = self.data.model
        is_single_precision = self.tiles.are_visitable and model.options.precision != "float64"
        likelihood = self.tiles.likelihood(self.start)
        if model.options.compress and isinstance(likelihood, PairIntegral):
            return self.generalised(given, likelihood)
        return (
            self.linear(given)
            if model.options.compress and model.is_linear and not is_single_precision
            else self.on_tiles(given)
        )

    @property
    def has_few_pairs(self) -> bool:
        """Whether tiles are quick enough for `pair_arrays`, where they are exact for any outcome."""
        return self.tiles.are_visitable and self.data.pairing.most_pairs < _tuning.FEWEST_PAIRS_TO_INTERPOLATE


class ZNodes(NamedTuple):
    bases: Bases | Landmarks
    size: int
    description: str


@pytree
class PlannedLinearRows(LinearRowSums):
    plan: RowPlan = on_host()
    z_nodes: ZNodes = on_host()

    @property
    def summation(self) -> Summation:
        return Summation(f"row sums, {self.z_nodes.description}", size=self.z_nodes.size)

    def refined(self, optimum: Optimum) -> PairSums | None:
        plan = self.plan
        if plan.tiles.are_visitable and np.asarray(optimum.search.best.point).max() > _tuning.LARGEST_FOR_ROW_SUMS:
            return plan.on_tiles(self)
        if not self.is_approximate:
            return None
        changes = [self.information_error(other, optimum.parameters, "expected") for other in self.checks()]
        error = max(optimum.error, max(changes) / _tuning.TOLERATED_IN_INFORMATION)
        error *= _tuning.STRICTER_IF_SMALL if plan.data.is_small else 1
        return None if error <= 1 else plan.linear(self, _tuning.grown(self.z_nodes.size, error))

    def with_psus(self, data: Data, slots: np.ndarray) -> PairSums:
        return self.plan.with_data(data).linear_on(replace(self, rows=self._rows_in(data.psu, slots)), self.z_nodes)

    def with_margin(self, parameters: np.ndarray) -> PairSums:
        return self.plan.on_tiles(self) if self.is_approximate and self.plan.has_few_pairs else self

    def exact_tiles(self) -> TileLayout | None:
        return self.plan.on_tiles(self).exact_tiles() if self.plan.tiles.are_visitable else None


@pytree
class PlannedGeneralisedRows(GeneralisedRowSums):
    plan: RowPlan = on_host()
    z_nodes: ZNodes = on_host()

    @property
    def summation(self) -> Summation:
        of_z = f" and {self.z_nodes.size} in the slope's covariate" if self.z_nodes.size > 1 else ""
        sums = f"row sums, interpolated on {self.nodes.grid.n_eta} nodes in the linear predictor{of_z}"
        return Summation(sums, self.integral.description, self.integral.size)

    def refined(self, optimum: Optimum) -> PairSums | None:
        """One check has covered the integral and the nodes. Only if it failed are they checked one by one."""
        sizes = self.nodes.grid.n_eta, self.z_nodes.size
        n_rows = np.array(len(self.plan.data.y))

        def against(check: Sums) -> Optimum:
            return (
                optimum._replace(errors=(self.error_against(check, optimum.search, n_rows),))
                if optimum.error > 1
                else optimum
            )

        integral = self.plan.tiles.finer_integral(self, self.integral, against(self.with_integral(self.integral.check)))
        if integral is not None:  # A coarse integral is not smooth, so it would fail the nodes' checks too.
            return self.plan.generalised(self, integral, *sizes)
        smoothers = self.nodes.grid.smoothers(self.layout.basis.smoothers)
        errors = [
            against(self.varied(smoothers=each)).error
            for each in smoothers.one_by_one(self.layout.basis.is_approximate)
        ]
        if max(errors) <= 1 or optimum.status == Status.UNBOUNDED:
            return None
        grown = (size if error <= 1 else _tuning.grown(size, error) for size, error in zip(sizes, errors, strict=False))
        return self.plan.generalised(self, self.integral, *grown)

    def warn_if_inaccurate(self, optimum: Optimum) -> None:
        self.plan.tiles.warn_if_inaccurate(self, self.integral, optimum)

    def with_psus(self, data: Data, slots: np.ndarray) -> PairSums:
        plan = self.plan.with_data(data)
        layout = plan.layout(self.layout.basis, self.nodes.grid.size)
        return replace(self, rows=self._rows_in(data.psu, slots), layout=layout, plan=plan)

    def with_margin(self, parameters: np.ndarray) -> PairSums:
        integral = self.integral.with_margin(self.plan.data.difficulty(parameters))
        return self.plan.tiles.sums(self, integral) if self.plan.has_few_pairs else self.with_integral(integral)

    def exact_tiles(self) -> TileLayout | None:
        return self.plan.tiles.layout(self.integral.safest) if self.plan.tiles.are_visitable else None
