"""The variance of averages over the weighted sample, such as marginal effects.

They depend on the sample twice, through the parameters and through the rows that are averaged. Both count. The sums are
sparse, so their cost follows the rows however many PSUs and groups there are.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from jaxpl.core._design import combined
from jaxpl.design._replication import replication
from jaxpl.design._sample import Psus
from jaxpl.estimators._estimate import Estimate
from jaxpl.inference._means import ByRow, Slopes
from jaxpl.inference._uncertainty import Members, Uncertain, by_rubin, of_parameters

_MOST_SHARES_KEPT = 2**24  # Rows times replicates.


class RowValues(Protocol):
    """Some values for each fitted row."""

    def at(self, parameters: np.ndarray) -> ByRow: ...

    def linearised(self) -> tuple[ByRow, list[Slopes]]: ...


class Statistic(Protocol):
    """A function of the means, [groups, values], and of the parameters."""

    def at(self, means: np.ndarray, parameters: np.ndarray) -> np.ndarray: ...

    def slopes(self, means: np.ndarray, parameters: np.ndarray) -> tuple[sparse.csr_array, np.ndarray | float]:
        """In the flattened means, and in the parameters."""


class Averaged(NamedTuple):
    """A statistic of the weighted means of the parts' values within groups."""

    parts: Iterable[RowValues]  # Taken one at a time, which bounds the memory.
    groups: np.ndarray  # -1 for a row that is in none.
    statistic: Statistic


@dataclass(frozen=True)
class _Averager:
    member: Estimate
    groups: np.ndarray

    @cached_property
    def codes(self) -> np.ndarray:
        return np.maximum(self.groups, 0)

    def _matrix(self, ratios: np.ndarray | float = 1.0) -> sparse.csc_array:
        """Times a value for each row, it gives the groups' means. NaN if a replicate leaves a group empty."""
        weights = self.member.model.row_weights * (self.groups >= 0) * ratios
        with np.errstate(invalid="ignore"):
            shares = weights / np.bincount(self.codes, weights)[self.codes]
        return sparse.csc_array((shares, self.codes, np.arange(len(shares) + 1)))

    @cached_property
    def matrix(self) -> sparse.csc_array:
        return self._matrix()

    def slopes(self, by_row: list[Slopes]) -> np.ndarray:
        """Of the means: [groups, values, parameters]."""
        found = np.zeros((self.matrix.shape[0], by_row[0].by_row.shape[1], len(self.member.parameters)))
        for places, factors, columns in by_row:
            for value, by_factor in enumerate(factors.T):
                found[:, value, places] += (self.matrix * by_factor) @ (
                    np.ones((len(by_factor), 1)) if columns is None else columns
                )
        return found

    def by_psu(self, psus: Psus, values: ByRow, means: np.ndarray) -> list[sparse.csc_array]:
        """What each PSU's rows add to the groups' means at fixed parameters, for each value."""
        places = psus.of_row[self.member.model.frame.matrices.rows], self.codes
        deviations = self.matrix.data[:, None] * (values - means[self.codes])
        return [sparse.csc_array((value, places), (len(psus), len(means))) for value in deviations.T]

    @cached_property
    def _of_replicate(self) -> Callable[[int], sparse.csc_array]:
        model = self.member.model
        assert self.member.resampling is not None
        ratios = replication(self.member.resampling.replicates, model.sample, model.frame.matrices.rows).ratios
        return lru_cache(_MOST_SHARES_KEPT // len(self.groups))(lambda index: self._matrix(ratios(index).row))

    def replicated(self, part: RowValues, estimates: np.ndarray) -> np.ndarray:
        """[replicates, groups, values]"""
        return np.array([self._of_replicate(index) @ part.at(parameters) for index, parameters in enumerate(estimates)])


def _sandwich(
    psus: Psus, present: np.ndarray, influence: np.ndarray, jacobian: np.ndarray, of_rows: sparse.csr_array
) -> np.ndarray:
    """The design's variance of `influence @ jacobian.T + of_rows`, which is too large to be formed."""
    factors = psus.factors(present)
    sizes = psus.per_stratum
    # A PSU that is alone in its stratum is set against all PSUs.
    centres = sparse.csc_array((1 / sizes[psus.stratum], psus.stratum, np.arange(len(psus) + 1)))
    parts = sparse.hstack([influence, of_rows], "csr")
    weighted = parts * factors[:, None]
    is_lonely = psus.lonely
    means = centres @ parts
    squares = (
        parts.T @ weighted - means.T @ (means * np.bincount(psus.stratum, factors * ~is_lonely)[:, None])
    ).toarray()
    overall, lonely = parts.sum(0) / len(psus), weighted.T @ is_lonely
    squares += (
        factors[is_lonely].sum() * np.outer(overall, overall) - np.outer(overall, lonely) - np.outer(lonely, overall)
    )
    size = influence.shape[1]
    cross = jacobian @ squares[:size, size:]
    return jacobian @ squares[:size, :size] @ jacobian.T + cross + cross.T + squares[size:, size:]


def _one(member: Estimate, averaged: Averaged) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The statistic, its covariance and its degrees of freedom."""
    averager = _Averager(member, averaged.groups)
    resampling = member.resampling if member.resampling and member.resampling.replicates is not None else None
    means, slopes, replicates = [], [], []
    by_psu: list[list[sparse.csc_array]] = [[] for _ in member.partitions] if resampling is None else []
    for part in averaged.parts:
        values, by_row = part.linearised()
        means.append(averager.matrix @ values)
        slopes.append(averager.slopes(by_row))
        for collected, (psus, _) in zip(by_psu, member.partitions, strict=False):
            collected += averager.by_psu(psus, values, means[-1])
        if resampling is not None:
            replicates.append(averager.replicated(part, resampling.estimates))
    joined = np.hstack(means)
    statistic = averaged.statistic
    estimate = statistic.at(joined, member.parameters)
    in_means, in_parameters = statistic.slopes(joined, member.parameters)
    jacobian = in_means @ np.hstack(slopes).reshape(joined.size, -1) + in_parameters
    if resampling is not None:
        values = np.array(list(map(statistic.at, np.concatenate(replicates, -1), resampling.estimates)))
        covariance = resampling.variance(values, estimate, jacobian)
    else:
        by_group = np.arange(joined.size).reshape(joined.shape[::-1]).T.ravel()
        covariances = [
            _sandwich(psus, present, influence, jacobian, sparse.hstack(totals, "csc")[:, by_group] @ in_means.T)
            for (psus, present), influence, totals in zip(member.partitions, member.influences, by_psu, strict=True)
        ]
        covariance = np.asarray(combined(covariances))
    parameters = of_parameters([member])
    is_void = parameters.rest_on_one_psu(jacobian)
    return estimate, np.where(is_void[:, None] | is_void[None, :], 0, covariance), parameters.df_of(jacobian)


def of_averages(members: Members, averaged: Callable[[Estimate], Averaged]) -> Uncertain:
    return by_rubin(*zip(*(_one(member, averaged(member)) for member in members), strict=True))
