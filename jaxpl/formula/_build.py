"""Build y, X, Z and the grouping factors from a formula: on the data to fit, or as a fit saw them on new data."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxpl import _limits
from jaxpl._codes import combine, compact, per_level
from jaxpl._columns import column, is_missing, label_codes, numbers, value_labels, variable_labels
from jaxpl._errors import FormulaError, InputError, first_few, option
from jaxpl.expressions._operands import Codebook, is_factor, operand
from jaxpl.expressions._parse import Expression, of_column
from jaxpl.expressions._query import codebook_of
from jaxpl.formula._contextual import averaged_columns, with_means_held
from jaxpl.formula._contrasts import Coded
from jaxpl.formula._frame import Factor, Learnt, Matrices, ModelFrame, Predictor, Recipe, Term, group_labels
from jaxpl.formula._parts import Part, check_arithmetic
from jaxpl.formula._reading import (
    BarColumns,
    Reading,
    columns_of,
    fixed_columns,
    part_columns,
    random_columns,
    read_formula,
    reading_of,
    total_offset,
)
from jaxpl.formula._variables import (
    Evaluated,
    check_finite,
    check_text,
    complete_rows,
    evaluate_variables,
    needs_other_rows,
    on_levels,
    settle,
)

FEWEST_TRIALS = 1e-12  # As a weight. A group without any trials then still has a mean.
_USUAL_SHARE_MISSING = 0.1
_NEEDS_OTHER_ROWS = "its value in one row depends on the other rows"


def _complete(domain: np.ndarray, columns: Mapping[str, pd.Series], codes: Mapping[str, np.ndarray]) -> np.ndarray:
    """The positions of the domain's rows that have every one of these columns and group labels."""
    present = {name: ~is_missing(values) for name, values in columns.items()}
    present |= {name: labels >= 0 for name, labels in codes.items()}
    rows = np.flatnonzero(np.all([domain, *present.values()], 0))
    if not len(rows):
        empty = [name for name, known in present.items() if not known[domain].any()]
        cause = f" Always missing: {first_few(empty)}." if empty else ""
        raise FormulaError(f"No row has all the variables in the formula.{cause}")
    return rows


def operand_at(values: pd.Series, rows: np.ndarray) -> pd.Series:
    """Some rows of a column, ready for an expression."""
    picked = values if len(rows) == len(values) else values.iloc[rows]
    try:
        converted = operand(picked)
    except InputError as error:
        raise FormulaError(str(error)) from None
    if converted.dtype.kind == "f" and np.isinf(floats := converted.to_numpy()).any():
        check_finite(np.where(np.isnan(floats), 0, floats)[:, None], [str(values.name)], picked.index)
    return converted.set_axis(pd.RangeIndex(len(rows)))


def _terms(blocks: Sequence[BarColumns]) -> tuple[list[tuple[str, ...]], list[Term]]:
    groups: dict[frozenset[str], tuple[str, ...]] = {}
    terms: list[Term] = []
    for bar, names, *_ in blocks:
        groups.setdefault(frozenset(bar.group), bar.group)
        factor, name = list(groups).index(frozenset(bar.group)), ":".join(bar.group)
        if not names:
            raise FormulaError(f"The random term ({bar.effects} | {name}) has no effects.")
        earlier = [n for term in terms if term.factor == factor for n in term.names]
        repeated = [n for n in names if n in earlier or names.count(n) > 1]
        if repeated:
            raise FormulaError(
                f"The random effect {repeated[0]!r} of {name!r} is repeated, so its variance cannot be identified. "
                f"Each term includes an intercept unless written as (0 + x | {name})."
            )
        terms += [Term(factor, names)] if bar.correlated else [Term(factor, (n,)) for n in names]
    _limits.check_limit(len(groups), _limits.GROUPING_FACTORS, "Too many grouping factors")
    return list(groups.values()), terms


def _outcome(variable: Expression, columns: Mapping[str, pd.Series], fitted: Evaluated, index: pd.Index) -> pd.Series:
    if variable.is_column:
        return columns[variable.columns[0]].iloc[fitted.rows]
    value = settle(fitted.values[variable.name], variable.name, index, None)
    if isinstance(value, Coded):
        source = fitted.values[variable.name]
        ordered = value.levels is not None or (is_factor(source) and source.cat.ordered)
        return (value.values.cat.as_ordered() if ordered else value.values).set_axis(index).rename(variable.name)
    if isinstance(value, dict) or np.size(value) != len(index):
        raise FormulaError(f"The outcome must be one column, but {variable.name!r} gives several.")
    return pd.Series(np.ravel(value), index, name=variable.name)


def _check_variables(reading: Reading, frame: pd.DataFrame, fitted: Evaluated, index: pd.Index) -> None:
    for part in reading.parts():
        check_arithmetic(part)
        for name in (variable.columns[0] for variable in part.used.values() if variable.is_column):
            if is_factor(fitted.scope.columns[name]) and not is_factor(frame[name]):
                check_text(fitted.scope.columns[name].set_axis(index), name)


