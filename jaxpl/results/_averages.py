"""The variance of averages over the weighted sample, such as marginal effects.

They depend on the sample twice, through the parameters and through the rows that are averaged. Both count.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpl._arrays import Array, PerRow, Values, Vector, in_float64
from jaxpl._errors import already_warned
from jaxpl.core._design import strata_of
from jaxpl.core._two_way import combined
from jaxpl.design._psus import Psus
from jaxpl.design._replication import replication
from jaxpl.results._estimate import Estimate
from jaxpl.results._uncertainty import Members, Uncertain, by_rubin, of_parameters

_VALUES_AT_ONCE = 2**20  # Rows times replicates.

RowValues: TypeAlias = Callable[[Vector], Float[Array, "rows values"]]
Means: TypeAlias = Float[Array, "groups values"]


class Averaged(NamedTuple):
    """A statistic: `combine(weighted means of the parts' values within groups, parameters)`."""

    parts: Iterable[RowValues]  # Taken one at a time, which bounds the memory.
    groups: np.ndarray  # -1 for a row that is in none.
    combine: Callable[[Means, Vector], Values] = lambda means, _: means.ravel()


@dataclass(frozen=True)
class _Averager:
    member: Estimate
    groups: np.ndarray

    @cached_property
    def _codes(self) -> np.ndarray:
        return np.maximum(self.groups, 0)

    def _shares(self, ratios: np.ndarray | float = 1.0) -> np.ndarray:
        """Of each row in its group. NaN if a replicate leaves the group empty."""
        weights = self.member.model.row_weights * (self.groups >= 0) * ratios
        with np.errstate(invalid="ignore"):
            return weights / np.bincount(self._codes, weights)[self._codes]

    def _means(self, values: Values, shares: PerRow) -> Means:
        return jax.ops.segment_sum(shares[:, None] * values, self._codes, int(self._codes.max()) + 1)

    def linearised(self, part: RowValues) -> tuple[Means, Float[Array, "groups values parameters"], Values]:
        """The means, their derivatives, and the rows' values."""

        def means(parameters: Vector) -> tuple[Means, Values]:
            values = part(parameters)
            return self._means(values, self._shares()), values

        slopes, values = jax.jacfwd(means, has_aux=True)(jnp.asarray(self.member.parameters))
        return self._means(values, self._shares()), slopes, values

    def by_psu(self, psus: Psus, values: Values, means: Means) -> Float[Array, "psus groups values"]:
        """What each PSU's rows add to the means, at fixed parameters."""
        deviations = self._shares()[:, None] * (np.asarray(values) - np.asarray(means)[self._codes])
        totals = np.zeros((len(psus), *means.shape))
        np.add.at(totals, (psus.of_row[self.member.model.frame.matrices.rows], self._codes), deviations)
        return totals

    @cached_property
    def _shares_of_replicates(self) -> Callable[[range], np.ndarray]:
        model = self.member.model
        assert self.member.resampling is not None
        with already_warned():
            ratios = replication(self.member.resampling.replicates, model.sample, model.frame.matrices.rows).ratios
        return lru_cache(16)(lambda batch: np.array([self._shares(ratios(index).row) for index in batch]))

    def replicated(self, part: RowValues, estimates: np.ndarray) -> Float[Array, "replicates groups values"]:
        size = max(_VALUES_AT_ONCE // len(self.groups), 1)
        batches = [range(len(estimates))[start : start + size] for start in range(0, len(estimates), size)]
        means = jax.vmap(lambda parameters, shares: self._means(part(parameters), shares))
        return np.concatenate([means(estimates[batch], self._shares_of_replicates(batch)) for batch in batches])


def _one(member: Estimate, averaged: Averaged) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The statistic, its covariance and its degrees of freedom."""
    averager = _Averager(member, averaged.groups)
    partitions = member.model.sample.partitions
    resampling = member.resampling if member.resampling and member.resampling.replicates is not None else None
    found = []
    for part in averaged.parts:
        means, slopes, values = averager.linearised(part)
        if resampling is None:
            variations = [averager.by_psu(psus, values, means) for psus in partitions]
        else:
            variations = [averager.replicated(part, resampling.estimates)]
        found.append((means, slopes.transpose(2, 0, 1), *variations))
    means, slopes, *joined = (np.concatenate(each, -1) for each in zip(*found, strict=True))

    point = jnp.asarray(member.parameters)
    estimate, change = jax.linearize(averaged.combine, means, point)
    jacobian = np.asarray(jax.vmap(change)(slopes, np.eye(len(point)))).T
    df = of_parameters([member]).df_of(jacobian)
    if resampling is not None:
        replicates = np.asarray(jax.vmap(averaged.combine)(joined[0], resampling.estimates))
        return np.asarray(estimate), resampling.variance(replicates, np.asarray(estimate)), df
    covariances = []
    for psus, influence, by_psu in zip(partitions, member.influences, joined, strict=True):
        present = psus.holding(member.model.frame.matrices.rows)
        of_rows = jax.vmap(change, (0, None))(by_psu, jnp.zeros_like(point))
        covariances.append(
            strata_of(psus.stratum, psus.factors(present), len(psus)).variance(influence @ jacobian.T + of_rows)
        )
    return np.asarray(estimate), np.asarray(combined(covariances)), df


@in_float64
def of_averages(members: Members, averaged: Callable[[Estimate], Averaged]) -> Uncertain:
    return by_rubin(*zip(*(_one(member, averaged(member)) for member in members), strict=True))
