"""The host's part of a fit: from a model to its standardised rows, and to the padded arrays that `jaxpl.core` takes."""

from dataclasses import replace

import jax
import numpy as np

from jaxpl import _limits
from jaxpl._arrays import pad_rows
from jaxpl.checks._design import check_psus, check_stage_weights, warn_if_dominated, with_sampling_fraction
from jaxpl.comparators._integrals import ClusterIntegrals, node_counts
from jaxpl.comparators._linear import ClusterSums
from jaxpl.comparators._single_level import SingleLevelSums
from jaxpl.comparators._weights import cluster_weights
from jaxpl.core._design import Design
from jaxpl.core._pairs import CrossedUnits, Pairs, Start
from jaxpl.design._sample import Psus
from jaxpl.estimators._psu_design import psu_design
from jaxpl.estimators._start import first_start
from jaxpl.families._response import LARGEST_ON_A_LINK
from jaxpl.models._data import Capacity, Data, standardise
from jaxpl.models._model import Model
from jaxpl.pairs._arrays import Rows, Weights
from jaxpl.pairs._differences import given_differences
from jaxpl.pairs._pairing import Pairing, find_pairs
from jaxpl.pairs._weights import counted_by_rows, pair_weights, rough_row_weights, unbiasing
from jaxpl.runtime._devices import check_same_on_hosts
from jaxpl.runtime._steps import placed, warm_up
from jaxpl.sums._interface import Sums
from jaxpl.sums._pair_sums import PairSums
from jaxpl.sums.rows._plan import RowPlan
from jaxpl.sums.tiles._plan import TilePlan

# Beyond these a search is on its way to infinity.
_LARGEST_VARIANCE_RATIO = 1e7  # To σ². Rounding error then swamps the information matrix.
_LARGEST_ROOT = 50.0  # Of a variance on a link's scale. The search is then following equations with no root.


def _padded_rows(data: Data, slots: np.ndarray) -> Rows:
    """Padding copies a real row, on which any likelihood is finite."""
    self_relatedness = None
    if data.model.options.relmat:
        diagonals = [
            np.ones(len(data.y)) if related is None else related.diagonal()[codes]
            for codes, related in data.pairing.groupings
        ]
        self_relatedness = np.column_stack(diagonals)[:, data.structure.column_owners]
    matrices = data.matrices
    rows = Rows(
        data.y,
        matrices.x,
        matrices.z,
        data.psu,
        slots[data.psu],
        matrices.offset,
        data.columns,
        self_relatedness,
        data.further,
    )
    return placed(jax.tree.map(lambda array: pad_rows(array, data.n_padded_rows, array[-1]), rows))


def _padded_weights(data: Data, weights: Weights) -> Weights:
    stages = tuple(stage._replace(typical=None) for stage in weights.stages)
    return placed(jax.tree.map(lambda array: pad_rows(array, data.n_padded_rows), weights._replace(stages=stages)))


def _counting_by_rows(data: Data, sums: PairSums, weights: Weights) -> PairSums:
    model = data.model
    with warm_up():
        replace(sums).partner_weights()
    partner_weights = np.asarray(replace(sums).partner_weights())[: len(data.y)]
    panel = model.sample.panel
    weights = counted_by_rows(weights, data.pairing, partner_weights, panel.n_waves if panel else 1)
    if model.is_linear and model.options.small_sample and panel is None:
        last = model.sample.stages[-1]
        weights = weights._replace(unbiasing=unbiasing(weights, data.pairing, last.cell[last.unit[data.matrices.rows]]))
    return replace(sums, weights=_padded_weights(data, weights))


def _largest(data: Data) -> np.ndarray:
    model = data.model
    structure = data.structure
    if model.is_linear:
        return np.array(_LARGEST_VARIANCE_RATIO)
    on_link = LARGEST_ON_A_LINK if model.response is None else model.response.largest
    largest = np.full(structure.n_parameters, np.inf if structure.has_residual else on_link)
    largest[structure.extras] = np.minimum(largest[structure.extras], data.limits)
    return np.where(structure.is_component & model.by_association, _LARGEST_ROOT, largest)


