"""The rows that a subset's query picks."""

import datetime
from collections.abc import Container, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxpl._columns import aligned, column, value_labels
from jaxpl._errors import DesignError, InputError
from jaxpl.expressions._doubts import blanked, numbers_named, special_codes, warn_if_levels_look_alike
from jaxpl.expressions._evaluate import evaluate
from jaxpl.expressions._functions import NAMES
from jaxpl.expressions._operands import Codebook, Scope, operand
from jaxpl.expressions._parse import parse_expression


def codebook_of(frame: pd.DataFrame) -> Codebook:
    def levels(name: Hashable) -> list[object]:
        values = frame[name]
        is_factor = isinstance(values.dtype, pd.CategoricalDtype)
        return list(values.cat.categories if is_factor else pd.factorize(values, sort=True)[1])

    return Codebook(value_labels(frame), levels)


def _explained(query: str, error: Exception) -> DesignError:
    return DesignError(f"The subset {query!r} cannot be evaluated: {error}")


def queried_columns(query: str, available: Container[object]) -> tuple[str, ...]:
    try:
        return parse_expression(query, available, NAMES).columns
    except InputError as error:
        raise _explained(query, error) from None


def _column(frame: pd.DataFrame, name: str) -> pd.Series:
    """As in a pandas query, the index can be named too."""
    if name not in frame.columns and name in (*frame.index.names, "index"):
        return pd.Series(frame.index.get_level_values(name if name in frame.index.names else 0), name=name)
    return column(frame, name)


def _variable(name: str, variables: Mapping[str, Any], frame: pd.DataFrame) -> Any:
    if name[1:] not in variables:
        raise InputError(f"there is no variable {name[1:]!r} where subset was called.")
    value = variables[name[1:]]
    if isinstance(value, pd.Series) and len(value) == len(frame):
        return aligned(value, frame.index, name).reset_index(drop=True).rename(None)
    return pd.Timestamp(value) if isinstance(value, datetime.date) else value


def query_rows(
    query: str, frame: pd.DataFrame, domain: np.ndarray, variables: Mapping[str, Any], missing_codes: str | None = None
) -> pd.Series:
    """True, false or unknown for each row. `variables` are the caller's, which the query names with @.

    A code for no answer is unknown if it fits the agency's pattern, `missing_codes`. Any other must not be let in.
    """
    try:
        expression, index = parse_expression(query, frame.columns, NAMES), pd.RangeIndex(len(frame))
        columns = {name: operand(_column(frame, name).set_axis(index)) for name in expression.columns}
        outside = {name for name in expression.aliases.values() if name not in columns}
        names = NAMES | {name: _variable(name, variables, frame) for name in outside}
        named = numbers_named([expression])
        suspects = []
        for name, values in columns.items():
            codes = special_codes(values, value_labels(frame).get(name, {})).without(named)
            if known := codes.of_agency(missing_codes):
                columns[name] = operand(blanked(values, known))
            suspects.append(codes)
        mask = pd.Series(evaluate(expression, Scope(columns, index, names, codebook_of(frame)), {}).value)
    except Exception as error:  # The query is the user's code, and can fail in any way.
        raise _explained(query, error) from None
    if mask.dtype.kind == "b" and len(mask) == len(frame):
        is_inside = domain & mask.to_numpy(bool, na_value=False)
        for (name, values), codes in zip(columns.items(), suspects, strict=True):
            warn_if_levels_look_alike(values, name)
            if not outside and (count := values[is_inside].isin(codes.values).sum()):
                raise DesignError(
                    f"The subset {query!r} takes in {count:,} rows whose {name!r} looks like a code for no answer: "
                    f"{codes}. {codes.remedy}, or name them in the query, as in {name} != {codes.values[0]:.10g}."
                )
    return mask
