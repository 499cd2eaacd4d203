"""Everything that the method needs of a model and its data, as padded arrays."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from jaxpl._arrays import Count, PerRow, RowCodes, Vector
from jaxpl._errors import LimitError
from jaxpl._structure import Structure
from jaxpl.core._design import Design
from jaxpl.core._objective import Joint, Objective
from jaxpl.core._profile import Profile
from jaxpl.core._units import Units
from jaxpl.families._gaussian import GAUSSIAN
from jaxpl.families._integral import Integral
from jaxpl.families._response import LARGEST_ON_A_LINK
from jaxpl.sums._cells import Likelihood, has_expected_information
from jaxpl.sums._interface import Information, LinearSums, Sums
from jaxpl.sums._row_sums import Sweeping
from jaxpl.sums._rows import Rows, Weights
from jaxpl.sums._tiles import TileSums, Tiling
from jaxpl.sums._ways import Differences


def _has_close_outer_product(sums: TileSums) -> bool:
    """Other outcomes than categories can be overdispersed, and the scores' outer product is then far off."""
    integral = sums.likelihood
    return isinstance(integral, Integral) and not integral.nodes and integral.response.outcome == "ordered"


def pairwise_objective(sums: Sums, unused: Vector, limits: Vector | float = np.inf) -> Objective:
    if not isinstance(sums, TileSums) or sums.likelihood == GAUSSIAN:
        return Profile(cast(LinearSums, sums), unused)
    has_expected = has_expected_information(sums.likelihood)
    guiding: Information = "expected" if has_expected else "outer" if _has_close_outer_product(sums) else "observed"
    largest = sums.likelihood.response.largest if isinstance(sums.likelihood, Integral) else LARGEST_ON_A_LINK
    return Joint(sums, unused, has_expected, guiding, limits, largest, sums.by_association)


@dataclass(frozen=True)
class Description:
    """What is fixed at compile time. The sizes are those without padding."""

    structure: Structure
    n_rows: int
    n_psus: int
    has_all_pairs: bool


class Crossing(NamedTuple):
    """For two-way errors: what differs when the scores are added up over other units than the PSUs."""

    psu: RowCodes
    slot: RowCodes
    design: Design
    way: Sweeping | Tiling


class Prepared(NamedTuple):
    """All that is known by row, by PSU or by parameter."""

    data: Rows
    weights: Weights
    sweeping: Sweeping | None  # None if row sums do not apply, or do not pay.
    design: Design
    units: Units
    unused: Vector
    start: Vector
    linear_offset: PerRow | None  # It has been taken out of the outcome.
    meaning: Count  # A checksum of the parameters' names and reference levels.
    crossings: tuple[Crossing, ...] = ()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Pairs:
    """A model's data as padded arrays: a pytree that passes through `jit`, `vmap` and `grad`."""

    rows: Prepared
    tiled: Tiling | None  # None if there are too many pairs to visit.
    model: Description = field(metadata={"static": True})
    differences: Differences | None = None

    @property
    def structure(self) -> Structure:
        return self.model.structure

    @property
    def n_chunks(self) -> int:
        return self.tiling.tiles.left.shape[-2]

    @property
    def tiling(self) -> Tiling:
        if self.tiled is None:
            raise LimitError("There are too many pairs to visit one by one. Raise max_pairs in pair_arrays.")
        return self.tiled

    @property
    def likelihood(self) -> Likelihood:
        return GAUSSIAN if self.tiled is None else self.tiled.layout.likelihood

    @property
    def quickest(self) -> Sweeping | Tiling:
        return self.tiling if self.rows.sweeping is None else self.rows.sweeping

    @property
    def exact(self) -> Sweeping | Tiling:
        """Interpolation is vouched for only near the optimum, so elsewhere tiles serve if there are any."""
        is_interpolated = self.rows.sweeping is not None and self.rows.sweeping.is_interpolated
        return self.tiling if is_interpolated and self.tiled is not None else self.quickest

    def with_rows(self, **changes: Any) -> Pairs:
        return replace(self, rows=self.rows._replace(**changes))

    def sums(self, way: Sweeping | Tiling) -> Any:
        return way.sums(self.rows.data, self.rows.weights, self.differences)

    def objective(self, way: Sweeping | Tiling) -> Objective:
        return pairwise_objective(self.sums(way), self.rows.unused)
