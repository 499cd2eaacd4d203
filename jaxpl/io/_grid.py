"""Find the table in rows of text cells: below any title, without blank rows or closing notes."""

import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence

import pandas as pd

from jaxpl._errors import FileWarning, warn
from jaxpl.io._cells import QUOTED, STORED_NUMBER, UNCALCULATED, typed_frame
from jaxpl.io._request import FileRequest

GridRows = Iterator[tuple[int, Sequence[str]]]

ROWS_INSPECTED = 200
_TOTAL = re.compile(r"(grand )?totals?:?", re.IGNORECASE)


def filled(cells: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _is_number(cell: str) -> bool:
    return not cell.strip(f" +-.,0123456789eE{STORED_NUMBER}") and any(c.isdigit() for c in cell)


def _header_position(rows: Sequence[Sequence[str]], request: FileRequest) -> int:
    """The last full row of words before the data. Titles are shorter than that."""
    widest = max(map(filled, rows))
    full = [i for i, cells in enumerate(rows) if filled(cells) > widest / 2]
    position = full[0]
    for candidate in full[1:3]:
        if filled(rows[candidate]) > filled(rows[position]) and not any(map(_is_number, rows[candidate])):
            position = candidate
    if all(_is_number(cell) or not cell.strip() for cell in rows[position]) and request.columns is None:
        raise request.error("the first row of the table holds numbers. The file needs a row of column names.")
    return position


def header_of(rows: Sequence[Sequence[str]], request: FileRequest) -> tuple[int, list[str]]:
    """The header's position among the first rows that are not blank, and its names."""
    position = _header_position(rows, request)
    header = [
        unicodedata.normalize("NFC", cell.strip()).replace(QUOTED, "").replace(STORED_NUMBER, "")
        for cell in rows[position]
    ]
    while not header[-1]:
        header.pop()
    return position, header


def read_grid(rows: GridRows, place: str, request: FileRequest, usual_marks: set[str]) -> pd.DataFrame:
    rows = ((number, cells) for number, cells in rows if any(map(str.strip, cells)))
    top = list(itertools.islice(rows, ROWS_INSPECTED))
    if not top:
        raise request.error("the file is empty.")
    position, header = header_of([cells for _, cells in top], request)
    wanted = request.choose(header)
    indices, width = [header.index(name) for name in wanted.values()], len(header)
    kept, places, notes = [], [], []
    totals: Counter[str] = Counter()
    label = ""
    for number, cells in itertools.chain(top[position + 1 :], rows):
        if width > 2 and not any(map(str.strip, cells[1:])) and cells[0].strip() and not _is_number(cells[0]):
            notes.append(number)
            continue
        if place == "row":  # A workbook leaves out a row's last cells if they are empty.
            cells = [*cells, *[""] * (width - len(cells))]
        if len(cells) < width or any(map(str.strip, cells[width:])):
            raise request.error(
                f"{place} {number} has {len(cells)} cells, but the header ({place} {top[position][0]}) has {width}. "
                "Look for a cut-off row, or for a delimiter or decimal comma inside an unquoted value."
            )
        kept.append([cells[index] for index in indices])
        places.append(number)
        if _TOTAL.fullmatch(label := cells[0].strip()):
            totals[label] += 1
        if UNCALCULATED in kept[-1]:
            column = list(wanted)[kept[-1].index(UNCALCULATED)]
            raise request.error(
                f"{place} {number} has a formula with no stored value in column {column!r}. "
                "Open the workbook in a spreadsheet program and save it, so that its formulas are calculated."
            )
    if totals[label] == 1 and len(kept) > 1:  # Where it occurs earlier too, it is a value.
        warn(f"{request.name}: skipped the totals in {place} {places.pop()}.", FileWarning)
        kept.pop()
    if not kept:
        raise request.error("there are no rows of data below the header.")
    if notes:
        warn(f"{request.name}: skipped {len(notes)} {place}(s) of text alone, from {place} {notes[0]}.", FileWarning)
    return typed_frame(dict(zip(wanted, zip(*kept, strict=True), strict=True)), places, place, request, usual_marks)
