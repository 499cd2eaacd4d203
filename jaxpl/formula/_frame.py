"""A formula's matrices and grouping factors, and the recipe that rebuilds them on new data."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpl._codes import combine_known
from jaxpl._columns import Labels, column, label_codes
from jaxpl._errors import FormulaError
from jaxpl.storage._records import stored


@stored("grouping factor")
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


@stored("random term")
class Term(NamedTuple):
    """Random effects with one covariance matrix."""

    factor: int
    names: tuple[str, ...]


@stored("matrices")
class Matrices(NamedTuple):
    rows: np.ndarray  # Positions in the data frame.
    x: np.ndarray
    z: np.ndarray
    offset: np.ndarray | None
    groups: tuple[np.ndarray, ...]  # -1 for a group that the fit never saw.
    dropped: np.ndarray | None = None  # The columns of X that the fit left out as collinear.

    def fixed_part(self, beta: Any) -> Any:
        """Xβ plus any offset."""
        return self.x @ beta + (0 if self.offset is None else self.offset)

    def take(self, keep: np.ndarray) -> "Matrices":
        offset, dropped = (None if part is None else part[keep] for part in (self.offset, self.dropped))
        return Matrices(
            self.rows[keep], self.x[keep], self.z[keep], offset, tuple(g[keep] for g in self.groups), dropped
        )


@stored("aliases")
class Aliases(NamedTuple):
    """How the dropped columns of X followed from the others. A row in which they do not has no prediction."""

    coefficients: np.ndarray  # Of a constant and the kept columns, for each dropped one.
    sizes: np.ndarray  # Each dropped column's root mean square.

    def _gaps(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With the sizes of the terms that should cancel."""
        null = np.vstack([self.coefficients, -np.eye(len(self.sizes))])
        return np.abs(columns @ null), np.abs(columns) @ np.abs(null)

    def are_broken(self, matrices: Matrices, origin: Matrices | None = None) -> np.ndarray:
        """For each row; or for its change from an origin."""
        columns, *origins = (
            np.column_stack([np.ones(len(each.x)), each.x, np.asarray(each.dropped)])
            for each in (matrices, origin)
            if each is not None
        )
        gaps, terms = self._gaps(columns)
        if not origins:
            return (gaps > 1e-5 * (terms + self.sizes)).any(1)
        gaps, changes = self._gaps(columns - origins[0])
        return (gaps > 1e-5 * changes + 1e-13 * terms).any(1)


@stored("learnt")
class Learnt(NamedTuple):
    """What a variable took from the fitted rows."""

    memory: dict[str, Any]  # Means, knots and the like.
    levels: pd.Index | None  # Of a factor.
    obstacle: str | None = None  # Why it cannot be computed for new rows.


@stored("predictor")
class Predictor(NamedTuple):
    """One of several linear predictors. Its name, if it has one, comes before those of its columns."""

    name: str
    formula: str

    def named(self, column: str) -> str:
        return f"{self.name}: {column}" if self.name else column


@stored("recipe")
@dataclass(frozen=True)
class Recipe:
    """What a formula came to mean on the fitted data."""

    formula: str
    offset_column: str | None
    fixed_columns: tuple[str, ...]
    fixed_names: tuple[str, ...]  # The fixed columns that were kept.
    fixed_terms: Mapping[str, tuple[str, ...]]  # Each term's columns.
    factors: tuple[Factor, ...]
    terms: tuple[Term, ...]
    variables: Mapping[str, Learnt]
    column_levels: Mapping[str, pd.CategoricalDtype | None]  # Of each predictor's column; None unless a factor.
    labels: Mapping[Hashable, Labels]
    aliases: Aliases | None = None
    predictors: tuple[Predictor, ...] = ()  # Empty if there is only the formula's own.
    owners: Mapping[str, int] = field(default_factory=dict)  # The predictor of each column and random effect.
    titles: Mapping[str, str] = field(default_factory=dict)  # The file's variable labels.

    def bare(self, name: str) -> str:
        """Without its predictor's name."""
        return name.removeprefix(self.predictors[self.owners[name]].named("")) if name in self.owners else name

    @property
    def fixed_owners(self) -> np.ndarray:
        return np.array([self.owners.get(name, 0) for name in self.fixed_names], int)

    @property
    def random_owners(self) -> np.ndarray:
        """The predictor of each column of Z."""
        return np.array([self.owners.get(name, 0) for term in self.terms for name in term.names], int)

    @property
    def spans(self) -> list[slice]:
        """Each predictor's columns of X."""
        stops = np.cumsum(np.bincount(self.fixed_owners, minlength=len(self.predictors) or 1)).tolist()
        return list(map(slice, [0, *stops], stops))

    def fixed_parts(self, matrices: Matrices, beta: np.ndarray) -> np.ndarray:
        """A column of Xβ for each predictor. Any offset is the first's."""
        parts = np.column_stack([matrices.x[:, span] @ beta[span] for span in self.spans])
        parts[:, 0] += 0 if matrices.offset is None else matrices.offset
        return parts


@stored("model frame")
@dataclass(frozen=True)
class ModelFrame:
    recipe: Recipe
    matrices: Matrices
    outcome: pd.Series  # As given: each family reads it in its own way.
    trials: pd.Series | None = None
    columns: tuple[pd.Series, ...] = ()  # Those that the family reads, or those of a linear model's dispersion.

    def without_columns(self, dropped: Sequence[int], aliases: Aliases | None = None) -> "ModelFrame":
        """`aliases` are for columns that are dropped as collinear, and not as a hypothesis."""
        names = tuple(name for i, name in enumerate(self.recipe.fixed_names) if i not in dropped)
        x = self.matrices.x
        matrices = self.matrices._replace(x=np.delete(x, list(dropped), 1), dropped=aliases and x[:, list(dropped)])
        return replace(self, recipe=replace(self.recipe, fixed_names=names, aliases=aliases), matrices=matrices)


def group_codes(frame: pd.DataFrame, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """The rows that have all of a factor's labels, and the codes of their combinations."""
    codes = combine_known([label_codes(column(frame, name, FormulaError)) for name in names])
    rows = np.flatnonzero(codes >= 0)
    return rows, codes[rows]


def group_labels(frame: pd.DataFrame, names: Sequence[str], rows: np.ndarray) -> pd.Index:
    columns = [column(frame, name, FormulaError).iloc[rows] for name in names]
    columns = [values.astype(object) if isinstance(values.dtype, pd.CategoricalDtype) else values for values in columns]
    return pd.Index(columns[0]) if len(names) == 1 else pd.MultiIndex.from_arrays(columns)