def _check_events_are_known(time: Expression, event: Expression, frame: pd.DataFrame, domain: np.ndarray) -> None:
    """Files often leave the age at death blank for the living. Dropping those would leave only deaths."""

    def are_known(variable: Expression) -> np.ndarray:
        return np.all([domain, *(~is_missing(frame[name]) for name in variable.required)], 0)

    has_time = are_known(time)
    if (count := (has_time & ~are_known(event)).sum()) > _USUAL_SHARE_MISSING * has_time.sum():
        raise FormulaError(
            f"{count:,} of the {has_time.sum():,} rows with a time would be left out, because the event {event.name!r} "
            "is missing. If they are censored, give them the event 0. If it is unknown, leave them out with a subset."
        )


def _without_rounding_error(value: Any) -> Any:
    """Zeros for what is left after a constant has been centred. Unlike data in small units, it has few digits."""
    if not isinstance(value, np.ndarray) or value.dtype.kind != "f" or not np.abs(value[:100]).max() < 1e-4:
        return value
    leading_bits = np.frexp(value)[0] * 2**10
    return np.zeros_like(value) if np.abs(value).max() < 1e-4 and (leading_bits % 1 == 0).all() else value


def _learnt(variable: Expression, fitted: Evaluated, settled: Any) -> Learnt:
    levels = settled.values.cat.categories if isinstance(settled, Coded) else None
    obstacle = _NEEDS_OTHER_ROWS if needs_other_rows(variable, fitted) else None
    return Learnt(fitted.memories[variable.name], levels, obstacle)


def relearn(variables: Sequence[Expression], frame: pd.DataFrame, rows: np.ndarray) -> dict[str, Learnt]:
    """What these variables learn from given rows."""
    fitted = _evaluated(variables, frame, {name: frame[name] for name in columns_of(variables)}, rows, None)
    index = frame.index[fitted.rows]
    return {v.name: _learnt(v, fitted, settle(fitted.values[v.name], v.name, index, None)) for v in variables}


def _evaluated(
    variables: Sequence[Expression],
    frame: pd.DataFrame,
    columns: Mapping[str, pd.Series],
    rows: np.ndarray,
    weights: np.ndarray | None,
) -> Evaluated:
    def columns_at(kept: np.ndarray) -> dict[str, pd.Series]:
        return {name: operand_at(values, kept) for name, values in columns.items()}

    return evaluate_variables(variables, rows, columns_at, codebook_of(frame), weights)


def build(
    formula: str,
    frame: pd.DataFrame,
    domain: np.ndarray,
    weights: np.ndarray | None = None,
    offset_column: str | None = None,
    trials_column: str | None = None,
    further_columns: Sequence[str] = (),
    dispersion: Part | None = None,
    residual_group: tuple[str, ...] = (),
    predictors: tuple[Predictor, ...] = (),
) -> ModelFrame:
    """Evaluate a formula on the rows of a domain for which every variable is known.

    `further_columns` are those that the family reads. The event of `Surv` stands for the first. The
    `residual_group` is a grouping factor even if it has no random effects.
    """
    reading = read_formula(formula, frame.columns, offset_column, predictors)
    covariates = reading.covariates()
    if reading.outcome.is_column and any(reading.outcome.name == variable.name for variable in covariates):
        raise FormulaError(f"The outcome {reading.outcome.name!r} is also a predictor.")
    if reading.failures and trials_column is not None:
        raise FormulaError(f"Give cbind(successes, failures) or {option('trials')}, not both.")
    counted = reading.failures or (None if trials_column is None else of_column(trials_column))
    if reading.event and not further_columns:
        raise FormulaError(f"Surv() belongs to {option('family', 'weibull')}.")
    of_dispersion = [] if dispersion is None else list(dispersion.used.values())
    further = [of_column(name) for name in further_columns]
    further[:1] = [reading.event] if reading.event else further[:1]
    variables = [reading.outcome, *([counted] if counted else []), *further, *covariates, *of_dispersion]
    columns = {name: column(frame, name, FormulaError) for name in columns_of(variables)}
    labels = {name: column(frame, name, FormulaError) for name in (*reading.group_columns, *residual_group)}
    codes = {name: label_codes(values) for name, values in labels.items()}
    required = {name: values for name, values in columns.items() if any(name in v.required for v in variables)}
    fitted = _evaluated(variables, frame, columns, _complete(domain, required, codes), weights)
    rows = fitted.rows
    index = frame.index[rows]
    outcome = _outcome(reading.outcome, columns, fitted, index)
    trials = _outcome(counted, columns, fitted, index) if counted else None
    if reading.failures:
        total = sum(numbers(part, "The count", FormulaError) for part in (outcome, trials))
        trials = pd.Series(total, index, name=f"{reading.outcome.name} + {reading.failures.name}")
    if trials is not None and weights is not None and any(map(averaged_columns, covariates)):
        by_trials = weights.copy()
        by_trials[rows] *= np.maximum(numbers(trials, "The number of trials", FormulaError), FEWEST_TRIALS)
        fitted = _evaluated(variables, frame, columns, rows, by_trials)
    _check_variables(reading, frame, fitted, index)
    if reading.event:
        _check_events_are_known(reading.outcome, reading.event, frame, domain)
    values = {
        variable.name: _without_rounding_error(settle(fitted.values[variable.name], variable.name, index, None))
        for variable in covariates
    }

    fixed, owners = fixed_columns(reading, values, index)
    z, effects = random_columns(reading, values, index)
    group_columns, terms = _terms(effects)
    owners |= {name: owner for block in effects for name, owner in zip(block.names, block.owners, strict=True)}
    if residual_group and frozenset(residual_group) not in map(frozenset, group_columns):
        group_columns.append(residual_group)
    groups = [compact(functools.reduce(combine, [codes[name][rows] for name in names])) for names in group_columns]
    factors = [
        Factor(names, group_labels(frame, names, per_level(group, rows)))
        for names, group in zip(group_columns, groups, strict=True)
    ]
    types = {name: fitted.scope.columns[name].dtype for name in columns_of(covariates)}
    recipe = Recipe(
        formula,
        offset_column,
        fixed.names,
        fixed.names,
        fixed.terms,
        tuple(factors),
        tuple(terms),
        {variable.name: _learnt(variable, fitted, values[variable.name]) for variable in covariates},
        {name: dtype if isinstance(dtype, pd.CategoricalDtype) else None for name, dtype in types.items()},
        {name: coding for name, coding in value_labels(frame).items() if name in types},
        predictors=predictors,
        titles={
            name: title for name, title in variable_labels(frame.attrs).items() if name in columns or name in labels
        },
        owners=owners if predictors else {},
    )
    matrices = Matrices(rows, fixed.matrix, z, total_offset(reading.offsets, values, index), tuple(groups))
    read = [_outcome(name, columns, fitted, index) for name in further]
    if dispersion is not None:
        settled = {
            variable.name: settle(fitted.values[variable.name], variable.name, index, None)
            for variable in of_dispersion
        }
        found = part_columns(dispersion, settled, index, _limits.DISPERSION_COLUMNS, "dispersion")
        read += [
            pd.Series(values, index, name=name)
            for name, values in zip(found.names, found.matrix.T, strict=True)
            if name != "Intercept"
        ]
    return ModelFrame(recipe, matrices, outcome, trials, tuple(read))


