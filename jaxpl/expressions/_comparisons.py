"""Comparisons that are unknown for a missing value, and that never fail to match in silence."""

import datetime
import operator
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from jaxpl._errors import InputError, first_few
from jaxpl.expressions._operands import Codebook, as_floats, condition, is_factor, is_time, unfactored
from jaxpl.expressions._operators import Operator, subject

_MIRRORED = {operator.lt: operator.gt, operator.gt: operator.lt, operator.le: operator.ge, operator.ge: operator.le}
_COLLECTIONS = (list, tuple, set, frozenset, range, np.ndarray, pd.Index)


def _codes(values: pd.Series, book: Codebook) -> dict[str, Any]:
    """From label to the file's code."""
    return {label: code for code, label in book.labels.get(values.name, {}).items()}


def _refusal(values: pd.Series, value: object, levels: list[object], book: Codebook) -> InputError:
    codes = _codes(values, book)
    listed = [f"{level!r} ({codes[level]})" if level in codes else repr(level) for level in levels]
    return InputError(f"{value!r} is not a level of {subject(values)}. Its levels are {first_few(listed, 12)}.")


def _as_level(values: pd.Series, value: Any, book: Codebook) -> Any:
    """The level that a value names, itself or by its code."""
    levels, labels = list(values.cat.categories), book.labels.get(values.name, {})
    if value in levels:
        return value
    if book.levels is not None and values.name is not None:
        levels = book.levels(values.name)
    # Labels describe the column only while it has not been recoded.
    if set(labels.values()).isdisjoint(levels):
        labels = {}
    if value in labels:
        return labels[value]
    if book.levels is None or value in levels or value in labels.values():
        return value
    raise _refusal(values, value, levels, book)


def _as_value(values: pd.Series, value: Any, book: Codebook) -> Any:
    """What a value means beside a column of numbers or times."""
    if is_time(values):
        return pd.Timestamp(value) if isinstance(value, str | datetime.date) and values.dtype.kind == "M" else value
    if isinstance(value, Number | np.bool_):
        # 0.1 should equal a column's 0.1, also if that was stored in single precision.
        return float(np.float32(value)) if values.dtype == np.float32 and isinstance(value, float) else value
    codes = _codes(values, book)
    if value in codes:
        return codes[value]
    labelled = f" Its labels are {first_few([repr(label) for label in codes], 12)}." if codes else ""
    raise InputError(f"{subject(values)} holds numbers, so it never equals {value!r}.{labelled}")


def _plain(values: pd.Series) -> pd.Series:
    """A factor whose levels are numbers or dates compares as they do."""
    return unfactored(values) if is_factor(values) and not values.cat.ordered and not _is_worded(values) else values


def _is_worded(values: pd.Series) -> bool:
    return values.cat.categories.inferred_type in ("string", "mixed", "mixed-integer", "interval")


def _exact(values: pd.Series) -> pd.Series:
    return as_floats(values) if values.dtype.kind in "fb" else values


def _result(truth: pd.Series, *operands: Any) -> pd.Series:
    unknown = np.any([np.broadcast_to(pd.isna(side), len(truth)) for side in operands], 0)
    return condition(truth.fillna(False).to_numpy(bool), unknown, truth.index)


def membership(values: Any, members: Any, book: Codebook) -> Any:
    if not isinstance(values, pd.Series):
        return membership(members, [values], book) if isinstance(members, pd.Series) else values in members
    values = _plain(values)
    listed = members if isinstance(members, (*_COLLECTIONS, pd.Series, dict)) else [members]
    meaning = _as_level if is_factor(values) else _as_value
    meant = [meaning(values, member, book) for member in dict.fromkeys(listed) if not pd.isna(member)]
    numeric = values.dtype.kind in "iufb"
    meant = [int(member) if numeric and isinstance(member, bool | np.bool_) else member for member in meant]
    return _result(_exact(values).isin(meant), values)


def _ranks(values: pd.Series, value: Any, book: Codebook) -> tuple[pd.Series, Any]:
    """A factor and a value as things that have an order: the file's codes, the factor's own order, or words."""
    levels, codes = values.cat.categories, _codes(values, book)
    by_code = all(level in codes for level in levels) and not any(isinstance(code, str) for code in codes.values())
    if values.cat.ordered and not (by_code and isinstance(value, Number)):
        level = _as_level(values, value, book)
        if level not in levels:
            raise _refusal(values, value, list(levels), book)
        return values.cat.codes, levels.get_loc(level)
    if by_code:
        code = value if isinstance(value, Number) else codes[_as_level(values, value, book)]
        return unfactored(values).map(codes).astype(float), code
    if isinstance(value, str) and levels.inferred_type == "string" and levels.is_monotonic_increasing:
        return unfactored(values).fillna(""), value
    raise InputError(
        f"{subject(values)} cannot be above or below {value!r}: its levels ({first_few(levels, 12)}) have no order."
    )


def _two_columns(operation: Operator, left: pd.Series, right: pd.Series, book: Codebook) -> pd.Series:
    if not is_factor(left) and not is_factor(right):
        return operation(_exact(left), _exact(right))
    if is_factor(left) and is_factor(right):
        if left.cat.ordered and left.dtype == right.dtype:
            return operation(left.cat.codes, right.cat.codes)
        if operation not in _MIRRORED:
            return operation(left.astype(object), right.astype(object))

    def coded(values: pd.Series) -> pd.Series:
        if not is_factor(values) or not _is_worded(values):
            return _exact(unfactored(values) if is_factor(values) else values)
        codes = _codes(values, book)
        if not all(isinstance(codes.get(level), Number) for level in values.cat.categories):
            raise InputError(f"{subject(values)} has levels ({first_few(values.cat.categories)}), not numbers.")
        return unfactored(values).map(codes).astype(float)

    return operation(coded(left), coded(right))


def compare_values(operation: Operator, left: Any, right: Any, book: Codebook) -> Any:
    if not isinstance(left, pd.Series):
        if not isinstance(right, pd.Series):
            return operation(left, right)
        return compare_values(_MIRRORED.get(operation, operation), right, left, book)
    left = _plain(left)
    if isinstance(right, pd.Series):
        return _result(_two_columns(operation, left, _plain(right), book), left, right)
    if not isinstance(right, _COLLECTIONS) and pd.isna(right):
        raise InputError("a comparison with a missing value is always unknown. To find those, write is.na(x).")
    if operation not in _MIRRORED:  # As in a pandas query, equal to a list means in it.
        found = membership(left, right, book)
        return found if operation is operator.eq else ~found
    ranks, rank = _ranks(left, right, book) if is_factor(left) else (_exact(left), _as_value(left, right, book))
    return _result(operation(ranks, rank), left)
