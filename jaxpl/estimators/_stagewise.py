"""The comparators for two-level models: stagewise pseudolikelihood, and naive maximum likelihood."""

from functools import cached_property
from typing import Any

import numpy as np

from jaxpl._arrays import PerRow, pad_rows, round_up
from jaxpl._codes import count_pairs, per_level
from jaxpl._errors import FormulaError, QuadratureWarning, option, warn
from jaxpl.estimators._cluster_weights import ClusterWeights, cluster_weights
from jaxpl.estimators._conclusion import conclude
from jaxpl.estimators._estimable import check_psus
from jaxpl.estimators._maximum import Maximum, maximise, shift_in_errors
from jaxpl.estimators._standardise import Data, standardise
from jaxpl.estimators._start import least_squares_fit, unweighted_start
from jaxpl.pairs._blocks import cluster_blocks
from jaxpl.results._estimate import Counts, Estimate, Summation
from jaxpl.results._model import Model
from jaxpl.runtime._running import Runtime
from jaxpl.search._quasi_newton import Status
from jaxpl.sums import _cluster_integrals, _cluster_kernels
from jaxpl.sums._cluster_integrals import Blocks
from jaxpl.sums._clusters import ClusterRows, summarise, within_residuals
from jaxpl.sums._interface import Kernel, KernelSums
from jaxpl.sums._rows import Rows

_NODES = {1: (11, 17, 25, 41, 61, 91), 2: (7, 11, 17, 25, 41)}  # By the number of random effects.
_QUICK_VALUES = 2**15


class ClusterSums(KernelSums):
    """A linear model's sums, from its clusters' sufficient statistics."""

    def __init__(self, data: Data, weights: ClusterWeights, runtime: Runtime) -> None:
        self._data, self._weights, self._runtime = data, weights, runtime
        self._arrays = np.column_stack([data.matrices.x, data.y]), data.matrices.z, weights.cluster, *weights.scaled()
        self.clusters, kernels = summarise(data.structure, *self._arrays), _cluster_kernels
        needed = kernels.variance_information, kernels.gram, kernels.variance_gradient
        super().__init__(data.structure, kernels, runtime.whole_total(self.clusters, True, needed), 2e-14)

    @cached_property
    def _rows(self) -> ClusterRows:
        psus = self._data.model.sample.psus
        psu, size = psus.of_row[self._data.matrices.rows], round_up(len(self._data.y), 256)
        of_clusters = pad_rows(per_level(self._weights.cluster, psu), len(self.clusters.weight))
        return ClusterRows(
            of_clusters, pad_rows(within_residuals(*self._arrays), size), pad_rows(psu, size), round_up(len(psus), 256)
        )

    def _total_by_psu(self, kernel: Kernel, *arguments: Any) -> Any:
        return self.total(kernel, *arguments, self._rows)

    def with_outcome(self, y: PerRow) -> "ClusterSums":
        return ClusterSums(self._data._replace(y=np.asarray(y)), self._weights, self._runtime)

    def reweighted(self, row_ratios: PerRow, psu_ratios: PerRow) -> "ClusterSums":
        return ClusterSums(self._data, self._weights.reweighted(np.asarray(row_ratios)), self._runtime)


class ClusterIntegrals(KernelSums):
    """A generalised model's sums, by quadrature."""

    def __init__(
        self, data: Data, weights: ClusterWeights, runtime: Runtime, nodes: int, for_a_fit: bool = True
    ) -> None:
        self._data, self._weights, self._runtime, self._nodes = data, weights, runtime, nodes
        (within, between), matrices, response, kernels = (
            weights.scaled(),
            data.matrices,
            data.model.response,
            _cluster_integrals,
        )
        assert response is not None
        (rows, cluster), psus, size = (
            cluster_blocks(weights.cluster),
            data.model.sample.psus,
            round_up(len(between), 64),
        )
        blocks = Blocks(
            data.y[rows],
            None if data.trials is None else data.trials[rows],
            matrices.x[rows],
            matrices.z[rows],
            np.zeros(rows.shape) if matrices.offset is None else matrices.offset[rows],
            np.where(rows >= 0, within[rows], 0),
            cluster,
            pad_rows(between, size),
            pad_rows(per_level(weights.cluster, psus.of_row[matrices.rows]), size),
            data.structure,
            response,
            nodes,
            round_up(len(psus), 256),
        )
        needed = (kernels.observed_information, kernels.psu_scores) if for_a_fit else ()
        super().__init__(
            data.structure, kernels, runtime.whole_total(blocks, rows.size * nodes <= _QUICK_VALUES, needed), 1e-8
        )

    def gradient(self, parameters: Any) -> Any:
        loglik, by_psu = self.total(_cluster_integrals.psu_scores, parameters)
        return loglik, by_psu[:, :-1].sum(0), by_psu[:, -1].sum()

    def reweighted(self, row_ratios: PerRow, psu_ratios: PerRow) -> "ClusterIntegrals":
        return ClusterIntegrals(
            self._data, self._weights.reweighted(np.asarray(row_ratios)), self._runtime, self._nodes
        )


