"""Stages for a survey that publishes only a final weight."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxpl._codes import combine, n_levels, per_level
from jaxpl._columns import column, label_codes
from jaxpl._errors import DesignError
from jaxpl.design._read_stages import read_stages
from jaxpl.design._sample import SamplingStage, StageColumns


def _means(unit: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Of the weights that are not 0."""
    return np.bincount(unit, weights) / np.maximum(np.bincount(unit, weights > 0), 1)


def _divided(weights: np.ndarray, divisors: np.ndarray) -> np.ndarray:
    return np.divide(weights, divisors, out=np.zeros(len(weights)), where=weights > 0)


def _units_within(frame: pd.DataFrame, name: Hashable | None, parent: np.ndarray) -> np.ndarray:
    """A row without an id is a unit of its own."""
    rows = np.arange(len(frame), dtype=np.int32)
    if name is None:
        return rows
    labels = label_codes(column(frame, name, DesignError))
    return combine(parent, np.where(labels < 0, n_levels(labels) + rows, labels))


def split_final_weight(
    frame: pd.DataFrame,
    first: StageColumns,
    later: Sequence[Hashable | None],
    final: np.ndarray,
    name: str,
    share: float,
) -> list[SamplingStage]:
    (clusters,), _ = read_stages(frame, [first], True)
    source = f"mean {name} to the power {share:g}"
    stages = [replace(clusters, source=source, weight=_means(clusters.unit, final) ** share)]
    left = _divided(final, stages[0].weight[clusters.unit])
    for number, ids in enumerate([*later, None]):
        if number and number == len(later) and np.allclose(left[final > 0], 1):
            break
        parent = stages[-1].unit
        unit = _units_within(frame, ids, parent)
        weight = _means(unit, left)
        stages.append(SamplingStage(StageColumns(ids), f"the rest of {name}", unit, per_level(unit, parent), weight))
        left = _divided(left, weight[unit])
    return stages


def with_stage_above(stages: Sequence[SamplingStage], name: Hashable, unit: np.ndarray) -> list[SamplingStage]:
    """The same weights, under a new first stage whose units hold whole ones of the old."""
    first, *later = stages
    holder = per_level(first.unit, unit)
    weight = _means(holder, first.weight)
    columns = StageColumns(name, first.columns.stratum)
    above = SamplingStage(columns, first.source, unit, per_level(holder, first.cell), weight)
    within = _divided(first.weight, weight[holder])
    source = f"what differs within {name}"
    return [above, SamplingStage(StageColumns(first.columns.id), source, first.unit, holder, within), *later]
