"""Arithmetic in float64, and three-valued logic, as in R."""

import functools
import operator
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxpl._errors import InputError, first_few, option
from jaxpl.expressions._operands import as_floats, condition, is_factor, is_time, is_whole, unfactored

Operator = Callable[[Any, Any], Any]

_EXACT_BELOW = 2.0**53


def subject(values: pd.Series) -> str:
    return "an intermediate result" if values.name is None else repr(values.name)


def _number(value: Any, text_allowed: bool) -> Any:
    if not isinstance(value, pd.Series):
        return np.float64(value) if isinstance(value, Real | np.bool_) else value
    if is_factor(value):
        levels, value = value.cat.categories, unfactored(value)
        if value.dtype == object and not text_allowed:
            raise InputError(
                f"{subject(value)} has levels ({first_few(levels)}), not numbers. "
                f"For a labelled column's codes, read the file with {option('labels', False)}."
            )
    return value if is_time(value) or value.dtype == object else as_floats(value)


def _is_text(value: object) -> bool:
    return isinstance(value, str) or (isinstance(value, pd.Series) and is_factor(value))


def arithmetic(operation: Operator, left: Any, right: Any) -> Any:
    """Nothing overflows, and conditions count as 0 or 1. A result stays an integer if that loses nothing."""
    if not any(isinstance(side, pd.Series) for side in (left, right)):
        numeric = all(isinstance(side, Real | np.bool_) for side in (left, right))
        result = operation(np.float64(left), np.float64(right)) if numeric else operation(left, right)
        exact = numeric and abs(result) < _EXACT_BELOW and result == np.floor(result)
        return int(result) if exact and _keeps_integers(operation, left, right) else result
    joins = operation is operator.add and _is_text(left) and _is_text(right)
    result = operation(_number(left, joins), _number(right, joins)).rename(None)
    if result.dtype == np.float64 and operation is operator.pow:  # NumPy has NaN⁰ = 1.
        result = result.mask(pd.isna(left) | pd.isna(right))
    if _keeps_integers(operation, left, right):
        known = result.dropna().to_numpy()
        if (np.abs(known) < _EXACT_BELOW).all() and (known == np.floor(known)).all():
            return result.astype(np.int64 if len(known) == len(result) else "Int64")
    return result


def _keeps_integers(operation: Operator, left: object, right: object) -> bool:
    return operation is not operator.truediv and is_whole(left) and is_whole(right)


def truth(value: Any, index: pd.Index) -> pd.Series:
    """A number is true unless it is 0."""
    values = value if isinstance(value, pd.Series) else pd.Series(value, index)
    if values.dtype.kind == "b":
        return values
    if is_time(values):
        raise InputError(f"{subject(values)} holds dates or times, which are neither true nor false.")
    floats = _number(values, text_allowed=False).to_numpy(float)
    return condition(floats != 0, np.isnan(floats), index)


def logic(conjunction: bool, values: list[Any], index: pd.Index) -> Any:
    """And, or else or. An unknown operand makes the result unknown only if it could change it."""
    if not any(isinstance(value, pd.Series) for value in values):
        return functools.reduce(lambda a, b: (a and b) if conjunction else (a or b), values)
    # pandas' nullable booleans follow Kleene's logic.
    conditions = [truth(value, index) for value in values]
    return functools.reduce(operator.and_ if conjunction else operator.or_, conditions).rename(None)


def negation(value: Any, index: pd.Index) -> Any:
    return (~truth(value, index)).rename(None) if isinstance(value, pd.Series) else not value


def choice(test: Any, if_true: Any, if_false: Any, index: pd.Index) -> pd.Series:
    """R's ifelse: unknown where the test is."""
    test = truth(test, index)
    options = [unfactored(side) if is_factor(side) else pd.Series(side, index) for side in (if_true, if_false)]
    whole = all(side.dtype.kind in "iu" for side in options)
    numeric = all(side.dtype.kind in "iubf" for side in options) and any(side.dtype.kind != "b" for side in options)
    first, second = (side.astype("Int64" if whole else float if numeric else object) for side in options)
    return first.where(test.fillna(False).to_numpy(bool), second).mask(test.isna().to_numpy()).rename(None)
