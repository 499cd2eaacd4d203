"""What an expression works on: the few types that a column can have there, and the scope that holds the columns."""

import datetime
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from jaxpl._columns import Labels, numbers
from jaxpl._errors import InputError

_NUMBERS = ("floating", "mixed-integer-float", "decimal", "empty")
_LARGEST_INTEGER = np.iinfo(np.int64).max


def operand(values: pd.Series) -> pd.Series:
    """A column as conditions, 64-bit integers, floats, times or a factor. Missing values stay missing."""
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype) or dtype in (np.float64, np.float32, np.int64, np.bool_):
        return values
    if hasattr(getattr(dtype, "pyarrow_dtype", None), "index_type"):  # An Arrow dictionary has its own order.
        return pd.Series(values.array.__arrow_array__().to_pandas().array, values.index, name=values.name)
    content = types.infer_dtype(values.dropna()) if types.is_object_dtype(dtype) else None
    complete = not values.isna().any()
    if types.is_bool_dtype(dtype) or content == "boolean":
        return values.astype(bool if complete else "boolean")
    whole = types.is_integer_dtype(dtype) or content == "integer"
    if whole and not (values.dropna() > _LARGEST_INTEGER).any():
        return values.astype(np.int64 if complete else "Int64")
    if whole or types.is_numeric_dtype(dtype) or content in _NUMBERS:
        return pd.Series(numbers(values, "The variable"), values.index, name=values.name)
    return _times(values, content) if _holds_times(values, content) else _factor(values)


def _holds_times(values: pd.Series, content: str | None) -> bool:
    arrow_time = str(values.dtype).startswith("time")
    by_content = content in ("date", "datetime", "datetime64", "time", "timedelta", "timedelta64", "period")
    return values.dtype.kind in "mM" or isinstance(values.dtype, pd.PeriodDtype) or arrow_time or by_content


def _times(values: pd.Series, content: str | None) -> pd.Series:
    if not isinstance(values.dtype, pd.ArrowDtype) and content is None:
        return values
    cells = values.astype(object).where(values.notna(), None)
    first = next(iter(cells.dropna()), None)
    if isinstance(first, datetime.time):
        return pd.to_timedelta(cells.map(str, na_action="ignore"))
    if isinstance(first, pd.Period):
        return cells.infer_objects()
    return pd.to_timedelta(cells) if isinstance(first, datetime.timedelta) else pd.to_datetime(cells)


def _factor(values: pd.Series) -> pd.Series:
    codes, levels = pd.factorize(values, sort=True)
    if types.is_object_dtype(values) and len(set(map(str, levels))) < len(levels):
        raise InputError(f"{values.name!r} has the same label both as a number and as text. Convert it to one type.")
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object)), values.index, name=values.name)


def is_factor(values: object) -> bool:
    return isinstance(values, pd.Series) and isinstance(values.dtype, pd.CategoricalDtype)


def is_time(values: pd.Series) -> bool:
    return values.dtype.kind in "mM" or isinstance(values.dtype, pd.PeriodDtype)


def is_whole(value: object) -> bool:
    """Whether this is an integer or a condition, or a column of them."""
    return value.dtype.kind in "iub" if isinstance(value, pd.Series) else isinstance(value, int | np.integer | np.bool_)


def as_floats(values: pd.Series) -> pd.Series:
    return pd.Series(values.to_numpy(np.float64, na_value=np.nan), values.index, copy=False)


def unfactored(values: pd.Series) -> pd.Series:
    """A factor's values in the type of its levels."""
    levels = values.cat.categories
    cells = pd.Series(levels.astype(object).array.take(values.cat.codes.to_numpy(), allow_fill=True), values.index)
    cells = cells.astype(object).rename(values.name)
    return cells if levels.inferred_type in ("string", "mixed", "mixed-integer") else operand(cells)


def condition(truth: np.ndarray, unknown: np.ndarray, index: pd.Index) -> pd.Series:
    """True, false or unknown in each row."""
    return pd.Series(pd.arrays.BooleanArray(truth, unknown) if unknown.any() else truth, index)


class Codebook(NamedTuple):
    """What is known about the columns beyond the rows in hand."""

    labels: Mapping[Hashable, Labels]
    # Every level of a column. None for new data, which need not have the levels that an expression names.
    levels: Callable[[Hashable], list[object]] | None = None


class UnknownRows(Exception):
    """A transform that needs every row met some whose value is unknown. The caller drops them and tries again."""

    def __init__(self, rows: np.ndarray) -> None:
        self.rows = rows


class Scope(NamedTuple):
    columns: Mapping[str, pd.Series]  # Each an `operand`, on `index`.
    index: pd.RangeIndex
    names: Mapping[str, Any]
    codebook: Codebook
    weights: np.ndarray | None = None  # The design's, while learning.
