"""Pair weights, 1/π_jk, as a few numbers per row."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxpl._arrays import pad_rows
from jaxpl._codes import combine, compact, is_nested, n_levels, per_level
from jaxpl._columns import name_rows
from jaxpl._errors import DesignError, InputError, option
from jaxpl._options import Options
from jaxpl.design._probabilities import dependence, is_simple_random
from jaxpl.design._sample import Panel, Sample, SamplingStage
from jaxpl.formula._frame import ModelFrame, group_codes
from jaxpl.pairs._arrays import Stage, Waves, Weights
from jaxpl.pairs._pairing import Pairing
from jaxpl.pairs._probabilities import StageDraw

_ROUNDING = 1e-9
_USUAL_RATIOS = (0.75, 5)  # Of the first wave's weights to the stages', after nonresponse and calibration.


def _baseline(sample: Sample, panel: Panel, rows: np.ndarray) -> tuple[np.ndarray, float]:
    """Each row's person's weight from the stages, and what brings that to the scale of the wave weights."""
    if not panel.has_stage_weights:
        raise DesignError(
            "The model has groups larger than a person, and a pair of two persons needs the weight of each stage at "
            f"the baseline. Give {option('weights')}: at least that of the first stage."
        )
    baseline = np.prod([stage.weight[stage.unit[rows]] for stage in sample.stages], 0)
    if (baseline == 0).any():
        raise DesignError(
            f"A stage's weight is 0 in {name_rows(sample.frame.index[rows], baseline == 0)}, which have a wave weight. "
            "A late entrant needs the stages' weights with which they were drawn."
        )
    first = rows[is_first := panel.wave[rows] == panel.wave[rows].min()]
    ratio = sample.weight[first].sum() / baseline[is_first].sum()
    has_own_weight = sample.stages[-1].columns.has_weight
    is_rescaled = ratio < _USUAL_RATIOS[0] or (has_own_weight and ratio > _USUAL_RATIOS[1])
    # Wave weights are often normalised. What a wave adds to a person's weight is then judged from the first.
    return baseline, ratio if is_rescaled else 1


def with_waves(weights: Weights, sample: Sample, options: Options, pairing: Pairing, rows: np.ndarray) -> Weights:
    """A panel's, from those of the baseline.

    Someone who is seen at a wave was seen at the earlier ones, so two waves of one person take the later one's weight.
    Two persons take their pair weight at the baseline, times what each row's wave adds to its person's weight.
    """
    panel = sample.panel
    assert panel is not None
    for name, value in (("pairs", "all"), ("cluster_weighting", "units")):
        if getattr(options, name) == value:
            raise InputError(f"{option(name, value)} cannot use wave weights. Leave that option out.")
    person = sample.stages[-1].unit[rows]
    added = sample.weight[rows]
    if all(is_nested(cluster, person) for cluster in pairing.clusters):
        weights = weights._replace(weight=added, stages=())
    else:
        baseline, scale = _baseline(sample, panel, rows)
        added = added / (scale * baseline)
        weights = weights._replace(weight=weights.weight * added * np.sqrt(scale))
    return weights._replace(waves=Waves(person, panel.wave[rows], 1 / added))


def _midranges(stage: SamplingStage, values: np.ndarray) -> np.ndarray:
    """For each unit, halfway between the least and the greatest value in its cell."""
    least = np.ones(n_levels(stage.cell))
    greatest = np.zeros(n_levels(stage.cell))
    live = stage.weight > 0
    np.minimum.at(least, stage.cell, np.where(live, values, 1))
    np.maximum.at(greatest, stage.cell, values)
    return ((least + greatest) / 2)[stage.cell]


def stands_for_its_stratum(stage: SamplingStage, parent: SamplingStage) -> np.ndarray:
    """Per unit: is it the only one drawn from its stratum, in a parent that has other strata?"""
    above = per_level(stage.unit, parent.unit)
    return (np.bincount(stage.cell)[stage.cell] == 1) & (np.bincount(above)[above] > 1)


def holds_groups(stage: SamplingStage, unit: np.ndarray, clusters: Sequence[np.ndarray]) -> bool:
    """Whether every pair lies within one of the stage's units."""
    return len(stage.weight) < len(stage.unit) and all(is_nested(cluster, unit) for cluster in clusters)


