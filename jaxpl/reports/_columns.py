"""What a paper reports of a model, as a record that holds none of its rows."""

import contextlib
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxpl._errors import DataWarning, InputError, either, warn
from jaxpl.estimators._criteria import criteria
from jaxpl.families._family import Density
from jaxpl.families._predictors import Multinomial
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
from jaxpl.models._comparable import codings_of, have_one_criterion, have_one_variance, have_other_rows
from jaxpl.models._model import RESIDUAL, Model, apart_from
from jaxpl.reports._overview import Overview
from jaxpl.reports._paper_words import Factors, coded_column, sentences
from jaxpl.storage._records import stored

PARAMETERS = ("fixed", "family", "random", "residual")
PCV = "PCV, %"
_OF_WEIGHTED_CRITERIA = (
    "Deviance and AIC are design-based. They compare the models in this table, and cannot be set beside those of "
    "maximum likelihood."
)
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
    titles: Mapping[str, str] = {}  # The file's labels of variables, and of levels as `variable[level]`.
    references: Mapping[str, str] = {}  # For a factor's coefficient, the name that its reference level would have.
    predictors: Mapping[str, str] = {}  # The name of each effect's predictor, if there are several.
    blocks: Mapping[str, tuple[str, str | None]] = {}  # Each predictor's heading, and what exp(β) is in it.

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
        change = (100 * (1 - now / before.replace(0, np.nan))).reindex(now.index).dropna()
        derived.append(_rows(change.index, change.to_frame("estimate")))
    return pd.concat([rows for rows in derived if len(rows)] or derived)


def _variances(members: Members) -> pd.Series:
    """At each level. A linear model's residual variance is the lowest's."""
    found = _shares.group_variances(members[0])
    estimates = of_parameters(members).estimate
    variances = pd.Series(found.loadings @ estimates, found.named(f"{PCV} ({{}})"))
    if members[0].model.is_linear and members[0].model.residuals is None:
        variances[f"{PCV} ({RESIDUAL})"] = estimates[members[0].structure.components.stop]
    return variances


def _fit_rows(members: Members, with_criteria: bool) -> tuple[pd.DataFrame, str]:
    """With what the table's note must say of them."""
    found = {}
    if _shares.has_residual_variance(members[0]):
        marginal, conditional = _shares.r_squared(members)
        found = (
            {"R² (marginal)": marginal, "R² (conditional)": conditional}
            if members[0].structure.sizes
            else {"R²": marginal}
        )
    said = ""
    if with_criteria and Overview(members).converged:
        with contextlib.suppress(InputError):  # A model that has none leaves its cells empty.
            values = criteria(members)
            found |= {"Deviance": values["deviance"], "AIC": values["aic"]}
            said = "" if members[0].model.method == "naive" else _OF_WEIGHTED_CRITERIA
    return _rows(found, pd.Series(found, dtype=float).to_frame("estimate")), said


def _references(recipe: Recipe, factors: Mapping[str, Factors]) -> dict[str, tuple[str, Factors]]:
    """For each coefficient that sets one level against another: that one's name and its factor."""
    found: dict[str, tuple[str, Factors]] = {}
    for name in recipe.fixed_names:
        (variable, level), *others = factors[name]
        stem = name.removesuffix(f"{level}]")
        if not others and level is not None and stem.endswith("[T."):
            known = recipe.variables[variable].levels
            assert known is not None
            uncoded = [str(each) for each in known if f"{stem}{each}]" not in recipe.fixed_columns]
            if len(uncoded) == 1:
                found[name] = f"{stem}{uncoded[0]}]", ((variable, uncoded[0]),)
    return found


def _titles(recipe: Recipe) -> dict[str, str]:
    """Numbers that are made a factor in the formula have their levels' labels too."""
    of_levels = {
        f"{name}[{level}]": labels[level]
        for name, learnt in recipe.variables.items()
        if learnt.levels is not None and (labels := recipe.labels.get(coded_column(name)))
        for level in learnt.levels
        if level in labels
    }
    return {**recipe.titles, **of_levels}


def _blocks(model: Model) -> dict[str, tuple[str, str | None]]:
    headings = {"zero": "Extra zeros", "hurdle": "Zeros", "dispersion": "Dispersion"}
    if isinstance(model.family, Multinomial):
        headings = {name: f"{name} vs. {model.family.categories[0]}" for name in model.family.categories}
    predictors = zip(model.frame.recipe.predictors, model.ratio_names, strict=False)
    return {name: (headings.get(name, name), ratio) for (name, _), ratio in predictors if name}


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
        "fit": _rows([], pd.DataFrame()),
        "counts": _rows(counts, pd.Series(counts).to_frame("estimate")),
    }
    remark = ""
    if first is not None and have_other_rows(first[0].model, model):
        remark = (
            f"The change in variance is left out: missing values leave the fits different rows "
            f"({len(first[0].model.y):,} and {len(model.y):,}). To fit them to the same rows, give "
            f"{either('a dictionary of formulas', '--same-rows')}."
        )
    effects = [*recipe.fixed_names, *(name for term in recipe.terms for name in term.names)]
    factors = {name: _factors(recipe.bare(name), recipe) for name in effects}
    references = _references(recipe, factors)
    return Column(
        parts=parts,
        searched=pd.DataFrame({"estimate": values.estimate, "se": values.se}, model.parameter_names),
        factors=factors | dict(references.values()),
        components=components,
        groups=model.factor_names,
        cap=_tables.variance_cap(members),
        ratio_name="ratio" if isinstance(model.family, Density) else model.ratio_names[0],
        outcome=str(model.frame.outcome.name),
        errors=("sandwich" if resampling is None else resampling.method, str(model.sample.psus.columns[-1])),
        converged=fit.converged,
        sentences=sentences(members),
        remark=remark,
        step=model.residuals.step if model.residuals else 1.0,
        titles=_titles(recipe),
        references={name: reference for name, (reference, _) in references.items()},
        predictors={name: recipe.predictors[owner].name for name, owner in recipe.owners.items()},
        blocks=_blocks(model),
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
            spelling = spellings.setdefault(frozenset([column.predictors.get(name, ""), *column.factors[name]]), name)
            names[label][name] = f"{spelling} (with {' and '.join(others)})" if others else spelling
    return names


def table_columns(fits: Mapping[Any, Members]) -> dict[Any, Column]:
    """A name then means one thing in all of them."""
    first = next((members for members in fits.values() if members[0].structure.sizes), None)
    with_criteria = have_one_criterion([members[0].model for members in fits.values()])
    columns = {}
    for label, members in fits.items():
        column = column_of(members, None if members is first or not members[0].structure.sizes else first)
        rows, said = _fit_rows(members, with_criteria)
        columns[label] = column._replace(parts=column.parts | {"fit": rows}, sentences=[*column.sentences, said])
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
        predictors = {
            **column.predictors,
            **{new: column.predictors[old] for old, new in renamed.items() if old in column.predictors},
        }
        references = {renamed[old]: reference for old, reference in column.references.items() if renamed[old] == old}
        columns[label] = column._replace(
            parts=parts,
            searched=column.searched.set_axis(searched),
            factors=factors,
            predictors=predictors,
            references=references,
        )
    return columns
