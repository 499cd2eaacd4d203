"""The fitted rows, with some columns set to other values."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxpl._errors import InputError, first_few, suggest
from jaxpl.expressions._operands import operand
from jaxpl.expressions._parse import Expression
from jaxpl.formula._build import matrices_on
from jaxpl.formula._contextual import averaged_columns, groups_of_means
from jaxpl.formula._frame import Matrices
from jaxpl.formula._reading import columns_of, read_formula
from jaxpl.models._model import Model


@dataclass(frozen=True)
class FittedRows:
    model: Model

    @cached_property
    def _data(self) -> pd.DataFrame:
        model = self.model
        sources = {name: model.substitutes.get(name, name) for name in model.frame.recipe.column_levels}
        sources |= {name: name for factor in model.frame.recipe.factors for name in factor.columns}
        frame = model.sample.at(model.frame.matrices.rows, sources.values())
        return pd.DataFrame({name: frame[source].array for name, source in sources.items()}, model.frame.matrices.rows)

    @cached_property
    def predictors(self) -> dict[str, list[Expression]]:
        """Each column that the fixed part reads, with the variables that do. The groups of a mean do not count."""
        recipe = self.model.frame.recipe
        variables = list(read_formula(recipe.formula, recipe.column_levels, recipe.offset_column).fixed.used.values())
        groups = {name for variable in variables for names in groups_of_means(variable) for name in names}
        return {
            name: [variable for variable in variables if name in variable.columns]
            for name in columns_of(variables)
            if name not in groups or any(variable.is_column and variable.columns == (name,) for variable in variables)
        }

    def check_predictor(self, name: str, may_be_offset: bool = False) -> None:
        if name in self.predictors:
            return
        recipe = self.model.frame.recipe
        offsets = read_formula(recipe.formula, recipe.column_levels, recipe.offset_column).offsets
        if not (may_be_offset and name in columns_of(offsets)):
            hint = suggest(name, self.predictors) or f" They are {first_few(self.predictors, 10) or 'none'}."
            raise InputError(f"{name!r} is not a column of the model's fixed part.{hint}")

    def nodes(self, name: str) -> list[ast.AST]:
        """Of the expressions that read a column."""
        return [node for variable in self.predictors.get(name, ()) for node in ast.walk(variable.tree)]

    def is_averaged(self, name: str) -> bool:
        return any(name in averaged_columns(variable) for variable in self.predictors[name])

    def values(self, name: str) -> pd.Series:
        return operand(self._data[name])

    def at(self, values: Mapping[str, Any], moves_means: bool = False) -> Matrices:
        """Group means stay as they were fitted, unless `moves_means`."""
        weights = self.model.row_weights if moves_means else None
        matrices = matrices_on(self.model.frame.recipe, self._data.assign(**values), True, True, weights)
        if len(matrices.rows) < len(self._data):
            raise InputError(
                f"With other values of {first_few(list(map(repr, values)))}, some rows' predictors are unknown."
            )
        return matrices


def all_columns(matrices: Matrices) -> np.ndarray:
    parts = matrices.x, matrices.dropped, matrices.z, matrices.offset
    return np.column_stack([part for part in parts if part is not None])


def differ(first: Matrices, second: Matrices) -> bool:
    """By more than rounding."""
    one, other = all_columns(first), all_columns(second)
    return bool((np.abs(one - other) > 1e-9 * np.ptp(np.vstack([one, other]), axis=0)).any())
