"""A formula's matrices and grouping factors, and the recipe that rebuilds them on new data."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpl._codes import combine
from jaxpl._columns import column, label_codes
from jaxpl._errors import FormulaError
from jaxpl.formula._formulaic import Encoder
from jaxpl.formula._variables import check_finite, complete_rows, like_fitted


class Factor(NamedTuple):
    columns: tuple[str, ...]
    levels: pd.Index

    @property
    def name(self) -> str:
        return ":".join(self.columns)

    def codes_of(self, frame: pd.DataFrame, rows: np.ndarray) -> np.ndarray:
        """Each row's level, or -1 for one that the fit never saw."""
        labels = group_labels(frame, self.columns, rows)
        for position, name in enumerate(self.columns):
            kinds = {side.get_level_values(position).dropna().inferred_type for side in (self.levels, labels)}
            if "string" in kinds and kinds & {"integer", "floating"} and frame[name].notna().any():
                raise FormulaError(
                    f"The labels of {name!r} are text in one of the fit and the new data, and numbers in the other."
                )
        return self.levels.get_indexer(labels)


class Term(NamedTuple):
    """Random effects with one covariance matrix."""

    factor: int
    names: tuple[str, ...]


class Matrices(NamedTuple):
    rows: np.ndarray  # Positions in the data frame.
    x: np.ndarray
    z: np.ndarray
    offset: np.ndarray | None
    groups: tuple[np.ndarray, ...]  # -1 for a group that the fit never saw.

    def fixed_part(self, beta: Any) -> Any:
        """Xβ plus any offset."""
        return self.x @ beta + (0 if self.offset is None else self.offset)

    def take(self, keep: np.ndarray) -> "Matrices":
        offset = None if self.offset is None else self.offset[keep]
        return Matrices(self.rows[keep], self.x[keep], self.z[keep], offset, tuple(g[keep] for g in self.groups))


@dataclass(frozen=True)
class Recipe:
    """What a formula came to mean on the fitted data, and how to apply it to other data."""

    formula: str
    fixed: Encoder
    fixed_names: tuple[str, ...]  # Those of `fixed.names` that were kept.
    random: tuple[Encoder, ...]
    offsets: tuple[Encoder, ...]
    factors: tuple[Factor, ...]
    terms: tuple[Term, ...]
    levels: Mapping[str, pd.Index | None]  # Of each variable; None for a number.
    fixed_variables: tuple[str, ...]

    def apply(self, frame: pd.DataFrame, with_z: bool, with_groups: bool) -> Matrices:
        """The matrices of the complete rows of new data."""
        names = list(self.levels) if with_z else self.fixed_variables
        columns = {name: column(frame, name, FormulaError) for name in names}
        rows = np.flatnonzero(complete_rows(columns.values(), len(frame)))
        if not len(rows):
            raise FormulaError("No row of the new data has every variable that the model uses.")
        converted = {name: like_fitted(values.iloc[rows], self.levels[name]) for name, values in columns.items()}
        data, index = frame_of(converted, len(rows)), frame.index[rows]

        def matrix(encoders: Sequence[Encoder]) -> np.ndarray:
            built = np.hstack([np.empty((len(rows), 0)), *(encoder.matrix(data) for encoder in encoders)])
            check_finite(built, [name for encoder in encoders for name in encoder.names], index)
            return built

        x = matrix([self.fixed])[:, [self.fixed.names.index(name) for name in self.fixed_names]]
        groups = tuple(factor.codes_of(frame, rows) for factor in self.factors if with_groups)
        offset = matrix(self.offsets).sum(1) if self.offsets else None
        return Matrices(rows, x, matrix(self.random if with_z else []), offset, groups)


@dataclass(frozen=True)
class ModelFrame:
    recipe: Recipe
    matrices: Matrices
    outcome: pd.Series  # As given: each family reads it in its own way.

    def without_columns(self, dropped: Sequence[int]) -> "ModelFrame":
        names = tuple(name for i, name in enumerate(self.recipe.fixed_names) if i not in dropped)
        matrices = self.matrices._replace(x=np.delete(self.matrices.x, list(dropped), 1))
        return ModelFrame(replace(self.recipe, fixed_names=names), matrices, self.outcome)


def frame_of(columns: Mapping[str, object], n_rows: int) -> pd.DataFrame:
    return pd.DataFrame(columns, pd.RangeIndex(n_rows), copy=False)


def group_codes(frame: pd.DataFrame, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """The rows that have all of a factor's labels, and the codes of their combinations."""
    codes = [label_codes(column(frame, name, FormulaError)) for name in names]
    rows = np.flatnonzero(np.min(codes, 0) >= 0)
    return rows, functools.reduce(combine, [labels[rows] for labels in codes])


def group_labels(frame: pd.DataFrame, names: Sequence[str], rows: np.ndarray) -> pd.Index:
    columns = [column(frame, name, FormulaError).iloc[rows] for name in names]
    columns = [values.astype(object) if isinstance(values.dtype, pd.CategoricalDtype) else values for values in columns]
    return pd.Index(columns[0]) if len(names) == 1 else pd.MultiIndex.from_arrays(columns)
