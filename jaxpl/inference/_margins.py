"""Margins: average predictions with some columns set to given values, and contrasts between them."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxpl._errors import InputError, check_choice, first_few
from jaxpl.inference._average_predictions import (
    Change,
    Contrast,
    Ends,
    averages,
    groups_of,
    labelled,
    without_estimates,
)
from jaxpl.inference._means import categories_of, warn_of_no_data
from jaxpl.inference._settings import At, ColumnNames, FittedRows, as_list, check_size, settings_of, time_column
from jaxpl.inference._tables import coefficient_table, interval_table
from jaxpl.inference._uncertainty import Interval, Members, Uncertain, for_positive, for_probability, symmetric
from jaxpl.models._model import Model


def _changes(rows: FittedRows, grid: list[dict[str, Any]]) -> list[Change]:
    """Group means stay as fitted, unless a column enters through them alone."""

    moves_means = {
        rows.is_only_averaged(name) for name in grid[0] if name in rows.predictors and rows.is_averaged(name)
    }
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


def margins(
    members: Members, at: At, by: ColumnNames, contrast: str | None, level: float
) -> tuple[pd.DataFrame, tuple[str, str]]:
    """With the title and the outcome's name for a plot."""
    if contrast is not None:
        check_choice("contrast", contrast, ["difference", "ratio", "pairwise"])
    model = members[0].model
    rows = FittedRows(model)
    groups = groups_of(model, as_list(by)).labels
    grid = settings_of(rows, at, len(groups))
    settings = pd.DataFrame(grid, range(len(grid)))
    axis = int(len(grid) > 1)
    if contrast == "pairwise":
        check_size(model, math.comb((len(groups), len(grid))[axis], 2), (len(grid), len(groups))[axis])
    if contrast and len(grid) == len(groups) == 1:
        raise InputError("A contrast needs two margins: give several values in at, or a column in by.")

    found, is_lacking = averages(members, _changes(rows, grid), as_list(by), compared := Contrast(contrast, axis))
    title = "Average predictions"
    if contrast is None:
        table = interval_table(found, level, interval=_limits_of(model))
    else:
        table = _contrast_table(found, contrast, level)
        later, earlier = compared.pairs(is_lacking.shape[axis])
        is_lacking = is_lacking.take(later, axis) | is_lacking.take(earlier, axis)
        levels = (groups, settings)[axis]
        references = np.array(
            [", ".join(f"{name} = {values.iloc[place]}" for name, values in levels.items()) for place in earlier]
        )
        title = "Differences" if contrast == "pairwise" else f"{contrast.capitalize()}s against {references[0]}"
        table["reference"] = references[np.indices(is_lacking.shape)[axis].ravel()]
        groups, settings = (groups, settings.iloc[later]) if axis else (groups.iloc[later], settings)
    if is_lacking.any():
        warn_of_no_data(
            model, f"Some predictions along {first_few(list(map(repr, grid[0])))}" if grid[0] else "Some margins"
        )
    titles = f"{title}, with {100 * level:g}% intervals", _outcome_name(model, grid)
    return labelled(model, without_estimates(table, is_lacking), settings, groups), titles
