"""Evaluate a formula's variables: each becomes numbers or a factor, on the rows where all are known."""

import ast
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpl._columns import is_missing, name_rows
from jaxpl._errors import DataWarning, FormulaError, either, first_few, option, warn
from jaxpl.expressions._evaluate import evaluate
from jaxpl.expressions._functions import ROW_BY_ROW, Stateful
from jaxpl.expressions._operands import Codebook, Scope, UnknownRows, is_factor, is_time
from jaxpl.expressions._parse import Expression
from jaxpl.formula._contrasts import FUNCTIONS, Coded
from jaxpl.formula._parts import explained

# Text with more distinct numbers or dates than this is a column of them, whatever its type says.
_MOST_NUMBERED_LEVELS = 12
_DATE = re.compile(
    r"([0-9]{4}[-/.][0-9]{1,2}[-/.][0-9]{1,2}|[0-9]{1,2}[-/.][0-9]{1,2}[-/.][0-9]{2}([0-9]{2})?"
    r"|[0-9]{1,2}[- ]?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[- ]?[0-9]{2,4})([ T][0-9].*)?",
    re.IGNORECASE,
)
_ROWS_PROBED = 40

Memory = dict[str, Any]


class Evaluated(NamedTuple):
    rows: np.ndarray  # Positions in the data frame.
    scope: Scope
    values: dict[str, Any]  # By the variable's name, as are the memories.
    memories: Mapping[str, Memory]


def complete_rows(columns: Iterable[pd.Series], n_rows: int) -> np.ndarray:
    complete = np.ones(n_rows, bool)
    for values in columns:
        complete &= ~is_missing(values)
    return complete


def check_finite(matrix: np.ndarray, names: Iterable[str], index: pd.Index) -> None:
    if np.isfinite(matrix).all():
        return
    for name, values in zip(names, matrix.T, strict=True):
        if not np.isfinite(values).all():
            raise FormulaError(
                f"{name!r} is infinite or undefined in {name_rows(index, ~np.isfinite(values))}. "
                "Correct those values, or mark them as missing to drop the rows."
            )


def evaluate_variables(
    variables: Sequence[Expression],
    rows: np.ndarray,
    columns_at: Callable[[np.ndarray], Mapping[str, pd.Series]],
    codebook: Codebook,
    weights: np.ndarray | None = None,
    learnt: Mapping[str, Memory] | None = None,
) -> Evaluated:
    """Rows in which a variable turns out to be unknown are dropped, and transforms then learn from the rest."""
    while len(rows):
        scope = Scope(
            columns_at(rows), pd.RangeIndex(len(rows)), FUNCTIONS, codebook, None if weights is None else weights[rows]
        )
        memories = {variable.name: {} for variable in variables} if learnt is None else learnt
        values, out = {}, np.zeros(len(rows), bool)
        for variable in variables:
            try:
                with explained(variable.name):
                    value, unknown = evaluate(variable, scope, memories[variable.name], learnt is None)
            except UnknownRows as signal:
                out |= signal.rows
                continue
            values[variable.name] = value
            if isinstance(value, pd.Series) and value.index.equals(scope.index) and unknown.any():
                out |= unknown & value.isna().to_numpy()
        if not out.any():
            return Evaluated(rows, scope, values, memories)
        rows = rows[~out]
    raise FormulaError("No row has all the variables in the formula.")


def check_text(values: pd.Series, name: str) -> None:
    """Refuse text that is really numbers or dates, and would become a factor by accident."""
    levels = values.cat.remove_unused_categories().cat.categories
    advice = f"If it really is a factor, write C({name})."
    if all(_DATE.fullmatch(str(level)) for level in levels):
        problem = f"{name!r} holds dates as text, such as {levels[0]!r}"
        if len(levels) > _MOST_NUMBERED_LEVELS:
            raise FormulaError(f"{problem}. Convert them to a number, such as days. {advice}")
        warn(f"{problem}, and is used as a factor. For a trend, convert them to a number. {advice}", DataWarning)
    numbered = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce").notna().to_numpy()
    if numbered.sum() <= _MOST_NUMBERED_LEVELS or values.isin(levels[numbered]).mean() < 0.5:
        return
    if numbered.all():
        remedy = either("Convert it with pandas.to_numeric.", f"Leave it out of {option('text')}.")
        raise FormulaError(f"{name!r} holds numbers as text. {remedy} {advice}")
    stray = values.isin(levels[~numbered])
    raise FormulaError(
        f"{name!r} is mostly numbers, but holds {values[stray].iloc[0]!r} "
        f"({name_rows(values.index, stray)}). Correct those cells or mark them as missing. {advice}"
    )


