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
from jaxpl._errors import FormulaError, LimitError
from jaxpl.expressions._parse import Expression, of_column
from jaxpl.formula._contrasts import Coded, ModelColumns, model_columns
from jaxpl.formula._frame import Predictor, Recipe
from jaxpl.formula._parts import Part, explained, read_part, read_variable
from jaxpl.formula._syntax import BarTerm, inside, parse, split
from jaxpl.formula._variables import check_finite, width


class Terms(NamedTuple):
    """One linear predictor's."""

    predictor: Predictor
    fixed: Part
    random: list[Part]
    bars: tuple[BarTerm, ...]


class Reading(NamedTuple):
    outcome: Expression
    failures: Expression | None  # The second of cbind(successes, failures).
    terms: list[Terms]
    offsets: list[Expression]
    event: Expression | None = None  # The second of Surv(time, event).

    def parts(self, with_random: bool = True) -> list[Part]:
        return [part for terms in self.terms for part in (terms.fixed, *(terms.random if with_random else ()))]

    def covariates(self, with_random: bool = True) -> list[Expression]:
        found = [*(variable for part in self.parts(with_random) for variable in part.used.values()), *self.offsets]
        return list({variable.name: variable for variable in found}.values())

    @property
    def outcomes(self) -> list[Expression]:
        return [self.outcome, *(part for part in (self.failures, self.event) if part)]

    @property
    def group_columns(self) -> list[str]:
        return list(dict.fromkeys(name for terms in self.terms for bar in terms.bars for name in bar.group))


def columns_of(variables: Iterable[Expression]) -> list[str]:
    return list(dict.fromkeys(name for variable in variables for name in variable.columns))


def _terms(predictor: Predictor, columns: Container[object]) -> Terms:
    syntax = parse(predictor.formula)
    if syntax.offsets and predictor.name:
        raise FormulaError(f"Only a main predictor can have an offset, and {predictor.name!r} is not one.")
    random = [read_part(bar.effects, columns) for bar in syntax.bars]
    return Terms(predictor, read_part(syntax.fixed, columns), random, syntax.bars)


def further_predictor(name: str, text: object) -> Predictor:
    if not isinstance(text, str) or text.strip().find("~") > 0 or not text.strip("~ "):
        raise FormulaError(
            f"{name!r} needs a formula without an outcome, such as '~ 1' or '~ age + (1 | cluster)', not {text!r}."
        )
    return Predictor(name, f"{name if name.isidentifier() else 'y'} ~ {text.strip().removeprefix('~').strip()}")


def reading_of(recipe: Recipe) -> Reading:
    return read_formula(recipe.formula, recipe.column_levels, recipe.offset_column, recipe.predictors)


def read_formula(
    formula: str, columns: Container[object], offset_column: str | None = None, predictors: Sequence[Predictor] = ()
) -> Reading:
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
        [_terms(predictor, columns) for predictor in predictors or [Predictor("", formula)]],
        offsets + ([] if offset_column is None else [of_column(offset_column)]),
        None if times is None else read_variable(outcomes[1], columns),
    )


def read_dispersion(text: str, columns: Container[object]) -> Part:
    if not isinstance(text, str) or "|" in text or text.strip().find("~") > 0:
        raise FormulaError(
            f"The dispersion must be a formula without an outcome or groups, as '~ sex' is, not {text!r}."
        )
    return read_part(text.strip().removeprefix("~").replace("^", "**"), columns)


def columns_used(
    formula: str, available: Container[object], predictors: Sequence[Predictor] = ()
) -> tuple[list[str], list[str]]:
    """The columns of the formula's variables, and its grouping columns."""
    reading = read_formula(formula, available, None, predictors)
    return columns_of([*reading.outcomes, *reading.covariates()]), reading.group_columns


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


def _side_by_side(matrices: Sequence[np.ndarray], n_rows: int) -> np.ndarray:
    return matrices[0] if len(matrices) == 1 else np.hstack([np.empty((n_rows, 0)), *matrices])


def fixed_columns(reading: Reading, values: Mapping[str, Any], index: pd.Index) -> tuple[ModelColumns, dict[str, int]]:
    """X, with the predictors one after another; and the predictor of each column."""
    blocks = [
        part_columns(terms.fixed, values, index, _limits.FIXED_COLUMNS, "fixed-effect") for terms in reading.terms
    ]
    _limits.check_limit(
        sum(len(block.names) for block in blocks), _limits.FIXED_COLUMNS, "Too many fixed-effect columns"
    )
    owners: dict[str, int] = {}
    by_term: dict[str, tuple[str, ...]] = {}
    for number, (block, (predictor, *_)) in enumerate(zip(blocks, reading.terms, strict=True)):
        for name in owners.keys() & map(predictor.named, block.names):
            raise FormulaError(f"Two columns of the model are both called {name!r}. Rename the variable.")
        owners |= dict.fromkeys(map(predictor.named, block.names), number)
        by_term |= {predictor.named(term): tuple(map(predictor.named, names)) for term, names in block.terms.items()}
    return ModelColumns(_side_by_side([block.matrix for block in blocks], len(index)), tuple(owners), by_term), owners


class BarColumns(NamedTuple):
    bar: BarTerm
    names: tuple[str, ...]
    owners: tuple[int, ...]  # Their predictors.
    matrix: np.ndarray


def _across_predictors(blocks: Sequence[BarColumns]) -> list[BarColumns]:
    """One factor's intercepts in all the predictors make one term, so that they are correlated."""
    by_factor: dict[frozenset[str], list[BarColumns]] = {}
    for block in blocks:
        if block.matrix.shape[1] != 1 or not block.names[0].endswith("Intercept") or (block.matrix != 1).any():
            raise LimitError(
                f"({block.bar.effects} | {':'.join(block.bar.group)}) is no lone intercept. Random slopes are possible "
                "only if one predictor has all the random terms, and a multinomial model has one for each category but "
                "the first."
            )
        by_factor.setdefault(frozenset(block.bar.group), []).append(block)
    return [
        BarColumns(
            alike[0].bar._replace(correlated=all(block.bar.correlated for block in alike)),
            tuple(block.names[0] for block in alike),
            tuple(block.owners[0] for block in alike),
            np.hstack([block.matrix for block in alike]),
        )
        for alike in by_factor.values()
    ]


def random_columns(reading: Reading, values: Mapping[str, Any], index: pd.Index) -> tuple[np.ndarray, list[BarColumns]]:
    """Z, and its columns term by term."""
    n_random = sum(bool(terms.bars) for terms in reading.terms)
    advice = "A multinomial model has one for each category but the first: merge some categories."
    _limits.check_limit(n_random, _limits.RANDOM_PREDICTORS, "Too many predictors with random terms", advice)
    blocks = []
    for number, terms in enumerate(reading.terms):
        for bar, part in zip(terms.bars, terms.random, strict=True):
            matrix, names, _ = part_columns(part, values, index, _limits.RANDOM_COLUMNS, "random-effect")
            blocks.append(BarColumns(bar, tuple(map(terms.predictor.named, names)), (number,) * len(names), matrix))
    blocks = _across_predictors(blocks) if n_random > 1 else blocks
    z = _side_by_side([block.matrix for block in blocks], len(index))
    _limits.check_limit(z.shape[1], _limits.RANDOM_COLUMNS, "Too many random-effect columns")
    return z, blocks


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
