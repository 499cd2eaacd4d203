"""The variance of any function of the parameters, by sandwich or replicates with Rubin's rules, and its interval."""

from collections.abc import Callable, Sequence
from numbers import Real
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from scipy import special

from jaxpl._arrays import Values, Vector, in_float64
from jaxpl._errors import InputError, check_choice
from jaxpl.estimators._estimate import Estimate

VARIANCE_INTERVALS = ("capped-log", "log", "sd", "wald")
DEFAULT_VARIANCE_INTERVAL = "capped-log"
Members: TypeAlias = Sequence[Estimate]  # One estimate, or one for each imputation.
_MOST_UNMEASURED = 0.2  # Of a variance.


class Uncertain(NamedTuple):
    """A vector statistic with its variance within and between m imputations."""

    estimate: np.ndarray
    within: np.ndarray
    between: np.ndarray  # Already multiplied by 1 + 1/m.
    n_imputations: int
    complete_df: np.ndarray
    inverse_information: np.ndarray | None = None  # Of the parameters themselves.

    @property
    def covariance(self) -> np.ndarray:
        return self.within + self.between

    @property
    def se(self) -> np.ndarray:
        """NaN, never 0, where the sample shows no variation."""
        errors = np.sqrt(np.abs(np.diag(self.covariance)))
        return np.where(errors == 0, np.nan, errors)

    @property
    def _between_share(self) -> np.ndarray:
        total = np.diag(self.covariance)
        return np.divide(np.diag(self.between), total, out=np.zeros(len(total)), where=(total > 0) & (total < np.inf))

    @property
    def df(self) -> np.ndarray:
        if self.n_imputations == 1:
            return self.complete_df
        return barnard_rubin(self._between_share, self.n_imputations - 1, self.complete_df)

    @property
    def missing_information(self) -> np.ndarray:
        return self._between_share + (1 - self._between_share) * 2 / (self.df + 3)

    def df_of(self, matrix: np.ndarray) -> np.ndarray:
        """Of linear combinations: the harmonic mean of their terms', weighted by the terms' variances."""
        if self.complete_df.min(initial=np.inf) >= self.complete_df.max(initial=0):
            return np.full(len(matrix), self.complete_df.max(initial=0))
        shares = np.nan_to_num(matrix**2 * np.abs(np.diag(self.within)), posinf=1e200) + 1e-300
        return shares.sum(1) / (shares @ (1 / self.complete_df))

    def rest_on_one_psu(self, matrix: np.ndarray) -> np.ndarray:
        """Which linear combinations owe much to parameters that have no error, and so have none themselves."""
        is_void = np.diag(self.within) == 0
        if self.inverse_information is None or not is_void.any():
            return np.zeros(len(matrix), bool)
        whole, rest = (((rows @ self.inverse_information) * rows).sum(1) for rows in (matrix, matrix * ~is_void))
        return np.abs(whole - rest) > _MOST_UNMEASURED * np.abs(whole)

    def without_errors(self, is_void: np.ndarray) -> "Uncertain":
        is_kept = np.outer(~is_void, ~is_void)
        return self._replace(within=np.where(is_kept, self.within, 0), between=np.where(is_kept, self.between, 0))

    def linear(self, matrix: np.ndarray) -> "Uncertain":
        within, between = (matrix @ part @ matrix.T for part in (self.within, self.between))
        found = Uncertain(matrix @ self.estimate, within, between, self.n_imputations, self.df_of(matrix))
        return found.without_errors(self.rest_on_one_psu(matrix))

    def part(self, chosen: slice | list[int]) -> "Uncertain":
        within, between = (part[chosen][:, chosen] for part in (self.within, self.between))
        inverse = None if self.inverse_information is None else self.inverse_information[chosen][:, chosen]
        return Uncertain(self.estimate[chosen], within, between, self.n_imputations, self.complete_df[chosen], inverse)


def barnard_rubin(between_share: np.ndarray, between_df: float, complete_df: np.ndarray) -> np.ndarray:
    """Barnard and Rubin's (1999) small-sample degrees of freedom."""
    observed = (complete_df + 1) / (complete_df + 3) * complete_df * np.maximum(1 - between_share, 1e-12)
    return observed / (1 + observed * between_share**2 / between_df)


def by_rubin(values: Sequence[np.ndarray], covariances: Sequence[np.ndarray], df: Sequence[np.ndarray]) -> Uncertain:
    stacked, m = np.array(values), len(values)
    deviations = stacked - stacked.mean(0)
    within = np.mean(covariances, 0)
    deviations[:, np.diag(within) == 0] = 0  # What rests on one PSU has no error, however the imputations differ.
    between = (1 + 1 / m) * deviations.T @ deviations / max(m - 1, 1)
    return Uncertain(stacked.mean(0), within, between, m, np.min(df, 0))


