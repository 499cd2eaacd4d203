"""Everything that the method needs of a model and its data, as padded arrays."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, cast

import jax
import numpy as np

from jaxpl._arrays import PerRow, Vector
from jaxpl._errors import LimitError
from jaxpl._structure import Structure
from jaxpl.core._design import Design
from jaxpl.core._objective import Joint, Objective
from jaxpl.core._profile import Profile
from jaxpl.core._units import Units
from jaxpl.families._gaussian import GAUSSIAN
from jaxpl.families._integral import Integral
from jaxpl.sums._cells import Likelihood, has_expected_information
from jaxpl.sums._interface import Information, LinearSums, Sums
from jaxpl.sums._row_sums import Sweeping
from jaxpl.sums._rows import Rows, Weights
from jaxpl.sums._tiles import TileSums, Tiling
from jaxpl.sums._ways import Differences


def pairwise_objective(sums: Sums, unused: Vector, limits: Vector | float = np.inf) -> Objective:
    if not isinstance(sums, TileSums) or sums.likelihood == GAUSSIAN:
        return Profile(cast(LinearSums, sums), unused)
    has_expected = has_expected_information(sums.likelihood)
    is_series = isinstance(sums.likelihood, Integral) and sums.likelihood.rule is None
    guiding: Information = "expected" if has_expected else "outer" if is_series else "observed"
    return Joint(sums, unused, has_expected, guiding, limits)


@dataclass(frozen=True)
class Description:
    """What is fixed at compile time. The sizes are those without padding."""

    structure: Structure
    likelihood: Likelihood
    n_rows: int
    n_psus: int
    has_all_pairs: bool


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Pairs:
    """A model's data as padded arrays: a pytree that passes through `jit`, `vmap` and `grad`."""

    rows: Rows
    weights: Weights
    tiling: Tiling | None  # None if there are too many pairs to visit.
    sweeping: Sweeping | None  # None if row sums do not apply, or do not pay.
    design: Design
    units: Units
    unused: Vector
    start: Vector
    differences: Differences | None
    linear_offset: PerRow | None  # It has been taken out of the outcome.
    model: Description = field(metadata={"static": True})

    @property
    def structure(self) -> Structure:
        return self.model.structure

    @property
    def n_chunks(self) -> int:
        return self.tiles.tiles.left.shape[-2]

    @property
    def tiles(self) -> Tiling:
        if self.tiling is None:
            raise LimitError("There are too many pairs to visit one by one. Raise max_pairs in pair_arrays.")
        return self.tiling

    @property
    def quickest(self) -> Sweeping | Tiling:
        return self.tiles if self.sweeping is None else self.sweeping

    @property
    def exact(self) -> Sweeping | Tiling:
        """Interpolation is vouched for only near the optimum, so elsewhere tiles serve if there are any."""
        is_interpolated = self.sweeping is not None and self.sweeping.basis.n_nodes > 1
        return self.tiling if is_interpolated and self.tiling is not None else self.quickest

    def sums(self, way: Sweeping | Tiling) -> Any:
        return way.sums(self.rows, self.weights, self.differences)

    def objective(self, way: Sweeping | Tiling) -> Objective:
        return pairwise_objective(self.sums(way), self.unused)
