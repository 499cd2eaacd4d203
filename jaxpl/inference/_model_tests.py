"""Tests of the model as a whole: do the weights matter, and is a random effect needed?

Both take estimates that are corrected for few PSUs, without which they reject too often.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from jaxpl._codes import signs
from jaxpl._errors import InputError, first_few, suggest
from jaxpl.estimators._estimate import Estimate
from jaxpl.inference._hypotheses import columns_of_terms
from jaxpl.inference._joint_tests import DesignTest, FTest, joint_test
from jaxpl.inference._shares import variance_loadings
from jaxpl.inference._tables import coefficient_table
from jaxpl.inference._uncertainty import Members, by_rubin, of_parameters
from jaxpl.models._model import Model

_NO_DIFFERENCE = 1e-8  # As a share of the estimate's own variance.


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
    loadings = variance_loadings(member)[model.random_factors.index(group)]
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
