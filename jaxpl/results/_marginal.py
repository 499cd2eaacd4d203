"""Marginal effects and average predictions: on the outcome's scale, over the weighted sample and the random effects."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxpl._arrays import Values, Vector
from jaxpl._codes import combine, n_levels, per_level
from jaxpl._columns import column, label_codes
from jaxpl._errors import FormulaWarning, InputError, first_few, warn
from jaxpl.results._averages import Averaged, of_averages
from jaxpl.results._changes import Change, Ends, changes_of, levels_of
from jaxpl.results._estimate import Estimate
from jaxpl.results._means import categories_of, mean_function, row_means, warn_of_no_data
from jaxpl.results._model import Model
from jaxpl.results._settings import FittedRows, differ
from jaxpl.results._tables import coefficient_table, interval_table
from jaxpl.results._uncertainty import Members, Uncertain

Columns = str | Sequence[str] | None
_POINTS_ALONG = 25
_STATISTICS = ("estimate", "se", "statistic", "df", "p_value", "ci_low", "ci_high", "fmi")


class _Groups(NamedTuple):
    codes: np.ndarray  # -1 for a row that is in none.
    labels: pd.DataFrame


def listed(names: Columns) -> list[str]:
    return [] if names is None else [names] if isinstance(names, str) else list(dict.fromkeys(names))


def _groups(model: Model, by: list[str]) -> _Groups:
    """A fitted row whose prediction is unknown is in none."""
    matrices = model.frame.matrices
    aliases = model.frame.recipe.aliases
    frame = model.sample.with_columns(by).frame
    columns = {name: column(frame, name).iloc[matrices.rows] for name in by}
    labels = [np.zeros(len(matrices.rows), int) if aliases is None else -1 * aliases.are_broken(matrices)]
    labels += map(label_codes, columns.values())
    if not len(known := np.flatnonzero(np.min(labels, 0) >= 0)):
        raise InputError(f"{first_few(list(map(repr, by)))} is missing in every fitted row.")
    codes = np.full(len(matrices.rows), -1)
    codes[known] = functools.reduce(combine, [own[known] for own in labels])
    examples = per_level(codes[known], known)
    table = {name: values.iloc[examples].tolist() for name, values in columns.items()}
    return _Groups(codes, pd.DataFrame(table, range(len(examples))))


def _lacks_data(model: Model, ends: Ends, groups: _Groups) -> np.ndarray:
    """For each group, whether its average needs an empty cell."""
    aliases = model.frame.recipe.aliases
    if aliases is None:
        return np.zeros(len(groups.labels), bool)
    is_broken = aliases.are_broken(ends.to, ends.origin)
    if mean_function(model) is not None:
        is_broken |= aliases.are_broken(ends.to)
    return np.bincount(groups.codes + 1, is_broken, n_levels(groups.codes) + 1)[1:] > 0


def _averages(members: Members, changes: list[Change], by: list[str]) -> tuple[Uncertain, np.ndarray]:
    """By group, change and category; and which of them need an empty cell."""
    lacking = []

    def averaged(member: Estimate) -> Averaged:
        model = member.model
        groups = _groups(model, by)
        rows = FittedRows(model)
        all_ends = [change.ends(rows) for change in changes]
        lacking.append(np.column_stack([_lacks_data(model, ends, groups) for ends in all_ends]))
        means_at = functools.partial(row_means, member, mean=mean_function(model), marginal=True)
        parts = [(means_at(ends.to), ends.origin and means_at(ends.origin), ends.per) for ends in all_ends]

        def per_row(at: Vector) -> Values:
            return jnp.hstack([(to(at) - (origin(at) if origin else 0)) / per for to, origin, per in parts])

        return Averaged(per_row, groups.codes)

    found = of_averages(members, averaged)
    return found, np.repeat(np.any(lacking, 0), len(categories_of(members[0].model)) or 1)


def _labelled(model: Model, table: pd.DataFrame, by: list[str], heading: str, labels: list) -> pd.DataFrame:
    """A column of `by` that is named like one of the table's gets a prefix."""
    categories = categories_of(model)
    groups = _groups(model, by).labels
    group, label, category = np.indices((len(groups), len(labels), len(categories) or 1)).reshape(3, -1)
    taken = {heading, *table.columns, *(["category"] if categories else [])}
    columns = {heading: [labels[place] for place in label]}
    columns |= {f"by_{name}" if name in taken else name: groups[name].iloc[group].tolist() for name in by}
    columns |= {"category": [categories[place] for place in category]} if categories else {}
    return pd.concat(
        [table.filter(["term"]), pd.DataFrame(columns), table.drop(columns="term", errors="ignore")], axis=1
    )


def _blanked(table: pd.DataFrame, is_lacking: np.ndarray) -> pd.DataFrame:
    table.loc[is_lacking, table.columns.intersection(_STATISTICS)] = np.nan
    return table


def _effects_of(members: Members, rows: FittedRows, name: str, by: list[str], level: float) -> pd.DataFrame:
    changes = changes_of(rows, name)
    unchanged = Change("none", lambda own: Ends(own.at({}), own.at({})))
    effects, is_lacking = _averages(members, changes or [unchanged], by)
    if not changes:
        warn(f"No change in {name!r} changes the model's columns, so it has no marginal effect.", FormulaWarning)
    elif is_lacking.any():
        warn_of_no_data(rows.model, f"Some effects of {name!r}")
    table = _blanked(coefficient_table(effects, [name] * len(is_lacking), level, False), is_lacking | (not changes))
    return _labelled(rows.model, table, by, "contrast", [change.label for change in changes or [unchanged]])


def marginal_effects(members: Members, variables: Columns, by: Columns, level: float) -> pd.DataFrame:
    rows = FittedRows(members[0].model)
    if not rows.predictors:
        raise InputError("The model has no predictors, so it has no marginal effects.")
    names = listed(variables) or list(rows.predictors)
    for name in names:
        rows.check_predictor(name)
    return pd.concat([_effects_of(members, rows, name, listed(by), level) for name in names], ignore_index=True)


def average_predictions(members: Members, along: str, by: Columns, level: float) -> pd.DataFrame:
    """With every row's `along` set to each of some values in turn."""
    rows = FittedRows(members[0].model)
    rows.check_predictor(along)
    values = rows.values(along)
    points = levels_of(rows, along) or np.linspace(values.quantile(0.01), values.quantile(0.99), _POINTS_ALONG).tolist()
    moves_means = not differ(rows.at({along: points[0]}), rows.at({along: points[-1]}))
    parts = []
    for point in points:  # One at a time, which bounds the memory.
        change = Change("", lambda own, point=point: Ends(own.at({along: point}, moves_means)))  # type: ignore[misc]
        means, is_lacking = _averages(members, [change], listed(by))
        parts.append(
            _labelled(rows.model, _blanked(interval_table(means, level), is_lacking), listed(by), "value", [point])
        )
    table = pd.concat(parts, ignore_index=True)
    if table["estimate"].isna().any():
        warn_of_no_data(rows.model, f"Some predictions along {along!r}")
    return table