def of_parameters(members: Members) -> Uncertain:
    found = by_rubin(
        [m.parameters for m in members], [m.covariance for m in members], [m.parameter_df for m in members]
    )
    return found._replace(inverse_information=members[0].inverse_information)


@in_float64
def of_function(members: Members, function: Callable[[Vector], Values]) -> Uncertain:
    """`function` maps the parameter vector to a vector. Replicates are used if there are any, else autodiff."""
    parameters = of_parameters(members)
    point = jax.numpy.asarray(parameters.estimate)
    with np.errstate(invalid="ignore"):  # A derivative that does not exist gives NaN, in its own row only.
        jacobian = np.asarray(jax.jacfwd(function)(point))
        result = parameters.linear(jacobian)._replace(estimate=np.asarray(function(point)))
        if members[0].resampling is None:
            return result
        within = []
        for member in members:
            assert member.resampling is not None
            points = jax.numpy.asarray(np.vstack([member.parameters, member.resampling.estimates]))
            values = np.asarray(jax.vmap(function)(points))
            within.append(
                member.resampling.variance(values[1:], values[0], np.nan_to_num(jacobian, posinf=0, neginf=0))
            )
        is_void = parameters.rest_on_one_psu(jacobian)
    between = result.between if len(members) > 1 else np.zeros_like(result.between)
    return result._replace(within=np.mean(within, 0), between=between).without_errors(is_void)


Interval = tuple[np.ndarray, np.ndarray]

# Of the caps 1, 1/2 and 1/3, the last covered best in experiments/variance_errors.py. With the corrections for few
# PSUs, experiments/few_psus.py chose the second.
CAP, CAP_FOR_FEW_PSUS = 1 / 3, 1.0


def half_width(se: np.ndarray, df: np.ndarray, level: float) -> np.ndarray:
    if not isinstance(level, Real) or not 0 < level < 1:
        raise InputError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
    return special.stdtrit(df, (1 + level) / 2) * se


def symmetric(estimate: np.ndarray, half: np.ndarray) -> Interval:
    return estimate - half, estimate + half


def for_variance(
    estimate: np.ndarray, half: np.ndarray, method: str = DEFAULT_VARIANCE_INTERVAL, cap: float = CAP
) -> Interval:
    """A t interval on the scale that `method` names, mapped back and cut at 0.

    The log and square-root scales stretch without limit as the estimate nears 0. "capped-log" instead works
    on log(variance + shift), with the shift just large enough to keep the half-width there at most `cap`.
    """
    check_choice("interval", method, VARIANCE_INTERVALS)
    low, high = symmetric(estimate, half)
    base = np.maximum(estimate, half / cap) if method == "capped-log" else estimate
    usable = base > 1e-9 * half
    relative = half / np.where(usable, base, 1)
    if method == "sd":
        moved = np.maximum(1 - relative / 2, 0) ** 2 - 1, (1 + relative / 2) ** 2 - 1
    else:
        moved = np.expm1(-relative), np.expm1(np.minimum(relative, 500))
    if method != "wald":
        low, high = np.where(usable, estimate + base * np.array(moved), (low, high))
    return np.maximum(low, 0), high


def for_share(estimate: np.ndarray, half: np.ndarray, cap: float = CAP) -> Interval:
    """For a share of the total variance: the variance interval of its odds."""
    rest = np.maximum(1 - estimate, 1e-12)
    low, high = for_variance(estimate / rest, half / rest**2, cap=cap)
    return low / (1 + low), high / (1 + high)


def for_correlation(estimate: np.ndarray, half: np.ndarray) -> Interval:
    """Fisher's z; a plain interval cut to [-1, 1] at ±1; and the whole range where nothing is known."""
    inside = np.abs(estimate) < 1 - 1e-8
    safe = np.where(inside, estimate, 0)
    low, high = (
        np.where(inside, np.tanh(np.arctanh(safe) + sign * half / (1 - safe**2)), estimate + sign * half)
        for sign in (-1, 1)
    )
    return np.clip(np.nan_to_num(low, nan=-1), -1, 1), np.clip(np.nan_to_num(high, nan=1), -1, 1)


def for_probability(estimate: np.ndarray, half: np.ndarray) -> Interval:
    """The t interval of the logit."""
    safe = np.clip(estimate, 1e-300, 1 - 1e-16)
    low, high = special.expit(symmetric(special.logit(safe), half / (safe * (1 - safe))))
    return low, high


def for_positive(estimate: np.ndarray, half: np.ndarray) -> Interval:
    """The t interval of the logarithm."""
    stretch = np.exp(np.minimum(half / np.maximum(estimate, 1e-300), 500))
    return estimate / stretch, estimate * stretch
