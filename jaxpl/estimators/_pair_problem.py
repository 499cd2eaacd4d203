"""The host's part of a pairwise fit: a model's rows and weights as padded arrays, and the ways to sum its pairs."""

from __future__ import annotations

from dataclasses import dataclass, replace

import jax
import numpy as np

from jaxpl._arrays import Scalar, Square, pad_rows
from jaxpl.core._objective import Objective
from jaxpl.core._pairs import pairwise_objective
from jaxpl.design._psus import Psus
from jaxpl.design._replication import Ratios
from jaxpl.estimators._design_doubts import check_stage_weights, warn_if_dominated, with_sampling_fraction
from jaxpl.estimators._difference_weights import given_differences
from jaxpl.estimators._estimable import check_psus
from jaxpl.estimators._integral_ways import IntegralWays
from jaxpl.estimators._layouts import Layouts, Room
from jaxpl.estimators._linear_ways import TILES, LinearWays
from jaxpl.estimators._maximum import Maximum
from jaxpl.estimators._psu_design import PsuDesign, psu_design
from jaxpl.estimators._standardise import Data, standardise
from jaxpl.estimators._start import rough_start
from jaxpl.pairs._pairing import Pairing, find_pairs
from jaxpl.pairs._scale_bias import unbiasing
from jaxpl.pairs._weights import counted_by_rows, pair_weights, rough_row_weights
from jaxpl.results._estimate import Counts, Summation
from jaxpl.results._model import Model
from jaxpl.runtime._steps import placed, rehearsal
from jaxpl.search._quasi_newton import Evaluation
from jaxpl.sums._rows import Rows, Weights
from jaxpl.sums._ways import Differences, reweighted

_FEW_PAIRS = 10_000


@dataclass(frozen=True)
class PairProblem:
    """The `Problem` of a pairwise likelihood."""

    data: Data
    ways: LinearWays | IntegralWays
    rows: Rows
    weights: Weights
    differences: Differences | None
    psus: PsuDesign
    start: np.ndarray
    summation: Summation  # The one to try first.

    @property
    def pairing(self) -> Pairing:
        return self.ways.layouts.pairing

    @property
    def counts(self) -> Counts:
        relatedness = tuple(link.relatedness for link in self.pairing.links)
        n_related = self.ways.layouts.listing.n_related_pairs if self.data.model.options.relmat else 0
        return Counts(self.pairing.n_plain_pairs + n_related, self.pairing.n_unpaired, relatedness, self.psus.present)

    def objective(self, summation: Summation) -> Objective:
        sums = self.ways.way(summation).sums(self.rows, self.weights, self.differences)
        return pairwise_objective(sums, self.data.unused, self.data.limits)

    def error(self, objective: Objective, at: Evaluation, guide: Square) -> Scalar:
        return self.ways.error(objective, at, guide)

    def finer(self, maximum: Maximum) -> Summation | None:
        return self.ways.finer(maximum)

    def partner_weights(self) -> np.ndarray:
        """[rows, factors]: each row's Σ_k w_jk, over the pairs that belong to each of its groups."""
        return np.asarray(self.ways.way(self.summation).partner_weights(self.rows, self.weights))[: len(self.data.y)]

    def reweighted(self, ratios: Ratios) -> PairProblem:
        of_rows = pad_rows(ratios.row, len(self.rows.y))
        of_psus = of_rows if ratios.psu is ratios.row else pad_rows(ratios.psu, len(self.rows.y))
        weights = reweighted(self.ways.way(self.summation), self.rows, self.weights, of_rows, of_psus)
        return replace(self, weights=weights)

    def with_psus(self, psus: Psus) -> PairProblem:
        old = self.ways.layouts
        data = self.data.with_psus(psus)
        design = psu_design(data, rough_row_weights(old.weights, old.pairing), bool(self.data.model.sample.crossed))
        psu = pad_rows(data.psu, len(self.rows.y), data.psu[-1])
        rows = self.rows._replace(psu=placed(psu), slot=placed(design.slots[psu]))
        ways = self.ways._replace(layouts=Layouts(data, old.pairing, old.weights, old.room))
        return replace(self, data=data, ways=ways, rows=rows, psus=design)


