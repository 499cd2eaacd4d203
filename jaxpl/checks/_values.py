"""Values that do not mean what a model would take them for: labels that restart, and codes for "no answer"."""

import ast
import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpl._codes import combine, is_nested, n_levels
from jaxpl._columns import column, label_codes, value_labels
from jaxpl._errors import DesignError, FormulaError, either, first_few, option
from jaxpl.design._sample import Sample
from jaxpl.expressions._doubts import Codes, blanked, levels_alike, means_no_answer, numbers_named, special_codes
from jaxpl.expressions._operands import is_factor, operand
from jaxpl.expressions._parse import Expression
from jaxpl.formula._contextual import groups_of_means
from jaxpl.formula._frame import ModelFrame
from jaxpl.formula._reading import Reading


def _codes(sample: Sample, columns: Sequence[str], rows: np.ndarray) -> np.ndarray:
    return functools.reduce(combine, [label_codes(values) + 1 for _, values in sample.at(rows, columns).items()])


def _whole_label(sample: Sample, columns: Sequence[str], codes: np.ndarray, rows: np.ndarray) -> list[str]:
    """If these columns reuse a label for different units: the columns that tell those apart."""
    if sample.panel is not None and sample.panel.has_movers:
        return []
    names = {name.casefold() for name in columns}
    path: list[str] = []
    for number, stage in enumerate(sample.stages):
        path += [str(name) for name in (stage.columns.stratum, stage.columns.id) if name is not None]
        unit = stage.unit[rows]
        is_label = str(stage.columns.id).casefold() in names and names <= set(map(str.casefold, path))
        if not number and stage.columns.id is not None:  # A copy of the PSUs' label is known by its pattern.
            is_label |= (
                is_nested(unit, codes)
                and is_nested(combine(stage.cell[unit], codes), unit)
                and not is_nested(stage.cell[unit], codes)
            )
        if is_label and not is_nested(codes, unit):
            return path
    for name in columns:
        whole = list(dict.fromkeys([*sample.parents.get(name.casefold(), ()), *columns]))
        if len(whole) > len(columns) and n_levels(_codes(sample, whole, rows)) > n_levels(codes):
            return whole
    return []


def _spelt(path: Sequence[str], separator: str) -> str:
    """A survey's column of strata within countries is named after its two parts."""
    return separator.join(part for name in path for part in name.split(":"))


def check_spelling(sample: Sample, rows: np.ndarray, columns: Sequence[str]) -> None:
    for name, values in sample.at(rows, columns).items():
        if found := levels_alike(values, name):
            raise FormulaError(f"{found} Correct the spelling, or if they do differ, give {option('allow', 'labels')}.")


def check_labels(sample: Sample, frame: ModelFrame, reading: Reading, columns_read: Sequence[str]) -> None:
    rows = frame.matrices.rows
    check_spelling(sample, rows, columns_read)
    otherwise = f"If a label does mean one group, give {option('allow', 'labels')}."
    factors = {factor.columns: codes for factor, codes in zip(frame.recipe.factors, frame.matrices.groups, strict=True)}
    for columns, codes in factors.items():
        if path := _whole_label(sample, columns, codes, rows):
            raise DesignError(
                f"Some labels of {':'.join(columns)!r} span several PSUs or other sampled units, which the model would "
                f"join. If the labels restart, group by {_spelt(path, ':')} instead. {otherwise}"
            )
    for columns in sorted(
        {averaged_by for variable in reading.covariates() for averaged_by in groups_of_means(variable)} - set(factors)
    ):
        codes = _codes(sample, columns, rows)
        path = _whole_label(sample, columns, codes, rows)
        for whole, groups in factors.items():  # The model's own nesting can show it too.
            if not path and whole[-len(columns) :] == columns and not is_nested(codes, groups):
                path = list(whole)
        if path:
            raise DesignError(
                f"Some labels of {':'.join(columns)!r} span several groups, which would share one mean. If the labels "
                f"restart, write group_mean(x, {_spelt(path, ', ')}), and group_center alike. {otherwise}"
            )


