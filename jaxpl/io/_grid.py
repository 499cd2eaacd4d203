"""From rows of text cells to a table: find it below any title, and give its columns their types without guessing."""

import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpl._errors import FileWarning, option, warn
from jaxpl.io._request import FileRequest

ROWS_INSPECTED = 200
# Marks that readers put on a cell: it was in quotes, or a workbook stored it as a number.
QUOTED, STORED_NUMBER = "\ue000", "\ue001"
UNCALCULATED = "\ue002"  # In place of a workbook's formula that has no value.

_MISSING = {"", ".", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A", "#NULL!", "<NA>"}
_QUOTED_NA = f"NA{QUOTED}"
_COUNTRY_CODE = re.compile("[A-Z]{2}")
_CODE_IN_CAPITALS = re.compile("[A-Z]+")
_DIGIT = re.compile("[0-9]")
_TRUTH = {"true": True, "false": False}
_INTEGER = re.compile(r"[-+]?[0-9]+")
_CANONICAL_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
_ROUNDED_BY_SPREADSHEET = re.compile(r"[0-9][.,][0-9]{1,5}E\+[0-9]{2}")
_DECORATED = re.compile(r"[-+(]?[$€£¥]?\s?[-+]?[0-9][0-9.,\s']*\s?[%$€£¥]?\)?")


def _number_pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:[{grouping}\s'’][0-9]{{3}})+"
    return re.compile(
        rf"[-+]?(?:(?:(?:{whole})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)?|(?i:inf|infinity))"
    )


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


class _Column(NamedTuple):
    name: str
    values: list[str]  # Distinct and not missing.
    codes: np.ndarray  # -1 where missing.
    readable: dict[str, np.ndarray]  # For each decimal mark, which values are numbers.

    def share(self, chosen: np.ndarray) -> float:
        return float(np.mean(chosen[self.codes[self.codes >= 0]])) if self.values else 0.0

    @property
    def marks(self) -> set[str]:
        """The decimal marks under which every value is a number."""
        return {mark for mark, readable in self.readable.items() if readable.all()}


def _clean(cell: str) -> str:
    cell = unicodedata.normalize("NFC", cell).strip().replace("\u2212", "-")
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell  # Excel's way to keep zeros.


def _is_number(value: str, mark: str) -> bool:
    return value.startswith(STORED_NUMBER) or bool(_NUMBER[mark].fullmatch(value))


def _is_na_a_code(name: str, others: list[str], request: FileRequest) -> bool:
    """An unquoted NA may be Namibia or North America. Where that is in doubt, say how it was read."""
    is_text = request.is_text(name)
    if is_text and others and all(map(_CODE_IN_CAPITALS.fullmatch, others)):
        warn(
            f"{request.name}: NA in column {name!r} was kept as a code, like the column's other values. If it means "
            f"missing, list it under {option('missing')}.",
            FileWarning,
        )
        return True
    are_countries = len(others) > 1 and all(map(_COUNTRY_CODE.fullmatch, others))
    are_words = bool(others) and not any(map(_DIGIT.search, others))
    if are_countries or (is_text and are_words):
        warn(
            f"{request.name}: NA in column {name!r} was read as missing. If it is a code, as for Namibia, put it in "
            "quotes.",
            FileWarning,
        )
    return False


def _without_missing(name: str, cells: list[str], counts: np.ndarray, request: FileRequest) -> list[str | None]:
    """Blank the usual spellings of missing, and the caller's codes as typed. Matching by value comes later."""
    declared = set(request.missing.of(name))
    request.missing.count(name, sum(n for cell, n in zip(cells, counts, strict=True) if cell in declared - _MISSING))
    missing = _MISSING | declared
    others = [cell for cell in cells if cell not in missing and cell != _QUOTED_NA]
    if "NA" in cells and "NA" not in declared and _is_na_a_code(name, others, request):
        missing.remove("NA")
    if _QUOTED_NA in cells:
        typed = all(_is_number(cell, ".") or _is_number(cell, ",") or cell.lower() in _TRUTH for cell in others)
        if "NA" in declared or (typed and (others or not request.is_text(name))):
            missing.add(_QUOTED_NA)
    return [None if cell in missing else cell.replace(QUOTED, "") for cell in cells]


def _distinct(name: str, cells: Sequence[str], request: FileRequest) -> _Column:
    raw_codes, raw = pd.factorize(np.array(cells, object))
    kept = _without_missing(name, list(map(_clean, raw)), np.bincount(raw_codes), request)
    codes, values = pd.factorize(np.array(kept, object))
    marks = [request.decimal] if request.decimal else list(_NUMBER)
    readable = {mark: np.array([_is_number(value, mark) for value in values], bool) for mark in marks}
    return _Column(name, list(values), codes[raw_codes], readable)


class _Typer:
    def __init__(
        self, columns: list[_Column], places: Sequence[int], place: str, request: FileRequest, marks: set[str]
    ) -> None:
        self._places, self._place, self._request = places, place, request
        proven = {mark for c in columns if len(c.marks) == 1 and not request.is_text(c.name) for mark in c.marks}
        # Decimal commas elsewhere do not settle "1.234" in a kind of file that usually has decimal points.
        self._marks = (proven if "," in marks or "." in proven else proven | marks) or marks

    def _cell(self, column: _Column, chosen: np.ndarray) -> str:
        row = int(np.argmax(np.append(chosen, False)[column.codes]))
        value = column.values[column.codes[row]].removeprefix(STORED_NUMBER)
        return f"{self._place} {self._places[row]} has {value!r} in column {column.name!r}"

    def convert(self, column: _Column) -> pd.Series:
        values, as_text = column.values, self._request.is_text(column.name)
        if values and all(_CANONICAL_INTEGER.fullmatch(value) for value in values):
            return _expand(column, np.array([int(value) for value in values], np.int64), "Int64")
        if as_text:
            rounded = np.array([bool(_ROUNDED_BY_SPREADSHEET.fullmatch(value)) for value in values], bool)
            if rounded.any():
                raise self._request.error(
                    f"{self._cell(column, rounded)}: a spreadsheet has rounded this id. Export it as text."
                )
        elif values and all(value.lower() in _TRUTH for value in values):
            return _expand(column, np.array([_TRUTH[value.lower()] for value in values]), "boolean")
        elif column.marks and not _are_exact_labels(values):
            return _expand(column, self._numbers(column), "float64")
        elif not column.marks:
            self._refuse_if_mostly_numbers(column)
        return _expand(column, np.array([value.removeprefix(STORED_NUMBER) for value in values], object), "object")

    def _numbers(self, column: _Column) -> np.ndarray:
        marks = column.marks
        if len(marks) == 2:
            unclear = np.array([v[0] != STORED_NUMBER and ("." in v or "," in v) for v in column.values], bool)
            marks = self._marks if unclear.any() else {"."}
            if len(marks) == 2:
                raise self._request.error(
                    f"{self._cell(column, unclear)}, where the mark could be a decimal point or separate thousands. "
                    f"Say which is the decimal mark, with {option('decimal')}."
                )
        (mark,) = marks
        ignored = re.compile(rf"[{',' if mark == '.' else '.'}\s'’]")
        texts = (v[1:] if v[0] == STORED_NUMBER else ignored.sub("", v).replace(",", ".") for v in column.values)
        return np.array(list(map(float, texts)))

    def _refuse_if_mostly_numbers(self, column: _Column) -> None:
        readable = max(column.readable.values(), key=column.share)
        decorated = np.array([bool(_DECORATED.fullmatch(value)) for value in column.values], bool)
        numeric = np.any([*column.readable.values(), decorated], 0)
        if column.share(numeric) > 0.5:
            raise self._request.error(
                f"{self._cell(column, ~readable)}, which is otherwise numeric. Correct the cell, list the value under "
                f"{option('missing')}, or list the column under {option('text')} if it holds labels."
            )


def _are_exact_labels(values: list[str]) -> bool:
    """Whole numbers that would lose leading zeros or digits."""
    if not all(_INTEGER.fullmatch(value) for value in values):
        return False
    return any((value[0] == "0" and len(value) > 1) or len(value) > 15 for value in values)


def _expand(column: _Column, values: np.ndarray, nullable: str) -> pd.Series:
    if (column.codes >= 0).all():
        return pd.Series(values[column.codes])
    return pd.Series(pd.Series(values, dtype=nullable).array.take(column.codes, allow_fill=True)).infer_objects()


def typed_frame(
    cells: dict[str, Sequence[str]], places: Sequence[int], place: str, request: FileRequest, usual_marks: set[str]
) -> pd.DataFrame:
    """`places` numbers each row's line for messages; `usual_marks` decides when no column shows the decimal mark."""
    columns = [_distinct(name, values, request) for name, values in cells.items()]
    typer = _Typer(columns, places, place, request, usual_marks)
    return pd.DataFrame({column.name: typer.convert(column) for column in columns})


GridRows = Iterator[tuple[int, Sequence[str]]]

_TOTAL = re.compile(r"(grand )?totals?:?", re.IGNORECASE)


def filled(cells: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _looks_numeric(cell: str) -> bool:
    return not cell.strip(f" +-.,0123456789eE{STORED_NUMBER}") and any(c.isdigit() for c in cell)


def _header_position(rows: Sequence[Sequence[str]], request: FileRequest) -> int:
    """The last full row of words before the data. Titles are shorter than that."""
    widest = max(map(filled, rows))
    full = [i for i, cells in enumerate(rows) if filled(cells) > widest / 2]
    position = full[0]
    for candidate in full[1:3]:
        if filled(rows[candidate]) > filled(rows[position]) and not any(map(_looks_numeric, rows[candidate])):
            position = candidate
    if all(_looks_numeric(cell) or not cell.strip() for cell in rows[position]) and request.columns is None:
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
        if width > 2 and not any(map(str.strip, cells[1:])) and cells[0].strip() and not _looks_numeric(cells[0]):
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
