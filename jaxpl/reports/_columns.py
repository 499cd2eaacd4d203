"""What a paper reports of a model, as a record that holds none of its rows."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxpl._errors import DataWarning, InputError, warn
from jaxpl.families._family import Density
from jaxpl.formula._frame import Recipe
from jaxpl.inference import _shares, _tables
from jaxpl.inference._tables import signed_power
from jaxpl.inference._uncertainty import (
    Members,
    Uncertain,
    for_share,
    for_variance,
    half_width,
    of_parameters,
    symmetric,
)
from jaxpl.models._comparable import codings_of, have_one_variance, have_other_rows
from jaxpl.models._model import apart_from
from jaxpl.reports._overview import Overview
from jaxpl.reports._paper_words import Factors, sentences
from jaxpl.storage._records import stored

PARAMETERS = ("fixed", "family", "random", "residual")
_SHOWN = ["estimate", "se", "ci_low", "ci_high", "p_value"]
_FROM_SCALE = {"": np.asarray, "log": np.exp, "logit": special.expit}


@stored("column")
class Column(NamedTuple):
    """One fit's. Each row of `parts` also says how its interval is made, so that any level can be asked for."""

    parts: dict[str, pd.DataFrame]
    searched: pd.DataFrame  # Every parameter's estimate and error, on the scale of the search.
    factors: dict[str, Factors]
    components: dict[str, tuple[str, str | None, str | None]]
    groups: list[str]
    cap: float
    ratio_name: str | None  # None if exp(β) means nothing.
    outcome: str
    errors: tuple[str, str]  # Their kind, and their units.
    converged: bool
    sentences: list[str]
    remark: str = ""
    step: float = 1.0  # Of an ar1, as in its `ResidualModel`.

    def _limits(self, scale: str, centre: np.ndarray, half: np.ndarray) -> Any:
        if scale == "atanh":
            return signed_power(np.tanh(symmetric(centre, half)), 1 / self.step)
        if scale in _FROM_SCALE:
            return _FROM_SCALE[scale](symmetric(centre, half))
        if scale == "share":
            return for_share(centre, half, self.cap)
        limits = np.array(for_variance(centre, half, cap=self.cap))
        return limits if scale == "variance" else _shares.median_ratio(limits)

    def rows(self, part: str, level: float, exponentiate: bool) -> pd.DataFrame:
        table = self.parts[part].assign(ci_low=np.nan, ci_high=np.nan)
        half = half_width(table["spread"].to_numpy(), table["df"].to_numpy(), level)
        for scale, places in table.reset_index().groupby("scale").indices.items():
            table.iloc[places, -2:] = np.transpose(
                self._limits(scale, table["centre"].to_numpy()[places], half[places])
            )
        if exponentiate and self.ratio_name is None:
            raise InputError("Odds, rate and hazard ratios need the logit, log or cloglog link.")
        if exponentiate and part == "fixed":
            table[["estimate", "ci_low", "ci_high"]] = np.exp(table[["estimate", "ci_low", "ci_high"]])
            table["se"] *= table["estimate"]
        return table[_SHOWN]

    def tables(self, level: float, exponentiate: bool) -> dict[str, pd.DataFrame]:
        if self.remark:
            warn(self.remark, DataWarning)
        return {part: self.rows(part, level, exponentiate) for part in self.parts}


def _rows(names: Any, table: pd.DataFrame, basis: Uncertain | None = None, scale: Any = "") -> pd.DataFrame:
    """An interval is that of `basis`, mapped from `scale`."""
    rows = (
        table.reindex(columns=["estimate", "se", "p_value"]).astype(float).set_axis(pd.Index(list(names), dtype=object))
    )
    centre, spread, df = (np.nan,) * 3 if basis is None else (basis.estimate, basis.se, basis.df)
    return rows.assign(centre=centre, spread=spread, df=df, scale=scale)


def _factors(name: str, recipe: Recipe) -> Factors:
    """A level may hold brackets and colons itself, so the name is matched against those that the variables have."""
    for variable in sorted(recipe.variables, key=len, reverse=True):
        rest = name.removeprefix(variable)
        known = recipe.variables[variable].levels
        levels = [] if known is None else sorted(map(str, known), key=len, reverse=True)
        shown = "|".join([*map(re.escape, levels), "[^]]*"])
        if rest != name and (found := re.match(rf"(?:\[(?:T\.)?({shown})\])?(?::|$)", rest)):
            later = rest[found.end() :]
            return (variable, found[1]), *(_factors(later, recipe) if later else ())
    return ((name, None),)


