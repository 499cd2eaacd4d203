"""Predictions with some columns set to other values, averaged over the weighted sample and the random effects."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from jaxpl._codes import combine_known, n_levels, per_level
from jaxpl._columns import label_codes
from jaxpl._errors import InputError, first_few
from jaxpl.estimators._estimate import Estimate
from jaxpl.formula._frame import Matrices
from jaxpl.inference._averages import Averaged, of_averages
from jaxpl.inference._means import ByRow, RowMeans, Slopes, categories_of, mean_function, row_means
from jaxpl.inference._settings import FittedRows, check_size, time_column
from jaxpl.inference._uncertainty import Members, Uncertain
from jaxpl.models._model import Model

_STATISTICS = ("estimate", "se", "statistic", "df", "p_value", "ci_low", "ci_high", "fmi")


class Ends(NamedTuple):
    """An effect is (the mean at `to` - the mean at `origin`) / `per`, row by row."""

    to: Matrices
    origin: Matrices | None = None
    per: np.ndarray | float = 1.0
    time: float | None = None  # By which an event is to happen. By default the longest follow-up.


class Change(NamedTuple):
    label: str
    ends: Callable[[FittedRows], Ends]  # Each imputation has rows of its own.


class _Groups(NamedTuple):
    codes: np.ndarray  # -1 for a row that is in none.
    labels: pd.DataFrame

    def in_order_of(self, labels: pd.DataFrame) -> "_Groups":
        """Each imputation may list the levels in an order of its own."""
        if self.labels.equals(labels):
            return self
        places = pd.MultiIndex.from_frame(labels).get_indexer(pd.MultiIndex.from_frame(self.labels))
        if len(places) != len(labels) or places.min() < 0:
            raise InputError(f"The pooled fits have different levels of {first_few(list(map(repr, labels)))}.")
        return _Groups(np.where(self.codes >= 0, places[self.codes], -1), labels)


class _Difference(NamedTuple):
    """(to - origin) / per, row by row."""

    to: RowMeans
    origin: RowMeans
    per: np.ndarray | float

    def at(self, parameters: np.ndarray) -> ByRow:
        return (self.to.at(parameters) - self.origin.at(parameters)) / self.per

    def linearised(self) -> tuple[ByRow, list[Slopes]]:
        (to, ahead), (origin, behind) = self.to.linearised(), self.origin.linearised()
        signed = ((sign, slope) for sign, slopes in ((1, ahead), (-1, behind)) for slope in slopes)
        return (to - origin) / self.per, [
            slope._replace(by_row=sign * slope.by_row / self.per) for sign, slope in signed
        ]


class Contrast(NamedTuple):
    """The averages as they are, or some against others along an axis: 0 for groups, and 1 for changes."""

    kind: str | None = None  # "difference", "pairwise" for all differences, or "ratio" for its logarithm.
    axis: int = 0
    n_categories: int = 1

    def pairs(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The places of those that are compared, and of their references."""
        earlier, later = (
            np.triu_indices(count, 1) if self.kind == "pairwise" else (np.zeros(count - 1, int), np.arange(1, count))
        )
        return later, earlier

    def _matrix(self, means: np.ndarray) -> sparse.csr_array:
        identity = sparse.eye_array(means.size, format="csr")
        if self.kind is None:
            return identity
        places = np.arange(means.size).reshape(len(means), -1, self.n_categories)
        later, earlier = (places.take(chosen, self.axis).ravel() for chosen in self.pairs(places.shape[self.axis]))
        return identity[later] - identity[earlier]

    def at(self, means: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        matrix = self._matrix(means)
        if self.kind != "ratio":
            return matrix @ means.ravel()
        with np.errstate(all="ignore"):
            return np.where(matrix @ np.sign(means.ravel()) == 0, matrix @ np.log(np.abs(means.ravel())), np.nan)

    def slopes(self, means: np.ndarray, parameters: np.ndarray) -> tuple[sparse.csr_array, float]:
        with np.errstate(all="ignore"):
            return sparse.csr_array(self._matrix(means) * (1 / means.ravel() if self.kind == "ratio" else 1.0)), 0.0


def _averaged_means(member: Estimate, matrices: Matrices, time: float | None) -> RowMeans:
    model = member.model
    if time_column(model) is None:
        return row_means(member, matrices, mean_function(model), marginal=True)
    means = row_means(member, matrices, getattr(model.family, "chance_by"), marginal=True)  # noqa: B009
    return means._replace(constants=(model.y.max() if time is None else time,))


def groups_of(model: Model, by: list[str]) -> _Groups:
    """A fitted row whose prediction is unknown is in none."""
    matrices = model.frame.matrices
    aliases = model.frame.recipe.aliases
    columns = dict(model.sample.at(matrices.rows, by).items())
    labels = [np.zeros(len(matrices.rows), int) if aliases is None else -1 * aliases.are_broken(matrices)]
    labels += map(label_codes, columns.values())
    codes = combine_known(labels)
    if not len(known := np.flatnonzero(codes >= 0)):
        raise InputError(f"{first_few(list(map(repr, by)))} is missing in every fitted row.")
    check_size(model, 1, n_levels(codes))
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
    members: Members, changes: list[Change], by: list[str], contrast: Contrast
) -> tuple[Uncertain, np.ndarray]:
    """By group, change and category; and which of the averages need an empty cell."""
    lacking = []
    n_categories = len(categories_of(members[0].model)) or 1
    first = groups_of(members[0].model, by)
    check_size(members[0].model, len(changes), len(first.labels))

    def averaged(member: Estimate) -> Averaged:
        model = member.model
        groups = first if member is members[0] else groups_of(model, by).in_order_of(first.labels)
        rows = FittedRows(model)

        def part(change: Change) -> RowMeans | _Difference:
            ends = change.ends(rows)
            lacking.append(_lacks_data(model, ends, groups))
            to = _averaged_means(member, ends.to, ends.time)
            origin = ends.origin and _averaged_means(member, ends.origin, ends.time)
            return to if origin is None else _Difference(to, origin, ends.per)

        return Averaged(map(part, changes), groups.codes, contrast._replace(n_categories=n_categories))

    found = of_averages(members, averaged)
    is_lacking = np.transpose(np.reshape(lacking, (len(members), len(changes), -1)).any(0))
    return found, np.repeat(is_lacking[..., None], n_categories, 2)


def labelled(model: Model, table: pd.DataFrame, settings: pd.DataFrame, groups: pd.DataFrame) -> pd.DataFrame:
    """A column of the data that is named like one of the table's gets a prefix."""
    categories = categories_of(model)
    group, setting, category = np.indices((len(groups), len(settings), len(categories) or 1)).reshape(3, -1)
    taken = {*table.columns, *(["category"] if categories else [])}
    columns = {
        f"at_{name}" if name in taken else name: values.iloc[setting].tolist() for name, values in settings.items()
    }
    taken |= set(columns)
    columns |= {f"by_{name}" if name in taken else name: values.iloc[group].tolist() for name, values in groups.items()}
    columns |= {"category": [categories[place] for place in category]} if categories else {}
    labels = pd.DataFrame(columns, table.index)
    return pd.concat([table.filter(["term"]), labels, table.drop(columns="term", errors="ignore")], axis=1)


def without_estimates(table: pd.DataFrame, is_lacking: np.ndarray) -> pd.DataFrame:
    table.loc[is_lacking.ravel(), table.columns.intersection(_STATISTICS)] = np.nan
    return table
