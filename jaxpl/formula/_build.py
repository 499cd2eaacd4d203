"""Build y, X, Z and the grouping factors from a formula and a data frame."""

import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpl import _limits
from jaxpl._codes import combine, compact, per_level
from jaxpl._columns import column, is_missing, label_codes, numbers
from jaxpl._errors import FormulaError, first_few
from jaxpl.formula._formulaic import Encoder, Part, encode, parse_part
from jaxpl.formula._model_frame import Factor, Matrices, ModelFrame, Recipe, Term, frame_of, group_labels
from jaxpl.formula._syntax import Syntax, parse
from jaxpl.formula._variables import check_finite, plain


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


def _complete(domain: np.ndarray, columns: Mapping[str, pd.Series], codes: Mapping[str, np.ndarray]) -> np.ndarray:
    """The positions of the domain's rows that have every variable and group label."""
    present = {name: ~is_missing(values) for name, values in columns.items()}
    present |= {name: labels >= 0 for name, labels in codes.items()}
    rows = np.flatnonzero(np.all([domain, *present.values()], 0))
    if not len(rows):
        empty = [name for name, known in present.items() if not known[domain].any()]
        cause = f" Always missing: {first_few(empty)}." if empty else ""
        raise FormulaError(f"No row has all the variables in the formula.{cause}")
    return rows


def _side_by_side(
    parts: Sequence[Part], data: pd.DataFrame, index: pd.Index, limit: int, what: str
) -> tuple[np.ndarray, tuple[Encoder, ...]]:
    encoded = [_encoded(part, data, index, limit, what) for part in parts]
    matrix = np.hstack([np.empty((len(data), 0)), *(block for block, _ in encoded)])
    _limits.check_limit(matrix.shape[1], limit, f"Too many {what} columns")
    return matrix, tuple(encoder for _, encoder in encoded)


def build(formula: str, frame: pd.DataFrame, domain: np.ndarray, offset: str | None = None) -> ModelFrame:
    """Evaluate a formula on the complete rows of a domain."""
    parts = _parse(formula, offset)
    predictors = [parts.fixed, *parts.random, *parts.offsets]
    bare = {name for part in predictors for name in part.bare_columns}
    if parts.outcome.bare_columns & bare:
        raise FormulaError(f"The outcome {parts.syntax.outcome!r} is also a predictor.")
    variables = _columns_of(predictors, frame.columns)
    columns = {name: column(frame, name, FormulaError) for name in (*parts.outcome.columns(frame.columns), *variables)}
    codes = {name: label_codes(column(frame, name, FormulaError)) for bar in parts.syntax.bars for name in bar.group}
    rows = _complete(domain, columns, codes)
    picked = slice(None) if len(rows) == len(frame) else rows
    index, needed = frame.index[picked], variables if parts.outcome.bare_columns else columns
    data = frame_of({name: plain(columns[name].iloc[picked], name in bare) for name in needed}, len(rows))

    x, fixed = _encoded(parts.fixed, data, index, _limits.FIXED_COLUMNS, "fixed-effect")
    z, random = _side_by_side(parts.random, data, index, _limits.RANDOM_COLUMNS, "random-effect")
    for name in _columns_of(parts.offsets, frame.columns):
        numbers(columns[name].iloc[picked], "The offset", FormulaError)
    shifts, offsets = _side_by_side(parts.offsets, data, index, len(parts.offsets), "offset")
    group_columns, terms = _terms(parts.syntax, random)
    groups = [compact(functools.reduce(combine, [codes[name][picked] for name in names])) for names in group_columns]
    factors = tuple(
        Factor(names, group_labels(frame, names, per_level(group, rows)))
        for names, group in zip(group_columns, groups, strict=True)
    )
    levels = {name: getattr(data[name].dtype, "categories", None) for name in variables}
    fixed_variables = tuple(_columns_of([parts.fixed, *parts.offsets], frame.columns))
    return ModelFrame(
        Recipe(formula, fixed, fixed.names, random, offsets, factors, terms, levels, fixed_variables),
        Matrices(rows, x, z, shifts.sum(1) if offsets else None, tuple(groups)),
        _outcome(parts.outcome, frame, data, rows, index),
    )