class ClusterWays:
    """The `Problem` of a stagewise pseudolikelihood."""

    passes = 0

    def __init__(self, model: Model, runtime: Runtime) -> None:
        self._weights, self._runtime = cluster_weights(model), runtime
        check_psus(model.sample, model.frame.matrices.rows)
        self.data = standardise(model, None)
        if not model.is_linear and sum(self.data.structure.sizes) not in _NODES:
            raise FormulaError(
                "Generalised stagewise and naive fits take one or two random effects. Use a pairwise fit."
            )

    @property
    def row_weights(self) -> np.ndarray:
        within, between = self._weights.scaled()
        return within * between[self._weights.cluster]

    @property
    def counts(self) -> Counts:
        present = self.data.model.sample.psus.holding(self.data.matrices.rows)
        return Counts(count_pairs(self._weights.cluster), None, (None,), present)

    @cached_property
    def _linear(self) -> ClusterSums:
        return ClusterSums(self.data, self._weights, self._runtime)

    def start(self) -> tuple[np.ndarray, Summation]:
        data, matrices, ones = self.data, self.data.matrices, np.ones(len(self.data.y))
        if data.model.is_linear:
            return least_squares_fit(self._linear.clusters), Summation("clusters")
        rows = Rows(data.y, matrices.x, matrices.z, matrices.groups, ones, ones, ones, (), matrices.offset, data.trials)
        nodes = data.model.options.nodes or _NODES[matrices.z.shape[1]][0]
        return unweighted_start(data.structure, data.model.family, rows), Summation("cluster nodes", nodes)

    def unbiased_parts(self, summation: Summation) -> list[ClusterSums]:
        return []

    def sums(self, summation: Summation) -> ClusterSums | ClusterIntegrals:
        if summation.way == "clusters":
            return self._linear
        return ClusterIntegrals(self.data, self._weights, self._runtime, summation.nodes)

    def finer(self, maximum: Maximum) -> Summation | None:
        (way, nodes), parameters, sums = maximum.summation, maximum.parameters, maximum.objective.sums
        if way == "clusters" or maximum.status in (Status.NOT_FINITE, Status.UNBOUNDED):
            return None
        more = [
            count
            for count in _NODES[self.data.matrices.z.shape[1]]
            if count > nodes and not self.data.model.options.nodes
        ]
        checked = ClusterIntegrals(self.data, self._weights, self._runtime, next(iter(more), nodes * 3 // 2), False)
        (_, gradient, observations), information = (
            sums.gradient(parameters),
            np.asarray(sums.information(parameters, "observed")),
        )
        error = shift_in_errors(
            checked.gradient(parameters)[1] - gradient, information, float(observations), len(self.data.y)
        )
        if more and (error > 1 or maximum.status == Status.STALLED):
            return Summation(way, more[0])
        if error > 100 and maximum.status != Status.EVALUATION_LIMIT:
            warn(
                f"The estimates move with more quadrature nodes than {nodes}. Refit with a larger {option('nodes')}.",
                QuadratureWarning,
            )
        return None


def estimate_stagewise(model: Model) -> Estimate:
    """Maximise Σ_i W_i log ∫ Π_j f(y_ij | b)^w_ij φ(b) db. A naive fit has every weight 1."""
    problem = ClusterWays(model, Runtime())
    return conclude(problem, maximise(problem))
