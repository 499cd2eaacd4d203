"""Design-based tests of fixed effects."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxpl._errors import InputError, suggest
from jaxpl.estimators._estimate import Estimate
from jaxpl.formula._frame import Recipe
from jaxpl.inference._joint_tests import FTest, f_test, joint_test
from jaxpl.inference._residuals import signed_power
from jaxpl.inference._uncertainty import Members, of_parameters
from jaxpl.models._model import Model, apart_from


def term_names(hypothesis: Any) -> list[str] | None:
    as_list = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    return (
        list(as_list)
        if isinstance(as_list, list | tuple) and as_list and all(isinstance(n, str) for n in as_list)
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


def _residual_places(model: Model, name: str) -> list[int]:
    """Of the residuals' parameters that go by this name, or that belong to a term as in dispersion(sex)."""
    if model.residuals is None or name in model.frame.recipe.fixed_names:
        return []
    name = dict(
        zip(apart_from(model.frame.recipe.fixed_names, model.residuals.names), model.residuals.names, strict=True)
    ).get(name, name)
    stems = [f"{name}(", f"{name.removesuffix(')')}["]
    places = [i for i, known in enumerate(model.residuals.names) if known == name or known.startswith(tuple(stems))]
    if not model.residuals.have_tests[places].all():
        raise InputError(
            f"{name!r} has no Wald test here: 0 is at its boundary, or is too flat a point at such long lags. See its "
            "interval in residual_parameters()."
        )
    return [model.structure.extras.start + place for place in places]


def wald_test(members: Members, hypothesis: Any, value: Any) -> FTest:
    model = members[0].model
    identity = np.eye(model.structure.n_parameters)
    recipe = model.frame.recipe
    places = {name: _residual_places(model, name) for name in term_names(hypothesis) or ()}
    if any(places.values()):
        chosen = columns_of_terms(recipe, [name for name, found in places.items() if not found])
        chosen += sorted({place for found in places.values() for place in found})
        value = np.broadcast_to(value, len(chosen)).astype(float) if np.ndim(value) == 0 else np.array(value, float)
        is_correlation = [
            place >= model.structure.extras.start and model.parameter_names[place].startswith("atanh(")
            for place in chosen
        ]
        if len(value) == len(chosen):
            step = model.residuals.step if model.residuals else 1
            value[is_correlation] = np.arctanh(signed_power(value[is_correlation], step))
        contrasts = identity[chosen]
    else:
        contrasts = _contrasts(recipe, hypothesis) @ identity[model.structure.fixed]
    return joint_test("Wald test", of_parameters(members).linear(contrasts), value, members[0], contrasts)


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
    return f_test("Rao-Scott likelihood-ratio test", statistic, df, df * float(full.parameter_df[columns].mean()))
