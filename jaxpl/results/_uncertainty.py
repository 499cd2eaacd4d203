"""The variance of any function of the parameters: by sandwich or replicates, with Rubin's rules on top."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxpl.core._arrays import Array, in_float64
from jaxpl.results._records import Estimate


class Uncertain(NamedTuple):
    """A vector statistic with its variance within and between m imputations."""

    estimate: np.ndarray
    within: np.ndarray
    between: np.ndarray  # Already multiplied by 1 + 1/m.
    n_imputations: int
    complete_df: int

    @property
    def covariance(self) -> np.ndarray:
        return self.within + self.between

    @property
    def se(self) -> np.ndarray:
        return np.sqrt(np.abs(np.diag(self.covariance)))

    @property
    def _between_share(self) -> np.ndarray:
        total = np.diag(self.covariance)
        return np.divide(np.diag(self.between), total, out=np.zeros(len(total)), where=(total > 0) & (total < np.inf))

    @property
    def df(self) -> np.ndarray:
        if self.n_imputations == 1:
            return np.full(len(self.estimate), float(self.complete_df))
        return barnard_rubin(self._between_share, self.n_imputations - 1, self.complete_df)

    @property
    def missing_information(self) -> np.ndarray:
        return self._between_share + (1 - self._between_share) * 2 / (self.df + 3)

    def linear(self, matrix: np.ndarray) -> "Uncertain":
        within, between = (matrix @ part @ matrix.T for part in (self.within, self.between))
        return self._replace(estimate=matrix @ self.estimate, within=within, between=between)

    def part(self, chosen: slice) -> "Uncertain":
        return self._replace(
            estimate=self.estimate[chosen], within=self.within[chosen, chosen], between=self.between[chosen, chosen]
        )


def barnard_rubin(between_share: Array, between_df: float, complete_df: float) -> Array:
    """Barnard and Rubin's (1999) small-sample degrees of freedom."""
    observed = (complete_df + 1) / (complete_df + 3) * complete_df * np.maximum(1 - between_share, 1e-12)
    return 1 / (between_share**2 / between_df + 1 / observed)


def of_parameters(members: Sequence[Estimate]) -> Uncertain:
    values, m = np.array([member.parameters for member in members]), len(members)
    deviations = values - values.mean(0)
    between = (1 + 1 / m) * deviations.T @ deviations / max(m - 1, 1)
    within = np.mean([member.covariance for member in members], 0)
    return Uncertain(values.mean(0), within, between, m, min(member.df for member in members))


@in_float64
def of_function(members: Sequence[Estimate], function: Callable[[Array], Array]) -> Uncertain:
    """`function` maps the parameter vector to a vector. Replicates are used if there are any, else autodiff."""
    parameters = of_parameters(members)
    point = jax.numpy.asarray(parameters.estimate)
    with np.errstate(invalid="ignore"):  # A derivative that does not exist gives NaN, in its own row only.
        result = parameters.linear(np.asarray(jax.jacfwd(function)(point)))._replace(
            estimate=np.asarray(function(point))
        )
        if members[0].resampling is None:
            return result
        within = []
        for member in members:
            assert member.resampling is not None
            values = np.asarray(
                jax.vmap(function)(jax.numpy.asarray(np.vstack([member.parameters, member.resampling.estimates])))
            )
            within.append(member.resampling.variance(values[1:], values[0]))
    between = result.between if len(members) > 1 else np.zeros_like(result.between)
    return result._replace(within=np.mean(within, 0), between=between)
