"""Read a data file of any supported kind, which its ending tells. A compressed one is unpacked."""

import bz2
import gzip
import json
import lzma
import os
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

import pandas as pd

from jaxpl._columns import Labels, attach_labels, frame_of, stored_labels, variable_labels
from jaxpl._errors import InputError, check_choice, first_few, option
from jaxpl.io._delimited import read_delimited
from jaxpl.io._request import CodeList, ColumnChoice, FileRequest, MissingCodes
from jaxpl.io._statistical import read_statistical
from jaxpl.io._workbook import read_workbook

_DECOMPRESSORS: dict[str, Callable[..., Any]] = {"gz": gzip.open, "bz2": bz2.open, "xz": lzma.open}
_SAME_AS = {"zsav": "sav", "pq": "parquet", "xlsm": "xlsx", "rdata": "rda", "arrow": "feather", "xport": "xpt"}
_FROM_R = "In R, save the table with haven::write_dta or write.csv"
_UNREADABLE = {
    "rda": f"an R data file (.rda). {_FROM_R}",
    "rds": f"an R data file (.rds). {_FROM_R}",
    "cpt": "a SAS CPORT file, which only SAS reads. Export it as XPT or .sas7bdat",
    "xlsb": "a binary Excel workbook (.xlsb). Save it as .xlsx or CSV",
    "ods": "an OpenDocument spreadsheet (.ods). Save it as .xlsx or CSV",
    "feather": "an Arrow (Feather) file. Save it as Parquet",
    "json": "a JSON file. Save the table as CSV or Parquet",
}
_TABLES = ("dta", "sav", "por", "sas7bdat", "xpt", "parquet", "xlsx")


def _ending(name: str) -> str:
    ending = PurePosixPath(name).suffix.lower()[1:]
    return _SAME_AS.get(ending, ending)


def _data_member(archive: zipfile.ZipFile, request: FileRequest) -> str:
    """Agencies pack a data file together with its documentation."""
    names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
    for endings in (_TABLES[:-1], ("csv", "tsv"), ("xlsx",), ("txt", "dat", "gz"), tuple(_UNREADABLE)):
        if found := [name for name in names if _ending(name) in endings]:
            names = found
            break
    if len(names) != 1:
        raise request.error(f"this zip archive should hold one data file, but holds {first_few(names) or 'none'}.")
    return names[0]


@contextmanager
def _extracted(source: Any, name: str, request: FileRequest) -> Iterator[tuple[str, FileRequest]]:
    with tempfile.TemporaryDirectory(prefix="jaxpl-") as folder:
        # Only the ending of a packed name is used: the rest may lead anywhere.
        path = Path(folder, "data" + "".join(PurePosixPath(name).suffixes[-2:]))
        with source, path.open("wb") as target:
            shutil.copyfileobj(source, target, 2**20)
        with unpacked(replace(request, path=path)) as found:
            yield found


@contextmanager
def unpacked(request: FileRequest) -> Iterator[tuple[str, FileRequest]]:
    """The name of the format, and the request pointed at an uncompressed file."""
    path, ending = request.path, _ending(request.path.name)
    if ending in _UNREADABLE:
        raise request.error(f"this is {_UNREADABLE[ending]}.")
    if ending in _DECOMPRESSORS:
        with _extracted(_DECOMPRESSORS[ending](path), path.stem, request) as found:
            yield found
    elif ending == "zip":
        with (
            zipfile.ZipFile(path) as archive,
            _extracted(archive.open(member := _data_member(archive, request)), member, request) as found,
        ):
            yield found
    else:
        yield ending if ending in _TABLES else "text", request


def _read_parquet(request: FileRequest) -> tuple[pd.DataFrame, Mapping[Hashable, Labels], Mapping[str, str]]:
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
    attributes = json.loads((schema.metadata or {}).get(b"PANDAS_ATTRS", "{}"))
    labels = stored_labels(attributes)
    titles = variable_labels(attributes)
    chosen = pd.DataFrame({name: frame[column] for name, column in wanted.items()}, copy=False)
    of_values: dict[Hashable, Labels] = {name: labels[column] for name, column in wanted.items() if column in labels}
    return chosen, of_values, {name: titles[column] for name, column in wanted.items() if column in titles}


def _as_factor(values: pd.Series, labels: Labels) -> tuple[pd.Series, Labels]:
    """A column whose every value has a label becomes a factor, in the order of its codes."""
    codes = sorted(values.dropna().unique().tolist())
    if not codes or not all(code in labels for code in codes):
        return values, labels
    if len({labels[code] for code in codes}) < len(codes):
        labels = {code: f"{label} ({code})" for code, label in labels.items()}
    factor = pd.Categorical(values, codes).rename_categories([labels[code] for code in codes])
    return pd.Series(factor, values.index), labels


def _finished(
    frame: pd.DataFrame, labels: Mapping[Hashable, Labels], titles: Mapping[str, str], request: FileRequest
) -> pd.DataFrame:
    columns, kept = {}, {}
    for name, values in frame.items():
        if pd.api.types.infer_dtype(values) == "string":
            values = values.str.strip().mask(lambda text: text == "")
        kept[name] = labels.get(name, {})
        columns[name] = request.missing.blank(values, request.is_text(name), kept[name])
        if kept[name] and request.labels and not request.is_text(name):
            columns[name], kept[name] = _as_factor(columns[name], kept[name])
    frame = frame_of(columns)
    attach_labels(frame, kept, titles)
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
            return _finished(reader(request), {}, {}, request)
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
