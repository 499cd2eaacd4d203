"""A fitted formula's matrices on new data, with the levels, means and knots that the fit saw."""

import numpy as np
import pandas as pd

from jaxpl import _limits
from jaxpl._columns import column, numbers
from jaxpl._errors import FormulaError
from jaxpl.expressions._operands import is_factor
from jaxpl.expressions._scope import Codebook
from jaxpl.formula._build import operand_at
from jaxpl.formula._frame import Matrices, Recipe
from jaxpl.formula._reading import columns_of, part_columns, random_columns, read_formula, total_offset
from jaxpl.formula._variables import complete_rows, evaluate_variables, on_levels, settle


def _like_fitted(values: pd.Series, levels: pd.CategoricalDtype | None, rows: np.ndarray) -> pd.Series:
    converted = operand_at(values, rows)
    if levels is not None:
        return on_levels(converted, levels, str(values.name), values.index[rows])
    if is_factor(converted):
        return pd.Series(numbers(values.iloc[rows], "The variable", FormulaError), name=values.name)
    return converted


def matrices_on(
    recipe: Recipe, frame: pd.DataFrame, with_z: bool, with_groups: bool, weights: np.ndarray | None = None
) -> Matrices:
    """The matrices of the rows for which every variable is known. With `weights`, group means are those of `frame`."""
    reading = read_formula(recipe.formula, recipe.column_levels, recipe.offset_column)
    variables = reading.predictors(with_z)
    learnt = {variable.name: recipe.variables[variable.name] for variable in variables}
    for name, (_, _, obstacle) in learnt.items():
        if obstacle is not None:
            raise FormulaError(
                f"{name!r} cannot be computed for new data, because {obstacle}. Make it a column of both data sets."
            )
    columns = {name: column(frame, name, FormulaError) for name in columns_of(variables)}
    required = (values for name, values in columns.items() if any(name in v.required for v in variables))
    if not len(rows := np.flatnonzero(complete_rows(required, len(frame)))):
        raise FormulaError("No row of the new data has every variable that the model uses.")
    rows, _, found, _ = evaluate_variables(
        variables,
        rows,
        lambda kept: {name: _like_fitted(values, recipe.column_levels[name], kept) for name, values in columns.items()},
        Codebook(recipe.labels),
        weights,
        learnt={name: known.memory for name, known in learnt.items()},
    )
    index = frame.index[rows]
    values = {name: settle(found[name], name, index, known.levels) for name, known in learnt.items()}
    fixed = part_columns(reading.fixed, values, index, _limits.FIXED_COLUMNS, "fixed-effect")
    dropped = [fixed.names.index(name) for name in recipe.fixed_columns if name not in recipe.fixed_names]
    return Matrices(
        rows,
        fixed.matrix[:, [fixed.names.index(name) for name in recipe.fixed_names]],
        random_columns(reading.random if with_z else [], values, index)[0],
        total_offset(reading.offsets, values, index),
        tuple(factor.codes_of(frame, rows) for factor in recipe.factors if with_groups),
        fixed.matrix[:, dropped],
    )
