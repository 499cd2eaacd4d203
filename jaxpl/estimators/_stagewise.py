"""The comparators for models of two or three levels: stagewise pseudolikelihood, and naive maximum likelihood."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxpl._arrays import Scalar, Square, pad_rows, round_up
from jaxpl._codes import count_pairs, is_nested, per_level
from jaxpl._errors import FormulaError, QuadratureWarning, option, warn
from jaxpl._limits import check_limit
from jaxpl._structure import Structure
from jaxpl.core._accuracy import information_error, score_error
from jaxpl.core._objective import Joint, Objective
from jaxpl.core._profile import Profile
from jaxpl.design._psus import Psus
from jaxpl.design._replication import Ratios
from jaxpl.estimators._cluster_weights import ClusterWeights, cluster_weights
from jaxpl.estimators._conclusion import conclude
from jaxpl.estimators._design_doubts import check_stage_weights
from jaxpl.estimators._estimable import check_psus
from jaxpl.estimators._integral_ways import WARNED_ERROR
from jaxpl.estimators._maximum import Maximum, maximise
from jaxpl.estimators._psu_design import PsuDesign, psu_design
from jaxpl.estimators._rehearsal import rehearse
from jaxpl.estimators._split_clusters import split_sums
from jaxpl.estimators._standardise import Data, standardise
from jaxpl.estimators._start import least_squares_fit, unweighted_start
from jaxpl.pairs._blocks import cluster_blocks
from jaxpl.results._estimate import Counts, Estimate, Summation
from jaxpl.results._model import Model
from jaxpl.runtime._steps import placed, stepping
from jaxpl.search._quasi_newton import Evaluation, Status
from jaxpl.sums._cluster_integrals import Blocks, ClusterIntegrals
from jaxpl.sums._cluster_sums import ClusterSums
from jaxpl.sums._clusters import ClusterRows, Clusters, summarise, within_residuals

# By the numbers of random effects at each level.
_NODES = {
    (1,): (11, 17, 25, 41, 61, 91, 141, 221, 331, 501),
    (2,): (7, 11, 17, 25, 41, 61),
    (1, 1): (7, 11, 17, 25, 41, 61, 91),
    (1, 2): (7, 11, 17, 25),
    (2, 2): (5, 7, 11, 17),
}
_FAR_OFF = 300


def _effects_by_level(structure: Structure) -> tuple[int, ...]:
    return tuple(sorted(np.bincount(structure.column_owners).tolist()))


@dataclass(frozen=True)
class ClusterProblem:
    """The `Problem` of a stagewise pseudolikelihood."""

    data: Data
    weights: ClusterWeights
    psus: PsuDesign
    has_sandwich: bool = True

    @property
    def counts(self) -> Counts:
        unrelated = (None,) * self.data.structure.n_factors
        return Counts(count_pairs(self.weights.outermost), None, unrelated, self.psus.present)

    @cached_property
    def start(self) -> np.ndarray:
        if self.data.model.is_linear and self.weights.groups is None:
            return least_squares_fit(self._clusters)
        return unweighted_start(self.data)

    @property
    def summation(self) -> Summation:
        if self.data.model.is_linear:
            return Summation("clusters")
        return Summation("cluster nodes", self.data.model.options.nodes or self._node_counts[0])

    @property
    def _node_counts(self) -> tuple[int, ...]:
        return _NODES[_effects_by_level(self.data.structure)]

    @property
    def _n_psus(self) -> int:
        return len(self.psus.design.strata.stratum)

    @cached_property
    def _arrays(self) -> tuple[np.ndarray, ...]:
        columns = np.column_stack([self.data.matrices.x, self.data.y])
        return columns, self.data.matrices.z, self.weights.cluster, *self.weights.scaled()

    @cached_property
    def _clusters(self) -> Clusters:
        clusters = summarise(self.data.structure, *self._arrays)
        return replace(clusters, nesting=self.weights.nesting(self.data.structure, len(clusters.weight)))

    @cached_property
    def _cluster_rows(self) -> ClusterRows:
        size = round_up(len(self.data.y), 256)
        return ClusterRows(
            psu=pad_rows(per_level(self.weights.cluster, self.data.psu), len(self._clusters.weight)),
            within=pad_rows(within_residuals(*self._arrays), size),
            row_psu=pad_rows(self.data.psu, size),
            n_psus=self._n_psus,
        )

    def _integrals(self, nodes: int) -> ClusterIntegrals:
        data = self.data
        assert data.model.response is not None
        within, between = self.weights.scaled()
        rows, cluster = cluster_blocks(self.weights.cluster)
        size = round_up(len(between), 64)
        blocks = Blocks(
            y=data.y[rows],
            columns=tuple(values[rows] for values in data.columns),
            x=data.matrices.x[rows],
            z=data.matrices.z[rows],
            offset=np.zeros(rows.shape) if data.matrices.offset is None else data.matrices.offset[rows],
            row_weight=np.where(rows >= 0, within[rows], 0),
            cluster=cluster,
            weight=pad_rows(between, size),
            psu=pad_rows(per_level(self.weights.cluster, data.psu), size),
            structure=data.structure,
            response=data.model.response,
            nodes=nodes,
            n_psus=self._n_psus,
            nesting=self.weights.nesting(data.structure, size),
        )
        return ClusterIntegrals(placed(blocks))

    def objective(self, summation: Summation) -> Objective:
        if is_nested(self.weights.outermost, self.data.psu):
            return self._objective(summation)

        def sums_of(data: Data, weights: ClusterWeights) -> Any:
            return ClusterProblem(data, weights, self.psus)._objective(summation).sums

        return self._objective(summation)._replace(sums=split_sums(self.data, self.weights, sums_of))

    def _objective(self, summation: Summation) -> Objective:
        data = self.data
        if data.model.is_linear:
            rows = self._cluster_rows if self.has_sandwich else None
            return Profile(ClusterSums(placed(self._clusters), rows), data.unused)
        assert data.model.response is not None
        return Joint(
            self._integrals(summation.nodes), data.unused, False, "observed", data.limits, data.model.response.largest
        )

    def reweighted(self, ratios: Ratios) -> ClusterProblem:
        return replace(self, weights=self.weights.reweighted(ratios.row), has_sandwich=False)

    def _more_nodes(self, nodes: int) -> list[int]:
        return [] if self.data.model.options.nodes else [count for count in self._node_counts if count > nodes]

    def _with_more_nodes(self, sums: ClusterIntegrals) -> ClusterIntegrals:
        nodes = sums.blocks.nodes
        return ClusterIntegrals(replace(sums.blocks, nodes=next(iter(self._more_nodes(nodes)), nodes * 3 // 2)))

    def error(self, objective: Objective, at: Evaluation, guide: Square) -> Scalar:
        if not isinstance(objective.sums, ClusterIntegrals):
            return np.zeros(())
        finer = self._with_more_nodes(objective.sums)
        return score_error(at, finer.gradient(at.parameters), guide, np.array(len(self.data.y)), None)

    def finer(self, maximum: Maximum) -> Summation | None:
        way, nodes = maximum.summation
        sums = maximum.objective.sums
        if not isinstance(sums, ClusterIntegrals) or maximum.status in (Status.NOT_FINITE, Status.UNBOUNDED):
            return None
        more = self._more_nodes(nodes)
        information = sums.information(maximum.parameters, "observed")
        error = float(self.error(maximum.objective, maximum.search.best, information))
        if (error <= 1 or not more) and self.data.has_wide_effects(maximum.parameters):
            closer = self._with_more_nodes(sums).information(maximum.parameters, "observed")
            error = max(error, float(information_error(closer, information, self.data.unused)))
        if more and (error > 1 or maximum.status == Status.STALLED):
            return Summation(way, more[:2][-1] if error > _FAR_OFF else more[0])
        if error > WARNED_ERROR and maximum.status != Status.EVALUATION_LIMIT:
            warn(
                f"The estimates or their errors move with more quadrature nodes than {nodes}. Refit with a larger "
                f"{option('nodes')}.",
                QuadratureWarning,
            )
        return None

    def with_psus(self, psus: Psus) -> ClusterProblem:
        data = self.data.with_psus(psus)
        return replace(
            self, data=data, psus=psu_design(data, self.weights.of_rows(), bool(self.data.model.sample.crossed))
        )


def cluster_problem(model: Model) -> ClusterProblem:
    check_stage_weights(model, None, model.frame.matrices.rows)
    weights = cluster_weights(model)
    check_psus(model.sample, model.frame.matrices.rows)
    data = standardise(model, None)
    if not model.is_linear and _effects_by_level(data.structure) not in _NODES:
        raise FormulaError(
            "Generalised stagewise and naive fits take one or two random effects at each level. Use a pairwise fit."
        )
    if not model.is_linear and model.options.nodes:  # Memory grows with their power.
        most = _NODES[_effects_by_level(data.structure)][-1] * 3 // 2
        check_limit(model.options.nodes, most, "Too many nodes for these random effects")
    return ClusterProblem(data, weights, psu_design(data, weights.of_rows()))


def estimate_stagewise(model: Model) -> Estimate:
    """Maximise Σ_i W_i log ∫ Π_j f(y_ij | b)^w_ij φ(b) db. A naive fit has every weight 1."""
    with stepping() as tally:
        problem = cluster_problem(model)
        rehearse(problem)
        return conclude(problem, maximise(problem), tally)