def _as_pairs(data: Data, sums: Sums, design: Design, start: np.ndarray) -> Pairs:
    model = data.model
    is_padding = np.where(data.units.maps.any(0), 0.0, 1.0)
    # Of all pairs, only the few correlated ones inform the covariances.
    population = model.sample.weight[data.matrices.rows].sum() if model.options.pairs == "all" else 1
    strictness = np.sqrt(np.clip(population, 1, 1e8))
    return Pairs(sums, design, data.units, Start(start), is_padding, _largest(data), strictness, model.structure)


def paired(model: Model) -> tuple[Model, Pairing]:
    """A model's pairs, and the model with what they need of the design settled."""
    pairing = find_pairs(model.frame, model.sample, model.options)
    rows = model.frame.matrices.rows[slice(None) if pairing.used is None else pairing.used]
    check_stage_weights(model, pairing, rows)
    return with_sampling_fraction(model, pairing, rows), pairing


def prepare_pairs(
    model: Model, pairing: Pairing, capacity: Capacity | None = None, has_leverage: bool = True
) -> tuple[Data, Pairs]:
    options = model.options
    given = model.frame.matrices
    arrays = model.y, given.x, given.z, *given.groups, model.sample.weight, model.sample.psus.of_row
    check_same_on_hosts(options.devices, arrays, f"{model.frame.recipe.formula} {model.title} {model.estimator}")
    data = standardise(model, pairing, capacity)
    check_psus(model.sample, data.matrices.rows)
    weights = pair_weights(model.frame, model.sample, options, pairing, data.matrices.rows)
    data = replace(data, row_weights=rough_row_weights(weights, pairing))
    if options.pairs == "correlated" and options.cluster_weighting == "pairs" and not options.relmat:
        warn_if_dominated(data.row_weights, pairing.clusters[0], model.factor_names[pairing.generating[0]])
    design, slots = psu_design(data, has_leverage)
    start = first_start(data)
    differences = given_differences(options, model.factor_names)
    sums = PairSums(_padded_rows(data, slots), _padded_weights(data, weights), differences)
    sums = RowPlan(TilePlan(data, weights.single is not None), weights, start).cheapest(sums)
    if options.cluster_weighting == "rows":
        sums = _counting_by_rows(data, sums, weights)
    return data, _as_pairs(data, sums, design, start)


def _prepare_clusters(model: Model) -> tuple[Data, Pairs]:
    """For Σ_i W_i log ∫ Π_j f(y_ij | b)^w_ij φ(b) db. A naive fit has every weight 1."""
    check_stage_weights(model, None, model.frame.matrices.rows)
    weights = cluster_weights(model)
    check_psus(model.sample, model.frame.matrices.rows)
    data = replace(standardise(model), row_weights=weights.of_rows())
    sums: Sums = ClusterSums(data, weights)
    if not model.is_linear:
        counts = node_counts(data.structure)
        _limits.check_limit(model.options.nodes or 0, counts[-1] * 3 // 2, "Too many nodes for these random effects")
        sums = ClusterIntegrals(data, weights, model.options.nodes or counts[0])
    return data, _as_pairs(data, sums, psu_design(data)[0], first_start(data))


def _prepare_rows(model: Model) -> tuple[Data, Pairs]:
    check_psus(model.sample, model.frame.matrices.rows)
    data = replace(standardise(model), row_weights=model.sample.weight[model.frame.matrices.rows])
    design, slots = psu_design(data)
    return data, _as_pairs(data, SingleLevelSums(data, data.row_weights, slots), design, first_start(data))


def prepare(model: Model) -> tuple[Data, Pairs]:
    if model.method == "pairwise":
        return prepare_pairs(*paired(model))
    return _prepare_rows(model) if model.method == "single" else _prepare_clusters(model)


def over_units(data: Data, pairs: Pairs, psus: Psus) -> CrossedUnits:
    """The same likelihood, with its scores added up over other units."""
    moved = data.with_psus(psus)
    design, slots = psu_design(moved, is_crossed=bool(data.model.sample.crossed))
    return CrossedUnits(pairs.sums.with_psus(moved, slots), design)


def with_crossed_units(data: Data, pairs: Pairs) -> Pairs:
    """With crossed factors the sandwich is made again over each one's levels, and over their cells."""
    return replace(pairs, crossed=tuple(over_units(data, pairs, psus) for psus in data.model.sample.crossed))
