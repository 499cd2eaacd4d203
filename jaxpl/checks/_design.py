"""What a model needs of its design's weights, and where they leave room for doubt."""

from dataclasses import replace

import numpy as np

from jaxpl._codes import combine, compact, count_pairs, is_nested, per_level
from jaxpl._errors import DesignError, DesignWarning, option, warn
from jaxpl.design._sample import Sample
from jaxpl.models._model import Model
from jaxpl.pairs._pairing import Pairing

_MUCH_OF_THE_WEIGHT = 0.5
_SMALL_FRACTION = 1e-3  # Of the PSUs. A smaller one would change nothing more.
_TAKEN_AS_SMALL = (
    "The first stage's weights say nothing of the sampling fraction, which matters for groups that span PSUs. It is "
    "taken to be small."
)


def warn_if_one_unit_is_drawn(model: Model) -> None:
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


def _mixes_pairs(model: Model, pairing: Pairing, unit: np.ndarray) -> bool:
    """Whether pairs within a unit, whose weight has its scale once, are set against pairs that have it twice."""
    if model.options.pairs == "all":
        return True
    groups = [grouping.clusters for grouping in pairing.groupings]
    within = [codes for codes in groups if is_nested(codes, unit)]
    spanning = [combine(codes, unit) for codes in groups if not is_nested(codes, unit)]
    if model.options.cluster_weighting == "rows":  # A group's pairs are scaled apart from those of groups nested in it.
        return any(
            count_pairs(cells) and not any(is_nested(cells, codes) and is_nested(codes, cells) for codes in within)
            for cells in spanning
        )
    return bool(spanning) and any(count_pairs(codes) for codes in (*within, *spanning))


def check_stage_weights(model: Model, pairing: Pairing | None, rows: np.ndarray) -> None:
    """Refuse a fit that depends on how a final weight is split between the stages, if nobody has said how."""
    sample = model.sample
    if not sample.has_assumed_stages or model.method == "naive" or np.ptp(sample.weight[rows]) == 0:
        return
    if pairing is None:
        is_free = model.options.scaling == "gk" and len(model.factor_names) == 1
    else:
        is_free = model.options.cluster_weighting == "rows"
        is_free &= not _mixes_pairs(model, pairing, sample.stages[1].unit[rows])
    if not is_free:
        raise DesignError(
            "This fit needs each stage's weight, and the design has only the final one. Make it from a file that has "
            f"them, or with {option('cluster_share')}, from 0 to 1, and try several. The default estimator seldom "
            "needs either."
        )


def with_sampling_fraction(model: Model, pairing: Pairing, rows: np.ndarray) -> Model:
    """Normalised weights have lost their scale. It matters if some pairs span PSUs and others do not."""
    sample = model.sample
    first, *later = sample.stages
    below_one = np.mean(first.weight[first.weight > 0] < 0.999)
    is_unknown = below_one > 0.05 or sample.has_assumed_stages
    if not is_unknown or not isinstance(sample.joint, str) or not _mixes_pairs(model, pairing, first.unit[rows]):
        return model
    if not model.options.efficient or model.options.cluster_weighting != "rows":
        warn(
            f"{below_one:.0%} of the first stage's weights are below 1, so they look rescaled. Some pairs of this "
            "model span PSUs, and how much those count then depends on the scale. Use the original weights, or the "
            "default estimator.",
            DesignWarning,
        )
        return model
    # Each group's pairs are scaled afterwards, so only the ratio of the two kinds changes.
    scale = 1 / (_SMALL_FRACTION * first.weight[first.weight > 0].mean())
    stages = [replace(first, weight=scale * first.weight), *later]
    sample = replace(sample, stages=stages, has_assumed_stages=False)
    return replace(model, sample=sample, notes=(*model.notes, _TAKEN_AS_SMALL))


def warn_if_dominated(row_weights: np.ndarray, clusters: np.ndarray, name: str) -> None:
    """Warn if a few clusters hold most of the pair weight."""
    totals = np.bincount(compact(clusters), row_weights)
    count = np.count_nonzero(np.bincount(clusters) > 1)
    few = int(np.clip(count // 10, 1, 3))
    share = np.sort(totals)[-few:].sum() / totals.sum()
    if count >= 5 and share > _MUCH_OF_THE_WEIGHT:
        warn(
            f"About {share:.0%} of the pair weight is in {few} of the {count:,} {name!r} clusters, which dominate the "
            "estimates and make the standard errors unreliable. The default estimator does not let them.",
            DesignWarning,
        )


def check_psus(sample: Sample, rows: np.ndarray) -> None:
    """The domain must have PSUs that can be set against each other."""
    psus = sample.psus
    present = sample.psus.holding(rows)
    if present.sum() == 1:
        raise DesignError(
            f"Every row that enters the likelihood is in one PSU ({psus.columns[-1]!r}), so there is no "
            "design-based variance. Check the subset and the missing values."
        )
    if not psus.factors(present)[present].any():
        raise DesignError(
            f"Each of the {present.sum()} PSUs with a row in the likelihood is alone in its stratum, so under "
            f"{option('lonely_psu', psus.lonely_psu)} every standard error would be 0. Merge the strata."
        )
    if psus.df(present) == 0:
        warn(
            f"The {present.sum()} PSUs with a row in the likelihood are all in different strata, so there are no "
            "degrees of freedom for intervals and tests. Merge the strata.",
            DesignWarning,
        )
