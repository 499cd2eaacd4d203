"""Read a data file of any supported kind."""

import os
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from jaxpl._errors import InputError, check_choice
from jaxpl.io import _formats
from jaxpl.io._delimited import read_delimited
from jaxpl.io._request import Columns, Request

_READERS = {
    ".dta": _formats.read_stata,
    ".sav": _formats.read_spss,
    ".zsav": _formats.read_spss,
    ".sas7bdat": _formats.read_sas,
    ".xpt": _formats.read_sas,
    ".parquet": _formats.read_parquet,
    ".pq": _formats.read_parquet,
    ".xlsx": _formats.read_excel,
    ".xlsm": _formats.read_excel,
}
_UNREADABLE = {
    b"PK\x03\x04": "a zip archive or a workbook. Unpack it, or give it the ending .xlsx",
    b"\xd0\xcf\x11\xe0": "an old Excel workbook. Save it as .xlsx or CSV",
    b"PAR1": "a Parquet file. Give it the ending .parquet",
    b"$FL2": "an SPSS file. Give it the ending .sav",
    b"<sta": "a Stata file. Give it the ending .dta",
}


def _names(given: object) -> tuple[str, ...]:
    return tuple(map(str, given)) if isinstance(given, list | tuple | set | pd.Index) else (str(given),)


def read_table(
    path: str | os.PathLike[str],
    columns: Columns = None,
    *,
    text: Sequence[str] = (),
    missing: Sequence[str | float] = (),
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    labels: bool = True,
) -> pd.DataFrame:
    """Read CSV or TSV (also gzipped), Stata, SPSS, SAS, Parquet or Excel, by the file's ending.

    columns: the only columns to keep, or a function that picks them from the file's column names.
    text: columns that hold ids or labels. They are kept exactly, and may mix numbers with words.
    missing: codes for missing values, beside blanks, `NA`, `.` and those that the file declares.
    encoding, delimiter, decimal: for text files; detected unless the file is ambiguous.
    sheet: needed if a workbook has data in more than one.
    labels: turn Stata and SPSS columns whose every value has a label into factors.
    """
    if decimal is not None:
        check_choice("decimal", decimal, [".", ","])
    if delimiter is not None and len(delimiter) != 1:
        raise InputError(f"delimiter must be one character, not {delimiter!r}.")
    columns = columns if columns is None or callable(columns) else _names(columns)
    request = Request(
        Path(path).expanduser(), columns, _names(text), _names(missing), encoding, delimiter, decimal, sheet, labels
    )
    reader = _READERS.get(request.path.suffix.lower(), read_delimited)
    try:
        with request.path.open("rb") as file:
            kind = _UNREADABLE.get(file.read(4))
        if kind and reader is read_delimited:
            raise request.error(f"this is {kind}.")
        return reader(request)
    except InputError:
        raise
    except Exception as error:  # Each reader has its own errors for a damaged file.
        raise request.error(f"cannot be read: {getattr(error, 'strerror', None) or error}") from error
