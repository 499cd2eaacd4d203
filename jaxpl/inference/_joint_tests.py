"""The F test of several contrasts at once, with a reference distribution that suits the design."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special

from jaxpl._codes import compact, of_factors
from jaxpl._errors import InputError
from jaxpl.estimators._estimate import Estimate, WorkingModel
from jaxpl.inference._effects import square_roots
from jaxpl.inference._uncertainty import Uncertain, barnard_rubin

_AMPLE_DF = 10  # For each contrast. Hotelling's form is then as good as any.
_DRAWS = 4000
_VALUES_AT_ONCE = 2**22
_MOST_UNITS = 600  # Beyond so many, the light ones are drawn in pools.


class FTest(NamedTuple):
    """A test statistic with an F distribution under the hypothesis."""

    method: str
    statistic: float
    df_numerator: float
    df_denominator: float
    p_value: float

    def __str__(self) -> str:
        return (
            f"{self.method}: F = {self.statistic:.4g} on {self.df_numerator:.4g} and "
            f"{self.df_denominator:.4g} df, p = {self.p_value:.3g}"
        )


class DesignTest(NamedTuple):
    """An F test that the weights change nothing, and each parameter's two estimates."""

    method: str
    statistic: float
    df_numerator: float
    df_denominator: float
    p_value: float
    table: pd.DataFrame

    def __str__(self) -> str:
        return f"{FTest(*self[:5])}\n{self.table.to_string(float_format='{:.4g}'.format)}"


class _Units(NamedTuple):
    """Those whose influences are drawn."""

    roots: np.ndarray  # Of each one's covariance.
    leverages: np.ndarray  # H⁻¹ H_a, among the contrasts.
    stratum: np.ndarray
    factors: np.ndarray


def f_test(method: str, statistic: float, numerator: float, denominator: float) -> FTest:
    p_value = special.fdtrc(numerator, denominator, statistic)
    return FTest(method, float(statistic), float(numerator), float(denominator), float(p_value))


def _units(working: WorkingModel, stratum: np.ndarray, factors: np.ndarray, contrasts: np.ndarray) -> _Units:
    shares = working.weights.copy()
    shares[working.heavy] = 0
    shares /= max(shares.sum(), 1e-300)
    light = np.setdiff1d(np.flatnonzero(factors > 0), working.heavy)
    units = np.append(working.heavy, light)
    shares, spreads = shares[light], (shares * working.weights)[light]
    stratum, factors = compact(stratum[units]), factors[units]
    if len(units) > _MOST_UNITS:
        pools = np.arange(len(light)) % (_MOST_UNITS - len(working.heavy))
        shares, spreads = np.bincount(pools, shares), np.bincount(pools, spreads)
        stratum, factors = np.zeros(_MOST_UNITS, int), np.full(_MOST_UNITS, _MOST_UNITS / (_MOST_UNITS - 1))
    heavy, rest = (contrasts @ matrices @ contrasts.T for matrices in (working.matrices, working.rest))
    informations = np.concatenate([heavy, shares[:, None, None] * rest])
    covariances = np.concatenate([heavy * working.weights[working.heavy, None, None], spreads[:, None, None] * rest])
    roots = square_roots((covariances + covariances.swapaxes(1, 2)) / 2)
    return _Units(roots, informations @ np.linalg.inv(informations.sum(0)), stratum, factors)


