"""Choose the cheapest way to sum a model's pairs that is accurate enough."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from jaxpl.core._start import rough_start
from jaxpl.estimators._difference_weights import given_differences
from jaxpl.estimators._estimable import check_rows_stand_alone
from jaxpl.estimators._interpolation import interpolation_error, is_cheaper_than_tiles
from jaxpl.estimators._maximum import Maximum, guide_of
from jaxpl.estimators._weighted_pairs import WeightedPairs
from jaxpl.families._family import Family
from jaxpl.results._estimate import Counts, Summation
from jaxpl.runtime._running import Runtime
from jaxpl.search._quasi_newton import Status
from jaxpl.sums._basis import Basis, Classes, find_classes, find_interpolation
from jaxpl.sums._node_pairs import node_pairs
from jaxpl.sums._row_sums import RowSums

if TYPE_CHECKING:
    from jaxpl.families._integral import Integral
    from jaxpl.sums._tiles import TileSums

_MOST_CLASSES = 32
_INTERPOLATION_NODES = (16, 24, 32, 48, 64, 96)
_LARGEST_FOR_ROW_SUMS = 2e4  # With a variance so many times σ², their squares and products cancel too many digits.


class PairWays:
    """The `Problem` of a pairwise likelihood whose pairs need no integral."""

    def __init__(self, pairs: WeightedPairs, runtime: Runtime) -> None:
        self.pairs, self.data, self.runtime = pairs, pairs.data, runtime
        self.differences = given_differences(pairs.data.model)
        self._options, self._n_pairs = pairs.data.model.options, pairs.pairing.n_plain_pairs
        self._are_visitable = pairs.pairing.most_pairs <= self._options.max_pairs
        self._latest: tuple[Summation, RowSums | TileSums] | None = None

    @property
    def row_weights(self) -> np.ndarray:
        return self.pairs.row_weights

    @property
    def passes(self) -> int:
        return self.runtime.tally.passes

    @property
    def counts(self) -> Counts:
        pairing, present = self.pairs.pairing, self.data.model.sample.psus.holding(self.data.matrices.rows)
        return Counts(self._n_pairs, pairing.n_unpaired, tuple(link.relatedness for link in pairing.links), present)

    @cached_property
    def _classes(self) -> Classes | None:
        return find_classes(self.data.raw_z, self.data.matrices.z, _MOST_CLASSES)

    @cached_property
    def _interpolation(self) -> Callable[[int], Basis] | None:
        return find_interpolation(self.data.raw_z, self.data.matrices.z)

    def _basis(self, summation: Summation) -> Basis | None:
        if summation.way == "classes":
            return self._classes
        return self._interpolation and self._interpolation(summation.nodes)

    def _linear_way(self, least_nodes: int) -> Summation:
        """Row sums if they apply and pay, with at least so many nodes if they interpolate."""
        unvisitable = not self._are_visitable
        wanted = self._options.compress and (self._options.precision == "float64" or unvisitable)
        if wanted and (not unvisitable or self.pairs.terms is not None):
            ways = [Summation("classes", len(self._classes.z))] if self._classes else []
            ways += [Summation("interpolation", nodes) for nodes in _INTERPOLATION_NODES if nodes >= least_nodes][:1]
            for way in ways:
                if (unvisitable or is_cheaper_than_tiles(self.pairs, way.nodes)) and self._basis(way) is not None:
                    return way
        return Summation("tiles")

    def start(self) -> tuple[np.ndarray, Summation]:
        model, rows, structure = self.data.model, self.pairs.rows, self.data.structure
        way = self._linear_way(32 if self.data.is_small else 16) if model.is_linear else Summation("tiles")
        if way.way != "tiles":  # A few more evaluations of row sums cost less than the unweighted fit would.
            return np.asarray(rough_start(structure, model.family, rows)), way
        from jaxpl.estimators._start import unweighted_start

        start = unweighted_start(structure, model.family, rows)
        if isinstance(model.family, Family) and not model.is_linear and self._options.cluster_weighting == "rows":
            check_rows_stand_alone(model.family, start, self.data)
        return start, way

    def _likelihood(self, summation: Summation) -> tuple[Family | Integral, int]:
        """The pair log-likelihood on tiles, and the number of nodes on which each row has features."""
        assert isinstance(self.data.model.family, Family)
        return self.data.model.family, 0

    def _made(self, pairs: WeightedPairs, summation: Summation, for_a_fit: bool = True) -> RowSums | TileSums:
        runtime = self.runtime
        if summation.way in ("classes", "interpolation"):
            basis, pairing, singles = self._basis(summation), pairs.pairing, pairs.rows.single_weight is not None
            assert basis is not None and pairs.terms is not None
            nodes = node_pairs(self.data.structure, basis.z, pairing.patterns, pairing.finest_first, singles)
            return RowSums(pairs.rows, pairs.terms, basis, nodes, runtime.node_pair_derivatives, runtime.each_batch)
        from jaxpl.estimators._tiled_pairs import tiled

        likelihood, row_nodes = self._likelihood(summation)
        tiles, self._n_pairs = tiled(self.data, pairs.pairing, pairs.rows, likelihood, runtime, row_nodes)
        informations = {guide_of(self.data, summation): None, self._options.information: None} if for_a_fit else {}
        return runtime.tile_sums(replace(tiles, differences=self.differences), informations)  # type: ignore[arg-type]

    def sums(self, summation: Summation) -> RowSums | TileSums:
        sums = self._latest[1] if self._latest and self._latest[0] == summation else self._made(self.pairs, summation)
        self._latest = summation, self._with_differences(sums)  # It is this copy that will hold what is swept.
        return self._latest[1]

    def _with_differences(self, sums: RowSums | TileSums) -> RowSums | TileSums:
        return sums if self.differences is None else sums.with_differences(self.differences)

    def unbiased_parts(self, summation: Summation) -> list[RowSums | TileSums]:
        from jaxpl.estimators._scale_bias import without_scale_bias

        parts = without_scale_bias(self.pairs, self.runtime)
        return [self._with_differences(self._made(part, summation, for_a_fit=False)) for part in parts]

    def finer(self, maximum: Maximum) -> Summation | None:
        (way, nodes), sums = maximum.summation, maximum.objective.sums
        if (
            isinstance(sums, RowSums)
            and self._are_visitable
            and maximum.search.best.point.max() > _LARGEST_FOR_ROW_SUMS
        ):
            return Summation("tiles")
        if way == "interpolation":
            assert isinstance(sums, RowSums)
            failed = maximum.status in (Status.NOT_FINITE, Status.STALLED)
            error = np.inf if failed else interpolation_error(sums, maximum.parameters, self.data.is_small)
            return None if error <= 1 else self._linear_way(nodes * (2 if error > 1e3 else 1) + 1)
        return None

    def warn_if_inaccurate(self, maximum: Maximum, covariance: np.ndarray, inverse_information: np.ndarray) -> None:
        """Tiles are exact, and row sums give way to them."""
