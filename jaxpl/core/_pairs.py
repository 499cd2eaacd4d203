"""A prepared model: all that the fit and its sandwich need, as padded arrays."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
from jaxtyping import Float

from jaxpl._arrays import Array, Count, PerRow, Scalar, Square, Vector, pytree, static
from jaxpl._errors import InputError, LimitError
from jaxpl._structure import Structure
from jaxpl._units import Units
from jaxpl.core._design import Design
from jaxpl.pairs._probabilities import StageDraw
from jaxpl.sums._interface import Sums
from jaxpl.sums._pair_sums import PairSums
from jaxpl.sums.tiles._sums import TileLayout, TileSums


class Start(NamedTuple):
    parameters: Vector
    information: Square | None = None  # The search's first, if it is known.


class CrossedUnits(NamedTuple):
    """For two-way errors: the same likelihood, with its scores added up over other units than the PSUs."""

    sums: Sums
    design: Design


@pytree
class Pairs:
    """A model's data as padded arrays: a pytree that passes through `jit`, `vmap` and `grad`.

    Everything in it is in standardised units.
    """

    sums: Sums
    design: Design
    units: Units
    start: Start
    is_padding: Vector  # Marks the coefficients of the columns of zeros that pad X.
    largest: Vector  # A search that passes this is on its way to infinity.
    strictness: Scalar  # It divides the search's tolerance.
    structure: Structure = static()  # Without padding.
    crossed: tuple[CrossedUnits, ...] = ()
    # The rest are only for the functions that researchers call.
    tiles: TileLayout | None = None  # None if there are too many pairs to visit.
    linear_offset: PerRow | None = None  # It has been taken out of the outcome.
    draws: tuple[StageDraw, ...] = ()
    meaning: Count | None = None  # A checksum of the parameters' names and reference levels.
    n_rows: int = static(default=0)
    n_psus: int = static(default=0)

    @property
    def n_chunks(self) -> int:
        return self.on_tiles.layout.tiles.left.shape[-2]

    @property
    def pair_sums(self) -> PairSums:
        return cast(PairSums, self.sums)

    @property
    def on_tiles(self) -> TileSums:
        if self.tiles is None:
            raise LimitError("There are too many pairs to visit one by one. Raise max_pairs in pair_arrays.")
        return TileSums(self.pair_sums.rows, self.pair_sums.weights, self.pair_sums.differences, self.tiles)

    @property
    def exact(self) -> PairSums:
        return self.pair_sums.exact(None if self.tiles is None else self.on_tiles)

    def with_sums(self, change: Callable[[Any], Sums]) -> Pairs:
        crossed = tuple(units._replace(sums=change(units.sums)) for units in self.crossed)
        return replace(self, sums=change(self.sums), crossed=crossed)

    def standardised(self, parameters: Vector) -> Vector:
        return self.units.standardise(checked_vector(parameters, self.structure.n_parameters, "parameters"))


def checked_vector(values: Any, length: int, name: str) -> Float[Array, " length"]:
    values = jnp.asarray(values, float)
    if values.shape != (length,):
        raise InputError(f"{name} must be a vector of length {length}, not of shape {values.shape}.")
    return values
