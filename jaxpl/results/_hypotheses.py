"""Design-based tests of fixed effects."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxpl._errors import InputError, suggest
from jaxpl.formula._frame import Recipe
from jaxpl.results._records import Estimate, Source
from jaxpl.results._uncertainty import Uncertain, barnard_rubin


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


def _f_test(method: str, statistic: float, numerator: float, denominator: float) -> FTest:
    p_value = special.fdtrc(numerator, denominator, statistic)
    return FTest(method, float(statistic), float(numerator), float(denominator), float(p_value))


def _names(hypothesis: Any) -> list[str] | None:
    listed = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    return (
        list(listed)
        if isinstance(listed, list | tuple) and listed and all(isinstance(n, str) for n in listed)
        else None
    )


def _columns_of(recipe: Recipe, names: Sequence[str]) -> list[int]:
    """The columns of X behind terms or coefficients."""

    def key(name: str) -> frozenset[str]:
        return frozenset(part.strip("`") for part in name.replace(" ", "").split(":"))

    known = {key(name): (name,) for name in recipe.fixed_names} | {key(t): c for t, c in recipe.fixed_terms.items()}
    chosen: set[str] = set()
    for name in names:
        kept = set(known.get(key(name), ())) & set(recipe.fixed_names)
        if not kept:
            others = [*recipe.fixed_terms, *recipe.fixed_names]
            cause = " Its columns were dropped as collinear." if key(name) in known else suggest(name, others)
            raise InputError(f"The model has no term or coefficient {name!r}.{cause}")
        chosen |= kept
    return [i for i, name in enumerate(recipe.fixed_names) if name in chosen]


def _contrasts(recipe: Recipe, hypothesis: Any) -> np.ndarray:
    count = len(recipe.fixed_names)
    if names := _names(hypothesis):
        return np.eye(count)[_columns_of(recipe, names)]
    if isinstance(hypothesis, dict | pd.Series):
        hypothesis = pd.DataFrame([dict(hypothesis)])
    if isinstance(hypothesis, pd.DataFrame):
        for name in hypothesis.columns.difference(recipe.fixed_names):
            raise InputError(f"The model has no coefficient {name!r}.{suggest(name, recipe.fixed_names)}")
        hypothesis = hypothesis.reindex(columns=recipe.fixed_names, fill_value=0)
    try:
        matrix = np.atleast_2d(np.asarray(hypothesis, float))
    except (TypeError, ValueError):
        matrix = np.empty((0, 0))
    if matrix.ndim != 2 or matrix.shape[1] != count or not matrix.size or not np.isfinite(matrix).all():
        raise InputError(
            f"Give term names, or a finite contrast matrix with one column for each of the {count} coefficients."
        )
    return matrix


def wald_test(recipe: Recipe, coefficients: Uncertain, hypothesis: Any, value: Any) -> FTest:
    """(d - q + 1) W / (d q) on q and d - q + 1 degrees of freedom, after Korn and Graubard (1990)."""
    tested = coefficients.linear(_contrasts(recipe, hypothesis))
    q, scales = len(tested.estimate), np.sqrt(np.diag(tested.within))
    if np.shape(value) not in ((), (q,)):
        raise InputError(f"value must be one number, or {q}: one for each contrast.")
    if (
        q > tested.complete_df
        or not scales.all()
        or np.linalg.matrix_rank(tested.within / np.outer(scales, scales), 1e-12) < q
    ):
        raise InputError(
            f"The {q} contrasts cannot be tested jointly: they are linearly dependent, or more than the design's "
            f"{tested.complete_df} degrees of freedom allow."
        )
    within, between = (part / np.outer(scales, scales) for part in (tested.within, tested.between))
    difference = (tested.estimate - value) / scales
    statistic, df = difference @ np.linalg.solve(within, difference) / q, float(tested.complete_df)
    statistic, df = statistic * (df - q + 1) / df, df - q + 1
    if tested.n_imputations > 1:
        # A few imputations cannot estimate a whole matrix, so all contrasts share its average effect.
        increase = np.trace(np.linalg.solve(within, between)) / q
        statistic /= 1 + increase
        df = barnard_rubin(increase / (1 + increase), q * (tested.n_imputations - 1), df)
    return _f_test("Wald test", statistic, q, df)


def _dropped_in(full: Estimate, reduced: Estimate) -> list[int]:
    """The columns that a nested fit lacks."""
    big, small = full.source, reduced.source
    names, kept = big.frame.recipe.fixed_names, small.frame.recipe.fixed_names
    if not np.array_equal(big.frame.matrices.rows, small.frame.matrices.rows):
        raise InputError(
            "The two fits use different rows, probably because of missing values. "
            "Pass the names of the terms to drop instead, which keeps the rows the same."
        )
    shared = [names.index(name) for name in kept if name in names]

    def inputs(source: Source, x: np.ndarray) -> list[Any]:
        return [source.y, x, source.design._weight, *source.frame.matrices[2:]]

    pairs = zip(inputs(big, big.frame.matrices.x[:, shared]), inputs(small, small.frame.matrices.x), strict=True)
    models = {(s.title, s.options.pairs, s.options.cluster_weighting, s.frame.recipe.terms) for s in (big, small)}
    if not (len(models) == 1 and len(kept) < len(names) and all(np.array_equal(*pair) for pair in pairs)):
        raise InputError(
            "The other fit must be this model, on the same data and design, with fewer fixed-effect columns."
        )
    return [i for i in range(len(names)) if i not in shared]


def ratio_test(full: Estimate, reduced: Estimate | Any) -> FTest:
    """The deviance difference is Σ λ_i χ²_1; its mean and variance are matched, after Rao and Scott (1984)."""
    if isinstance(reduced, Estimate):
        columns = _dropped_in(full, reduced)
    elif names := _names(reduced):
        columns = _columns_of(full.source.frame.recipe, names)
    else:
        raise InputError("Give the names of the terms to drop, or a fit without them.")
    restricted = full.source.without(columns)
    if {full.optimiser.status, restricted.optimiser.status} != {"converged"}:
        raise InputError("The likelihood-ratio test needs both models to converge. Use wald_test.")
    block = np.ix_(columns, columns)
    scales = np.outer(*[np.sqrt(np.diag(full.covariance[block]))] * 2)
    effects = np.linalg.solve(full.inverse_information[block] / scales, full.covariance[block] / scales)
    df = np.trace(effects) ** 2 / np.trace(effects @ effects)
    statistic = max(restricted.deviance - full.deviance, 0) / np.trace(effects)
    return _f_test("Rao-Scott likelihood-ratio test", statistic, df, df * full.df)
