"""Design-based tests of fixed effects."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxpl._errors import InputError, suggest
from jaxpl.formula._frame import Recipe
from jaxpl.results._estimate import Estimate
from jaxpl.results._model import Model
from jaxpl.results._uncertainty import Uncertain, barnard_rubin
from jaxpl.results._verdicts import FTest


def _f_test(method: str, statistic: float, numerator: float, denominator: float) -> FTest:
    p_value = special.fdtrc(numerator, denominator, statistic)
    return FTest(method, float(statistic), float(numerator), float(denominator), float(p_value))


def term_names(hypothesis: Any) -> list[str] | None:
    listed = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    return (
        list(listed)
        if isinstance(listed, list | tuple) and listed and all(isinstance(n, str) for n in listed)
        else None
    )


def columns_of_terms(recipe: Recipe, names: Sequence[str]) -> list[int]:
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
    if names := term_names(hypothesis):
        return np.eye(count)[columns_of_terms(recipe, names)]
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


def joint_test(method: str, tested: Uncertain, value: Any) -> FTest:
    """(d - q + 1) W / (d q) on q and d - q + 1 degrees of freedom, after Korn and Graubard (1990)."""
    q, scales = len(tested.estimate), np.sqrt(np.diag(tested.within))
    if np.shape(value) not in ((), (q,)):
        raise InputError(f"value must be one number, or {q}: one for each contrast.")
    df = float(tested.complete_df[0] if np.ptp(tested.complete_df) == 0 else 1 / np.mean(1 / tested.complete_df))
    if q >= df + 1 or not scales.all() or np.linalg.matrix_rank(tested.within / np.outer(scales, scales), 1e-12) < q:
        raise InputError(
            f"The {q} contrasts cannot be tested jointly: they are linearly dependent, rest on one PSU, or are more "
            f"than the design's {df:.4g} degrees of freedom allow."
        )
    within, between = (part / np.outer(scales, scales) for part in (tested.within, tested.between))
    difference = (tested.estimate - value) / scales
    statistic, df = difference @ np.linalg.solve(within, difference) / q * (df - q + 1) / df, df - q + 1
    if tested.n_imputations > 1:
        # A few imputations cannot estimate a whole matrix, so all contrasts share its average effect.
        increase = np.trace(np.linalg.solve(within, between)) / q
        statistic /= 1 + increase
        df = float(barnard_rubin(increase / (1 + increase), q * (tested.n_imputations - 1), np.array(df)))
    return _f_test(method, statistic, q, df)


def _residual_places(model: Model, name: str) -> list[int]:
    """Of the residuals' parameters that go by this name, or that belong to a term as in dispersion(sex)."""
    if model.residuals is None or name in model.frame.recipe.fixed_names:
        return []
    stems = [f"{name}(", f"{name.removesuffix(')')}["]
    places = [i for i, own in enumerate(model.residuals.names) if own == name or own.startswith(tuple(stems))]
    if any(model.residuals.scales[place] in ("log", "logit") for place in places):
        raise InputError(
            f"{name!r} is positive here, so 0 is at its boundary. See its interval in residual_parameters()."
        )
    return [model.structure.extras.start + place for place in places]


def wald_test(model: Model, parameters: Uncertain, hypothesis: Any, value: Any) -> FTest:
    recipe = model.frame.recipe
    places = {name: _residual_places(model, name) for name in term_names(hypothesis) or ()}
    if any(places.values()):
        chosen = columns_of_terms(recipe, [name for name, own in places.items() if not own])
        chosen += sorted({place for own in places.values() for place in own})
        value = np.broadcast_to(value, len(chosen)).astype(float) if np.ndim(value) == 0 else np.array(value, float)
        is_correlation = [model.parameter_names[place].startswith("atanh(") for place in chosen]
        if len(value) == len(chosen):
            value[is_correlation] = np.arctanh(value[is_correlation])
        return joint_test("Wald test", parameters.part(chosen), value)
    coefficients = parameters.part(model.structure.fixed)
    return joint_test("Wald test", coefficients.linear(_contrasts(recipe, hypothesis)), value)


def _places(part: np.ndarray, whole: np.ndarray) -> list[int | None]:
    """Where each column of `part` is in `whole`. Columns are matched by value, as z:x is named otherwise than x:z."""
    found = (np.flatnonzero(np.isclose(whole, column[:, None], rtol=1e-12, atol=0).all(0)) for column in part.T)
    return [int(places[0]) if len(places) else None for places in found]


def _random_terms(model: Model, z: np.ndarray) -> set[tuple[frozenset[str], frozenset[int | None]]]:
    recipe, places = model.frame.recipe, _places(model.frame.matrices.z, z)
    terms = zip(recipe.terms, model.structure.term_columns, strict=True)
    return {(frozenset(recipe.factors[term.factor].columns), frozenset(places[columns])) for term, columns in terms}


def columns_dropped_in(big: Model, small: Model) -> list[int]:
    """The columns of X that a nested model lacks."""
    if not np.array_equal(big.frame.matrices.rows, small.frame.matrices.rows):
        raise InputError(
            "The two fits use different rows, probably because of missing values. "
            "Pass the names of the terms to drop instead, which keeps the rows the same."
        )

    def inputs(model: Model) -> list[Any]:
        return [model.y, model.row_columns, model.sample.weight, model.frame.matrices.offset]

    def kind(model: Model) -> tuple[object, ...]:
        return (
            model.title,
            model.options.pairs,
            model.extra_names,
            model.options.cluster_weighting,
            _random_terms(model, big.frame.matrices.z),
        )

    shared, count = _places(small.frame.matrices.x, big.frame.matrices.x), big.frame.matrices.x.shape[1]
    if (
        not (kind(big) == kind(small) and all(map(np.array_equal, inputs(big), inputs(small))))
        or None in shared
        or len(shared) >= count
    ):
        raise InputError(
            "The other fit must be this model, on the same data and design, with fewer fixed-effect columns."
        )
    return [i for i in range(count) if i not in shared]


def ratio_test(full: Estimate, restricted: Estimate, columns: list[int]) -> FTest:
    """The deviance difference is Σ λ_i χ²_1; its mean and variance are matched, after Rao and Scott (1984)."""
    if {full.optimiser.status, restricted.optimiser.status} != {"converged"}:
        raise InputError("The likelihood-ratio test needs both models to converge. Use wald_test.")
    block, spreads = np.ix_(columns, columns), np.sqrt(np.diag(full.covariance)[columns])
    if not spreads.all():
        raise InputError("A coefficient that rests on one PSU cannot be tested.")
    scales = np.outer(spreads, spreads)
    effects = np.linalg.solve(full.inverse_information[block] / scales, full.covariance[block] / scales)
    df = np.trace(effects) ** 2 / np.trace(effects @ effects)
    statistic = max(restricted.deviance - full.deviance, 0) / np.trace(effects)
    return _f_test("Rao-Scott likelihood-ratio test", statistic, df, df * float(full.parameter_df[columns].mean()))
