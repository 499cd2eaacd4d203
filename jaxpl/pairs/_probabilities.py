"""Pair weights as a differentiable function of each stage's probabilities, for researchers."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Bool

from jaxpl._arrays import Array, PerRow, RowCodes, pytree, static, sum_by, take
from jaxpl.pairs._arrays import Weights


@pytree
class StageDraw:
    """How one stage's units were drawn, by row. A cell is what they were drawn from: a stratum of a parent."""

    unit: RowCodes
    cell: RowCodes
    share: PerRow  # One over the number of the unit's rows. 0 for padding.
    sampled: PerRow  # The cell's units,
    known: PerRow  # those of them whose probabilities are known,
    others: PerRow  # and the Σ (1 - π) of those that have no row here.
    is_alone: Bool[Array, " rows"]  # The unit's own pairs stand for those of its cell.
    holds_groups: bool = static()  # Every pair lies within a unit.
    is_simple: bool = static()  # It follows the rule of simple random samples, and not Hájek's.
    has_correction: bool = static()  # There is a `Stage` for it.

    def _totals(self, codes: RowCodes, by_row: PerRow) -> PerRow:
        return take(sum_by(codes, self.share * by_row, len(codes)), codes)

    def of_units(self, probabilities: PerRow) -> PerRow:
        return jnp.where(self.share > 0, self._totals(self.unit, probabilities), 1)

    def dependence(self, probabilities: PerRow) -> PerRow:
        """As `design._probabilities.dependence`."""
        miss = jnp.maximum(1 - probabilities, 0)
        of_cell = (self._totals(self.cell, miss) + self.others) * self.sampled / jnp.maximum(self.known, 1)
        is_usable = (miss > 0) & (self.sampled > 1)
        square = jnp.where(is_usable, miss / (self.sampled - 1 + miss + ~is_usable) if self.is_simple else of_cell, 1)
        return jnp.where(is_usable, jnp.sqrt(square) if self.is_simple else miss / jnp.sqrt(square), 0)


def with_stage_probabilities(weights: Weights, draws: Sequence[StageDraw], by_stage: Sequence[PerRow]) -> Weights:
    """Before any scaling by rows."""
    weight = sampling = 1.0 * (draws[0].share > 0)
    corrections = iter(weights.stages)
    stages = []
    for draw, given in zip(draws, by_stage, strict=True):
        probabilities = draw.of_units(given)
        sampling = sampling / probabilities
        weight = weight / (jnp.sqrt(probabilities) if draw.holds_groups else probabilities)
        if draw.has_correction:
            stage = next(corrections)
            if stage.probability is not None:
                stage = stage._replace(probability=jnp.where(draw.is_alone, 1, probabilities))
            stages.append(
                stage if stage.dependence is None else stage._replace(dependence=draw.dependence(probabilities))
            )
    return weights._replace(weight=weight, sampling=sampling, stages=tuple(stages), psu_scale=jnp.ones_like(weight))
