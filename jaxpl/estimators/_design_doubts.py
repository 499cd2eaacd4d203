"""Warnings about models whose groups do not sit well with the design."""

import numpy as np

from jaxpl._codes import combine, compact, is_nested, per_level
from jaxpl._errors import DesignWarning, option, warn
from jaxpl.design._sample import Sample
from jaxpl.formula._frame import Factor
from jaxpl.results._model import Model

_MUCH_OF_THE_WEIGHT = 0.5


def _labels_restart(sample: Sample, factor: Factor, codes: np.ndarray, rows: np.ndarray) -> bool:
    """A grouping factor is a stage's label, and that label is reused for different units."""
    path: list[object] = []
    for stage in sample.stages:
        path += [name for name in (stage.columns.stratum, stage.columns.id) if name is not None]
        is_label = [name.casefold() for name in factor.columns] == [str(stage.columns.id).casefold()]
        if is_label and not is_nested(codes, stage.unit[rows]):
            warn(
                f"Some labels of {factor.name!r} span several PSUs or other sampled units, and the model treats "
                f"each label as one group. If the labels restart, group by {':'.join(map(str, path))} instead.",
                DesignWarning,
            )
            return True
    return False


def _count_within(outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
    """For each row, how many levels of `inner` its level of `outer` has."""
    return np.bincount(per_level(combine(outer, inner), outer))[outer]


def _warn_if_made_of_psus(sample: Sample, factor: Factor, codes: np.ndarray, rows: np.ndarray) -> None:
    psu = sample.psus.of_row[rows]
    if is_nested(codes, psu) or len(factor.levels) < 2:
        return
    whole = (_count_within(psu, codes) == 1) & (_count_within(codes, psu) > 1)
    if np.average(whole, weights=sample.weight[rows]) > _MUCH_OF_THE_WEIGHT:
        warn(
            f"The {len(factor.levels):,} groups of {factor.name!r} are made of whole PSUs. The standard errors hold "
            "these groups fixed, and are too small for whatever varies between them, such as the intercept. To treat "
            f"them as a sample of groups, give {option('cluster', factor.name)}.",
            DesignWarning,
        )


def _warn_if_one_unit_is_drawn(model: Model) -> None:
    """If one class is drawn from each school, no pair has two classes."""
    sample = model.sample
    (rows, *_, groups) = model.frame.matrices
    for parent, stage in zip(sample.stages, sample.stages[1:], strict=False):
        if len(stage.weight) == len(stage.unit):
            continue
        unit = stage.unit[rows]
        above = parent.unit[rows]
        drawn = np.bincount(per_level(stage.unit, parent.unit))[above]
        only = (drawn == 1) & (stage.weight[unit] > 1.25) & (np.bincount(unit)[unit] > 1)
        share = np.average(only, weights=sample.weight[rows])
        holding = [name for name, codes in zip(model.factor_names, groups, strict=True) if is_nested(above, codes)]
        modelled = any(is_nested(unit, codes) and not is_nested(above, codes) for codes in groups)
        if share > _MUCH_OF_THE_WEIGHT / 2 and holding and not modelled:
            warn(
                f"For {share:.0%} of the weight, just one {stage.columns.units!r} of several was drawn from its "
                f"{parent.columns.units!r}. Rows from two of them can then never be paired, so the variance of "
                f"{holding[-1]!r} includes that between {stage.columns.units!r} units.",
                DesignWarning,
            )


def warn_about_groups(model: Model) -> None:
    rows = model.frame.matrices.rows
    for factor, codes in zip(model.frame.recipe.factors, model.frame.matrices.groups, strict=True):
        if not _labels_restart(model.sample, factor, codes, rows):
            _warn_if_made_of_psus(model.sample, factor, codes, rows)
    _warn_if_one_unit_is_drawn(model)


def warn_if_dominated(row_weights: np.ndarray, clusters: np.ndarray, name: str) -> None:
    """Warn if a few clusters hold most of the pair weight."""
    totals = np.bincount(compact(clusters), row_weights)
    count = np.count_nonzero(np.bincount(clusters) > 1)
    few = int(np.clip(count // 10, 1, 3))
    share = np.sort(totals)[-few:].sum() / totals.sum()
    if count >= 5 and share > _MUCH_OF_THE_WEIGHT:
        warn(
            f"About {share:.0%} of the pair weight is in {few} of the {count:,} {name!r} clusters, which dominate the "
            f"estimates and make the standard errors unreliable. Consider {option('efficient', True)}.",
            DesignWarning,
        )