def _like_fitted(values: pd.Series, levels: pd.CategoricalDtype | None, rows: np.ndarray) -> pd.Series:
    converted = operand_at(values, rows)
    if levels is not None:
        return on_levels(converted, levels, str(values.name), values.index[rows])
    if is_factor(converted):
        return pd.Series(numbers(values.iloc[rows], "The variable", FormulaError), name=values.name)
    return converted


def _values_on(
    recipe: Recipe, frame: pd.DataFrame, with_z: bool, weights: np.ndarray | None, held: Mapping[str, float]
) -> tuple[np.ndarray, dict[str, Any]]:
    """The rows in which every variable is known, and the variables."""
    reading = reading_of(recipe)
    variables = reading.covariates(with_z)
    learnt = {variable.name: recipe.variables[variable.name] for variable in variables}
    for name, (_, _, obstacle) in learnt.items():
        if obstacle is not None:
            raise FormulaError(
                f"{name!r} cannot be computed for new data, because {obstacle}. Make it a column of both data sets."
            )
    columns = {name: column(frame, name, FormulaError) for name in columns_of(variables)}
    required = (values for name, values in columns.items() if any(name in v.required for v in variables))
    if not len(rows := np.flatnonzero(complete_rows(required, len(frame)))):
        raise FormulaError("No row of the new data has every variable that the model uses.")
    rows, _, found, _ = evaluate_variables(
        variables,
        rows,
        lambda kept: {name: _like_fitted(values, recipe.column_levels[name], kept) for name, values in columns.items()},
        Codebook(recipe.labels),
        weights,
        learnt={name: with_means_held(known.memory, held) for name, known in learnt.items()},
    )
    index = frame.index[rows]
    return rows, {name: settle(found[name], name, index, known.levels) for name, known in learnt.items()}


def matrices_on(
    recipe: Recipe,
    frame: pd.DataFrame,
    with_z: bool,
    with_groups: bool,
    weights: np.ndarray | None = None,
    held: Mapping[str, float] | None = None,
) -> Matrices:
    """Of the rows in which every variable is known.

    With `weights`, group means are `frame`'s own. `held` sets some of them for all groups.
    """
    reading = reading_of(recipe)
    rows, values = _values_on(recipe, frame, with_z, weights, held or {})
    index = frame.index[rows]
    fixed, _ = fixed_columns(reading, values, index)
    dropped = [fixed.names.index(name) for name in recipe.fixed_columns if name not in recipe.fixed_names]
    return Matrices(
        rows,
        fixed.matrix[:, [fixed.names.index(name) for name in recipe.fixed_names]],
        random_columns(reading, values, index)[0] if with_z else np.empty((len(rows), 0)),
        total_offset(reading.offsets, values, index),
        tuple(factor.codes_of(frame, rows) for factor in recipe.factors if with_groups),
        fixed.matrix[:, dropped],
    )
