"""Read a data file of any supported kind."""

import json
import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from jaxpl._columns import Labels, attach_labels, frame_of, stored_labels
from jaxpl._errors import InputError, check_choice, option
from jaxpl.io._delimited import read_delimited
from jaxpl.io._missing import CodeList, MissingCodes
from jaxpl.io._packed import unpacked
from jaxpl.io._request import ColumnChoice, FileRequest
from jaxpl.io._statistical import read_statistical
from jaxpl.io._workbook import read_workbook


def _read_parquet(request: FileRequest) -> tuple[pd.DataFrame, Mapping[Hashable, Labels]]:
    try:
        from pyarrow import parquet, types
    except ImportError:
        raise request.needs("pyarrow", "parquet") from None
    schema = parquet.read_schema(request.path)
    wanted = request.choose(schema.names)
    table = parquet.read_table(request.path, columns=list(dict.fromkeys(wanted.values())))
    # Nullable integers, because floats would round long ids.
    frame = table.to_pandas(
        ignore_metadata=True, types_mapper=lambda kind: pd.ArrowDtype(kind) if types.is_integer(kind) else None
    )
    labels = stored_labels(json.loads((schema.metadata or {}).get(b"PANDAS_ATTRS", "{}")))
    chosen = pd.DataFrame({name: frame[column] for name, column in wanted.items()}, copy=False)
    return chosen, {name: labels[column] for name, column in wanted.items() if column in labels}


def _as_factor(values: pd.Series, labels: Labels) -> tuple[pd.Series, Labels]:
    """A column whose every value has a label becomes a factor, in the order of its codes."""
    codes = sorted(values.dropna().unique().tolist())
    if not codes or not all(code in labels for code in codes):
        return values, labels
    if len({labels[code] for code in codes}) < len(codes):
        labels = {code: f"{label} ({code})" for code, label in labels.items()}
    factor = pd.Categorical(values, codes).rename_categories([labels[code] for code in codes])
    return pd.Series(factor, values.index), labels


def _finished(frame: pd.DataFrame, labels: Mapping[Hashable, Labels], request: FileRequest) -> pd.DataFrame:
    columns, kept = {}, {}
    for name, values in frame.items():
        if pd.api.types.infer_dtype(values) == "string":
            values = values.str.strip().mask(lambda text: text == "")
        kept[name] = labels.get(name, {})
        columns[name] = request.missing.blank(values, request.is_text(name), kept[name])
        if kept[name] and request.labels and not request.is_text(name):
            columns[name], kept[name] = _as_factor(columns[name], kept[name])
    frame = frame_of(columns)
    attach_labels(frame, kept)
    request.missing.warn_if_several(request.name)
    return frame


def read_request(request: FileRequest) -> pd.DataFrame:
    try:
        with unpacked(request) as (kind, request):
            if kind == "parquet":  # Its factors were made before it was written.
                return _finished(*_read_parquet(request), replace(request, labels=False))
            reader = {"text": read_delimited, "xlsx": read_workbook}.get(kind)
            if reader is None:
                return _finished(*read_statistical(kind, request), request)
            return _finished(reader(request), {}, request)
    except InputError:
        raise
    except Exception as error:  # Each reader has its own errors for a damaged file.
        raise request.error(f"cannot be read: {getattr(error, 'strerror', None) or error}") from error


def _names(given: object) -> tuple[str, ...]:
    return tuple(map(str, given)) if isinstance(given, Iterable) and not isinstance(given, str) else (str(given),)


def make_request(
    path: str | os.PathLike[str],
    columns: ColumnChoice = None,
    text: Sequence[str] = (),
    missing: CodeList | Mapping[str, CodeList] | MissingCodes = (),
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    labels: bool = True,
) -> FileRequest:
    if decimal is not None:
        check_choice("decimal", decimal, [".", ","])
    if delimiter is not None and len(delimiter) != 1:
        raise InputError(f"{option('delimiter')} must be one character, not {delimiter!r}.")
    file, codes = Path(path).expanduser(), missing if isinstance(missing, MissingCodes) else MissingCodes(missing)
    columns = columns if columns is None or callable(columns) else _names(columns)
    return FileRequest(file.name, file, columns, _names(text), codes, encoding, delimiter, decimal, sheet, labels)


def read_table(
    path: str | os.PathLike[str],
    columns: ColumnChoice = None,
    *,
    text: Sequence[str] = (),
    missing: CodeList | Mapping[str, CodeList] = (),
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    labels: bool = True,
) -> pd.DataFrame:
    """Read CSV or TSV, Stata, SPSS, SAS, Parquet or Excel, also gzipped or zipped.

    columns: the only columns to keep, in any letter case, or a function that picks them from the file's names.
    text: columns that hold ids or labels. They are kept exactly, and may mix numbers with words.
    missing: `{column: codes}`, or one list of codes for every column. Blanks, `NA`, `.` and the codes that the
        file declares are missing, but in a `text` column of codes in capitals `NA` is one of them.
    encoding: by default UTF-8, or what a Stata, SPSS or SAS file declares.
    delimiter, decimal: for text files; detected unless the file is ambiguous.
    sheet: needed if a workbook has tables in more than one.
    labels: turn Stata and SPSS columns whose every value has a label into factors.
    """
    return read_request(make_request(path, columns, text, missing, encoding, delimiter, decimal, sheet, labels))
