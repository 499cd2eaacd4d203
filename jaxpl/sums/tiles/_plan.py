"""The host's side of tiles: their sizes, their layout, and the choice of an integral."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from jaxpl import _limits, _tuning
from jaxpl._arrays import on_host, pytree, round_up
from jaxpl._codes import is_nested
from jaxpl._errors import LimitError, QuadratureWarning, option, warn
from jaxpl.design._probabilities import known_weights
from jaxpl.families._family import Family
from jaxpl.families._response import Response
from jaxpl.integrals._integral import Integrand, PairIntegral, TrapezoidIntegral
from jaxpl.integrals._product import ProductIntegral, product_integral
from jaxpl.models._data import Capacity, Data
from jaxpl.runtime._devices import Budget, budget_of, device_list
from jaxpl.search._quasi_newton import Status
from jaxpl.sums._blocks import choose_block_size
from jaxpl.sums._interface import Optimum, Summation
from jaxpl.sums._pair_sums import PairSums
from jaxpl.sums.tiles._cells import Likelihood
from jaxpl.sums.tiles._layout import CELLS_PER_ROW, Listing, in_chunks, list_tiles, tiles_per_chunk
from jaxpl.sums.tiles._pull_back import Covariance
from jaxpl.sums.tiles._sums import TileLayout, TileSums


@dataclass(frozen=True)
class TilePlan:
    """Each part is made when it is first needed."""

    data: Data
    has_singles: bool

    @property
    def are_visitable(self) -> bool:
        return self.data.pairing.most_pairs <= self.data.model.options.max_pairs

    @property
    def budget(self) -> Budget:
        return budget_of(device_list(self.data.model.options.devices)[0])

    @cached_property
    def tile_size(self) -> tuple[int, float]:
        """The rows in a block, and the work of a pass in cells."""
        family = self.data.model.family
        generating = [self.data.pairing.groupings[factor] for factor in self.data.pairing.generating]
        if isinstance(family, Family):
            return choose_block_size(generating, (2 + self.data.structure.n_fixed / 8) / family.cost, self.has_singles)
        if self.data.structure.predictors:
            return choose_block_size(generating, _tuning.COST_OF_A_ROWS_PRODUCT_RULE, self.has_singles)
        return choose_block_size(generating, _tuning.COST_OF_A_ROWS_SERIES, self.has_singles, _tuning.BLOCK_FOR_SERIES)

    @cached_property
    def listing(self) -> Listing:
        pairing = self.data.pairing
        options = self.data.model.options
        joint = self.data.model.sample.joint
        positions = self.data.matrices.rows
        if not self.are_visitable:
            raise LimitError(
                f"The model has {pairing.most_pairs:,} pairs, and the limit is {int(options.max_pairs):,}. "
                f"Check the grouping factors, or raise {option('max_pairs')} if that many are intended."
            )

        def known(first: np.ndarray, second: np.ndarray) -> np.ndarray:
            return known_weights(joint, positions[first], positions[second])

        block = (self.data.capacity or Capacity()).block or self.tile_size[0]
        look_up = None if isinstance(joint, str) else known
        return list_tiles(
            pairing.groupings, pairing.generating, block, look_up, self.has_singles, options.pairs == "all"
        )

    def capacity_for_others(self) -> Capacity:
        """For further samples of the same design. There are few sizes, so that the next study has the same."""
        sizes = [multiple << power for power in range(2, 30) for multiple in (2, 3)]
        counts = len(self.data.y), len(self.listing.tiles.left), len(self.listing.blocks)
        rows, tiles, blocks = (next(size for size in sizes if size > 1.3 * count) for count in counts)
        return Capacity(rows, tiles, blocks, self.tile_size[0])

    @property
    def _cost_of_a_cell(self) -> int:
        """Dear pairs come in smaller chunks, so that every core has some."""
        model = self.data.model
        if isinstance(model.family, Family):
            return model.family.cost
        has_series = model.options.compress and not model.options.nodes
        return 2 * 2**model.family.n_ancillary if has_series else _tuning.COST_OF_A_CENTRED_PAIR

    def cells_per_chunk(self, whole: float) -> int:
        return self.budget.scaled(_tuning.CELLS_PER_CHUNK // self._cost_of_a_cell, whole)

    def layout(self, likelihood: Likelihood) -> TileLayout:
        data = self.data
        model = data.model
        listing = self.listing
        spans_psus = not all(is_nested(cluster, data.psu) for cluster in data.pairing.clusters)
        psus = data.psu[listing.blocks]
        mixes_psus = spans_psus or bool(((psus != psus[:, :1]) & (listing.blocks >= 0)).any())
        block = listing.blocks.shape[1]
        cells = self.cells_per_chunk(len(listing.tiles.left) * block * max(block, CELLS_PER_ROW))
        per_chunk = tiles_per_chunk(block, cells, data.structure.n_parameters, mixes_psus, self.budget.bytes_per_chunk)
        if data.capacity is not None:
            per_chunk = min(per_chunk, round_up(len(listing.tiles.left), data.capacity.tiles))
        residuals = model.residuals and model.residuals.covariance
        return TileLayout(
            *in_chunks(listing, per_chunk, data.n_padded_rows - 1, (data.capacity or Capacity()).blocks),
            likelihood=likelihood,
            covariance=Covariance(data.structure, model.response, data.pairing.finest_first, residuals),
            generating=data.pairing.generating,
            spans_psus=spans_psus,
            mixes_psus=mixes_psus,
            precision=model.options.precision if model.response is None else "float64",
            by_association=model.by_association,
        )

    def _product_integral(self, response: Response, start: np.ndarray) -> ProductIntegral:
        patterns = self.data.pairing.patterns
        if not patterns:
            raise LimitError(
                f"Random terms in several predictors allow four grouping factors, and no {option('relmat')}."
            )
        return product_integral(
            Integrand(response), self.data.difficulty(start), patterns, self.data.model.options.nodes
        )

    def likelihood(self, start: np.ndarray) -> Likelihood:
        """A pair's own log-likelihood; or for a row density, the cheapest integral that may be accurate enough."""
        data = self.data
        family = data.model.family
        options = data.model.options
        if isinstance(family, Family):
            return family
        if data.structure.predictors:
            return self._product_integral(family, start)
        has_one_effect = sum(data.structure.sizes) == 1 and not options.relmat
        is_shared = has_one_effect and bool((data.raw_z > 0).all())
        integrand = Integrand(family, 1 if has_one_effect else 2, is_shared, self.has_singles)
        difficulty = data.difficulty(start).widened()  # A second search would cost more than these nodes.
        if not options.nodes:
            return (
                integrand.series(difficulty)
                if options.compress
                else replace(integrand.trapezoids(difficulty), has_series=False)
            )
        if not has_one_effect:
            _limits.check_limit(
                options.nodes, _limits.NODES_IN_TWO_DIMENSIONS, "Too many nodes for several random effects"
            )
        return TrapezoidIntegral(integrand, options.nodes, has_series=False, is_fixed=True)

    def finer_integral(self, sums: PairSums, integral: PairIntegral, optimum: Optimum) -> PairIntegral | None:
        """If the sums' own is too coarse. The optimum's errors are those of the integral alone."""
        difficulty = self.data.difficulty(optimum.parameters)
        error = optimum.error
        has_doubts = not integral.is_last_resort and integral.doubts_information(difficulty)
        if error <= 1 and optimum.status == Status.CONVERGED and has_doubts:
            closer = sums.with_integral(integral.check)
            error = sums.information_error(closer, optimum.parameters, self.data.model.information)
            error /= _tuning.TOLERATED_IN_INFORMATION
        return integral.refined(difficulty, optimum.status, error)

    def warn_if_inaccurate(self, sums: PairSums, integral: PairIntegral, optimum: Optimum) -> None:
        if not integral.is_last_resort:
            return
        data = self.data
        if integral.is_centred and not integral.response.is_concave:
            is_chosen = data.model.options.nodes or not data.model.options.compress
            choices = f"{option('nodes')} and {option('compress', False)} turn it off"
            warn(
                f"The density of {integral.response.name!r} is not log-concave, and some pairs were integrated "
                "around one mode, which can miss another. The Hermite series has no such risk, but "
                f"{choices if is_chosen else 'the density is too sharp for it'}.",
                QuadratureWarning,
            )
        has_doubts = integral.doubts_information(data.difficulty(optimum.parameters))
        sums.warn_if_far_from(sums.with_integral(integral.check), optimum, len(data.y), has_doubts)

    def sums(self, given: PairSums, likelihood: Likelihood) -> PlannedTiles:
        return PlannedTiles(given.rows, given.weights, given.differences, self.layout(likelihood), self)


@pytree
class PlannedTiles(TileSums):
    plan: TilePlan = on_host()

    @property
    def summation(self) -> Summation:
        return (
            Summation("tiles", self.integral.description, self.integral.size) if self.integral else Summation("tiles")
        )

    def refined(self, optimum: Optimum) -> Self | None:
        finer = self.integral and self.plan.finer_integral(self, self.integral, optimum)
        return None if finer is None else self.with_integral(finer)

    def warn_if_inaccurate(self, optimum: Optimum) -> None:
        if self.integral is not None:
            self.plan.warn_if_inaccurate(self, self.integral, optimum)

    def with_psus(self, data: Data, slots: np.ndarray) -> PlannedTiles:
        moved = replace(self, rows=self._rows_in(data.psu, slots))
        return replace(self.plan, data=data).sums(moved, self.layout.likelihood)

    def with_margin(self, parameters: np.ndarray) -> Self:
        if self.integral is None:
            return self
        return self.with_integral(self.integral.with_margin(self.plan.data.difficulty(parameters)))

    def exact_tiles(self) -> TileLayout | None:
        return self.layout if self.integral is None else replace(self.layout, likelihood=self.integral.safest)

    @property
    def n_related_pairs(self) -> int:
        return self.plan.listing.n_related_pairs
