"""Decide which rows are paired, and build the padded pair arrays with their weights."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpl._codes import is_nested, per_level
from jaxpl._errors import DesignError, InputError, LimitError, first_few, suggest
from jaxpl.core._arrays import pad_rows, round_up
from jaxpl.core._pairs import Model, Pairs, Rows
from jaxpl.core._structure import Structure
from jaxpl.design._design import SurveyDesign
from jaxpl.design._joint import known_weights, stage_factors
from jaxpl.formula._frame import Matrices, ModelFrame, group_codes, group_labels
from jaxpl.models._estimator import Estimator
from jaxpl.models._options import Options
from jaxpl.pairs._links import Link, generating_factors, plain_pair_count, related_pair_bound
from jaxpl.pairs._relatedness import read_relatedness
from jaxpl.pairs._tiling import Workload, tile


class Pairing(NamedTuple):
    links: list[Link]  # Over the rows that enter the likelihood.
    order: tuple[int, ...]
    used: np.ndarray | None  # None if that is every complete row.
    n_plain_pairs: int
    n_unpaired: int


def _links(frame: ModelFrame, design: SurveyDesign, relmat: Mapping[str, Any]) -> list[Link]:
    names = [factor.name for factor in frame.recipe.factors]
    for name in relmat:
        if name not in names:
            raise InputError(
                f"relmat names {name!r}, which is not a grouping factor of the formula.{suggest(name, names)}"
            )
    links = []
    for factor, codes in zip(frame.recipe.factors, frame.matrices.groups, strict=True):
        related = None
        if factor.name in relmat:
            rows, all_codes = group_codes(design._frame, factor.columns)
            all_levels = group_labels(design._frame, factor.columns, per_level(all_codes, rows))
            related = read_relatedness(relmat[factor.name], factor.name, factor.levels, all_levels)
        links.append(Link(codes, related))
    return links


def find_pairs(frame: ModelFrame, design: SurveyDesign, options: Options) -> Pairing:
    links = _links(frame, design, options.relmat or {})
    order = generating_factors(links)
    generating = [links[factor] for factor in order]
    n_plain = plain_pair_count(generating)
    most = n_plain + related_pair_bound(generating)
    if not most:
        names = first_few([factor.name for factor in frame.recipe.factors])
        raise DesignError(
            f"There are no pairs: no two complete rows share a level of {names}. "
            "Pairwise likelihood needs groups of at least two rows."
        )
    if most > options.max_pairs:
        raise LimitError(
            f"The model has {most:,} pairs, and the limit is {int(options.max_pairs):,}. "
            "Check the grouping factors, or raise max_pairs if that many are intended."
        )
    paired = np.any([link.partners > 0 for link in generating], 0)
    used = None if options.pairs == "all" or paired.all() else paired
    if used is not None:
        links = [link._replace(codes=link.codes[used]) for link in links]
    return Pairing(links, order, used, n_plain, int((~paired).sum()))


def cluster_depth(design: SurveyDesign, rows: np.ndarray, codes: np.ndarray) -> int:
    """The number of leading stages whose units hold whole groups."""
    return sum(is_nested(codes, stage.unit[rows]) for stage in design._stages)


def _population_sizes(frame: ModelFrame, design: SurveyDesign, used_rows: np.ndarray) -> np.ndarray:
    """Each row's cluster's size in the population: known, else estimated from the whole design."""
    (factor,), stages = frame.recipe.factors, design._stages
    rows, codes = group_codes(design._frame, factor.columns)
    depth = cluster_depth(design, rows, codes)
    within = np.prod([np.ones(len(rows)), *(stage.weight[stage.unit[rows]] for stage in stages[depth:])], 0)
    last = stages[-1]
    if depth == len(stages) - 1 and last.population is not None and is_nested(last.cell[last.unit[rows]], codes):
        within = (last.population / np.bincount(last.cell)[last.cell])[last.unit[rows]]
    sizes = np.bincount(codes, within)[codes[np.searchsorted(rows, used_rows)]]
    if (sizes <= 1).any():
        raise DesignError(
            f"cluster_weighting='units' needs population sizes above 1, but the weights within some {factor.name!r} "
            "sum to less. Were they rescaled?"
        )
    return sizes


def _single_weights(design: SurveyDesign, rows: np.ndarray) -> np.ndarray:
    """(N̂ - 1) w_j / 2: a row paired with an independent copy of itself has twice its own log-likelihood."""
    weights = design._weight[rows]
    if weights.sum() < len(rows) * (1 + 1e-9 if callable(design._joint) else 1 - 1e-9):
        raise DesignError(
            "pairs='all' estimates the population size as the sum of the weights, so it needs unscaled weights, "
            f"but those of the {len(rows):,} rows sum to {weights.sum():g}."
        )
    return (weights.sum() - 1) * weights / 2


def pair_arrays_of(
    estimator: Estimator, pairing: Pairing, structure: Structure, y: np.ndarray, matrices: Matrices
) -> tuple[Pairs, int]:
    """The padded arrays of the rows that enter the likelihood, and the number of correlated pairs."""
    design, family, options, links = estimator.design, estimator.family, estimator.options, pairing.links
    positions, joint = matrices.rows, design._joint
    clusters = [links[factor].clusters for factor in pairing.order]
    if isinstance(joint, str):
        known, (weight, stages) = None, stage_factors(design._stages, joint, positions, clusters)
    else:
        weight, stages = np.ones(len(y)), ()

        def known(first: np.ndarray, second: np.ndarray) -> np.ndarray:
            return known_weights(joint, positions[first], positions[second])

    if options.cluster_weighting == "units":
        if len(links) > 1 or options.relmat:
            raise InputError("cluster_weighting='units' needs a single grouping factor without relmat.")
        weight = weight / np.sqrt(_population_sizes(estimator.frame, design, positions) - 1)
    diagonals = tuple(None if link.relatedness is None else link.relatedness.diagonal()[link.codes] for link in links)
    rows = Rows(
        y,
        matrices.x,
        matrices.z,
        tuple(link.codes for link in links),
        weight,
        stages,
        psu=design._stages[0].unit[positions],
        sampling_weight=design._weight[positions],
        single_weight=_single_weights(design, positions) if options.pairs == "all" else None,
        offset=matrices.offset,
        self_relatedness=diagonals if options.relmat else None,
    )
    devices = options.device_list() or [jax.local_devices()[0]]
    workload = Workload(matrices.x.shape[1] + matrices.z.shape[1], family.cost, devices[0].platform, len(devices))
    tiling = tile(links, pairing.order, workload, known, options.pairs == "all")
    spans = not all(is_nested(cluster, np.asarray(rows.psu)) for cluster in clusters)
    psus = np.append(rows.psu, -1)[np.minimum(tiling.blocks, len(y))]
    mixes = spans or bool(((psus != psus[:, :1]) & (psus >= 0)).any())
    static = Model(structure, family, round_up(len(design._psus), 256), spans, mixes, pairing.order, options.precision)
    pairs = Pairs(_padded(rows, tiling.n_padded_rows), tiling.blocks, tiling.tiles, static)
    return pairs, pairing.n_plain_pairs + tiling.n_related_pairs


def _padded(rows: Rows, size: int) -> Rows:
    """Pad with copies of a real row, on which any likelihood is finite, and give them no weight."""
    padded: Rows = jax.tree.map(lambda array: pad_rows(array, size, array[-1]), rows)
    for weight in (padded.weight, padded.sampling_weight, padded.single_weight):
        if weight is not None:
            weight[len(rows.y) :] = 0
    return padded
