"""Build y, X, Z and the grouping factors from a formula and a data frame."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpl import _limits
from jaxpl._codes import combine, compact, per_level
from jaxpl._columns import column, label_codes, numbers
from jaxpl._errors import FormulaError, first_few
from jaxpl.formula._formulaic import Encoder, Part, encode, parse_part
from jaxpl.formula._syntax import Syntax, parse
from jaxpl.formula._variables import check_finite, complete_rows, like_fitted, plain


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
        data, index = _frame_of(converted, len(rows)), frame.index[rows]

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


class _Parts(NamedTuple):
    syntax: Syntax
    outcome: Part
    fixed: Part
    random: list[Part]
    offsets: list[Part]


def _parse(formula: str, offset: str | None) -> _Parts:
    syntax = parse(formula)
    offsets = [*syntax.offsets, *([] if offset is None else [f"Q({offset!r})"])]
    outcome = parse_part(f"0 + {syntax.outcome}")
    if len(outcome.formula) != 1:
        raise FormulaError(
            f"The outcome must be one column or expression, not {syntax.outcome!r}. Use I(a + b) for a sum."
        )
    random = [parse_part(bar.effects) for bar in syntax.bars]
    return _Parts(syntax, outcome, parse_part(syntax.fixed), random, [parse_part(f"0 + I({o})") for o in offsets])


def _columns_of(parts: Sequence[Part], available: pd.Index) -> list[str]:
    return list(dict.fromkeys(name for part in parts for name in part.columns(available)))


def columns_used(formula: str, available: pd.Index) -> tuple[list[str], list[str]]:
    """The formula's variables, and its grouping columns."""
    parts = _parse(formula, None)
    variables = _columns_of([parts.outcome, parts.fixed, *parts.random, *parts.offsets], available)
    return variables, list(dict.fromkeys(name for bar in parts.syntax.bars for name in bar.group))


def _frame_of(columns: Mapping[str, object], n_rows: int) -> pd.DataFrame:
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


def _encoded(part: Part, data: pd.DataFrame, index: pd.Index, limit: int, what: str) -> tuple[np.ndarray, Encoder]:
    advice = "Is an id or a numeric column being read as a factor?"
    _limits.check_limit(part.width(data), limit, f"Too many {what} columns", advice)
    matrix, encoder = encode(part, data)
    _limits.check_limit(matrix.shape[1], limit, f"Too many {what} columns", advice)
    check_finite(matrix, encoder.names, index)
    return matrix, encoder


def _outcome(part: Part, frame: pd.DataFrame, data: pd.DataFrame, rows: np.ndarray, index: pd.Index) -> pd.Series:
    if part.bare_columns:
        return frame[next(iter(part.bare_columns))].iloc[rows]
    matrix, encoder = _encoded(part, data, index, _limits.FIXED_COLUMNS, "outcome")
    if matrix.shape[1] != 1:
        raise FormulaError(f"The outcome must be one numeric column, but it gives {first_few(encoder.names)}.")
    return pd.Series(matrix[:, 0], index, name=encoder.names[0])


def _terms(syntax: Syntax, encoders: Sequence[Encoder]) -> tuple[list[tuple[str, ...]], tuple[Term, ...]]:
    groups: dict[frozenset[str], tuple[str, ...]] = {}
    terms: list[Term] = []
    for bar, encoder in zip(syntax.bars, encoders, strict=True):
        groups.setdefault(frozenset(bar.group), bar.group)
        factor, name = list(groups).index(frozenset(bar.group)), ":".join(bar.group)
        if not encoder.names:
            raise FormulaError(f"The random term ({bar.effects} | {name}) has no effects.")
        repeated = [n for term in terms if term.factor == factor for n in term.names if n in encoder.names]
        if repeated:
            raise FormulaError(
                f"The random effect {repeated[0]!r} of {name!r} is repeated, so its variance cannot be identified. "
                f"Each term includes an intercept unless written as (0 + x | {name})."
            )
        terms += [Term(factor, encoder.names)] if bar.correlated else [Term(factor, (n,)) for n in encoder.names]
    _limits.check_limit(len(groups), _limits.GROUPING_FACTORS, "Too many grouping factors")
    return list(groups.values()), tuple(terms)


def build(formula: str, frame: pd.DataFrame, domain: np.ndarray, offset: str | None = None) -> ModelFrame:
    """Evaluate a formula on the complete rows of a domain."""
    parts = _parse(formula, offset)
    predictors = [parts.fixed, *parts.random, *parts.offsets]
    columns = {
        name: column(frame, name, FormulaError) for name in _columns_of([parts.outcome, *predictors], frame.columns)
    }
    codes = {name: label_codes(column(frame, name, FormulaError)) for bar in parts.syntax.bars for name in bar.group}
    keep = domain & complete_rows(columns.values(), len(frame)) & np.all([c >= 0 for c in codes.values()], 0)
    rows = np.flatnonzero(keep)
    if not len(rows):
        empty = [name for name in (*columns, *codes) if frame[name][domain].isna().all()]
        cause = f" Always missing: {first_few(empty)}." if empty else ""
        raise FormulaError(f"No row has all the variables in the formula.{cause}")
    picked = slice(None) if keep.all() else rows
    index, variables = frame.index[picked], _columns_of(predictors, frame.columns)
    if parts.outcome.bare_columns & {name for part in predictors for name in part.bare_columns}:
        raise FormulaError(f"The outcome {parts.syntax.outcome!r} is also a predictor.")
    bare = {name for part in predictors for name in part.bare_columns}
    needed = variables if parts.outcome.bare_columns else list(columns)
    data = _frame_of({name: plain(columns[name].iloc[picked], name in bare) for name in needed}, len(rows))

    x, fixed = _encoded(parts.fixed, data, index, _limits.FIXED_COLUMNS, "fixed-effect")
    blocks, random = zip(
        *(_encoded(p, data, index, _limits.RANDOM_COLUMNS, "random-effect") for p in parts.random), strict=True
    )
    _limits.check_limit(
        sum(block.shape[1] for block in blocks), _limits.RANDOM_COLUMNS, "Too many random-effect columns"
    )
    for name in _columns_of(parts.offsets, frame.columns):
        numbers(columns[name].iloc[picked], "The offset", FormulaError)
    offsets = [_encoded(part, data, index, 1, "offset") for part in parts.offsets]
    group_columns, terms = _terms(parts.syntax, random)
    groups, factors = [], []
    for names in group_columns:
        group = compact(codes[names[0]][picked])
        for name in names[1:]:
            group = combine(group, codes[name][picked])
        groups.append(group)
        factors.append(Factor(names, group_labels(frame, names, per_level(group, rows))))
    recipe = Recipe(
        formula,
        fixed,
        fixed.names,
        random,
        tuple(encoder for _, encoder in offsets),
        tuple(factors),
        terms,
        levels={name: getattr(data[name].dtype, "categories", None) for name in variables},
        fixed_variables=tuple(_columns_of([parts.fixed, *parts.offsets], frame.columns)),
    )
    total_offset = np.hstack([values for values, _ in offsets]).sum(1) if offsets else None
    matrices = Matrices(rows, x, np.hstack(blocks), total_offset, tuple(groups))
    return ModelFrame(recipe, matrices, _outcome(parts.outcome, frame, data, rows, index))
