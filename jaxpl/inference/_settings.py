"""The fitted rows with some columns set to other values, and the values that `at` asks for."""

import ast
import itertools
from collections.abc import Mapping, Sequence, Sized
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxpl import _limits
from jaxpl._errors import DataWarning, InputError, first_few, suggest, warn
from jaxpl.expressions._operands import is_factor, operand
from jaxpl.expressions._parse import Expression
from jaxpl.formula._build import matrices_on
from jaxpl.formula._contextual import averaged_columns, fitted_means, groups_of_means
from jaxpl.formula._frame import Matrices
from jaxpl.formula._reading import columns_of, reading_of
from jaxpl.inference._means import categories_of
from jaxpl.models._model import Model

_MOST_CODES = 12
_STEPS = (ast.Compare, ast.BoolOp, ast.FloorDiv, ast.Mod)
_EQUALITIES = (ast.Eq, ast.NotEq, ast.In, ast.NotIn)
ColumnNames: TypeAlias = str | Sequence[str] | None
At: TypeAlias = Mapping[str, Any] | pd.DataFrame | ColumnNames
_POINTS_ALONG = 25
_ROUNDINGS = {"floor", "ceil", "ceiling", "round", "around", "rint", "fix", "sign", "trunc", "digitize", "astype"}
_ROUNDINGS |= {"between", "isin", "eq", "ne", "cut"}


@dataclass(frozen=True)
class FittedRows:
    model: Model
    held: Mapping[str, Any] = field(default_factory=dict)  # Columns and group means that are set in every row.

    @cached_property
    def _data(self) -> pd.DataFrame:
        model = self.model
        sources = {name: model.substitutes.get(name, name) for name in model.frame.recipe.column_levels}
        sources |= {name: name for factor in model.frame.recipe.factors for name in factor.columns}
        frame = model.sample.at(model.frame.matrices.rows, sources.values())
        return pd.DataFrame({name: frame[source].array for name, source in sources.items()}, model.frame.matrices.rows)

    @cached_property
    def predictors(self) -> dict[str, list[Expression]]:
        """Each column that the fixed part reads, with the variables that do. The groups of a mean do not count."""
        parts = reading_of(self.model.frame.recipe).parts(with_random=False)
        variables = list({variable.name: variable for part in parts for variable in part.used.values()}.values())
        groups = {name for variable in variables for names in groups_of_means(variable) for name in names}
        return {
            name: [variable for variable in variables if name in variable.columns]
            for name in columns_of(variables)
            if name not in groups or any(variable.is_column and variable.columns == (name,) for variable in variables)
        }

    @cached_property
    def group_means(self) -> dict[str, np.ndarray]:
        memories = (learnt.memory for learnt in self.model.frame.recipe.variables.values())
        return {call: means for memory in memories for call, means in fitted_means(memory).items()}

    def spelt(self, name: str) -> str:
        """A group mean as the model names it, whatever its spaces."""
        return next((mean for mean in self.group_means if mean.replace(" ", "") == str(name).replace(" ", "")), name)

    def check_predictor(self, name: str, may_be_set: bool = False) -> None:
        if name in self.predictors:
            return
        offsets = reading_of(self.model.frame.recipe).offsets
        if not (may_be_set and name in (*columns_of(offsets), *self.group_means)):
            hint = (
                suggest(name, [*self.predictors, *list(self.group_means) * may_be_set])
                or f" They are {first_few(self.predictors, 10) or 'none'}."
            )
            raise InputError(f"{name!r} is not a column of the model's fixed part.{hint}")

    def nodes(self, name: str) -> list[ast.AST]:
        """Of the expressions that read a column."""
        return [node for variable in self.predictors.get(name, ()) for node in ast.walk(variable.tree)]

    def is_averaged(self, name: str) -> bool:
        return any(name in averaged_columns(variable) for variable in self.predictors[name])

    def values(self, name: str) -> pd.Series:
        if name in self.group_means:
            return pd.Series(self.group_means[name])
        return operand(self._data[name])

    def numbers(self, name: str) -> pd.Series:
        """As they are held, or else as they were fitted."""
        fitted = self.values(name).astype(float)
        return pd.Series(float(self.held[name]), fitted.index) if name in self.held else fitted

    def is_only_averaged(self, name: str) -> bool:
        """Whether a column enters the model through group means alone."""
        if name not in self.predictors or not self.is_averaged(name):
            return False
        values = usual_values(self, name)
        return not differ(self.at({name: values[0]}), self.at({name: values[-1]}))

    def at(self, values: Mapping[str, Any], moves_means: bool = False) -> Matrices:
        """Group means stay as they were fitted, unless `moves_means`."""
        weights = self.model.row_weights if moves_means else None
        columns = {**self.held, **values}
        means = {name: columns.pop(name) for name in self.group_means if name in columns}
        matrices = matrices_on(self.model.frame.recipe, self._data.assign(**columns), True, True, weights, means)
        if len(matrices.rows) < len(self._data):
            raise InputError(
                f"With other values of {first_few(list(map(repr, values)))}, some rows' predictors are unknown."
            )
        return matrices


