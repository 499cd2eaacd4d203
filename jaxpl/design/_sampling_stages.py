"""Read and check a design's stages, or make them from a final weight: each row's unit, and its probability."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd

from jaxpl._codes import combine, compact, n_levels, per_level
from jaxpl._columns import column, label_codes, name_rows, numbers
from jaxpl._errors import DesignError, DesignWarning, either, first_few, option, warn
from jaxpl.design._sample import SamplingStage, StageColumns
from jaxpl.expressions._doubts import warn_if_levels_look_alike

_RELATIVE_TOLERANCE = 1e-6
_UNLIKELY_TO_BE_NONE = 6
_MANY_WEIGHTS = 5


def _labels(frame: pd.DataFrame, name: Hashable, role: str) -> np.ndarray:
    codes = label_codes(column(frame, name, DesignError))
    if (codes < 0).any():
        raise DesignError(
            f"{role} {name!r} is missing in {name_rows(frame.index, codes < 0)}. "
            "Every sampled row needs one: fill them in, or drop those rows before making the design."
        )
    warn_if_levels_look_alike(frame[name], name)
    return codes


def final_weight_option() -> str:
    return either("SurveyDesign.from_final_weights", "--cluster-share")


def design_numbers(frame: pd.DataFrame, name: Hashable, role: str, signed: bool = False) -> np.ndarray:
    """A column of finite numbers, none negative unless `signed`."""
    values = numbers(column(frame, name, DesignError), role, DesignError)
    negative = (values < 0) & (not signed)
    for bad, problem in ((np.isnan(values), "missing"), (np.isinf(values), "infinite"), (negative, "negative")):
        if bad.any():
            raise DesignError(
                f"{role} {name!r} is {problem} in {name_rows(frame.index, bad)}. "
                "Correct them; a weight of 0 leaves a row out of the analysis."
            )
    return values


def _given_weights(frame: pd.DataFrame, columns: StageColumns) -> np.ndarray | None:
    if columns.weight is not None:
        return design_numbers(frame, columns.weight, "The weight")
    if columns.prob is None:
        return None
    probs = design_numbers(frame, columns.prob, "The probability")
    bad = (probs == 0) | (probs > 1 + _RELATIVE_TOLERANCE)
    if bad.any():
        raise DesignError(
            f"The probability {columns.prob!r} is 0 or above 1 in {name_rows(frame.index, bad)}. "
            f"If the column holds weights, give it as {option('weights')}."
        )
    return 1 / probs


def per_unit(unit: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's largest value, and the rows with another one. Zeros mark rows outside the domain."""
    largest = np.zeros(n_levels(unit))
    np.maximum.at(largest, unit, values)
    return largest, (values < largest[unit] * (1 - _RELATIVE_TOLERANCE)) & (values > 0)


def _name_units(frame: pd.DataFrame, name: Hashable, rows: np.ndarray) -> str:
    return f"{name} = {first_few(frame[name][rows].unique())}"


def _populations(frame: pd.DataFrame, columns: StageColumns, cell: np.ndarray, sampled: np.ndarray) -> np.ndarray:
    """Each cell's population size."""
    sizes = design_numbers(frame, columns.fpc, "The population size (fpc)")
    short = sizes < sampled[cell]
    if short.any():
        raise DesignError(
            f"The population size (fpc) {columns.fpc!r} is below the number of sampled {columns.units!r} units in "
            f"{name_rows(frame.index, short)}: {sizes[short][0]:g} against {sampled[cell][short][0]}. "
            f"{option('fpc')} takes counts of units, first stage first; give sampling fractions as {option('probs')}."
        )
    largest, varies = per_unit(cell, sizes)
    if varies.any():
        raise DesignError(
            f"The population size (fpc) {columns.fpc!r} varies among {columns.units!r} units drawn from one "
            f"population ({name_rows(frame.index, varies)}). List fpc first stage first, and give any strata."
        )
    return largest


def _varying_weight_error(frame: pd.DataFrame, stages: list[StageColumns], index: int, rows: np.ndarray) -> DesignError:
    names = [stage.prob if stage.weight is None else stage.weight for stage in stages]
    where = _name_units(frame, stages[index].id, rows)
    problem = f"{names[index]!r} varies within the units of stage {index + 1} ({where})"
    if sum(name is not None for name in names) == 1:
        return DesignError(
            f"{problem}, so it looks like a final weight. A pair's probability needs the weight of each stage, "
            "which a final weight does not determine. Give one id and one weight per stage, or see "
            f"{final_weight_option()} for an approximation."
        )
    return DesignError(
        f"{problem}, but a unit has one weight. The weights may be in the wrong order: list them like the ids, "
        f"first stage first. If labels restart in each stratum, give {option('strata')}."
    )