def _drawn_statistics(units: _Units, most_df: int) -> np.ndarray:
    """Wald's statistic over q if the hypothesis is true, with the jackknife's covariance as a fit would find it."""
    count, q, _ = units.roots.shape
    members = np.equal.outer(units.stratum, units.stratum)
    sizes = members.sum(1, keepdims=True)
    centring = np.eye(count) - members / sizes * (sizes > 1)
    lost = np.tensordot(centring * sizes / np.maximum(sizes - 1, 1), units.leverages, 1)
    deletions = np.linalg.pinv(np.eye(q) - lost, 1e-6)
    deviations = centring * np.sqrt(units.factors)[:, None]
    generator = np.random.default_rng(0)
    if most_df < count - units.stratum.max() - 1:  # A few replicates see only so many of their dimensions.
        values, vectors = np.linalg.eigh(deviations.T @ deviations)
        independent = (vectors * np.sqrt(np.abs(values))).T[values > 1e-9]
        rotation = np.linalg.qr(generator.standard_normal((len(independent), most_df)))[0]
        deviations = rotation.T @ independent * np.sqrt(len(independent) / rotation.shape[1])
    size = max(_VALUES_AT_ONCE // (max(count, q) * q), 1)
    found = []
    for start in range(0, _DRAWS, size):
        influences = units.roots @ generator.standard_normal((count, q, min(size, _DRAWS - start)))
        totals = influences.sum(0)
        residuals = np.tensordot(centring, influences - units.leverages @ totals, 1)
        centred = np.tensordot(deviations, deletions @ residuals, 1).transpose(2, 1, 0)
        covariances = centred @ centred.swapaxes(1, 2)
        covariances += 1e-12 * np.einsum("rii->r", covariances)[:, None, None] * np.eye(q)
        found.append((totals.T * np.linalg.solve(covariances, totals.T[..., None])[..., 0]).sum(1) / q)
    return np.concatenate(found)


def _matching_f(statistics: np.ndarray, q: int, most_df: float) -> tuple[float, float]:
    """The multiplier and the degrees of freedom that give an F distribution the draws' median and 95% point."""
    median, critical = np.quantile(statistics, [0.5, 0.95])

    def excess(df: float) -> float:
        return special.fdtri(q, df, 0.95) / special.fdtri(q, df, 0.5) - critical / median

    df = most_df if excess(most_df) >= 0 else 0.5 if excess(0.5) <= 0 else optimize.brentq(excess, 0.5, most_df)
    return special.fdtri(q, df, 0.95) / critical, df


def _reference(
    member: Estimate, contrasts: np.ndarray, covariance: np.ndarray, df: float
) -> tuple[float, float] | None:
    """The multiplier of W/q, and its F distribution's denominator. None if the units are too few to give W."""
    q = len(contrasts)
    working = member.correction.working if member.correction else ()
    if q == 1 or df >= _AMPLE_DF * q or not working:
        return ((df - q + 1) / df, df - q + 1) if q < df + 1 else None
    # With crossed factors, the PSUs' pattern counts unless most of the variance is another factor's.
    place = 0
    partitions = of_factors(member.partitions)
    if len(working) > 1:
        influences = [influence @ contrasts.T for influence in of_factors(member.influences)]
        variances = [
            strata.variance(influence) for strata, influence in zip(of_factors(member.strata), influences, strict=True)
        ]
        shares = [
            np.trace(np.linalg.solve(covariance, variance)) * (psus.df(present) >= q)
            for variance, (psus, present) in zip(variances, partitions, strict=True)
        ]
        place = 0 if shares[0] >= q / 2 else int(np.argmax(shares))
    psus, present = partitions[place]
    most_df = min(psus.df(present), member.replicate_df)
    if most_df < q:
        return None
    units = _units(working[place], psus.stratum, psus.factors(present), contrasts)
    return _matching_f(_drawn_statistics(units, int(most_df)), q, most_df - q + 1)


def joint_test(method: str, tested: Uncertain, value: Any, member: Estimate, contrasts: np.ndarray) -> FTest:
    """`contrasts` are the combinations of the parameters that are tested, or that vary as those do."""
    q, scales = len(tested.estimate), np.sqrt(np.diag(tested.within))
    if np.shape(value) not in ((), (q,)):
        raise InputError(f"value must be one number, or {q}: one for each contrast.")
    if not scales.all():
        raise InputError("A contrast is 0 or rests on one PSU, so it has no error and no test. Merge rare levels.")
    contrasts = contrasts / scales[:, None]
    naive = contrasts @ member.inverse_information @ contrasts.T
    sizes = np.sqrt(np.abs(np.diag(naive)))
    if np.linalg.matrix_rank(naive / np.outer(sizes, sizes), 1e-12) < q:
        raise InputError(f"The {q} contrasts cannot be tested jointly, because they are linearly dependent.")
    df = float(tested.complete_df[0] if np.ptp(tested.complete_df) == 0 else 1 / np.mean(1 / tested.complete_df))
    if not df > 0:
        raise InputError("The design has no degrees of freedom for a test. Merge the strata.")
    within, between = (part / np.outer(scales, scales) for part in (tested.within, tested.between))
    difference = (tested.estimate - value) / scales
    reference = _reference(member, contrasts, within, df) if np.linalg.matrix_rank(within, 1e-12) == q else None
    if reference is None:  # Too few units for a whole covariance matrix: only its average design effect is used.
        effects = np.linalg.solve(naive, within + between)
        numerator = np.trace(effects) ** 2 / np.trace(effects @ effects)
        statistic = difference @ np.linalg.solve(naive, difference) / np.trace(effects)
        return f_test(f"{method}, with Rao and Scott's correction", statistic, numerator, numerator * df)
    multiplier, df = reference
    statistic = multiplier * difference @ np.linalg.solve(within, difference) / q
    if tested.n_imputations > 1:
        # A few imputations cannot estimate a whole matrix, so all contrasts share its average effect.
        increase = np.trace(np.linalg.solve(within, between)) / q
        statistic /= 1 + increase
        df = float(barnard_rubin(increase / (1 + increase), q * (tested.n_imputations - 1), np.array(df)))
    return f_test(method, statistic, q, df)
