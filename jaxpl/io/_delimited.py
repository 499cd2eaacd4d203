"""CSV and TSV files as people save them."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

import pandas as pd

from jaxpl.io._grid import QUOTED, ROWS_INSPECTED, GridRows, read_grid
from jaxpl.io._request import FileRequest

_QUOTED_NA = re.compile('(?<!")"NA"(?!")')
# Commas come last: in a tie they are decimal commas.
_DELIMITERS = "\t;|,"


def _reader(lines: Iterable[str], delimiter: str) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _delimiter(lines: list[str]) -> str:
    """The one that gives the most rows the same number of cells, above one."""

    def regularity(delimiter: str) -> int:
        widths = Counter(len(cells) for cells in _reader(lines, delimiter) if len(cells) > 1)
        return max(widths.values(), default=0)

    best = max(_DELIMITERS, key=regularity)
    return best if regularity(best) or regularity(" ") < len(lines) / 2 else " "


def _rows(lines: Iterable[str], delimiter: str, skipped: int, request: FileRequest) -> GridRows:
    reader, start = _reader(lines, delimiter), 1
    try:
        for cells in reader:
            # A quote that is never closed swallows whole rows, delimiters and all.
            if reader.line_num > start and any(
                line.count(delimiter) >= max(len(cells) - 1, 2) for cell in cells for line in cell.splitlines()[1:]
            ):
                raise request.error(
                    f"a quote opened on line {start + skipped} runs over other rows. Close or remove it."
                )
            yield start + skipped, cells
            start = reader.line_num + 1
    except csv.Error as error:
        raise request.error(f"line {start + skipped} cannot be read ({error}). Look for an unclosed quote.") from None


def _prepared(line: str) -> str:
    """The csv module forgets quotes, but R writes Namibia as "NA" and a missing value as NA."""
    if "\x00" in line:  # As UTF-16 has, which may pass for UTF-8.
        raise UnicodeError
    line = line.replace("\ufeff", "").replace("\x1a", "")
    return _QUOTED_NA.sub(f'"NA{QUOTED}"', line) if '"NA"' in line else line


def _read(request: FileRequest, encoding: str) -> pd.DataFrame:
    with request.path.open(encoding=encoding, newline="") as file:
        lines = map(_prepared, file)
        top = list(itertools.islice(lines, ROWS_INSPECTED))
        declared = re.fullmatch(r'"?sep=(.)"?\s*', top[0]) if top else None
        top = top[bool(declared) :]
        try:
            delimiter = request.delimiter or (declared.group(1) if declared else _delimiter(top))
        except csv.Error as error:
            raise request.error(f"this is not a text table ({error}).") from None
        rows = _rows(itertools.chain(top, lines), delimiter, bool(declared), request)
        return read_grid(rows, "line", request, {".", ","} if delimiter == ";" else {"."})


def read_delimited(request: FileRequest) -> pd.DataFrame:
    try:
        return _read(request, request.encoding or "utf-8")
    except LookupError:
        raise request.error(f"there is no encoding {request.encoding!r}.") from None
    except UnicodeError:
        raise request.not_text() from None