def stage_factors(
    stages: Sequence[SamplingStage], joint: str, rows: np.ndarray, clusters: Sequence[np.ndarray], by_rows: bool
) -> tuple[np.ndarray, tuple[Stage, ...]]:
    """Row weights and stage corrections for pairs that lie within a level of one of `clusters`.

    Whatever holds for every such pair is settled here, so that the sums need not test it.
    """
    weight = np.ones(len(rows))
    corrections = []
    for parent, stage in zip([None, *stages], stages, strict=False):
        unit = stage.unit[rows]
        units_are_rows = len(stage.weight) == len(stage.unit)
        if holds_groups(stage, unit, clusters):
            weight *= np.sqrt(stage.weight)[unit]
            continue
        weight *= stage.weight[unit]
        correction = Stage()
        if not units_are_rows:
            # No pair can join two classes of a stratum that gave one class. Its own pairs stand in for those, or its
            # rows would count for too little beside the other strata's.
            alone = by_rows and parent is not None and stands_for_its_stratum(stage, parent)[unit]
            correction = Stage(unit, np.where(alone, 1, 1 / stage.weight[unit]))
        if joint != "independent":
            cell = stage.cell[unit]
            a = dependence(stage, joint)
            shared = all(is_nested(cluster, cell) for cluster in clusters)
            correction = correction._replace(
                cell=None if shared else cell, dependence=a[unit], typical=_midranges(stage, a)[unit]
            )
        if any(part is not None for part in correction):
            corrections.append(correction)
    return weight, tuple(corrections)


def cluster_depth(sample: Sample, rows: np.ndarray, codes: np.ndarray) -> int:
    """The number of leading stages whose units hold whole groups."""
    return sum(is_nested(codes, stage.unit[rows]) for stage in sample.stages)


def _population_sizes(frame: ModelFrame, sample: Sample, used_rows: np.ndarray) -> np.ndarray:
    """Each row's cluster's size in the population: known, else estimated from the whole design."""
    (factor,) = frame.recipe.factors
    stages = sample.stages
    rows, codes = group_codes(sample.frame, factor.columns)
    depth = cluster_depth(sample, rows, codes)
    within = np.prod([np.ones(len(rows)), *(stage.weight[stage.unit[rows]] for stage in stages[depth:])], 0)
    last = stages[-1]
    if depth == len(stages) - 1 and last.population is not None and is_nested(last.cell[last.unit[rows]], codes):
        within = (last.population / np.bincount(last.cell)[last.cell])[last.unit[rows]]
    sizes = np.bincount(codes, within)[codes[np.searchsorted(rows, used_rows)]]
    if (sizes <= 1).any():
        raise DesignError(
            f"{option('cluster_weighting', 'units')} needs population sizes above 1, but the weights within some "
            f"{factor.name!r} sum to less. If they were rescaled, use {option('cluster_weighting', 'rows')}."
        )
    return sizes


def _weights_among_all_pairs(sample: Sample, rows: np.ndarray) -> np.ndarray:
    """(N̂ - 1) w_j / 2: a row paired with an independent copy of itself has twice its own log-likelihood."""
    weights = sample.weight[rows]
    if weights.sum() < len(rows) * (1 - 1e-9 if isinstance(sample.joint, str) else 1 + 1e-9):
        raise DesignError(
            f"{option('pairs', 'all')} estimates the population size as the sum of the weights, so it needs unscaled "
            f"weights, but those of the {len(rows):,} rows sum to {weights.sum():g}."
        )
    return (weights.sum() - 1) * weights / 2


def _size_ranks(pairing: Pairing) -> tuple[np.ndarray, ...]:
    """For each factor, a number for each row that orders its groups by size."""
    count = len(pairing.groupings)
    groups = [grouping.clusters for grouping in pairing.groupings]
    return tuple(
        (count * np.bincount(codes) + pairing.finest_first.index(factor)).astype(np.int32)[codes]
        for factor, codes in enumerate(groups)
    )


def pair_weights(frame: ModelFrame, sample: Sample, options: Options, pairing: Pairing, rows: np.ndarray) -> Weights:
    """Of the rows at these positions. Known pair probabilities are left for the tiles to look up."""
    by_rows = options.cluster_weighting == "rows"
    ones = np.ones(len(rows))
    weight = ones
    stages: tuple[Stage, ...] = ()
    if isinstance(sample.joint, str):
        weight, stages = stage_factors(sample.stages, sample.joint, rows, pairing.clusters, by_rows)
    if options.cluster_weighting == "units" and sample.panel is None:
        if len(pairing.groupings) > 1 or options.relmat:
            raise InputError(
                f"{option('cluster_weighting', 'units')} needs a single grouping factor without {option('relmat')}. "
                f"Use {option('cluster_weighting', 'rows')}."
            )
        weight = weight / np.sqrt(_population_sizes(frame, sample, rows) - 1)
    weights = Weights(
        tuple(grouping.codes for grouping in pairing.groupings), weight, ones, sample.weight[rows], stages
    )
    if sample.panel is not None:
        weights = with_waves(weights, sample, options, pairing, rows)
    if options.pairs == "all":
        return weights._replace(single=_weights_among_all_pairs(sample, rows))
    if by_rows:  # `counted_by_rows` finds the scales and the single weights.
        return weights._replace(single=0 * ones, ranks=_size_ranks(pairing), scales=(ones,) * len(pairing.groupings))
    return weights


