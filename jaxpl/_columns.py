"""Take columns, and the labels that travel with them, out of whatever data frame the user brings."""

import functools
import json
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from jaxpl._codes import compact
from jaxpl._errors import InputError, first_few, suggest

# Kept as JSON text: pandas copies `attrs` deeply at every step, and writes them to Parquet files.
_KEY = "jaxpl_value_labels"
_TITLES_KEY = "jaxpl_variable_labels"
_MOST_BLOCKS = 30


def as_frame(data: Any, argument: str = "data") -> pd.DataFrame:
    """A pandas frame that later changes to `data` cannot reach."""
    if isinstance(data, pd.DataFrame):
        # From pandas 3 on, a shallow copy is copied on the first write to either side.
        return data.copy(deep=int(pd.__version__.split(".")[0]) < 3)
    if hasattr(data, "to_pandas"):
        try:
            return _with_whole_numbers(data.to_pandas(), data)
        except ImportError:  # polars converts through pyarrow, which may be absent.
            return pd.DataFrame({values.name: _from_polars(values) for values in data.get_columns()})
    raise InputError(f"{argument} must be a pandas or polars data frame, not {type(data).__name__}.")


def _with_whole_numbers(frame: pd.DataFrame, source: Any) -> pd.DataFrame:
    """polars and pyarrow turn integers with a null into floats, which round long ids."""
    for name in frame.columns[frame.dtypes == np.float64] if frame.columns.is_unique else ():
        if frame[name].abs().max() >= 2**53:
            values = source[name]
            cells = values.to_pylist() if hasattr(values, "to_pylist") else list(values)
            if all(cell is None or isinstance(cell, int) for cell in cells):
                frame[name] = pd.array(cells)
    return frame


def _from_polars(values: Any) -> pd.Series:
    cells = values.to_list()
    kind = type(values.dtype).__name__
    if kind == "Enum":
        return pd.Series(pd.Categorical(cells, values.dtype.categories.to_list(), ordered=True))
    if kind == "Categorical":  # In order of appearance, as through pyarrow.
        return pd.Series(pd.Categorical(cells, values.drop_nulls().unique(maintain_order=True).to_list()))
    if values.dtype.is_integer() and values.has_nulls():  # Floats would round long ids.
        return pd.Series(pd.array(cells))
    return pd.Series(cells, dtype={"Float32": "float32", "Float64": "float64"}.get(kind))


def column(frame: pd.DataFrame, name: Hashable, error: type[InputError] = InputError) -> pd.Series:
    if not isinstance(name, Hashable):
        raise error(f"Expected a column name, not a {type(name).__name__}. Add it to the data and name it.")
    if name not in frame.columns:
        raise error(f"There is no column {name!r} in the data.{suggest(name, frame.columns)}")
    values = frame[name]
    if isinstance(values, pd.DataFrame):
        raise error(f"The data have {values.shape[1]} columns named {name!r}. Rename or drop the extra ones.")
    return values


def name_rows(index: pd.Index, offending: Any) -> str:
    """Words for the rows that a mask picks."""
    labels = index[np.asarray(offending)]
    return f"{'row' if len(labels) == 1 else 'rows'} {first_few(labels)}"


def is_missing(values: pd.Series) -> np.ndarray:
    if values.dtype.kind != "f":
        return values.isna().to_numpy()
    # Nullable and Arrow floats can hold NaN apart from their own missing value.
    return np.isnan(
        values.to_numpy() if isinstance(values.dtype, np.dtype) else values.to_numpy(float, na_value=np.nan)
    )


def numbers(values: pd.Series, role: str, error: type[InputError] = InputError) -> np.ndarray:
    """A column as floats, NaN where missing. Anything that is not a number is an error that names it."""
    if not types.is_numeric_dtype(values) or types.is_complex_dtype(values):
        held = values.astype(object)
        values = pd.to_numeric(held.map(_number_or_text), errors="coerce")
        stray = (values.isna() & held.notna()).to_numpy()
        if stray.any():
            raise error(
                f"{role} {values.name!r} must be numeric, but holds {held[stray].iloc[0]!r} "
                f"({name_rows(values.index, stray)}). Correct those cells or mark them as missing."
            )
    return values.to_numpy(float, na_value=np.nan)


def _number_or_text(cell: Any) -> Any:
    try:
        return float(cell)
    except (TypeError, ValueError):
        return str(cell)


def label_codes(labels: pd.Series) -> np.ndarray:
    """Codes in the labels' sorted order, so that row order does not matter; -1 where missing or blank."""
    if isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "iu":
        return compact(labels.to_numpy())
    codes, levels = pd.factorize(labels, sort=True)
    missing = is_missing(labels)
    if not types.is_numeric_dtype(labels):
        missing = missing | np.isin(codes, np.flatnonzero(levels.astype(str).str.strip() == ""))
    result = np.full(len(codes), -1, np.int32)
    result[~missing] = compact(codes[~missing])
    return result


def aligned(table: pd.Series | pd.DataFrame, index: pd.Index, what: str) -> Any:
    """Put rows that carry their own index into the order of the data."""
    if table.index.equals(index):
        return table
    if table.index.is_unique and index.is_unique and index.isin(table.index).all():
        return table.reindex(index)
    raise InputError(
        f"The index of {what} does not match that of the design's data. "
        "Take it from the same frame, or pass `.to_numpy()` to match rows by position."
    )


def frame_of(columns: Mapping[Any, pd.Series], index: pd.Index | None = None) -> pd.DataFrame:
    """Many columns are copied into a few blocks, or pandas would warn whenever the user adds one."""
    return pd.DataFrame(columns, index, copy=len(columns) > _MOST_BLOCKS)


Labels = dict[float | str, str]  # From code to label.


@functools.lru_cache(maxsize=8)
def _parsed(text: str) -> dict[Hashable, Labels]:
    return {name: dict(pairs) for name, pairs in json.loads(text).items()}


def value_labels(frame: pd.DataFrame) -> Mapping[Hashable, Labels]:
    return stored_labels(frame.attrs)


def stored_labels(attributes: Mapping[str, str]) -> Mapping[Hashable, Labels]:
    """From a frame's `attrs`, as pandas wrote them to a file."""
    return _parsed(attributes.get(_KEY, "{}"))


def variable_labels(attributes: Mapping[str, str]) -> dict[str, str]:
    """What a file calls each column, from a frame's `attrs`."""
    return json.loads(attributes.get(_TITLES_KEY, "{}"))


def attach_labels(frame: pd.DataFrame, labels: Mapping[Hashable, Labels], titles: Mapping[str, str | None]) -> None:
    """Of the values, and of the variables."""
    of_values = {name: list(codes.items()) for name, codes in labels.items() if codes and name in frame.columns}
    of_variables = {name: title.strip() for name, title in titles.items() if title and name in frame.columns}
    frame.attrs.update(
        {key: json.dumps(kept) for key, kept in ((_KEY, of_values), (_TITLES_KEY, of_variables)) if kept}
    )


def with_labels_of(frame: pd.DataFrame, *sources: pd.DataFrame) -> pd.DataFrame:
    labels = {name: codes for source in sources for name, codes in value_labels(source).items()}
    attach_labels(
        frame, labels, {name: title for source in sources for name, title in variable_labels(source.attrs).items()}
    )
    return frame
