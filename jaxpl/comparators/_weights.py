"""The weights of a stagewise pseudolikelihood: for each cluster, each row within it, and any group above."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxpl._arrays import Array, pad_rows, pytree, round_up, static, sum_by
from jaxpl._codes import is_nested, n_levels, per_level
from jaxpl._errors import DesignError, FormulaError, either, first_few, option
from jaxpl._structure import Structure
from jaxpl.models._model import Model
from jaxpl.pairs._weights import cluster_depth


@pytree
class Nesting:
    """Padded with clusters and groups of weight 0."""

    group: Int[Array, " clusters"]
    share: Float[Array, " clusters"]  # A cluster's weight, given its group.
    weight: Float[Array, " groups"]
    member: Int[Array, " groups"]  # One of its clusters.
    columns: tuple[int, ...] = static()  # Those of Z that have the groups' effects.

    def by_group(self, values: Float[Array, "clusters ..."]) -> Float[Array, "groups ..."]:
        """Σ_m W_m values_m."""
        weighted = values * self.share.reshape(-1, *[1] * (values.ndim - 1))
        return sum_by(self.group, weighted, len(self.weight))


def inner_columns(nesting: Nesting | None, count: int) -> tuple[int, ...]:
    """Those of Z that have the clusters' own effects."""
    return tuple(column for column in range(count) if nesting is None or column not in nesting.columns)


class Groups(NamedTuple):
    """A third level."""

    factor: int
    of_cluster: np.ndarray
    weight: np.ndarray


class ClusterWeights(NamedTuple):
    cluster: np.ndarray  # Per row,
    within: np.ndarray  # as is this.
    between: np.ndarray  # It includes the weight of the cluster's group.
    scaling: str | None
    groups: Groups | None = None

    @property
    def outermost(self) -> np.ndarray:
        """Each row's unit at the top level. The likelihood is a sum over those."""
        return self.cluster if self.groups is None else self.groups.of_cluster[self.cluster]

    def scaled(self) -> tuple[np.ndarray, np.ndarray]:
        """Row and cluster weights after scaling."""
        cluster, within, between, scaling, _ = self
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
        groups = self.groups
        if groups is not None:
            total = self.within * self.between[self.cluster]
            means = np.bincount(self.outermost, ratios * total) / np.bincount(self.outermost, total)
            groups = groups._replace(weight=groups.weight * means)
        return self._replace(within=self.within * rest, between=self.between * mean, groups=groups)

    def nesting(self, structure: Structure, n_clusters: int) -> Nesting | None:
        """Padded to so many clusters."""
        if self.groups is None:
            return None
        factor, group, weight = self.groups
        share = np.divide(self.scaled()[1], weight[group], out=np.zeros(len(group)), where=weight[group] != 0)
        size = round_up(len(weight), 64)
        return Nesting(
            group=pad_rows(group, n_clusters),
            share=pad_rows(share, n_clusters),
            weight=pad_rows(weight, size),
            member=pad_rows(per_level(group, np.arange(len(group))), size),
            columns=tuple(structure.factor_columns(factor)),
        )


def _pairwise() -> str:
    return either("lmm and glmm", "pairwise fits")


def nested_order(names: Sequence[str], groups: Sequence[np.ndarray]) -> list[int]:
    """The grouping factors, outermost first."""
    if len(names) > 2:
        raise FormulaError(
            "Stagewise and naive fits take two or three levels, so at most two grouping factors, but the formula has "
            f"{first_few(names)}. {_pairwise()} take more."
        )
    order = sorted(range(len(names)), key=lambda factor: n_levels(groups[factor]))
    for outer, inner in itertools.pairwise(order):
        if not is_nested(groups[inner], groups[outer]):
            raise FormulaError(
                f"Stagewise and naive fits need nested factors, but {names[inner]!r} and {names[outer]!r} are crossed. "
                f"{_pairwise()} take crossed factors. If the labels of one restart within the other, write (1 | a/b)."
            )
        if n_levels(groups[inner]) == n_levels(groups[outer]):
            raise FormulaError(
                f"{names[outer]!r} and {names[inner]!r} have the same groups in the fitted rows, so their variances "
                "cannot be told apart. Drop one."
            )
    return order


def _weights_of_level(model: Model, factor: int) -> tuple[np.ndarray, np.ndarray]:
    """Each row's weight given its group, and each group's own."""
    sample = model.sample
    rows = model.frame.matrices.rows
    codes = model.frame.matrices.groups[factor]
    name = model.factor_names[factor]
    if not is_nested(codes, sample.psus.of_row[rows]):
        raise DesignError(
            f"Stagewise and naive fits need each group inside one PSU, but groups of {name!r} span PSUs. "
            f"{_pairwise()} allow that."
        )
    ones = np.ones(len(rows))
    if model.method == "naive":
        return ones, np.ones(n_levels(codes))
    if sample.panel is not None:
        raise DesignError(
            f"Stagewise pseudolikelihood has one weight for each person, so it cannot use {option('wave_weights')}. "
            f"{_pairwise()} can. To compare, make a design without waves, with one wave's weight."
        )
    depth = cluster_depth(sample, rows, codes)
    stage_weights = [stage.weight[stage.unit[rows]] for stage in sample.stages]
    within, between = (np.prod([ones, *weights], 0) for weights in (stage_weights[depth:], stage_weights[:depth]))
    if depth and (within != 1).any() and not is_nested(sample.stages[depth - 1].unit[rows], codes):
        raise DesignError(
            f"Stagewise pseudolikelihood needs a weight for each group, but the groups of {name!r} are not "
            f"the units of any sampling stage. {_pairwise()} allow that."
        )
    return within, per_level(codes, between)


def cluster_weights(model: Model) -> ClusterWeights:
    codes = model.frame.matrices.groups
    *outer, inner = nested_order(model.factor_names, codes)
    groups = [Groups(top, per_level(codes[inner], codes[top]), _weights_of_level(model, top)[1]) for top in outer]
    scaling = None if model.method == "naive" else model.options.scaling
    return ClusterWeights(codes[inner], *_weights_of_level(model, inner), scaling, *groups)