def counted_by_rows(weights: Weights, pairing: Pairing, partner_weights: np.ndarray, n_waves: int) -> Weights:
    """Make every row count by its own weight, once for each factor that has pairs of its own.

    `partner_weights` is each row's Σ_k w_jk over the pairs that belong to each of its groups. A group's pairs are
    scaled to half its rows' total weight, and each row's own likelihood makes up what it then lacks. In a panel, the
    waves at which a person was seen are informative, so every person has the scale of one who was seen at all of them.
    """
    # Inclusion and exclusion leave rounding error where there is no pair.
    is_paired = np.abs(partner_weights) > 1e-9 * np.abs(partner_weights).sum(1, keepdims=True)
    by_factor = np.where(is_paired, partner_weights, 0).T
    scales = []
    for grouping, of_factor in zip(pairing.groupings, by_factor, strict=True):
        clusters = grouping.clusters
        wanted = np.bincount(clusters, weights.sampling)
        present = np.bincount(clusters, of_factor)
        scale = np.divide(wanted, present, out=np.zeros(len(wanted)), where=present > 0)
        if weights.waves is not None and is_nested(clusters, np.asarray(weights.waves.person)):
            scale = np.full(len(scale), of_factor.any() / max(n_waves - 1, 1))
        scales.append(scale[clusters])
    target = weights.sampling * np.count_nonzero(by_factor.any(1))
    single = (target - (by_factor * scales).sum(0)) / 2
    return weights._replace(scales=tuple(scales), target=target, single=single)


def rough_row_weights(weights: Weights, pairing: Pairing) -> np.ndarray:
    """Roughly what each row counts for in the likelihood."""
    if weights.single is not None:
        return np.asarray(weights.sampling)
    if weights.waves is not None:
        return weights.sampling * np.sum([np.bincount(codes)[codes] - 1 for codes in pairing.clusters], 0)
    weight = np.asarray(weights.weight)
    return np.sum([weight * (np.bincount(codes, weight)[codes] - weight) for codes in pairing.clusters], 0)


def _multipliers(weight: np.ndarray, groups: np.ndarray, strata: np.ndarray) -> np.ndarray:
    """A stratum's total weight is fixed by the design, so only the differences within one count."""
    sizes = np.bincount(groups)
    cells = combine(groups, strata)
    excess = weight - (np.bincount(cells, weight) / np.bincount(cells))[cells]
    others = (sizes - 2) * np.bincount(groups, weight) / np.maximum(sizes, 1)
    return np.maximum(1 + excess * np.divide(1, others, out=np.zeros(len(sizes)), where=others > 0)[groups], 0)


def unbiasing(weights: Weights, pairing: Pairing, strata: np.ndarray) -> tuple[np.ndarray | None, ...]:
    """The multipliers for each factor that has pairs of its own, or nothing if scaling by rows brings no bias.

    A group's scale falls as its rows' weights rise, so a pair of heavy rows counts for too little. If the weights
    follow the outcome, that is a bias of order 1/rows. A pair's scale should not depend on its own two rows, and to
    first order that is one multiplier for each row.
    """
    assert weights.scales is not None
    multipliers = tuple(
        _multipliers(np.asarray(weights.sampling), grouping.clusters, strata) if scales.any() else None
        for grouping, scales in zip(pairing.groupings, weights.scales, strict=True)
    )
    return (
        ()
        if all(of_factor is None or np.abs(of_factor - 1).max() < _ROUNDING for of_factor in multipliers)
        else multipliers
    )


def stage_draws(
    sample: Sample, options: Options, pairing: Pairing, rows: np.ndarray, n_padded: int
) -> tuple[StageDraw, ...]:
    """Nothing if the pair weights follow from more than the stages' probabilities."""
    is_unusual = sample.panel or options.relmat or options.pairs == "all" or options.cluster_weighting == "units"
    if is_unusual or not isinstance(sample.joint, str):
        return ()
    draws = []
    for parent, stage in zip([None, *sample.stages], sample.stages, strict=False):
        unit = stage.unit[rows]
        has_rows = np.bincount(unit, minlength=len(stage.weight)) > 0
        cell = compact(stage.cell[has_rows])
        cells = per_level(cell, stage.cell[has_rows])
        is_whole = holds_groups(stage, unit, pairing.clusters)
        is_alone = np.zeros(len(has_rows), bool)
        if options.cluster_weighting == "rows" and parent is not None:
            is_alone = stands_for_its_stratum(stage, parent)
        draw = StageDraw(
            unit=(np.cumsum(has_rows, dtype=np.int32) - 1)[unit],
            is_real=np.ones(len(rows), bool),
            cell=cell,
            is_alone=is_alone[has_rows],
            sampled=np.bincount(stage.cell)[cells].astype(float),
            known=np.bincount(stage.cell, stage.weight > 0)[cells],
            others=np.bincount(stage.cell, (1 - 1 / np.maximum(stage.weight, 1)) * ~has_rows)[cells],
            holds_groups=is_whole,
            is_simple=sample.joint == "auto" and is_simple_random(stage),
            has_correction=not is_whole and (sample.joint != "independent" or len(stage.weight) < len(stage.unit)),
        )
        draws.append(jax.tree.map(lambda values: pad_rows(values, n_padded), draw))
    return tuple(draws)
