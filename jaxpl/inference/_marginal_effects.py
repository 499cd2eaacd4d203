"""Marginal effects: average slopes and contrasts."""

import pandas as pd

from jaxpl._errors import FormulaWarning, InputError, warn
from jaxpl.inference._average_predictions import (
    ColumnNames,
    Contrast,
    as_list,
    averages,
    groups_of,
    labelled,
    without_estimates,
)
from jaxpl.inference._changes import Change, Ends, changes_of
from jaxpl.inference._means import warn_of_no_data
from jaxpl.inference._settings import FittedRows
from jaxpl.inference._tables import coefficient_table
from jaxpl.inference._uncertainty import Members


def _effects_of(members: Members, rows: FittedRows, name: str, by: list[str], level: float) -> pd.DataFrame:
    changes = changes_of(rows, name)
    unchanged = Change("none", lambda own: Ends(own.at({}), own.at({})))
    effects, is_lacking = averages(members, changes or [unchanged], by, Contrast())
    if not changes:
        warn(f"No change in {name!r} changes the model's columns, so it has no marginal effect.", FormulaWarning)
    elif is_lacking.any():
        warn_of_no_data(rows.model, f"Some effects of {name!r}")
    table = without_estimates(
        coefficient_table(effects, [name] * is_lacking.size, level, False), is_lacking | (not changes)
    )
    labels = pd.DataFrame({"contrast": [change.label for change in changes or [unchanged]]})
    return labelled(rows.model, table, labels, groups_of(rows.model, by).labels)


def marginal_effects(members: Members, variables: ColumnNames, by: ColumnNames, level: float) -> pd.DataFrame:
    rows = FittedRows(members[0].model)
    if not rows.predictors:
        raise InputError("The model has no predictors, so it has no marginal effects.")
    names = as_list(variables) or list(rows.predictors)
    for name in names:
        rows.check_predictor(name)
    return pd.concat([_effects_of(members, rows, name, as_list(by), level) for name in names], ignore_index=True)
