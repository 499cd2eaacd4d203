"""Pair weights, 1/π_jk, as a few numbers per row."""

from collections.abc import Sequence

import numpy as np

from jaxpl._codes import is_nested, n_levels, per_level
from jaxpl._errors import DesignError, InputError, option
from jaxpl._options import Options
from jaxpl.design._probabilities import dependence
from jaxpl.design._sample import Sample, SamplingStage
from jaxpl.formula._frame import Matrices, ModelFrame, group_codes
from jaxpl.pairs._pairing import Pairing
from jaxpl.sums._rows import Rows, Stage


def _midranges(stage: SamplingStage, values: np.ndarray) -> np.ndarray:
    """For each unit, halfway between the least and the greatest value in its cell."""
    least, greatest, live = np.ones(n_levels(stage.cell)), np.zeros(n_levels(stage.cell)), stage.weight > 0
    np.minimum.at(least, stage.cell, np.where(live, values, 1))
    np.maximum.at(greatest, stage.cell, values)
    return ((least + greatest) / 2)[stage.cell]


def _stands_for_its_stratum(stage: SamplingStage, parent: SamplingStage) -> np.ndarray:
    """Per unit: is it the only one drawn from its stratum, in a parent that has other strata?"""
    above = per_level(stage.unit, parent.unit)
    return (np.bincount(stage.cell)[stage.cell] == 1) & (np.bincount(above)[above] > 1)


def stage_factors(
    stages: Sequence[SamplingStage], joint: str, rows: np.ndarray, clusters: Sequence[np.ndarray], by_rows: bool
) -> tuple[np.ndarray, tuple[Stage, ...]]:
    """Row weights and stage corrections for pairs that lie within a level of one of `clusters`.

    Whatever holds for every such pair is settled here, so that the sums need not test it.
    """
    weight, corrections = np.ones(len(rows)), []
    for parent, stage in zip([None, *stages], stages, strict=False):
        unit, units_are_rows = stage.unit[rows], len(stage.weight) == len(stage.unit)
        if not units_are_rows and all(is_nested(cluster, unit) for cluster in clusters):
            weight *= np.sqrt(stage.weight)[unit]
            continue
        weight *= stage.weight[unit]
        correction = Stage()
        if not units_are_rows:
            # No pair can join two classes of a stratum that gave one class. Its own pairs stand in for those, or its
            # rows would count for too little beside the other strata's.
            alone = by_rows and parent is not None and _stands_for_its_stratum(stage, parent)[unit]
            correction = Stage(unit, np.where(alone, 1, 1 / stage.weight[unit]))
        if joint != "independent":
            cell, a = stage.cell[unit], dependence(stage, joint)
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
    (factor,), stages = frame.recipe.factors, sample.stages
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


def weighted_rows(
    frame: ModelFrame, sample: Sample, options: Options, pairing: Pairing, y: np.ndarray, matrices: Matrices
) -> Rows:
    """The rows that enter the likelihood. Known pair probabilities are left for the tiles to look up."""
    positions, links = matrices.rows, pairing.links
    weight, stages = np.ones(len(y)), ()
    if isinstance(sample.joint, str):
        by_rows = options.cluster_weighting == "rows"
        weight, stages = stage_factors(sample.stages, sample.joint, positions, pairing.clusters, by_rows)  # type: ignore[assignment]
    if options.cluster_weighting == "units":
        if len(links) > 1 or options.relmat:
            raise InputError(
                f"{option('cluster_weighting', 'units')} needs a single grouping factor without {option('relmat')}. "
                f"Use {option('cluster_weighting', 'rows')}."
            )
        weight = weight / np.sqrt(_population_sizes(frame, sample, positions) - 1)
    diagonals = tuple(None if link.relatedness is None else link.relatedness.diagonal()[link.codes] for link in links)
    return Rows(
        y,
        matrices.x,
        matrices.z,
        tuple(link.codes for link in links),
        weight,
        sample.psus.of_row[positions],
        sample.weight[positions],
        stages,
        matrices.offset,
        self_relatedness=diagonals if options.relmat else None,
        single_weight=_weights_among_all_pairs(sample, positions) if options.pairs == "all" else None,
    )


def size_ranks(pairing: Pairing) -> tuple[np.ndarray, ...]:
    """For each factor, a number for each row that orders its groups by size."""
    groups, count = [link.clusters for link in pairing.links], len(pairing.links)
    return tuple(
        (count * np.bincount(codes)[codes] + pairing.finest_first.index(factor)).astype(np.int32)
        for factor, codes in enumerate(groups)
    )


def counted_by_rows(rows: Rows, pairing: Pairing, partner_weights: np.ndarray) -> Rows:
    """Make every row count by its own weight, once for each factor that has pairs of its own.

    `partner_weights` is each row's Σ_k w_jk over the pairs that belong to each of its groups. A group's pairs are
    scaled to half its rows' total weight, and each row's own likelihood makes up what it then lacks.
    """
    scales = []
    # Inclusion and exclusion leave rounding error where there is no pair.
    own_pairs = np.where(
        np.abs(partner_weights) > 1e-9 * np.abs(partner_weights).sum(1, keepdims=True), partner_weights, 0
    )
    for link, own in zip(pairing.links, own_pairs.T, strict=True):
        wanted, present = (np.bincount(link.clusters, weight) for weight in (rows.sampling_weight, own))
        scales.append(np.divide(wanted, present, out=np.zeros(len(wanted)), where=present > 0)[link.clusters])
    target = rows.sampling_weight * np.count_nonzero(own_pairs.any(0))
    return rows._replace(scales=tuple(scales), target_weight=target).topped_up(
        (own_pairs * np.transpose(scales)).sum(1)
    )
