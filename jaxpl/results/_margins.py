"""Margins: average predictions with some columns set to given values, and contrasts between them."""

import itertools
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxpl import _limits
from jaxpl._arrays import Values
from jaxpl._errors import DataWarning, InputError, check_choice, first_few, warn
from jaxpl.expressions._operands import is_factor
from jaxpl.results import _intervals
from jaxpl.results._average_predictions import Columns, averages, blanked, groups_of, labelled, listed
from jaxpl.results._changes import Change, Ends, levels_of
from jaxpl.results._means import categories_of, warn_of_no_data
from jaxpl.results._model import Model
from jaxpl.results._plot import margins_figure
from jaxpl.results._settings import FittedRows, differ
from jaxpl.results._tables import coefficient_table, interval_table
from jaxpl.results._uncertainty import Members, Uncertain

At = Mapping[str, Any] | Columns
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


def _checked_values(rows: FittedRows, name: str, given: Any) -> list[Any]:
    rows.check_predictor(name)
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
        if outside := [value for value in values if not fitted.min() <= value <= fitted.max()]:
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

    moves_means = {is_only_averaged(name) for name in grid[0] if rows.is_averaged(name)}
    if len(moves_means) > 1:
        raise InputError("at cannot move one column's group means while it holds another's. Set them one at a time.")

    def change(setting: dict[str, Any]) -> Change:
        return Change("", lambda own: Ends(own.at(setting, any(moves_means))))

    return list(map(change, grid))


def _against_first(values: Values, axis: int) -> tuple[Values, Values]:
    first, rest = jnp.split(values, [1], axis)
    return rest, first


def _contrast_table(values: Uncertain, contrast: str, level: float) -> pd.DataFrame:
    if contrast == "ratio" and np.isnan(values.estimate).any():
        raise InputError("A ratio needs margins that have the same sign. Use contrast='difference'.")
    return coefficient_table(values, [""] * len(values.estimate), level, contrast == "ratio").drop(columns="term")


def _outcome_name(model: Model) -> str:
    name = model.frame.outcome.name
    if categories_of(model):
        return f"P({name})"
    return str(name) if model.event is None else f"P({name} = {model.event})"


def margins(members: Members, at: At, by: Columns, contrast: str | None, level: float) -> Margins:
    if contrast is not None:
        check_choice("contrast", contrast, ["difference", "ratio"])
    model = members[0].model
    rows = FittedRows(model)
    given = at if isinstance(at, Mapping) else dict.fromkeys(listed(at))
    values = {name: _checked_values(rows, name, own) for name, own in given.items()}
    groups = groups_of(model, listed(by)).labels
    count = np.prod([len(groups), len(categories_of(model)) or 1, *map(len, values.values())], dtype=float)
    _limits.check_limit(int(count), _limits.MARGINS, "Too many margins")
    grid = [dict(zip(values, own, strict=True)) for own in itertools.product(*values.values())]
    settings = pd.DataFrame(grid, range(len(grid)))
    axis = int(len(grid) > 1)
    if contrast and len(grid) == len(groups) == 1:
        raise InputError("A contrast needs two margins: give several values in at, or a column in by.")

    def combine(means: Values) -> Values:
        if contrast is None:
            return means
        rest, first = _against_first(means, axis)
        return rest - first if contrast == "difference" else jnp.log(rest / first)

    found, is_lacking = averages(members, _changes(rows, grid), listed(by), combine)
    title = "Average predictions"
    if contrast is None:
        is_share = model.event is not None or bool(categories_of(model))
        table = interval_table(found, level, interval=_intervals.for_probability if is_share else _intervals.symmetric)
    else:
        table = _contrast_table(found, contrast, level)
        is_lacking = np.logical_or(*_against_first(is_lacking, axis))
        reference = ", ".join(f"{name} = {own.iloc[0]}" for name, own in (groups, settings)[axis].items())
        title = f"{contrast.capitalize()}s against {reference}"
        table["reference"] = reference
        groups, settings = (groups, settings[1:]) if axis else (groups[1:], settings)
    if is_lacking.any():
        warn_of_no_data(
            model, f"Some predictions along {first_few(list(map(repr, values)))}" if values else "Some margins"
        )
    result = Margins(labelled(model, blanked(table, is_lacking), settings, groups))
    result._titles = f"{title}, with {100 * level:g}% intervals", _outcome_name(model)
    return result