def _derived(members: Members, first: Members | None) -> pd.DataFrame:
    model = members[0].model
    values = of_parameters(members)
    derived = [_rows([], pd.DataFrame())]
    if names := _shares.with_iccs(members[0]).named("ICC ({})"):
        shares = _shares.iccs(members)
        derived.append(_rows(names, _tables.interval_table(shares, 0.95), shares, "share"))
    if (variances := _shares.with_ratios(members[0])).factors:
        ratios = dict(zip(model.frame.recipe.predictors or variances.predictors, model.ratio_names, strict=False))
        names = [
            predictor.named(f"Median {ratios[predictor]} ({factor})")
            for predictor, factor in zip(variances.predictors, variances.factors, strict=True)
        ]
        derived.append(
            _rows(names, _shares.median_odds_ratio_table(members, 0.95), values.linear(variances.loadings), "median")
        )
    if first is not None and have_one_variance(first[0].model, model):
        now, before = map(_variances, (members, first))
        change = (100 * (now / before.replace(0, np.nan) - 1)).dropna()
        derived.append(_rows(change.index, change.to_frame("estimate")))
    return pd.concat([rows for rows in derived if len(rows)] or derived)


def _variances(members: Members) -> pd.Series:
    found = _shares.group_variances(members[0])
    return pd.Series(found.loadings @ of_parameters(members).estimate, found.named("Change in variance, % ({})"))


def column_of(members: Members, first: Members | None = None) -> Column:
    """`first` is the model against which the change in each factor's variance is measured."""
    model, structure, resampling = members[0].model, members[0].structure, members[0].resampling
    recipe = model.frame.recipe
    values = of_parameters(members)
    fit = Overview(members)
    names, scales = _tables.extra_parameters(model)
    extra_part, extra_table = (
        ("family", _tables.family_table) if model.residuals is None else ("residual", _tables.residual_table)
    )
    counts = {"Rows": fit.n_obs} | {f"Groups ({factor.name})": len(factor.levels) for factor in recipe.factors}
    components = {component.name: (component.group, component.term1, component.term2) for component in model.components}
    kinds = ["variance" if component.term1 == component.term2 else "" for component in model.components]
    parts = dict.fromkeys(PARAMETERS, _rows([], pd.DataFrame())) | {
        "fixed": _rows(recipe.fixed_names, _tables.fixed_table(members, 0.95, False), values.part(structure.fixed)),
        "random": _rows(components, _tables.component_table(members), values.part(structure.variances), kinds),
        extra_part: _rows(names, extra_table(members, 0.95), values.part(structure.extras), scales),
        "derived": _derived(members, first),
        "counts": _rows(counts, pd.Series(counts).to_frame("estimate")),
    }
    remark = ""
    if first is not None and have_other_rows(first[0].model, model):
        remark = (
            f"The change in variance is left out: missing values leave the fits different rows "
            f"({len(first[0].model.y):,} and {len(model.y):,}). Fit every model to the subset that has all their "
            "variables."
        )
    effects = [*recipe.fixed_names, *(name for term in recipe.terms for name in term.names)]
    return Column(
        parts=parts,
        searched=pd.DataFrame({"estimate": values.estimate, "se": values.se}, model.parameter_names),
        factors={name: _factors(name, recipe) for name in effects},
        components=components,
        groups=model.factor_names,
        cap=_tables.variance_cap(members),
        ratio_name="ratio" if isinstance(model.family, Density) else getattr(model.response, "ratio_name", None),
        outcome=str(model.frame.outcome.name),
        errors=("sandwich" if resampling is None else resampling.method, str(model.sample.psus.columns[-1])),
        converged=fit.converged,
        sentences=sentences(members),
        remark=remark,
        step=model.residuals.step if model.residuals else 1.0,
    )


def _one_name_each(fits: Mapping[Any, Members], columns: Mapping[Any, Column]) -> dict[Any, dict[str, str]]:
    """For each fit, the table's name for each coefficient. x:z and z:x are one. Against another level, x is another."""
    codings = {label: codings_of(members[0].model) for label, members in fits.items()}
    spellings: dict[frozenset, str] = {}
    first_codings: dict[str, str] = {}
    names: dict[Any, dict[str, str]] = {label: {} for label in fits}
    for label, column in columns.items():
        for name in column.parts["fixed"].index:
            coded = {
                variable: codings[label][variable][0]
                for variable, _ in column.factors[name]
                if variable in codings[label]
            }
            others = [
                coding for variable, coding in coded.items() if first_codings.setdefault(variable, coding) != coding
            ]
            spelling = spellings.setdefault(frozenset(column.factors[name]), name)
            names[label][name] = f"{spelling} (with {' and '.join(others)})" if others else spelling
    return names


def table_columns(fits: Mapping[Any, Members]) -> dict[Any, Column]:
    """A name then means one thing in all of them."""
    first = next(iter(fits.values()))
    columns = {label: column_of(members, None if members is first else first) for label, members in fits.items()}
    names = _one_name_each(fits, columns)
    coefficients = {name for of_fit in names.values() for name in of_fit.values()}
    for label, column in columns.items():
        renamed = names[label]
        parts = {
            part: table.set_axis(list(renamed.values()) if part == "fixed" else apart_from(coefficients, table.index))
            for part, table in column.parts.items()
        }
        searched = [*renamed.values(), *apart_from(coefficients, column.searched.index[len(renamed) :])]
        factors = column.factors | {new: column.factors[old] for old, new in renamed.items() if len(old) == len(new)}
        columns[label] = column._replace(parts=parts, searched=column.searched.set_axis(searched), factors=factors)
    return columns
