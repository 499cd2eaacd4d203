"""The weights of a stagewise pseudolikelihood: one for each cluster, and one for each row within it."""

from typing import NamedTuple

import numpy as np

from jaxpl._codes import is_nested, n_levels, per_level
from jaxpl._errors import DesignError, FormulaError, either, first_few, option
from jaxpl.pairs._weights import cluster_depth
from jaxpl.results._model import Model


class ClusterWeights(NamedTuple):
    cluster: np.ndarray  # Per row,
    within: np.ndarray  # as is this.
    between: np.ndarray
    scaling: str | None

    def scaled(self) -> tuple[np.ndarray, np.ndarray]:
        """Row and cluster weights after scaling."""
        cluster, within, between, scaling = self
        total = np.bincount(cluster, within)
        size = np.bincount(cluster, within != 0)
        if scaling == "size":
            return within * (size / total)[cluster], between
        if scaling == "effective":
            return within * (total / np.bincount(cluster, within**2))[cluster], between
        if scaling == "gk":
            return (within != 0).astype(float), between * total / size
        return within, between

    def of_rows(self) -> np.ndarray:
        """What each row counts for in all."""
        within, between = self.scaled()
        return within * between[self.cluster]

    def reweighted(self, ratios: np.ndarray) -> "ClusterWeights":
        """A cluster's weight takes its rows' mean ratio, and the rows' weights take the rest."""
        mean = np.bincount(self.cluster, ratios * self.within) / np.bincount(self.cluster, self.within)
        rest = np.divide(ratios, mean[self.cluster], out=np.ones(len(ratios)), where=mean[self.cluster] != 0)
        return self._replace(within=self.within * rest, between=self.between * mean)


def _pairwise() -> str:
    return either("lmm and glmm", "pairwise fits")


def check_two_levels(names: list[str]) -> None:
    if len(names) > 1:
        raise FormulaError(
            f"Stagewise and naive fits are for two-level models, with one grouping factor, but the formula has "
            f"{first_few(names)}. {_pairwise()} take nested and crossed factors."
        )


def cluster_weights(model: Model) -> ClusterWeights:
    check_two_levels(model.factor_names)
    sample = model.sample
    rows = model.frame.matrices.rows
    (cluster,) = model.frame.matrices.groups
    (name,) = model.factor_names
    depth = cluster_depth(sample, rows, cluster)
    if not is_nested(cluster, sample.psus.of_row[rows]):
        raise DesignError(
            f"Stagewise and naive fits need each group inside one PSU, but groups of {name!r} span PSUs. "
            f"{_pairwise()} allow that."
        )
    ones = np.ones(len(rows))
    if model.method == "naive":
        return ClusterWeights(cluster, ones, np.ones(n_levels(cluster)), None)
    if sample.panel is not None:
        raise DesignError(
            f"Stagewise pseudolikelihood has one weight for each person, so it cannot use {option('wave_weights')}. "
            f"{_pairwise()} can. To compare, make a design without waves, with one wave's weight."
        )
    stage_weights = [stage.weight[stage.unit[rows]] for stage in sample.stages]
    within, between = (np.prod([ones, *weights], 0) for weights in (stage_weights[depth:], stage_weights[:depth]))
    if depth and (within != 1).any() and not is_nested(sample.stages[depth - 1].unit[rows], cluster):
        raise DesignError(
            f"Stagewise pseudolikelihood needs a weight for each group, but the groups of {name!r} are not "
            f"the units of any sampling stage. {_pairwise()} allow that."
        )
    return ClusterWeights(cluster, within, per_level(cluster, between), model.options.scaling)
