"""Stata, SPSS, SAS, Parquet and Excel files, through their established readers."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from jaxpl.io._grid import read_grid
from jaxpl.io._request import Request

_SAS_ROWS_PER_CHUNK = 20_000


def _without_missing(frame: pd.DataFrame, request: Request) -> pd.DataFrame:
    """Blank strings and the caller's own codes become missing."""
    codes = pd.to_numeric(pd.Series(request.missing, dtype=object), errors="coerce").dropna()
    for name, values in frame.items():
        if pd.api.types.infer_dtype(values) == "string":
            frame[name] = values.str.strip().mask(lambda text: text.isin(["", *request.missing]))
        elif len(codes) and (marked := values.isin(codes)).any():
            frame[name] = values.convert_dtypes().mask(marked)
    return frame


def _labelled(frame: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]], request: Request) -> pd.DataFrame:
    """A column whose every value has a label becomes a factor, in the order of its codes."""
    frame = _without_missing(frame, request)
    for name, names in labels.items():
        codes = sorted(frame[name].dropna().unique())
        if request.labels and name not in request.text and codes and all(code in names for code in codes):
            levels = [names[code] for code in codes]
            if len(set(levels)) < len(levels):
                levels = [f"{names[code]} ({code})" for code in codes]
            frame[name] = pd.Categorical(frame[name], codes).rename_categories(levels)
    return frame


def read_stata(request: Request) -> pd.DataFrame:
    with pd.read_stata(request.path, iterator=True) as reader:
        wanted = request.choose(list(reader.variable_labels()))
    frame = pd.read_stata(request.path, columns=wanted, convert_categoricals=False)
    coded, labels = [name for name in wanted if name not in request.text], {}
    if request.labels and coded:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Partly labelled columns are expected.
            named = pd.read_stata(request.path, columns=coded)
        for name in named.select_dtypes("category"):
            both = pd.DataFrame({"code": frame[name], "label": named[name]}).drop_duplicates()
            labels[name] = {code: label for code, label in both.to_numpy() if isinstance(label, str)}
    return _labelled(frame, labels, request)


def read_spss(request: Request) -> pd.DataFrame:
    try:
        import pyreadstat
    except ImportError:
        raise request.needs("pyreadstat", "spss") from None
    path = str(request.path)
    wanted = request.choose(pyreadstat.read_sav(path, metadataonly=True, encoding=request.encoding)[1].column_names)
    # Codes that the file declares as missing come back as NaN.
    frame, about = pyreadstat.read_sav(path, usecols=wanted, user_missing=False, encoding=request.encoding)
    return _labelled(frame[wanted].copy(), about.variable_value_labels, request)


def read_sas(request: Request) -> pd.DataFrame:
    transport = request.path.suffix.lower() == ".xpt"
    encoding = request.encoding or ("latin-1" if transport else "infer")
    with pd.read_sas(
        request.path, format="xport" if transport else "sas7bdat", encoding=encoding, chunksize=_SAS_ROWS_PER_CHUNK
    ) as reader:
        frame = pd.concat([chunk[request.choose(list(chunk.columns))] for chunk in reader], ignore_index=True)
    if transport:  # pandas decodes the format's zero as its smallest number, 16⁻⁶⁵.
        frame = frame.replace(16.0**-65, 0.0)
    return _without_missing(frame, request)


def read_parquet(request: Request) -> pd.DataFrame:
    try:
        from pyarrow import parquet, types
    except ImportError:
        raise request.needs("pyarrow", "parquet") from None
    table = parquet.read_table(request.path, columns=request.choose(parquet.read_schema(request.path).names))
    # Nullable integers, because floats would round long ids.
    frame = table.to_pandas(
        ignore_metadata=True, types_mapper=lambda kind: pd.ArrowDtype(kind) if types.is_integer(kind) else None
    )
    return _without_missing(frame, request)


def _cell_text(value: object) -> str:
    return (
        ""
        if value is None
        else str(int(value))
        if isinstance(value, float) and value.is_integer() and abs(value) < 1e15
        else str(value)
    )


def read_excel(request: Request) -> pd.DataFrame:
    try:
        import openpyxl
    except ImportError:
        raise request.needs("openpyxl", "excel") from None
    with request.path.open("rb") as file:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        used = [
            sheet.title
            for sheet in book.worksheets
            if any(any(row) for row in sheet.iter_rows(max_row=50, values_only=True))
        ]
        if request.sheet not in used and (request.sheet is not None or len(used) != 1):
            raise request.error(f"choose one of the sheets that hold data with the sheet option: {used}.")
        cells = book[request.sheet or used[0]].iter_rows(values_only=True)
        rows = ((number, [_cell_text(value) for value in row]) for number, row in enumerate(cells, 1))
        return read_grid(rows, "row", replace(request, decimal="."), {"."})
