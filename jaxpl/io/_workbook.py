"""Excel workbooks."""

import itertools
import re
from typing import Any

import pandas as pd

from jaxpl._errors import FileError, option
from jaxpl.io._grid import ROWS_INSPECTED, STORED_NUMBER, UNCALCULATED, filled, header_of, read_grid
from jaxpl.io._request import FileRequest

_ABOUT_THE_DATA = re.compile(
    r"read\W*me|notes?|about|info\w*|code\W*book|(data\W*)?dictionary|meta\W*data|legend|cover"
)


def _cell_text(value: object) -> str:
    if not isinstance(value, float):
        return "" if value is None else str(value)
    return str(int(value)) if value.is_integer() and abs(value) < 1e15 else f"{STORED_NUMBER}{value!r}"


def _rows(sheet: Any) -> Any:
    sheet.reset_dimensions()  # Programs that write workbooks often record too small a range.
    return ([_cell_text(value) for value in row] for row in sheet.iter_rows(values_only=True))


def _with_uncalculated(sheet: Any, as_written: Any) -> Any:
    """openpyxl gives values or formulas, never both. A formula that came out as empty text has the type of text."""
    as_written.reset_dimensions()
    for cells, written in zip(sheet.iter_rows(), as_written.iter_rows(), strict=True):
        yield [
            UNCALCULATED
            if (cell.value, cell.data_type, formula.data_type) == (None, "n", "f")
            else _cell_text(cell.value)
            for cell, formula in zip(cells, written, strict=True)
        ]


def _has_columns(rows: list[list[str]], request: FileRequest) -> bool:
    try:
        request.choose(header_of(rows, request)[1])
    except FileError:
        return False
    return True


def _choose_sheet(book: Any, request: FileRequest) -> str:
    """The one sheet that holds the table. Others may describe it."""
    tops = {sheet.title: list(itertools.islice(filter(filled, _rows(sheet)), ROWS_INSPECTED)) for sheet in book}
    names = used = [name for name, rows in tops.items() if rows]
    if request.sheet in used:
        return str(request.sheet)
    tests = [
        lambda name: sum(filled(cells) > 1 for cells in tops[name]) > 1,
        lambda name: not _ABOUT_THE_DATA.fullmatch(name.strip().casefold().replace("_", " ")),
        lambda name: _has_columns(tops[name], request),
    ]
    for test in tests:
        names = names if len(names) == 1 else list(filter(test, names)) or names
    if request.sheet is not None or len(names) != 1:
        raise request.error(f"choose one of the sheets that hold data, with {option('sheet')}: {used}.")
    return names[0]


def read_workbook(request: FileRequest) -> pd.DataFrame:
    try:
        import openpyxl
    except ImportError:
        raise request.needs("openpyxl", "excel") from None
    with request.path.open("rb") as file:
        values, formulas = (
            openpyxl.load_workbook(file, read_only=True, data_only=is_formula) for is_formula in (True, False)
        )
        name = _choose_sheet(values, request)
        return read_grid(enumerate(_with_uncalculated(values[name], formulas[name]), 1), "row", request, {"."})
