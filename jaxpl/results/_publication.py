"""What a paper reports of a model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxpl._errors import InputError
from jaxpl.families._density import Density
from jaxpl.results import _shares, _tables
from jaxpl.results._comparable import have_one_variance
from jaxpl.results._intervals import DEFAULT_VARIANCE_INTERVAL
from jaxpl.results._overview import overview
from jaxpl.results._uncertainty import Members, of_parameters

_COLUMNS = ["estimate", "se", "ci_low", "ci_high", "p_value"]


def parameter_rows(members: Members, level: float, exponentiate: bool) -> dict[str, pd.DataFrame]:
    """The fixed effects, the variance components and any further parameters, each indexed by name."""
    model, structure = members[0].model, members[0].structure
    if exponentiate and not _shares.has_median_ratio(members[0]) and not isinstance(model.family, Density):
        raise InputError("Odds, rate and hazard ratios need the logit, log or cloglog link.")
    fixed = of_parameters(members).part(structure.fixed)
    variances = _tables.component_table(members, "variance", level, DEFAULT_VARIANCE_INTERVAL)
    parts = {
        "fixed": _tables.coefficient_table(fixed, model.frame.recipe.fixed_names, level, exponentiate).set_index(
            "term"
        ),
        "family": _tables.family_table(members, level).set_index("term"),
        "random": variances.set_axis([component.name for component in model.components]),
        "residual": _tables.residual_table(members, level).set_index("term"),
    }
    return {part: table.reindex(columns=_COLUMNS) for part, table in parts.items()}


def _factor_variances(members: Members) -> pd.Series:
    variances = _shares.variance_loadings(members[0]) @ of_parameters(members).estimate
    return pd.Series(variances, members[0].model.random_factors)


def paper_rows(members: Members, first: Members | None, level: float, exponentiate: bool) -> dict[str, pd.DataFrame]:
    """`first` is the model against which the change in each factor's variance is measured."""
    model, derived, counts = members[0].model, [], {"Rows": overview(members).n_obs}
    if _shares.has_residual_variance(members[0]) and model.random_factors:
        derived.append(_shares.icc_table(members, level).rename(index="ICC ({})".format))
    if model.response is not None and model.response.ratio_name:
        name = f"Median {model.response.ratio_name} ({{}})"
        derived.append(_shares.median_odds_ratio_table(members, level).rename(index=name.format))
    if first is not None:
        change = (100 * (_factor_variances(members) / _factor_variances(first).replace(0, np.nan) - 1)).dropna()
        derived.append(change.rename(index="Change in variance, % ({})".format).to_frame("estimate"))
    counts |= {f"Groups ({factor.name})": len(factor.levels) for factor in model.frame.recipe.factors}
    rest = {"derived": pd.concat(derived or [pd.DataFrame()]), "counts": pd.Series(counts).to_frame("estimate")}
    return parameter_rows(members, level, exponentiate) | {k: v.reindex(columns=_COLUMNS) for k, v in rest.items()}


def baseline_of(fits: Mapping[Any, Members], members: Members) -> Members | None:
    """The first fit, if a change in variance from it means something."""
    first = next(iter(fits.values()))
    return first if members is not first and have_one_variance(first[0].model, members[0].model) else None


def paper_rows_of_each(
    fits: Mapping[Any, Members], level: float, exponentiate: bool
) -> dict[Any, dict[str, pd.DataFrame]]:
    return {label: paper_rows(own, baseline_of(fits, own), level, exponentiate) for label, own in fits.items()}
