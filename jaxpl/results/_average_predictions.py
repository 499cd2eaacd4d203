"""Predictions on the outcome's scale, averaged over the weighted sample and the random effects, within groups."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxpl._arrays import Values, Vector
from jaxpl._codes import combine_known, n_levels, per_level
from jaxpl._columns import column, label_codes
from jaxpl._errors import InputError, first_few
from jaxpl.results._averages import Averaged, RowValues, of_averages
from jaxpl.results._changes import Change, Ends
from jaxpl.results._estimate import Estimate
from jaxpl.results._means import categories_of, mean_function, row_means
from jaxpl.results._model import Model
from jaxpl.results._settings import FittedRows
from jaxpl.results._uncertainty import Members, Uncertain

Columns = str | Sequence[str] | None
_STATISTICS = ("estimate", "se", "statistic", "df", "p_value", "ci_low", "ci_high", "fmi")


class _Groups(NamedTuple):
    codes: np.ndarray  # -1 for a row that is in none.
    labels: pd.DataFrame


def listed(names: Columns) -> list[str]:
    return [] if names is None else [names] if isinstance(names, str) else list(dict.fromkeys(names))


def groups_of(model: Model, by: list[str]) -> _Groups:
    """A fitted row whose prediction is unknown is in none."""
    matrices = model.frame.matrices
    aliases = model.frame.recipe.aliases
    frame = model.sample.with_columns(by).frame
    columns = {name: column(frame, name).iloc[matrices.rows] for name in by}
    labels = [np.zeros(len(matrices.rows), int) if aliases is None else -1 * aliases.are_broken(matrices)]
    labels += map(label_codes, columns.values())
    codes = combine_known(labels)
    if not len(known := np.flatnonzero(codes >= 0)):
        raise InputError(f"{first_few(list(map(repr, by)))} is missing in every fitted row.")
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


def averages(
    members: Members, changes: list[Change], by: list[str], combine: Callable[[Values], Values] = jnp.asarray
) -> tuple[Uncertain, np.ndarray]:
    """By group, change and category; and which of the averages need an empty cell."""
    lacking = []
    n_categories = len(categories_of(members[0].model)) or 1

    def averaged(member: Estimate) -> Averaged:
        model = member.model
        groups = groups_of(model, by)
        rows = FittedRows(model)
        means_at = functools.partial(row_means, member, mean=mean_function(model), marginal=True)

        def part(change: Change) -> RowValues:
            ends = change.ends(rows)
            lacking.append(_lacks_data(model, ends, groups))
            to = means_at(ends.to)
            origin = ends.origin and means_at(ends.origin)
            return lambda at: (to(at) - (origin(at) if origin else 0)) / ends.per

        def combined(means: Values, _: Vector) -> Values:
            return combine(means.reshape(len(means), -1, n_categories)).ravel()

        return Averaged(map(part, changes), groups.codes, combined)

    found = of_averages(members, averaged)
    is_lacking = np.transpose(np.reshape(lacking, (len(members), len(changes), -1)).any(0))
    return found, np.repeat(is_lacking[..., None], n_categories, 2)


def labelled(model: Model, table: pd.DataFrame, settings: pd.DataFrame, groups: pd.DataFrame) -> pd.DataFrame:
    """A column of the data that is named like one of the table's gets a prefix."""
    categories = categories_of(model)
    group, setting, category = np.indices((len(groups), len(settings), len(categories) or 1)).reshape(3, -1)
    taken = {*table.columns, *(["category"] if categories else [])}
    columns = {f"at_{name}" if name in taken else name: own.iloc[setting].tolist() for name, own in settings.items()}
    taken |= set(columns)
    columns |= {f"by_{name}" if name in taken else name: own.iloc[group].tolist() for name, own in groups.items()}
    columns |= {"category": [categories[place] for place in category]} if categories else {}
    labels = pd.DataFrame(columns, table.index)
    return pd.concat([table.filter(["term"]), labels, table.drop(columns="term", errors="ignore")], axis=1)


def blanked(table: pd.DataFrame, is_lacking: np.ndarray) -> pd.DataFrame:
    table.loc[is_lacking.ravel(), table.columns.intersection(_STATISTICS)] = np.nan
    return table
