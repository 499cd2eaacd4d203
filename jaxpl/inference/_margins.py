"""Margins: average predictions with some columns set to given values, and contrasts between them."""

import itertools
from collections.abc import Callable, Mapping, Sized
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxpl._errors import DataWarning, InputError, check_choice, first_few, warn
from jaxpl.expressions._operands import is_factor
from jaxpl.inference._average_predictions import (
    Change,
    ColumnNames,
    Contrast,
    Ends,
    FittedRows,
    as_list,
    averages,
    check_size,
    differ,
    groups_of,
    labelled,
    time_column,
    without_estimates,
)
from jaxpl.inference._marginal_effects import levels_of
from jaxpl.inference._means import categories_of, warn_of_no_data
from jaxpl.inference._tables import coefficient_table, interval_table
from jaxpl.inference._uncertainty import Interval, Members, Uncertain, for_positive, for_probability, symmetric
from jaxpl.models._model import Model
from jaxpl.reports._plot import margins_figure

At: TypeAlias = Mapping[str, Any] | pd.DataFrame | ColumnNames
_POINTS_ALONG = 25


class Margins(pd.DataFrame):
    """What `Fit.margins` returns: a data frame that can also plot itself."""

    _metadata = ["_titles"]  # noqa: RUF012
    _titles: tuple[str, str]

    def plot(self) -> Any:
        """A matplotlib figure along the first column, with a line for each combination of the other labels."""
        return margins_figure(pd.DataFrame(self), *self._titles)


def _usual_values(rows: FittedRows, name: str) -> list[Any]:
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
    rows.check_predictor(name, may_be_offset=True)
    if given is None:
        return _usual_values(rows, name)
    values = list(given) if pd.api.types.is_list_like(given) else [given]
    if not values or pd.isna(values).any():
        raise InputError(f"at needs one value or more for {name!r}, and none that is missing.")
    fitted = rows.values(name)
    if is_factor(fitted):
        levels = _usual_values(rows, name)
        if unknown := [repr(value) for value in values if value not in levels]:
            raise InputError(
                f"{name!r} has no level {first_few(unknown)} in the fitted rows, only {first_few(levels)}."
            )
    elif fitted.dtype.kind in "fiub":
        if not all(isinstance(value, int | float | np.number | np.bool_) and np.isfinite(value) for value in values):
            raise InputError(f"{name!r} is numeric, so at needs finite numbers for it, not {first_few(values)}.")
        outside = [value for value in values if not fitted.min() <= value <= fitted.max()]
        if outside and name in rows.predictors:  # An offset has no coefficient, so any value of it is as sure.
            warn(
                f"{name!r} runs from {fitted.min():g} to {fitted.max():g} in the fitted rows, so the margins at "
                f"{first_few(outside)} are extrapolated.",
                DataWarning,
            )
    return values


def _changes(rows: FittedRows, grid: list[dict[str, Any]]) -> list[Change]:
    """Group means stay as fitted, unless a column enters through them alone."""

    def is_only_averaged(name: str) -> bool:
        values = _usual_values(rows, name)
        return not differ(rows.at({name: values[0]}), rows.at({name: values[-1]}))

    moves_means = {is_only_averaged(name) for name in grid[0] if name in rows.predictors and rows.is_averaged(name)}
    if len(moves_means) > 1:
        raise InputError("at cannot move one column's group means while it holds another's. Set them one at a time.")

    def change(setting: dict[str, Any]) -> Change:
        time = time_column(rows.model)
        columns = {name: value for name, value in setting.items() if name != time}
        return Change("", lambda fitted: Ends(fitted.at(columns, any(moves_means)), time=setting.get(time or "")))

    return list(map(change, grid))


def _limits_of(model: Model) -> Callable[[np.ndarray, np.ndarray], Interval]:
    """They are made on the link's scale, so that they stay within the outcome's range."""
    kind = getattr(model.response, "outcome", None)
    is_chance = getattr(model.family, "part", None) in ("zero", "hurdle")
    if kind in ("binary", "successes", "ordered", "nominal") or is_chance or time_column(model):
        return for_probability
    return for_positive if kind in ("count", "positive") else symmetric


def _grid(rows: FittedRows, at: At, n_groups: int) -> list[dict[str, Any]]:
    """The rows of a data frame, or else every combination."""
    if isinstance(at, pd.DataFrame):
        check_size(rows.model, len(at), n_groups)
        columns = [_checked_values(rows, name, values.tolist()) for name, values in at.items()]
        return [dict(zip(at.columns, setting, strict=True)) for setting in zip(*columns, strict=True)] or [{}]
    given = dict(at) if isinstance(at, Mapping | pd.Series) else dict.fromkeys(as_list(at))
    sizes = [
        len(wanted) for wanted in given.values() if isinstance(wanted, Sized) and pd.api.types.is_list_like(wanted)
    ]
    check_size(rows.model, np.prod(sizes, dtype=float), n_groups)
    values = {name: _checked_values(rows, name, wanted) for name, wanted in given.items()}
    check_size(rows.model, np.prod(list(map(len, values.values())), dtype=float), n_groups)
    return [dict(zip(values, setting, strict=True)) for setting in itertools.product(*values.values())]


def _contrast_table(values: Uncertain, contrast: str, level: float) -> pd.DataFrame:
    if contrast == "ratio" and np.isnan(values.estimate).any():
        raise InputError("A ratio needs margins that have the same sign. Use contrast='difference'.")
    return coefficient_table(values, [""] * len(values.estimate), level, contrast == "ratio").drop(columns="term")


def _outcome_name(model: Model, grid: list[dict[str, Any]]) -> str:
    name = model.frame.outcome.name
    if time_column(model):
        return f"P(event by {name})" if name in grid[0] else f"P(event by {name} = {model.y.max():g})"
    if part := getattr(model.family, "part", None):
        return {"zero": f"P(extra zero in {name})", "hurdle": f"P({name} = 0)"}.get(part, f"{name}: {part}")
    if categories_of(model):
        return f"P({name})"
    return str(name) if model.event is None else f"P({name} = {model.event})"


def margins(members: Members, at: At, by: ColumnNames, contrast: str | None, level: float) -> Margins:
    if contrast is not None:
        check_choice("contrast", contrast, ["difference", "ratio"])
    model = members[0].model
    rows = FittedRows(model)
    groups = groups_of(model, as_list(by)).labels
    grid = _grid(rows, at, len(groups))
    settings = pd.DataFrame(grid, range(len(grid)))
    axis = int(len(grid) > 1)
    if contrast and len(grid) == len(groups) == 1:
        raise InputError("A contrast needs two margins: give several values in at, or a column in by.")

    found, is_lacking = averages(members, _changes(rows, grid), as_list(by), Contrast(contrast, axis))
    title = "Average predictions"
    if contrast is None:
        table = interval_table(found, level, interval=_limits_of(model))
    else:
        table = _contrast_table(found, contrast, level)
        is_lacking = np.logical_or(*np.split(is_lacking, [1], axis))
        reference = ", ".join(f"{name} = {values.iloc[0]}" for name, values in (groups, settings)[axis].items())
        title = f"{contrast.capitalize()}s against {reference}"
        table["reference"] = reference
        groups, settings = (groups, settings[1:]) if axis else (groups[1:], settings)
    if is_lacking.any():
        warn_of_no_data(
            model, f"Some predictions along {first_few(list(map(repr, grid[0])))}" if grid[0] else "Some margins"
        )
    result = Margins(labelled(model, without_estimates(table, is_lacking), settings, groups))
    result._titles = f"{title}, with {100 * level:g}% intervals", _outcome_name(model, grid)
    return result