def _includes(weight: np.ndarray, earlier: np.ndarray, parent: np.ndarray) -> Literal["no", "perhaps", "clearly"]:
    """Whether weights include the earlier stages'. To be larger than those is not enough."""
    if np.mean(weight >= 0.999 * earlier) <= 0.98:
        return "no"
    parent = compact(parent)
    mean = np.bincount(parent, weight) / np.bincount(parent)
    above = per_level(parent, earlier)
    if np.ptp(np.log(above)) < 1e-3:
        return "no"
    # Had the two nothing to do with each other, so many units would have the smaller weight at the later stage.
    by_chance = np.searchsorted(np.sort(mean), 0.999 * above).sum() / len(mean)
    is_held_up = by_chance >= max(_UNLIKELY_TO_BE_NONE, 0.06 * len(mean))
    # A unit that was observed whole has the same total weight at both stages.
    are_whole = len(np.unique(above[(mean < 1.02 * above) & (above > 1.1)])) >= 3
    (variance, covariance), (_, own_variance) = np.cov(np.log(above), np.log(mean))
    slope = covariance / variance
    noise = (own_variance - slope * covariance) / variance / max(len(mean) - 2, 1)
    follows = 0.5 < slope < 1.5 and slope**2 > 16 * noise and len(mean) > 4
    # A self-weighting design evens the total out, at about the weight of the smallest units, which are taken whole.
    is_evened_out = variance > max(0.1, 4 * own_variance) and (mean / above).min() < (
        1.5 if own_variance > 1e-6 else 1.02
    )
    # With a few kinds of unit, two stages' weights can go together by design.
    if (is_held_up or are_whole or follows) and len(np.unique(above)) >= _MANY_WEIGHTS:
        return "clearly"
    return "perhaps" if is_held_up or are_whole or follows or is_evened_out else "no"


def _check_plausible(
    columns: StageColumns, weight: np.ndarray, earlier: np.ndarray, parent: np.ndarray, conditional: bool | None
) -> None:
    """Warn if a later stage's weights look rescaled, and refuse what looks like totals unless told which they are."""
    name = columns.prob if columns.weight is None else columns.weight
    totals = option("conditional", False)
    rows = np.arange(0, len(weight), max(len(weight) // 20_000, 1))  # A sample is enough for a warning.
    rows = rows[(weight[rows] > 0) & (earlier[rows] > 0)]
    if not len(rows):
        return
    below_one = np.mean(weight[rows] < 0.999)
    if below_one > 0.1:
        cause = "rescaled" if conditional is not False else f"rescaled, or already conditional (drop {totals})"
        warn(
            f"{below_one:.0%} of the stage weights from {name!r} are below 1, so they look {cause}. "
            "They are used as given, but pair probabilities need the original, unscaled weights.",
            DesignWarning,
        )
    elif conditional is None and (verdict := _includes(weight[rows], earlier[rows], parent[rows])) != "no":
        message = (
            f"{name!r} is hardly ever below the weight of the earlier stages, so it looks like a total weight that "
            f"includes them. If it is, give {totals}, and if not, {option('conditional', True)}."
        )
        if verdict == "clearly":
            raise DesignError(message)
        warn(message, DesignWarning)


def read_stages(
    frame: pd.DataFrame, stages: list[StageColumns], conditional: bool | None
) -> tuple[list[SamplingStage], np.ndarray]:
    """The stages, and each row's total weight."""
    read: list[SamplingStage] = []
    parent, total = np.zeros(len(frame), np.int32), np.ones(len(frame))
    for index, columns in enumerate(stages):
        cell = parent if columns.stratum is None else combine(parent, _labels(frame, columns.stratum, "The stratum"))
        ids = np.arange(len(frame)) if columns.id is None else _labels(frame, columns.id, "The id")
        unit = combine(cell, ids)
        unit_cell = per_level(unit, cell)
        sampled = np.bincount(unit_cell)
        population = None if columns.fpc is None else _populations(frame, columns, cell, sampled)[unit_cell]
        row_weight = _given_weights(frame, columns)
        if row_weight is not None:
            source = f"weight {columns.weight}" if columns.prob is None else f"probability {columns.prob}"
            if index and conditional is not None and not conditional:
                row_weight = np.divide(row_weight, total, out=np.zeros(len(total)), where=total > 0)
                source = f"total {source}"
            weight, varies = per_unit(unit, row_weight)
            if varies.any():
                raise _varying_weight_error(frame, stages, index, varies)
            if index:
                _check_plausible(columns, row_weight, total, parent, conditional)
        elif population is not None:
            weight, source = population / sampled[unit_cell], f"population size {columns.fpc}"
        else:
            weight, source = np.ones(len(unit_cell)), "no weight, so all were observed"
        total = total * (weight[unit] if row_weight is None else row_weight)
        read.append(SamplingStage(columns, source, unit, unit_cell, weight, population))
        parent = unit
    return read, total


def is_final_weight(frame: pd.DataFrame, stages: list[StageColumns]) -> bool:
    """Whether a lone weight beside every stage's population size is just their product, as R users give it."""
    given = [stage for stage in stages if stage.weight is not None or stage.prob is not None]
    if len(stages) < 2 or given != stages[:1] or any(stage.fpc is None for stage in stages):
        return False
    implied = read_stages(frame, [stage._replace(weight=None, prob=None) for stage in stages], True)[1]
    return bool(np.allclose(np.asarray(_given_weights(frame, stages[0])), implied, rtol=1e-4))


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
