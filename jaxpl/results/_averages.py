"""The variance of averages over the weighted sample, such as marginal effects.

They depend on the sample twice, through the parameters and through the rows that are averaged. Both count.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpl._arrays import Array, PerRow, Values, Vector, in_float64
from jaxpl._errors import already_warned
from jaxpl.core._design import strata_of
from jaxpl.core._two_way import combined
from jaxpl.design._replication import replication
from jaxpl.results._estimate import Estimate
from jaxpl.results._uncertainty import Members, Uncertain, by_rubin, of_parameters


class Averaged(NamedTuple):
    """A statistic: `combine(weighted means of per_row(parameters) within groups, parameters)`."""

    per_row: Callable[[Vector], Float[Array, "rows values"]]
    groups: np.ndarray  # -1 for a row that is in none.
    combine: Callable[[Float[Array, "groups values"], Vector], Values] = lambda means, _: means.ravel()


def _one(member: Estimate, averaged: Averaged) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The statistic, its covariance and its degrees of freedom."""
    sample, rows, groups = member.model.sample, member.model.frame.matrices.rows, np.maximum(averaged.groups, 0)
    weight, count = member.model.row_weights * (averaged.groups >= 0), int(groups.max()) + 1

    def statistic(parameters: Vector, weights: PerRow) -> tuple[Values, tuple[Values, Values]]:
        values, shares = averaged.per_row(parameters), weights / jax.ops.segment_sum(weights, groups, count)[groups]
        means = jax.ops.segment_sum(shares[:, None] * values, groups, count)
        return averaged.combine(means, parameters), (means, shares[:, None] * (values - means[groups]))

    point = jnp.asarray(member.parameters)
    jacobian, (means, deviations) = jax.tree.map(np.asarray, jax.jacfwd(statistic, has_aux=True)(point, weight))
    estimate, df = np.asarray(averaged.combine(means, point)), of_parameters([member]).df_of(jacobian)
    if (resampling := member.resampling) is not None and resampling.replicates is not None:
        with already_warned():
            ratios = replication(resampling.replicates, sample, rows).ratios
        values = [statistic(jnp.asarray(own), weight * ratios(i).row)[0] for i, own in enumerate(resampling.estimates)]
        return estimate, resampling.variance(np.array(values), estimate), df
    by_means = np.asarray(jax.jacfwd(averaged.combine)(means, point)).reshape(len(estimate), -1)
    covariances = []
    for psus, influence in zip(sample.partitions, member.influences, strict=True):
        by_psu = np.zeros((len(psus), *means.shape))
        np.add.at(by_psu, (psus.of_row[rows], groups), deviations)
        strata = strata_of(psus.stratum, psus.factors(psus.holding(rows)), len(psus))
        covariances.append(strata.variance(influence @ jacobian.T + by_psu.reshape(len(psus), -1) @ by_means.T))
    return estimate, np.asarray(combined(covariances)), df


@in_float64
def of_averages(members: Members, averaged: Callable[[Estimate], Averaged]) -> Uncertain:
    return by_rubin(*zip(*(_one(member, averaged(member)) for member in members), strict=True))
