"""Weighted shares and means by group, their design-based covariance, and tests that the groups do not differ."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from jaxpl import _limits
from jaxpl._columns import numbers
from jaxpl._errors import InputError
from jaxpl.core._design import strata_of
from jaxpl.design._replication import replication
from jaxpl.design._sample import Sample
from jaxpl.expressions._operands import is_factor
from jaxpl.inference._joint_tests import FTest, f_test
from jaxpl.inference._uncertainty import Uncertain, by_rubin
from jaxpl.storage._records import stored

ALL = "All"


class Observed(NamedTuple):
    """One variable in one imputation, in the rows of the domain that have it."""

    sample: Sample
    rows: np.ndarray
    values: pd.Series  # A factor, or numbers.
    groups: pd.Series | None


@stored("described variable")
class Described(NamedTuple):
    cells: pd.DataFrame  # With each level and group's n, estimate, se and df.
    test: FTest | None
    has_levels: bool


def _levels(imputed: Sequence[pd.Series], what: str) -> list[Any]:
    """Those that occur in any imputation."""
    found = (values.astype("category").cat.remove_unused_categories().cat.categories for values in imputed)
    levels = list(dict.fromkeys(level for categories in found for level in categories))
    _limits.check_limit(
        len(levels), _limits.DESCRIBED_LEVELS, f"Too many levels in {imputed[0].name!r}", f"Is the {what} an id?"
    )
    return levels


def _codes(values: pd.Series, levels: list[Any]) -> np.ndarray:
    return pd.Index(levels, dtype=object).get_indexer(values.astype(object))


def _marks(codes: np.ndarray, count: int, values: Any = 1.0) -> sparse.csr_array:
    """A row for each code, which is empty for -1."""
    rows = np.flatnonzero(codes >= 0)
    return sparse.csr_array((np.broadcast_to(values, len(codes))[rows], (rows, codes[rows])), (len(codes), count))


def _ratios(
    one: Observed, tops: sparse.csr_array, bottoms: sparse.csr_array, replicates: Any
) -> tuple[np.ndarray, ...]:
    """Ratios of weighted totals, column by column; their covariance; and their degrees of freedom."""
    sample, rows = one.sample, one.rows
    weight = sample.weight[rows]
    psus = sample.psus
    present = psus.holding(rows)
    df = psus.df(present)
    with np.errstate(invalid="ignore"):
        totals = weight @ bottoms
        estimate = weight @ tops / totals
        by_psu = _marks(psus.of_row[rows], len(psus), weight).T
        influence = np.nan_to_num((by_psu @ (tops - bottoms * estimate)).toarray() / totals)
        if replicates is None:
            covariance = np.asarray(strata_of(psus.stratum, psus.factors(present), len(psus)).variance(influence))
        else:
            made = replication(replicates, sample, rows, is_checked=True)
            weights = (weight * made.ratios(index).row for index in range(len(made.factors)))
            # A replicate that has no row of a group says nothing of it.
            deviations = np.nan_to_num([each @ tops / (each @ bottoms) - estimate for each in weights])
            covariance = deviations.T * made.factors @ deviations
            df = min(df, int(np.count_nonzero(made.factors)) - 1)
    is_measured = ((by_psu @ bottoms).toarray() > 0).sum(0) > 1  # A group within one PSU has no design-based error.
    return estimate, covariance * np.outer(is_measured, is_measured), np.full(len(estimate), float(df))


def _rao_scott(shares: Uncertain, n_groups: int) -> FTest | None:
    """Pearson's statistic with Rao and Scott's (1984) second-order correction, from the cells' shares of the whole."""
    table = shares.estimate.reshape(n_groups, -1)
    is_kept = np.outer(table.any(1), table.any(0))
    covariance = shares.covariance[np.ix_(is_kept.ravel(), is_kept.ravel())]
    table = table[table.any(1)][:, table.any(0)]
    if min(table.shape) < 2:
        return None
    expected = np.outer(table.sum(1), table.sum(0))
    interactions = np.kron(*(linalg.helmert(size) for size in table.shape))
    scaled = interactions * np.divide(1, table, out=np.zeros(table.shape), where=table > 0).ravel()
    effects = np.linalg.lstsq(scaled @ interactions.T, scaled @ covariance @ scaled.T)[0]
    numerator = np.trace(effects) ** 2 / np.trace(effects @ effects)
    statistic = ((table - expected) ** 2 / expected).sum() / np.trace(effects)
    return f_test("Rao-Scott test", statistic, numerator, numerator * shares.df.min())


