"""Design-based tests: of fixed effects, of whether the weights matter, and of whether a random effect is needed.

The last two take estimates that are corrected for few PSUs, without which they reject too often.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxpl._codes import signs
from jaxpl._errors import InputError, first_few, suggest
from jaxpl.estimators._estimate import Estimate
from jaxpl.formula._frame import Recipe
from jaxpl.inference._joint_tests import DesignTest, FTest, f_test, joint_test
from jaxpl.inference._shares import variance_loadings
from jaxpl.inference._tables import coefficient_table, signed_power
from jaxpl.inference._uncertainty import Members, by_rubin, of_parameters
from jaxpl.models._model import Model, apart_from

_NO_DIFFERENCE = 1e-8  # As a share of the estimate's own variance.


def term_names(hypothesis: Any) -> list[str] | None:
    as_list = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    return (
        list(as_list)
        if isinstance(as_list, list | tuple) and as_list and all(isinstance(n, str) for n in as_list)
        else None
    )


def columns_of_terms(recipe: Recipe, names: Sequence[str]) -> list[int]:
    """The columns of X behind terms or coefficients."""

    def key(name: str) -> tuple[str, frozenset[str]]:
        prefixes = (predictor.named("") for predictor in recipe.predictors)
        prefix = max((prefix for prefix in prefixes if name.startswith(prefix)), key=len, default="")
        return prefix, frozenset(part.strip("`") for part in name.removeprefix(prefix).replace(" ", "").split(":"))

    known = {key(name): (name,) for name in recipe.fixed_names} | {key(t): c for t, c in recipe.fixed_terms.items()}
    if all(predictor.name for predictor in recipe.predictors):  # A term then stands for itself in every category.
        for (prefix, term), columns in list(known.items()):
            known["", term] = (*known.get(("", term), ()), *columns) if prefix else columns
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
            model.structure.predictors,
            [predictor.name for predictor in model.frame.recipe.predictors],
            model.options.cluster_weighting,
            _random_terms(model, big.frame.matrices.z),
        )

    x, whole = (np.vstack([model.frame.matrices.x, model.frame.recipe.fixed_owners]) for model in (small, big))
    shared, count = _places(x, whole), whole.shape[1]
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


def _tested(model: Model, terms: str | Sequence[str] | None) -> list[int]:
    names, n_fixed = model.parameter_names, len(model.frame.recipe.fixed_names)
    if terms is None:
        return list(range(n_fixed or len(names)))
    as_list = [terms] if isinstance(terms, str) else list(terms)
    others = [names.index(name) for name in as_list if name in names[n_fixed:]]
    return columns_of_terms(model.frame.recipe, [name for name in as_list if name not in names[n_fixed:]]) + others


def design_test(
    weighted: Members, unweighted: Members, terms: str | Sequence[str] | None, corrected: bool
) -> DesignTest:
    """The variance of the difference comes from the differences of the PSUs' influences."""
    both, model = list(zip(weighted, unweighted, strict=True)), weighted[0].model
    values = [[m.parameters if corrected else m.maximum for m in members] for members in (weighted, unweighted)]
    differences = by_rubin(
        list(np.subtract(values[0], values[1])),
        [first.variance(list(map(np.subtract, first.influences, second.influences))) for first, second in both],
        [first.parameter_df for first, _ in both],
    )
    errors, chosen = np.nan_to_num(of_parameters(weighted).se, nan=np.inf), _tested(model, terms)
    # Weights that are equal leave only rounding error to test.
    contrasts = np.eye(len(errors))[chosen] / errors[chosen, None]
    tested = differences.linear(contrasts)
    spreads, axes = np.linalg.eigh(tested.within)
    if (varying := spreads > _NO_DIFFERENCE).any():
        if varying.sum() >= weighted[0].df:  # Then it is the few PSUs that leave some directions without variance.
            contrasts = contrasts[np.diag(tested.within) > _NO_DIFFERENCE]
        elif not varying.all():
            contrasts = axes[:, varying].T @ contrasts
        test = joint_test("Design test", differences.linear(contrasts), 0, weighted[0], contrasts)
    else:
        test = FTest("Design test", 0.0, len(chosen), float(tested.complete_df.min()), 1.0)
    unchanged = np.diag(differences.within) <= _NO_DIFFERENCE * errors**2
    table = (
        coefficient_table(differences, model.parameter_names, 0.95, False).set_index("term").rename_axis("parameter")
    )
    table = table.rename(columns={"estimate": "difference"})[["difference", "se", "statistic", "df", "p_value"]]
    table.loc[unchanged, ["difference", "se", "statistic", "p_value"]] = 0, np.nan, 0, 1
    estimates = pd.DataFrame({"weighted": np.mean(values[0], 0), "unweighted": np.mean(values[1], 0)}, table.index)
    return DesignTest(*test, pd.concat([estimates, table], axis=1))


def _direction(member: Estimate, group: str, term: str | None) -> np.ndarray:
    """A combination of the parameters that is 0 if the effects are absent, and else positive."""
    model = member.model
    if group not in model.random_factors:
        hint = suggest(group, model.random_factors) or f" It has {first_few(model.random_factors)}."
        raise InputError(f"The model has no grouping factor {group!r}.{hint}")
    loadings = variance_loadings(member, model.random_factors.index(group))
    if term is None:
        return loadings
    effects = [
        component.term1
        for component in model.components
        if component.group == group and component.term1 == component.term2
    ]
    chosen = {effect for effect in effects if effect == term or str(effect).startswith(f"{term}[")}
    if not chosen:
        raise InputError(f"{group!r} has no random effect {term!r}. It has {first_few(effects)}.")
    among = [
        component.group == group and {component.term1, component.term2} <= chosen for component in model.components
    ]
    loadings[member.structure.variances] *= among
    return loadings


def _third_cumulant(members: Members, direction: np.ndarray) -> float:
    cumulant = 0.0
    for place, (sign, strata) in enumerate(zip(signs(len(members[0].influences)), members[0].strata, strict=True)):
        influence = np.mean([member.influences[place] for member in members], 0) @ direction.T
        deviations = (influence - np.asarray(strata.means(influence)))[:, 0] * np.sqrt(strata.factors)
        cumulant += sign * (deviations**3).sum()
    return cumulant


def variance_test(members: Members, group: str, term: str | None) -> FTest:
    """A one-sided test on the estimate that is free to be negative, which is normal also on the boundary.

    PSUs' contributions to a variance are skewed, so the statistic gets Hall's (1992) transformation.
    """
    direction = _direction(members[0], group, term)[None]
    estimates = [member.correction.unbounded for member in members if member.correction is not None]
    variances = [member.variance(member.influences) for member in members]
    tested = by_rubin(estimates, variances, [member.parameter_df for member in members]).linear(direction)
    if np.isnan(tested.se[0]):
        raise InputError("This variance rests on one PSU, so it cannot be tested.")
    skew = _third_cumulant(members, direction) / tested.se[0] ** 3
    t = tested.estimate[0] / tested.se[0]
    t = t + skew * t**2 / 3 + skew**2 * t**3 / 27 + skew / 6
    name = f"Test that the variance of {group if term is None else f'{term} | {group}'} is 0 (one-sided)"
    return FTest(name, float(max(t, 0) ** 2), 1.0, float(tested.df[0]), float(special.stdtr(tested.df[0], -t)))
