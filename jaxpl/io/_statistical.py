"""Stata, SPSS and SAS files, read by column through pyreadstat."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import pyreadstat

from jaxpl._columns import Labels
from jaxpl._errors import option
from jaxpl.io._request import FileRequest

_STATA_EPOCH = pd.Timestamp("1960-01-01")
_PERIODS_PER_YEAR = {"%tw": 52, "%tm": 12, "%tq": 4, "%th": 2}
_OPTIONS: dict[str, dict[str, bool]] = {
    # pyreadstat knows only some of Stata's display formats for dates, so all are converted here.
    "dta": {"disable_datetime_conversion": True},
    "xpt": {"disable_datetime_conversion": True},
    "sas7bdat": {"dates_as_pandas_datetime": True},
}


def _stata_dates(values: pd.Series, display: str) -> pd.Series:
    """Stata counts from 1960 in the unit that the display format names. A year, %ty, is just its number."""
    unit = display.replace("%-", "%").replace("%d", "%td")[:3]
    if unit in ("%td", "%tc", "%tC"):
        return pd.to_datetime(values, unit="D" if unit == "%td" else "ms", origin=_STATA_EPOCH, errors="coerce")
    if unit not in _PERIODS_PER_YEAR:
        return values
    years, periods = np.divmod(values, _PERIODS_PER_YEAR[unit])
    months, days = (0, 7 * periods) if unit == "%tw" else (periods * 12 // _PERIODS_PER_YEAR[unit], 0 * periods)
    starts = pd.to_datetime(pd.DataFrame({"year": 1960 + years, "month": 1 + months, "day": 1}), errors="coerce")
    return starts + pd.to_timedelta(days, unit="D")


def _typed(values: pd.Series, stored: str) -> pd.Series:
    if stored == "float":
        return values.astype(np.float32)
    # Integers with missing values arrive as Python objects.
    return values.astype(float) if stored.startswith("int") and values.dtype == object else values


def _read(kind: str, request: FileRequest, **options: Any) -> tuple[pd.DataFrame, Any]:
    reader = getattr(pyreadstat, "read_xport" if kind == "xpt" else f"read_{kind}")
    options |= _OPTIONS.get(kind, {})
    if kind == "por":
        return reader(str(request.path), **options)
    try:
        return reader(str(request.path), encoding=request.encoding, **options)
    except (UnicodeError, pyreadstat.ReadstatError) as error:
        if not (isinstance(error, UnicodeError) or "encoding" in str(error)):
            raise
        assumed = request.encoding or "the encoding that it declares, or else UTF-8"
        raise request.error(
            f"its text is not in {assumed}. Give its encoding, such as {option('encoding', 'cp1252')}."
        ) from None


def read_statistical(kind: str, request: FileRequest) -> tuple[pd.DataFrame, dict[Hashable, Labels], dict[str, str]]:
    """The columns, their value labels and their own. Codes that the file declares as missing come back as NaN."""
    wanted = request.choose(_read(kind, request, metadataonly=True)[1].column_names)
    frame, about = _read(kind, request, usecols=list(dict.fromkeys(wanted.values())))
    columns: dict[str, pd.Series] = {}
    labels: dict[Hashable, Labels] = {}
    for name, column in wanted.items():
        columns[name] = _typed(frame[column], about.readstat_variable_types[column])
        if kind == "dta" and columns[name].dtype.kind in "if":
            columns[name] = _stata_dates(columns[name], about.original_variable_types[column] or "")
        labels[name] = about.variable_value_labels.get(column, {})
    titles = {name: about.column_names_to_labels.get(column) for name, column in wanted.items()}
    return pd.DataFrame(columns, copy=False), labels, titles
