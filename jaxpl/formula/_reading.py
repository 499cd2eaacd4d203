"""A whole formula, read against the names of the data's columns, and its matrices from evaluated variables."""

import functools
import math
from collections import Counter
from collections.abc import Container, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpl import _limits
from jaxpl._columns import name_rows
from jaxpl._errors import FormulaError
from jaxpl.expressions._parse import Expression, of_column
from jaxpl.formula._contrasts import Coded, ModelColumns, model_columns
from jaxpl.formula._parts import Part, explained, read_part, read_variable
from jaxpl.formula._syntax import BarTerm, inside, parse, split
from jaxpl.formula._variables import check_finite, width


class Reading(NamedTuple):
    outcome: Expression
    failures: Expression | None  # The second of cbind(successes, failures).
    fixed: Part
    offsets: list[Expression]
    random: list[Part]
    bars: tuple[BarTerm, ...]
    event: Expression | None = None  # The second of Surv(time, event).

    def predictors(self, with_random: bool = True) -> list[Expression]:
        parts = [self.fixed, *(self.random if with_random else [])]
        found = [*(variable for part in parts for variable in part.used.values()), *self.offsets]
        return list({variable.name: variable for variable in found}.values())

    @property
    def outcomes(self) -> list[Expression]:
        return [self.outcome, *(part for part in (self.failures, self.event) if part)]

    @property
    def group_columns(self) -> list[str]:
        return list(dict.fromkeys(name for bar in self.bars for name in bar.group))


def columns_of(variables: Iterable[Expression]) -> list[str]:
    return list(dict.fromkeys(name for variable in variables for name in variable.columns))


def read_formula(formula: str, columns: Container[object], offset_column: str | None = None) -> Reading:
    syntax = parse(formula)
    counts = inside(syntax.outcome, "cbind")
    outcomes = [syntax.outcome] if counts is None else [text for _, text in split(counts, (",",))]
    if counts is not None and len(outcomes) != 2:
        raise FormulaError(f"cbind takes the successes and the failures, not {counts!r}.")
    if (times := inside(syntax.outcome, "Surv")) is not None:
        outcomes = [text for _, text in split(times, (",",))]
        if len(outcomes) != 2:
            raise FormulaError(f"Surv takes the time and the event, which is 0 if censored, not {times!r}.")
    if len(split(syntax.outcome, ("+",))) > 1:
        raise FormulaError(
            f"The outcome must be one column or expression, not {syntax.outcome!r}. Use I(a + b) for a sum."
        )
    offsets = [read_variable(text, columns) for text in syntax.offsets]
    return Reading(
        read_variable(outcomes[0], columns),
        None if counts is None else read_variable(outcomes[1], columns),
        read_part(syntax.fixed, columns),
        offsets + ([] if offset_column is None else [of_column(offset_column)]),
        [read_part(bar.effects, columns) for bar in syntax.bars],
        syntax.bars,
        None if times is None else read_variable(outcomes[1], columns),
    )


def read_dispersion(text: str, columns: Container[object]) -> Part:
    if not isinstance(text, str) or "|" in text or text.strip().find("~") > 0:
        raise FormulaError(
            f"The dispersion must be a formula without an outcome or groups, as '~ sex' is, not {text!r}."
        )
    return read_part(text.strip().removeprefix("~").replace("^", "**"), columns)


def columns_used(formula: str, available: Container[object]) -> tuple[list[str], list[str]]:
    """The columns of the formula's variables, and its grouping columns."""
    reading = read_formula(formula, available)
    return columns_of([*reading.outcomes, *reading.predictors()]), reading.group_columns


def part_columns(part: Part, values: Mapping[str, Any], index: pd.Index, limit: int, what: str) -> ModelColumns:
    """A part's matrix. Its size is checked before it is built."""
    by_number = {number: values[variable.name] for number, variable in part.used.items()}
    advice = "Is an id or a numeric column being read as a factor?"
    check = functools.partial(_limits.check_limit, limit=limit, what=f"Too many {what} columns", advice=advice)
    check(sum(math.prod(width(by_number[number]) for number in term) for term in part.terms))
    with explained(part.text), np.errstate(all="ignore"):
        columns = model_columns(part.skeleton, by_number, len(index), part.named)
    check(len(columns.names))
    if repeated := [name for name, count in Counter(columns.names).items() if count > 1]:
        raise FormulaError(f"Two columns of the model are both called {repeated[0]!r}. Rename the variable.")
    check_finite(columns.matrix, columns.names, index)
    return columns


def random_columns(
    parts: Sequence[Part], values: Mapping[str, Any], index: pd.Index
) -> tuple[np.ndarray, list[tuple[str, ...]]]:
    """Z, and the names of each bar term's columns."""
    blocks = [part_columns(part, values, index, _limits.RANDOM_COLUMNS, "random-effect") for part in parts]
    z = np.hstack([np.empty((len(index), 0)), *(block.matrix for block in blocks)])
    _limits.check_limit(z.shape[1], _limits.RANDOM_COLUMNS, "Too many random-effect columns")
    return z, [block.names for block in blocks]


def total_offset(offsets: Sequence[Expression], values: Mapping[str, Any], index: pd.Index) -> np.ndarray | None:
    for name in (offset.name for offset in offsets):
        if isinstance(values[name], Coded):
            cells = values[name].values.astype(object)
            stray = pd.to_numeric(cells, errors="coerce").isna().to_numpy()
            found = f", but holds {cells[stray].iloc[0]!r} ({name_rows(index, stray)})" if stray.any() else ""
            raise FormulaError(f"The offset {name!r} must be numeric{found}.")
        if np.shape(values[name]) != (len(index),):
            raise FormulaError(f"The offset {name!r} must be one column.")
        check_finite(values[name][:, None], [name], index)
    return np.sum([values[offset.name] for offset in offsets], 0) if offsets else None