def _padded_rows(data: Data, pairing: Pairing, psus: PsuDesign, size: int) -> Rows:
    """Padding copies a real row, on which any likelihood is finite."""
    self_relatedness = None
    if data.model.options.relmat:
        diagonals = [
            np.ones(len(data.y)) if link.relatedness is None else link.relatedness.diagonal()[link.codes]
            for link in pairing.links
        ]
        self_relatedness = np.column_stack(diagonals)[:, data.structure.column_owners]
    rows = Rows(
        y=data.y,
        x=data.matrices.x,
        z=data.matrices.z,
        psu=data.psu,
        slot=psus.slots[data.psu],
        offset=data.matrices.offset,
        columns=data.columns,
        self_relatedness=self_relatedness,
    )
    return placed(jax.tree.map(lambda array: pad_rows(array, size, array[-1]), rows))


def _padded_weights(weights: Weights, size: int) -> Weights:
    stages = tuple(stage._replace(typical=None) for stage in weights.stages)
    return placed(jax.tree.map(lambda array: pad_rows(array, size), weights._replace(stages=stages)))


def _counting_by_rows(problem: PairProblem, weights: Weights) -> PairProblem:
    data = problem.data
    with rehearsal():
        problem.ways.way(problem.summation).partner_weights(problem.rows, problem.weights)
    panel = data.model.sample.panel
    weights = counted_by_rows(weights, problem.pairing, problem.partner_weights(), panel.n_waves if panel else 1)
    if data.model.is_linear and data.model.options.small_sample and panel is None:
        last = data.model.sample.stages[-1]
        weights = weights._replace(
            unbiasing=unbiasing(weights, problem.pairing, last.cell[last.unit[data.matrices.rows]])
        )
    return replace(problem, weights=_padded_weights(weights, len(problem.rows.y)))


def _start(data: Data, ways: LinearWays | IntegralWays) -> tuple[np.ndarray, Summation]:
    model = data.model
    if model.is_linear:
        start = rough_start(data)
        summation = ways.first(start)
        # With row sums or few pairs, a few more evaluations cost less than a better start would.
        is_dear = summation == TILES and model.residuals is None and ways.layouts.pairing.most_pairs > _FEW_PAIRS
        return (ways.layouts.unweighted_start if is_dear or summation.way == "landmarks" else start), summation
    start = ways.layouts.unweighted_start
    return start, ways.first(start)


def paired(model: Model) -> tuple[Model, Pairing]:
    """A model's pairs, and the model with what they need of the design settled."""
    pairing = find_pairs(model.frame, model.sample, model.options)
    rows = model.frame.matrices.rows[slice(None) if pairing.used is None else pairing.used]
    check_stage_weights(model, pairing, rows)
    return with_sampling_fraction(model, pairing, rows), pairing


def pair_problem(model: Model, pairing: Pairing, room: Room | None = None, has_leverage: bool = True) -> PairProblem:
    options = model.options
    data = standardise(model, pairing.used, is_padded=room is None)
    check_psus(model.sample, data.matrices.rows)
    weights = pair_weights(model.frame, model.sample, options, pairing, data.matrices.rows)
    row_weights = rough_row_weights(weights, pairing)
    if options.pairs == "correlated" and options.cluster_weighting == "pairs" and not options.relmat:
        warn_if_dominated(row_weights, pairing.clusters[0], model.factor_names[pairing.generating[0]])

    layouts = Layouts(data, pairing, weights, room)
    ways = LinearWays(layouts) if model.response is None else IntegralWays(layouts, model.response)
    psus = psu_design(data, row_weights if has_leverage else None)
    start, summation = _start(data, ways)
    problem = PairProblem(
        data=data,
        ways=ways,
        rows=_padded_rows(data, pairing, psus, layouts.n_padded_rows),
        weights=_padded_weights(weights, layouts.n_padded_rows),
        differences=given_differences(model),
        psus=psus,
        start=start,
        summation=summation,
    )
    return _counting_by_rows(problem, weights) if options.cluster_weighting == "rows" else problem