def _equal_means(means: Uncertain) -> FTest | None:
    """Wald's test, as R survey's regTermTest gives it."""
    means = means.part(np.flatnonzero(np.isfinite(means.estimate)).tolist())
    q = len(means.estimate) - 1
    if q < 1 or np.isnan(means.se).any():
        return None
    differences = means.linear(linalg.helmert(q + 1))
    df = differences.df.min() - q
    if df <= 0 or np.linalg.matrix_rank(differences.covariance) < q:
        return None
    return f_test(
        "Wald test", differences.estimate @ np.linalg.solve(differences.covariance, differences.estimate) / q, q, df
    )


def described(imputed: Sequence[Observed], replicates: Any) -> Described:
    """Without `replicates`, the errors are by linearisation."""
    has_levels = is_factor(imputed[0].values) or imputed[0].values.dtype.kind == "b"
    levels = _levels([one.values for one in imputed], "column") if has_levels else [""]
    groups = _levels([one.groups for one in imputed], "grouping") if imputed[0].groups is not None else []
    if ALL in groups:
        raise InputError(f"A group is called {ALL!r}, which is the name for the whole. Rename it.")
    size = len(levels)
    _limits.check_limit(size * len(groups), _limits.MARGINS, "Too many levels times groups")
    counts = []

    def of_imputation(one: Observed) -> tuple[np.ndarray, ...]:
        """In the whole, then in each group; and for a test of shares, each group's cells among all of those."""
        level = _codes(one.values, levels) if has_levels else np.zeros(len(one.rows), int)
        group = np.full(len(level), -1) if one.groups is None else _codes(one.groups, groups)
        values = 1.0 if has_levels else numbers(one.values, "The column")
        cells = _marks(np.where(group < 0, -1, group * size + level), len(groups) * size, values)
        in_groups = sparse.kron(_marks(group, len(groups)), np.ones((1, size)))
        tops = [_marks(level, size, values), cells]
        bottoms = [np.ones((len(level), size)), in_groups]
        counts.append(sparse.hstack(tops if has_levels else list(map(sparse.csr_array, bottoms))).sum(0))
        if has_levels:
            tops.append(cells)
            bottoms.append(sparse.kron(sparse.csr_array(1.0 * (group >= 0)[:, None]), np.ones((1, len(groups) * size))))
        top, bottom = (sparse.hstack(list(map(sparse.csr_array, parts)), "csr") for parts in (tops, bottoms))
        return _ratios(one, top, bottom, replicates)

    found = by_rubin(*zip(*map(of_imputation, imputed), strict=True))
    shown = found.part(slice(size * (1 + len(groups))))
    index = pd.MultiIndex.from_product(
        [pd.Index([ALL, *groups], dtype=object), pd.Index(levels, dtype=object)], names=["group", "level"]
    )
    columns = {"n": np.mean(counts, 0).round().astype(int), "estimate": shown.estimate, "se": shown.se, "df": shown.df}
    test = None
    if groups:
        test = (
            _rao_scott(found.part(slice(len(index), None)), len(groups))
            if has_levels
            else _equal_means(shown.part(slice(1, None)))
        )
    return Described(pd.DataFrame(columns, index).reset_index(), test, has_levels)
