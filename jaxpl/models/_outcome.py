"""Read the outcome as each family needs it."""

import numpy as np
import pandas as pd

from jaxpl._columns import name_rows, numbers
from jaxpl._errors import FormulaError, first_few
from jaxpl.expressions._operands import is_factor, operand
from jaxpl.formula._variables import check_finite


def _binary(outcome: pd.Series) -> np.ndarray:
    if is_factor(values := operand(outcome)):
        values = values.array.remove_unused_categories()
        if len(values.categories) > 2:
            raise FormulaError(
                f"A binomial outcome has two levels, but {outcome.name!r} has {first_few(values.categories)}."
            )
        return values.codes.astype(float)
    y = numbers(outcome, "The outcome", FormulaError)
    other = (y != 0) & (y != 1)
    if other.any():
        raise FormulaError(
            f"A binomial outcome must be 0 or 1, boolean, or have two levels, but {outcome.name!r} is "
            f"{y[other][0]:g} ({name_rows(outcome.index, other)}). Write I({outcome.name} == value) to pick the event."
        )
    return y


def read_outcome(outcome: pd.Series, family: str | None) -> np.ndarray:
    """The outcome as floats. Of two levels, the second counts as 1."""
    y = _binary(outcome) if family == "binomial" else numbers(outcome, "The outcome", FormulaError)
    check_finite(y[:, None], [str(outcome.name)], outcome.index)
    if family == "poisson" and (other := (y < 0) | (y != np.round(y))).any():
        raise FormulaError(
            f"A Poisson outcome must be a count, but {outcome.name!r} is {y[other][0]:g} "
            f"({name_rows(outcome.index, other)}). For a rate, model the count with offset(log(exposure))."
        )
    if y.min() == y.max():
        raise FormulaError(f"The outcome {outcome.name!r} is constant ({outcome.iloc[0]}), so there is nothing to fit.")
    return y