def on_levels(values: pd.Series, levels: pd.CategoricalDtype, name: str, index: pd.Index) -> pd.Series:
    """Values as a factor with the levels that the model has."""
    codes, found = pd.factorize(values)
    position = {level: i for i, level in enumerate(levels.categories)}
    places = np.array([*(position.get(level, -2) for level in found), -1])
    if (places == -2).any():
        raise FormulaError(
            f"{name!r} has levels that the fit never saw: {first_few(found[places[:-1] == -2])} "
            f"({name_rows(index, places[codes] == -2)}). Nothing can be predicted for levels that the model does not "
            f"have; it has {first_few(levels.categories)}."
        )
    return pd.Series(pd.Categorical.from_codes(places[codes], dtype=levels), values.index, name=values.name)


def settle(value: Any, name: str, index: pd.Index, levels: pd.Index | None) -> Any:
    """A variable's value as floats, or as a `Coded` factor on the given levels or else on those that occur."""
    value = Coded(value) if is_factor(value) else value
    values = value.values if isinstance(value, Coded) else value
    one_column = isinstance(values, pd.Series) and len(values) == len(index)
    if isinstance(value, Coded) and one_column:
        check_finite(np.where(values.isna(), np.nan, 0)[:, None], [name], index)
        if levels is None and value.levels is not None:
            levels = pd.Index(list(value.levels))
            if len(others := values[~values.isin(levels)].unique()):
                raise FormulaError(f"{name!r} has levels that the model does not: {first_few(others)}.")
        if levels is None:
            levels = values.astype("category").cat.remove_unused_categories().cat.categories
        return value._replace(values=on_levels(values, pd.CategoricalDtype(levels), name, index))
    if one_column:
        if is_time(values):
            example = f"I(({name} - {name}.min()).dt.days)" if name.isidentifier() else ".dt.days"
            raise FormulaError(f"{name!r} holds dates or times. Convert it to a number, such as days with {example}.")
        return values.to_numpy(float, na_value=np.nan)
    if isinstance(value, dict) or np.shape(values)[:1] == (len(index),):
        return value
    raise FormulaError(f"{name!r} must give one value for each row.")


def width(value: Any) -> int:
    """At least how many columns a settled variable makes."""
    if isinstance(value, Coded):
        return max(len(value.values.cat.categories) - 1, 1)
    return len(value) if isinstance(value, dict) else int(np.prod(np.shape(value)[1:]))


def _is_row_by_row(variable: Expression) -> bool:
    def harmless(node: ast.AST) -> bool:
        if isinstance(node, ast.Call):
            name = getattr(node.func, "id", "")
            return name in ROW_BY_ROW or isinstance(FUNCTIONS.get(name), Stateful)
        return not isinstance(node, ast.Attribute | ast.Subscript | ast.In | ast.NotIn)

    return all(map(harmless, ast.walk(variable.tree)))


def _cells(value: Any) -> pd.DataFrame:
    value = value.values if isinstance(value, Coded) else value
    cells = pd.DataFrame(dict(value) if isinstance(value, dict) else np.asarray(value))
    return cells.reset_index(drop=True).infer_objects()


def needs_other_rows(variable: Expression, fitted: Evaluated) -> bool:
    """Whether some rows on their own, with what the variable remembers, get other values than they had in the fit."""
    if _is_row_by_row(variable):
        return False
    shuffled = np.random.default_rng(0).choice(len(fitted.rows), min(_ROWS_PROBED, len(fitted.rows)), replace=False)
    whole = _cells(fitted.values[variable.name])
    for rows in (shuffled, shuffled[:1]):
        index = pd.RangeIndex(len(rows))
        columns = {name: fitted.scope.columns[name].iloc[rows].set_axis(index) for name in variable.columns}
        scope = Scope(columns, index, FUNCTIONS, Codebook(fitted.scope.codebook.labels))
        try:
            alone = _cells(evaluate(variable, scope, fitted.memories[variable.name], learning=False).value)
            pd.testing.assert_frame_equal(alone, whole.iloc[rows].set_axis(index), check_dtype=False, rtol=1e-9)
        except Exception:  # The variable is the user's code. Whatever fails here would fail on new data.
            return True
    return False
