"""Marginal effects: a column's average slope if it has one, and else the contrasts that mean something."""

import itertools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpl._errors import FormulaWarning, InputError, first_few, warn
from jaxpl.expressions._operands import is_time
from jaxpl.inference._average_predictions import (
    Change,
    Contrast,
    Ends,
    averages,
    groups_of,
    labelled,
    without_estimates,
)
from jaxpl.inference._means import warn_of_no_data
from jaxpl.inference._settings import (
    At,
    ColumnNames,
    FittedRows,
    all_columns,
    as_list,
    differ,
    is_stepped,
    levels_of,
    settings_of,
    time_column,
)
from jaxpl.inference._tables import coefficient_table
from jaxpl.inference._uncertainty import Members

_STEP = 1e-5  # In standard deviations. Only the formula's transforms are differenced with it.
_MOST_SHORTENINGS = 12


class _Column(NamedTuple):
    name: str
    moves_means: bool

    def between(self, rows: FittedRows, to: Any, origin: Any) -> Ends:
        return Ends(rows.at({self.name: to}, self.moves_means), rows.at({self.name: origin}, self.moves_means))

    def contrasts(self, levels: list[Any]) -> list[Change]:
        def contrast(level: Any) -> Change:
            return Change(f"{level} - {levels[0]}", lambda rows: self.between(rows, level, levels[0]))

        return [contrast(level) for level in levels[1:]]

    def increase(self, size: int) -> Change:
        def ends(rows: FittedRows) -> Ends:
            x = rows.numbers(self.name)
            return self.between(rows, x + size, x)

        return Change(f"+{size}", ends)

    def _window(self, rows: FittedRows, step: np.ndarray) -> Ends:
        """It stays within the range of the data, where a spline ends."""
        x = rows.numbers(self.name)
        low, high = pd.concat([x, rows.values(self.name).astype(float)]).agg(["min", "max"])
        below = (x - step).clip(low, high - 2 * step)
        above = (below + 2 * step).clip(upper=high)
        return self.between(rows, above, below)._replace(per=(above - below).fillna(1).to_numpy()[:, None])

    def slope(self, rows: FittedRows) -> Ends | None:
        """Each row's step is shortened until its columns' slopes settle. None if they never do."""
        x = rows.values(self.name).astype(float)
        step = np.full(len(x), _STEP * x.std())
        for _ in range(_MOST_SHORTENINGS):
            ends = self._window(rows, step)
            slopes, _ = _slopes(ends)
            closer, rounding = _slopes(self._window(rows, step / 10))
            tolerated = 1e-4 * (np.abs(closer) + np.abs(np.nan_to_num(closer)).mean(0)) + rounding
            is_rough = ~(np.abs(slopes - closer) <= tolerated).all(1)
            if not is_rough.any():
                return ends
            step[is_rough | self.moves_means] /= 10
        return None


def _slopes(ends: Ends) -> tuple[np.ndarray, np.ndarray]:
    """Of the model's columns, with their rounding error."""
    assert ends.origin is not None
    columns = all_columns(ends.to)
    per = np.where(ends.per > 0, ends.per, np.nan)
    return (columns - all_columns(ends.origin)) / per, 1e-14 * np.abs(columns) / per


def _is_felt(ends: Ends) -> bool:
    return ends.origin is not None and differ(ends.to, ends.origin)


def _increase(rows: FittedRows, column: _Column) -> list[Change]:
    """By the smallest power of ten that changes some row."""
    values = rows.values(column.name).astype(float)
    for power in range(int(np.log10(max(values.max() - values.min(), 1))) + 2):
        if _is_felt((change := column.increase(10**power)).ends(rows)):
            return [change]
    return []


def _slope_of(column: _Column) -> Change:
    def ends(rows: FittedRows) -> Ends:
        if (found := column.slope(rows)) is None:
            raise InputError(f"{column.name!r} has a slope in some imputations, but not in all.")
        return found

    return Change("slope", ends)


def _changes(rows: FittedRows, column: _Column) -> list[Change]:
    name = column.name
    if (levels := levels_of(rows, name)) is not None:
        return [change for change in column.contrasts(levels) if _is_felt(change.ends(rows))]
    if is_time(rows.values(name)):
        raise InputError(f"{name!r} holds dates. For its marginal effect, make a column of numbers from it.")
    if is_stepped(rows, name):  # A slope would be 0 almost everywhere.
        return _increase(rows, column)
    slope = column.slope(rows)
    if slope is None:
        warn(f"The model has no finite slope in {name!r} at some rows, so its effect is a contrast.", FormulaWarning)
    return [_slope_of(column)] if slope is not None and _is_felt(slope) else _increase(rows, column)


def changes_of(rows: FittedRows, name: str, with_means: bool = True) -> list[Change]:
    """A column that has a group mean changes for one row alone, and then for all rows, which moves the mean."""
    found = _changes(rows, _Column(name, moves_means=False))
    if with_means and rows.is_averaged(name):
        together = _changes(rows, _Column(name, moves_means=True))
        found += [change._replace(label=f"{change.label}, with its group mean") for change in together]
    return found


def _held(change: Change, setting: dict[str, Any]) -> Change:
    def ends(rows: FittedRows) -> Ends:
        time = time_column(rows.model) or ""
        columns = {name: value for name, value in setting.items() if name != time}
        return change.ends(replace(rows, held=columns) if columns else rows)._replace(time=setting.get(time))

    return change._replace(ends=ends)


def _effects_of(
    members: Members, rows: FittedRows, name: str, settings: list[dict[str, Any]], by: list[str], level: float
) -> pd.DataFrame:
    changes = changes_of(rows, name, with_means=not settings[0].keys() & rows.group_means.keys())
    unchanged = Change("none", lambda fitted: Ends(fitted.at({}), fitted.at({})))
    listed = list(itertools.product(changes or [unchanged], settings))
    effects, is_lacking = averages(members, list(itertools.starmap(_held, listed)), by, Contrast())
    if not changes:
        warn(f"No change in {name!r} changes the model's columns, so it has no marginal effect.", FormulaWarning)
    elif is_lacking.any():
        warn_of_no_data(rows.model, f"Some effects of {name!r}")
    table = without_estimates(
        coefficient_table(effects, [name] * is_lacking.size, level, False), is_lacking | (not changes)
    )
    held = pd.DataFrame([setting for _, setting in listed], range(len(listed))).rename(
        columns={"contrast": "at_contrast"}
    )
    held.insert(0, "contrast", [change.label for change, _ in listed])
    return labelled(rows.model, table, held, groups_of(rows.model, by).labels)


def marginal_effects(members: Members, variables: ColumnNames, at: At, by: ColumnNames, level: float) -> pd.DataFrame:
    rows = FittedRows(members[0].model)
    if not rows.predictors:
        raise InputError("The model has no predictors, so it has no marginal effects.")
    names = as_list(variables) or list(rows.predictors)
    for name in names:
        rows.check_predictor(name)
    settings = settings_of(rows, at, 1)
    for name in filter(rows.is_only_averaged, settings[0]):
        raise InputError(
            f"{name!r} enters the model only by its group mean, so set that: {first_few(rows.group_means)}."
        )
    tables = [_effects_of(members, rows, name, settings, as_list(by), level) for name in names]
    return pd.concat(tables, ignore_index=True)