def all_columns(matrices: Matrices) -> np.ndarray:
    parts = matrices.x, matrices.dropped, matrices.z, matrices.offset
    return np.column_stack([part for part in parts if part is not None])


def differ(first: Matrices, second: Matrices) -> bool:
    """By more than rounding."""
    one, other = all_columns(first), all_columns(second)
    return bool((np.abs(one - other) > 1e-9 * np.ptp(np.vstack([one, other]), axis=0)).any())


def as_list(names: ColumnNames) -> list[str]:
    return [] if names is None else [names] if isinstance(names, str) else list(dict.fromkeys(names))


def time_column(model: Model) -> str | None:
    """Of a Weibull model, whose averages are chances of the event by some time."""
    return str(model.frame.outcome.name) if hasattr(model.family, "chance_by") else None


def check_size(model: Model, n_changes: float, n_groups: int) -> None:
    count = n_changes * n_groups * (len(categories_of(model)) or 1)
    _limits.check_limit(int(count), _limits.MARGINS, "Too many margins or effects", "Is a column of by or at an id?")


def _called(rows: FittedRows, name: str) -> set[str]:
    return {getattr(node, "id", getattr(node, "attr", "")) for node in rows.nodes(name)}


def is_stepped(rows: FittedRows, name: str) -> bool:
    return any(isinstance(node, _STEPS) for node in rows.nodes(name)) or bool(_called(rows, name) & _ROUNDINGS)


def levels_of(rows: FittedRows, name: str) -> list[Any] | None:
    """The values between which to contrast, or None for a number."""
    values = rows.values(name)
    if is_factor(values):
        return list(values.cat.remove_unused_categories().cat.categories)
    distinct = np.sort(values.dropna().unique()).tolist()
    learnt = rows.model.frame.recipe.variables
    is_coded = any(learnt[variable.name].levels is not None for variable in rows.predictors.get(name, ()))
    is_compared = any(isinstance(node, _EQUALITIES) for node in rows.nodes(name))
    is_compared |= bool(_called(rows, name) & {"isin", "eq", "ne"})
    if len(distinct) <= (_MOST_CODES if is_compared else 2) or (is_coded and not is_stepped(rows, name)):
        return distinct
    return _named_codes(rows, name, values) if is_compared else None


def _named_codes(rows: FittedRows, name: str, values: pd.Series) -> list[Any] | None:
    """Those that the formula singles out, after one that stands for all the rest, if it treats the rest alike."""
    constants = [node.value for node in rows.nodes(name) if isinstance(node, ast.Constant)]
    numbers = [sign * value for value in constants if isinstance(value, int | float) for sign in (1, -1)]
    is_named = values.isin(numbers)
    rest = values[~is_named].dropna()
    if not is_named.any() or rest.empty or differ(rows.at({name: rest.min()}), rows.at({name: rest.max()})):
        return None
    return [rest.min(), *np.sort(values[is_named].unique()).tolist()]


