"""Pair weights as a differentiable function of each stage's probabilities, for researchers."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from jaxpl._arrays import Array, PerRow, RowCodes, pytree, static, sum_by, take
from jaxpl.pairs._arrays import Weights

PerCell = Float[Array, " cells"]


def _totals(codes: RowCodes, by_row: PerRow) -> PerRow:
    return take(sum_by(codes, by_row, len(codes)), codes)


@pytree
class StageDraw:
    """How one stage's units were drawn. A cell is what they were drawn from: a stratum of a parent.

    Only the units and cells that have rows here are listed, and each list is padded to the number of rows.
    """

    unit: RowCodes
    is_real: Bool[Array, " rows"]
    cell: Int[Array, " units"]
    is_alone: Bool[Array, " units"]  # The unit's own pairs stand for those of its cell.
    sampled: PerCell  # Its units,
    known: PerCell  # those of them whose probabilities are known,
    others: PerCell  # and the Σ (1 - π) of those that have no row here.
    holds_groups: bool = static()  # Every pair lies within a unit.
    is_simple: bool = static()  # It follows the rule of simple random samples, and not Hájek's.
    has_correction: bool = static()  # There is a `Stage` for it.

    def _shared(self, by_row: PerRow) -> PerRow:
        """Divided among a unit's rows, so that a sum counts each unit once."""
        counts = _totals(self.unit, 1.0 * self.is_real)
        return jnp.where(self.is_real, by_row / counts, 0)

    def of_units(self, probabilities: PerRow) -> PerRow:
        return jnp.where(self.is_real, _totals(self.unit, self._shared(probabilities)), 1)

    def dependence(self, probabilities: PerRow) -> PerRow:
        """As `design._probabilities.dependence`."""
        cell = take(self.cell, self.unit)
        sampled, known, others = take((self.sampled, self.known, self.others), cell)
        miss = jnp.maximum(1 - probabilities, 0)
        of_cell = (_totals(cell, self._shared(miss)) + others) * sampled / jnp.maximum(known, 1)
        is_usable = (miss > 0) & (sampled > 1)
        square = jnp.where(is_usable, miss / (sampled - 1 + miss + ~is_usable) if self.is_simple else of_cell, 1)
        return jnp.where(is_usable, jnp.sqrt(square) if self.is_simple else miss / jnp.sqrt(square), 0)


def with_stage_probabilities(weights: Weights, draws: Sequence[StageDraw], by_stage: Sequence[PerRow]) -> Weights:
    """Before any scaling by rows."""
    weight = sampling = 1.0 * draws[0].is_real
    corrections = iter(weights.stages)
    stages = []
    for draw, given in zip(draws, by_stage, strict=True):
        probabilities = draw.of_units(given)
        sampling = sampling / probabilities
        weight = weight / (jnp.sqrt(probabilities) if draw.holds_groups else probabilities)
        if draw.has_correction:
            stage = next(corrections)
            if stage.probability is not None:
                stage = stage._replace(probability=jnp.where(take(draw.is_alone, draw.unit), 1, probabilities))
            stages.append(
                stage if stage.dependence is None else stage._replace(dependence=draw.dependence(probabilities))
            )
    return weights._replace(weight=weight, sampling=sampling, stages=tuple(stages), psu_scale=jnp.ones_like(weight))