class Use(NamedTuple):
    """How a model reads a column."""

    named: list[float]  # The numbers in the expressions that read it.
    is_scale: bool  # It holds no counts.
    is_ranked: bool  # It is an ordinal outcome.


def _is_coded(variable: Expression) -> bool:
    call = variable.tree
    return (
        isinstance(call, ast.Call)
        and getattr(call.func, "id", "") in ("C", "factor")
        and isinstance(call.args[0], ast.Name)
    )


def uses(
    outcomes: Sequence[Expression], others: Sequence[Expression], kind: str | None, sources: Mapping[str, Sequence[str]]
) -> dict[str, Use]:
    """Of the columns whose values count as numbers or ranks. `sources` are the plausible values behind a name."""
    found: dict[str, Use] = {}
    variables = [*outcomes, *others]
    for variable in variables:
        is_outcome = any(variable is outcome for outcome in outcomes)
        is_ranked = is_outcome and kind == "ordered" and (variable.is_column or _is_coded(variable))
        groups = {name for names in groups_of_means(variable) for name in names}
        for name in variable.columns if is_ranked or not _is_coded(variable) else ():
            named = numbers_named(other for other in variables if name in other.columns and not _is_coded(other))
            use = Use(named, not (is_outcome and kind in ("count", "successes", "survival")), is_ranked)
            found |= {source: use for source in sources.get(name, [name]) if name not in groups and source not in found}
    return found


def _ranked_non_answers(values: pd.Series) -> list[object]:
    """The very middle of a scale may be meant."""
    levels = list(values.cat.remove_unused_categories().cat.categories)
    is_ordered = values.cat.ordered or not values.cat.categories.is_monotonic_increasing
    return [
        level
        for place, level in enumerate(levels)
        if means_no_answer(level) and not (is_ordered and 2 * place + 1 == len(levels))
    ]


def _special_codes(values: pd.Series, sample: Sample, use: Use) -> Codes:
    values = operand(values)
    if is_factor(values) and use.is_ranked and values.cat.categories.dtype.kind in "iuf":
        values = values.astype(float)
    return special_codes(values, value_labels(sample.frame).get(values.name, {}), use.is_scale).without(use.named)


def without_agency_codes(sample: Sample, used: Mapping[str, Use]) -> tuple[Sample, tuple[str, ...]]:
    """With a note for each column that lost some. The whole file is looked at, so that its domains agree."""
    changed, notes = {}, []
    for name, use in used.items() if sample.missing_codes else ():
        values = column(sample.frame, name, FormulaError)
        codes = _special_codes(values, sample, use)
        codes = codes._replace(values=codes.of_agency(sample.missing_codes))
        words = _ranked_non_answers(values) if use.is_ranked and is_factor(values) else []
        if count := int(values[sample.domain].isin([*codes.values, *words]).sum()):
            changed[name] = blanked(values, [*codes.values, *words])
            notes.append(
                f"Missing by the survey's rule: {count:,} values of {name}, coded {first_few(words) or codes}."
            )
    if not changed:
        return sample, ()
    frame = sample.frame.copy(deep=False)
    for name, values in changed.items():
        frame[name] = values.array
    return replace(sample, frame=frame), tuple(notes)


def check_codes(sample: Sample, used: Mapping[str, Use], rows: np.ndarray) -> None:
    otherwise = f"If they are real values, give {option('allow', 'codes')}."
    for name, values in sample.at(rows, used).items():
        if used[name].is_ranked and is_factor(factor := operand(values)) and (words := _ranked_non_answers(factor)):
            raise FormulaError(
                f"The ordinal outcome {name!r} would rank {first_few(list(map(repr, words)))} among its categories. "
                f"To drop them, read the file with {either('missing=', '--missing')}, or use a subset. {otherwise}"
            )
        if (codes := _special_codes(values, sample, used[name])).values:
            raise FormulaError(
                f"{name!r} is used as a number, but {values.isin(codes.values).sum():,} of its values look like codes "
                f"for no answer: {codes}. {codes.remedy}, or set them to missing. {otherwise}"
            )
