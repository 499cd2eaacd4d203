"""Refuse labels that do not tell groups or levels apart: those that restart, and those spelt in two ways."""

import functools
from collections.abc import Sequence

import numpy as np

from jaxpl._codes import combine, is_nested, n_levels
from jaxpl._columns import label_codes
from jaxpl._errors import DesignError, FormulaError, option
from jaxpl.design._sample import Sample
from jaxpl.expressions._doubts import levels_alike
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


def check_labels(sample: Sample, frame: ModelFrame, reading: Reading, columns_read: Sequence[str]) -> None:
    rows = frame.matrices.rows
    for name, values in sample.at(rows, columns_read).items():
        if found := levels_alike(values, name):
            raise FormulaError(f"{found} Correct the spelling, or if they do differ, give {option('allow', 'labels')}.")
    otherwise = f"If a label does mean one group, give {option('allow', 'labels')}."
    factors = {factor.columns: codes for factor, codes in zip(frame.recipe.factors, frame.matrices.groups, strict=True)}
    for columns, codes in factors.items():
        if path := _whole_label(sample, columns, codes, rows):
            raise DesignError(
                f"Some labels of {':'.join(columns)!r} span several PSUs or other sampled units, which the model would "
                f"join. If the labels restart, group by {_spelt(path, ':')} instead. {otherwise}"
            )
    for columns in sorted(
        {averaged_by for variable in reading.predictors() for averaged_by in groups_of_means(variable)} - set(factors)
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
