"""Warnings about models whose groups do not sit well with the design."""

import functools
from collections.abc import Sequence

import numpy as np

from jaxpl._codes import combine, compact, count_pairs, is_nested, per_level
from jaxpl._columns import label_codes
from jaxpl._errors import DesignWarning, option, warn
from jaxpl.design._clustering import cluster_option
from jaxpl.design._sample import Sample
from jaxpl.formula._contextual import groups_of_means
from jaxpl.formula._frame import Factor
from jaxpl.formula._reading import read_formula
from jaxpl.pairs._pairing import Pairing
from jaxpl.results._model import Model

_MUCH_OF_THE_WEIGHT = 0.5


def stage_of_reused_labels(sample: Sample, columns: Sequence[str], codes: np.ndarray, rows: np.ndarray) -> list[str]:
    """If these columns end in a stage's label, and that is reused for different units: the columns that are needed."""
    path: list[str] = []
    if sample.panel is not None and sample.panel.has_movers:
        return path
    names = [name.casefold() for name in columns]
    for stage in sample.stages:
        path += [str(name) for name in (stage.columns.stratum, stage.columns.id) if name is not None]
        is_label = str(stage.columns.id).casefold() in names and set(names) <= set(map(str.casefold, path))
        if is_label and not is_nested(codes, stage.unit[rows]):
            return path
    return []


def _warn_if_labels_restart(sample: Sample, factor: Factor, codes: np.ndarray, rows: np.ndarray) -> bool:
    if path := stage_of_reused_labels(sample, factor.columns, codes, rows):
        warn(
            f"Some labels of {factor.name!r} span several PSUs or other sampled units, and the model treats each label "
            f"as one group. If the labels restart, group by {':'.join(path)} instead. If a label does mean one group, "
            f"the errors hold these groups fixed, unless {option('cluster')} names them too.",
            DesignWarning,
        )
    return bool(path)


def _warn_if_means_mix_groups(model: Model) -> None:
    """As for grouping factors. The model's own nesting can show that labels restart, too."""
    recipe = model.frame.recipe
    if "group_" not in recipe.formula:
        return
    rows = model.frame.matrices.rows
    factors = {factor.columns: codes for factor, codes in zip(recipe.factors, model.frame.matrices.groups, strict=True)}
    reading = read_formula(recipe.formula, model.sample.frame.columns.union(list(model.substitutes)))
    for columns in sorted(
        {own for variable in reading.predictors() for own in groups_of_means(variable)} - set(factors)
    ):
        codes = functools.reduce(combine, [label_codes(model.sample.frame[name].iloc[rows]) + 1 for name in columns])
        path = stage_of_reused_labels(model.sample, columns, codes, rows)
        for whole, own in factors.items():
            if not path and whole[-len(columns) :] == columns and not is_nested(codes, own):
                path = list(whole)
        if path:
            warn(
                f"Some labels of {':'.join(columns)!r} span several groups, and the formula takes one mean for each "
                f"label. If the labels restart, write group_mean(x, {', '.join(path)}), and group_center alike.",
                DesignWarning,
            )


def _count_within(outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
    """For each row, how many levels of `inner` its level of `outer` has."""
    return np.bincount(per_level(combine(outer, inner), outer))[outer]


def is_made_of_psus(sample: Sample, codes: np.ndarray, rows: np.ndarray) -> bool:
    psu = sample.psus.of_row[rows]
    whole = (_count_within(psu, codes) == 1) & (_count_within(codes, psu) > 1)
    return bool(np.average(whole, weights=sample.weight[rows]) > _MUCH_OF_THE_WEIGHT)


def _warn_if_made_of_psus(sample: Sample, factor: Factor, codes: np.ndarray, rows: np.ndarray) -> None:
    if len(factor.levels) > 1 and is_made_of_psus(sample, codes, rows):
        is_whole = is_nested(sample.psus.of_row[rows], codes)
        needed = [factor.columns] if is_whole else [sample.psus.factor, factor.columns]
        warn(
            f"The {len(factor.levels):,} groups of {factor.name!r} are made of whole PSUs. The standard errors hold "
            "these groups fixed, and are too small for whatever varies between them, such as the intercept. To treat "
            f"them as a sample of groups, give {cluster_option(*needed)}.",
            DesignWarning,
        )


def _warn_if_one_unit_is_drawn(model: Model) -> None:
    """If one class is drawn from each school, no pair has two classes."""
    sample = model.sample
    rows = model.frame.matrices.rows
    groups = model.frame.matrices.groups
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
    held_fixed = model.held_fixed
    for place, factor in enumerate(model.frame.recipe.factors):
        codes = model.frame.matrices.groups[place]
        is_declared = any(psus.factor == factor.columns for psus in model.sample.crossed)
        if not is_declared and not _warn_if_labels_restart(model.sample, factor, codes, rows) and place in held_fixed:
            _warn_if_made_of_psus(model.sample, factor, codes, rows)
    _warn_if_means_mix_groups(model)
    _warn_if_one_unit_is_drawn(model)


def _mixes_pairs(model: Model, pairing: Pairing, psu: np.ndarray) -> bool:
    """Whether pairs within a PSU, whose weight has its scale once, are set against pairs that have it twice."""
    if model.options.pairs == "all":
        return True
    groups = [link.clusters for link in pairing.links]
    within = [codes for codes in groups if is_nested(codes, psu)]
    spanning = [combine(codes, psu) for codes in groups if not is_nested(codes, psu)]
    if model.options.cluster_weighting == "rows":  # Each group's pairs are scaled apart from the smaller groups'.
        return any(count_pairs(cells) and not any(is_nested(cells, codes) for codes in within) for cells in spanning)
    return bool(spanning) and any(count_pairs(codes) for codes in (*within, *spanning))


def warn_if_scale_matters(model: Model, pairing: Pairing, rows: np.ndarray) -> None:
    first = model.sample.stages[0]
    below_one = np.mean(first.weight[first.weight > 0] < 0.999)
    if below_one > 0.05 and isinstance(model.sample.joint, str) and _mixes_pairs(model, pairing, first.unit[rows]):
        warn(
            f"{below_one:.0%} of the first stage's weights are below 1, so they look rescaled. Some pairs of this "
            "model span PSUs, and how much those count then depends on the scale. Use the original weights, which "
            "add up to the number of units in the population.",
            DesignWarning,
        )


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