def usual_values(rows: FittedRows, name: str) -> list[Any]:
    """Its levels, or a grid over the middle 98% of its values."""
    values = rows.values(name)
    if levels := levels_of(rows, name):
        return levels
    low, high = values.quantile([0.01, 0.99])
    return (low + (high - low) * pd.Series(np.linspace(0, 1, _POINTS_ALONG))).clip(low, high).tolist()


def _checked_times(model: Model, given: Any) -> list[Any]:
    if given is None:
        return np.linspace(0, model.y.max(), _POINTS_ALONG + 1)[1:].tolist()
    times = list(given) if pd.api.types.is_list_like(given) else [given]
    if not times or not all(isinstance(time, int | float | np.number) and 0 < time < np.inf for time in times):
        raise InputError(f"at needs positive times for {time_column(model)!r}, not {first_few(times)}.")
    if late := [time for time in times if time > model.y.max()]:
        warn(f"Follow-up ends at {model.y.max():g}, so the margins at {first_few(late)} are extrapolated.", DataWarning)
    return times


def _checked_values(rows: FittedRows, name: str, given: Any) -> list[Any]:
    if name == time_column(rows.model):
        return _checked_times(rows.model, given)
    rows.check_predictor(name, may_be_set=True)
    if given is None:
        return usual_values(rows, name)
    values = list(given) if pd.api.types.is_list_like(given) else [given]
    if not values or pd.isna(values).any():
        raise InputError(f"at needs one value or more for {name!r}, and none that is missing.")
    fitted = rows.values(name)
    if is_factor(fitted):
        levels = usual_values(rows, name)
        if unknown := [repr(value) for value in values if value not in levels]:
            raise InputError(
                f"{name!r} has no level {first_few(unknown)} in the fitted rows, only {first_few(levels)}."
            )
    elif fitted.dtype.kind in "fiub":
        if not all(isinstance(value, int | float | np.number | np.bool_) and np.isfinite(value) for value in values):
            raise InputError(f"{name!r} is numeric, so at needs finite numbers for it, not {first_few(values)}.")
        outside = [value for value in values if not fitted.min() <= value <= fitted.max()]
        # An offset has no coefficient, so any value of it is as sure.
        if outside and (name in rows.predictors or name in rows.group_means):
            warn(
                f"{name!r} runs from {fitted.min():g} to {fitted.max():g} in the fitted rows, so the margins at "
                f"{first_few(outside)} are extrapolated.",
                DataWarning,
            )
    return values


def settings_of(rows: FittedRows, at: At, n_groups: int) -> list[dict[str, Any]]:
    """The rows of a data frame, or else every combination."""
    if isinstance(at, pd.DataFrame):
        table = pd.DataFrame(at).rename(columns=rows.spelt)
        check_size(rows.model, len(at), n_groups)
        columns = [_checked_values(rows, name, values.tolist()) for name, values in table.items()]
        return [dict(zip(table.columns, setting, strict=True)) for setting in zip(*columns, strict=True)] or [{}]
    given = dict(at) if isinstance(at, Mapping | pd.Series) else dict.fromkeys(as_list(at))
    given = {rows.spelt(name): wanted for name, wanted in given.items()}
    sizes = [
        len(wanted) for wanted in given.values() if isinstance(wanted, Sized) and pd.api.types.is_list_like(wanted)
    ]
    check_size(rows.model, np.prod(sizes, dtype=float), n_groups)
    values = {name: _checked_values(rows, name, wanted) for name, wanted in given.items()}
    check_size(rows.model, np.prod(list(map(len, values.values())), dtype=float), n_groups)
    return [dict(zip(values, setting, strict=True)) for setting in itertools.product(*values.values())]
