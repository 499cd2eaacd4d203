"""Bring the columns that a formula reads into a few plain types."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from pandas.api import types

from jaxpl._columns import is_missing, name_rows, numbers
from jaxpl._errors import FormulaError, first_few

_NUMERIC_CONTENT = ("integer", "floating", "mixed-integer-float", "decimal")
# Text with more distinct numbers than this is a numeric column, whatever its type says.
_MOST_NUMBERED_LEVELS = 12


def complete_rows(columns: Iterable[pd.Series], n_rows: int) -> np.ndarray:
    complete = np.ones(n_rows, bool)
    for values in columns:
        complete &= ~is_missing(values)
    return complete


def _check_not_numbers(values: pd.Series, levels: pd.Index) -> None:
    numbered = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce").notna().to_numpy()
    if numbered.sum() <= _MOST_NUMBERED_LEVELS or values.isin(levels[numbered]).mean() < 0.5:
        return
    advice = f"If it really is a factor, write C({values.name})."
    if numbered.all():
        raise FormulaError(f"{values.name!r} holds numbers as text. Convert it with pandas.to_numeric. {advice}")
    stray = values.isin(levels[~numbered])
    raise FormulaError(
        f"{values.name!r} is mostly numbers, but holds {values[stray].iloc[0]!r} "
        f"({name_rows(values.index, stray)}). Correct those cells or mark them as missing. {advice}"
    )


def plain(values: pd.Series, bare: bool) -> np.ndarray | pd.Categorical:
    """A complete column as bool, int64, float64 or a category with no unused level."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.array.remove_unused_categories()
    content = types.infer_dtype(values) if values.dtype == object else None
    if types.is_bool_dtype(values) or content == "boolean":
        return values.to_numpy(bool)
    if types.is_integer_dtype(values) or content == "integer":
        return values.to_numpy(np.int64)
    if types.is_numeric_dtype(values) or content in _NUMERIC_CONTENT:
        floats = numbers(values, "The variable", FormulaError)
        check_finite(floats[:, None], [str(values.name)], values.index)
        return floats
    if values.dtype.kind in "mM":
        if bare:
            raise FormulaError(f"{values.name!r} holds dates or times. Convert it to a number, such as days.")
        return values.to_numpy()
    arrow = getattr(values.dtype, "pyarrow_dtype", None)
    if hasattr(arrow, "index_type"):  # An Arrow dictionary keeps its own order of levels.
        return values.array.__arrow_array__().to_pandas().array.remove_unused_categories()
    codes, levels = pd.factorize(values, sort=True)
    if len(set(map(str, levels))) < len(levels):
        raise FormulaError(f"{values.name!r} has the same label both as a number and as text. Convert it to one type.")
    if bare:
        _check_not_numbers(values, levels)
    return pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object))


def like_fitted(values: pd.Series, levels: pd.Index | None) -> np.ndarray | pd.Categorical:
    """A complete column of new data, in the type that the fit saw."""
    if levels is None:
        converted = plain(values, bare=False)
        return numbers(values, "The variable", FormulaError) if isinstance(converted, pd.Categorical) else converted
    codes = levels.get_indexer(values.astype(object))
    if (codes < 0).any():
        raise FormulaError(
            f"{values.name!r} has levels that the fit never saw: {first_few(values[codes < 0].unique())} "
            f"({name_rows(values.index, codes < 0)}). It saw {first_few(levels)}."
        )
    return pd.Categorical.from_codes(codes, levels)


def check_finite(matrix: np.ndarray, names: Iterable[str], index: pd.Index) -> None:
    if np.isfinite(matrix).all():
        return
    for name, values in zip(names, matrix.T, strict=True):
        if not np.isfinite(values).all():
            raise FormulaError(
                f"{name!r} is infinite or undefined in {name_rows(index, ~np.isfinite(values))}. "
                "Correct those values, or mark them as missing to drop the rows."
            )
