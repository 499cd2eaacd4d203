"""What the caller asked of a file, with the codes for missing values, which are matched by value in every format."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from pathlib import Path

import numpy as np
import pandas as pd

from jaxpl._columns import Labels
from jaxpl._errors import FileError, FileWarning, InputError, either, first_few, option, suggest, warn
from jaxpl.storage._records import stored

CodeList = Iterable[str | float] | str | float
_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?")


def _listed(codes: object) -> tuple[str, ...]:
    listed = list(codes) if isinstance(codes, Iterable) and not isinstance(codes, str) else [codes]
    if not all(code is None or isinstance(code, str | Real) for code in listed):
        raise InputError(f"{option('missing')} takes a list of codes, or a dictionary from column to codes.")
    return tuple(str(code).strip() for code in listed if code is not None)


def _value(text: object) -> float:
    return float(text.replace(",", ".")) if isinstance(text, str) and _NUMBER.fullmatch(text) else np.nan


@stored("missing codes")
class MissingCodes:
    """Codes for every column or by column, and a count of the cells that the former have blanked."""

    def __init__(self, codes: "CodeList | Mapping[str, CodeList] | MissingCodes | None") -> None:
        by_column = codes if isinstance(codes, Mapping) else getattr(codes, "by_column", {})
        self.by_column = {str(name): _listed(listed) for name, listed in by_column.items()}
        self.everywhere = () if isinstance(codes, Mapping) else _listed(getattr(codes, "everywhere", codes))
        self.spared: set[str] = set()  # Case-folded columns to which the codes for every column do not apply.
        self._blanked: Counter[Hashable] = Counter()

    def _own(self, name: str) -> tuple[str, ...]:
        return tuple(
            code for key, listed in self.by_column.items() if key.casefold() == name.casefold() for code in listed
        )

    def of(self, name: str) -> tuple[str, ...]:
        return self._own(name) + (() if name.casefold() in self.spared else self.everywhere)

    def count(self, name: str, cells: int) -> None:
        if cells and not set(self.of(name)) <= set(self._own(name)):
            self._blanked[name] += cells

    def blank(self, values: pd.Series, exact: bool, labels: Labels) -> pd.Series:
        """A code may also be a value's label. An `exact` column holds ids, in which 007 is not 7."""
        if not (codes := self.of(str(values.name))):
            return values
        numbers = [number for number in map(_value, codes) if not np.isnan(number)]
        named = [code for code, label in labels.items() if label in codes]
        marked = _matches(values, [*codes, *named], [*numbers, *(c for c in named if not isinstance(c, str))], exact)
        self.count(str(values.name), int(marked.sum()))
        if not marked.any():
            return values
        return (values.convert_dtypes() if values.dtype.kind in "iu" else values).mask(marked)

    def warn_if_several(self, file: str) -> None:
        if len(self._blanked) > 1:
            counts = first_few([f"{name} {cells:,}" for name, cells in self._blanked.most_common()], 30)
            by_column = either("missing={column: codes}", "--missing COLUMN=CODES")
            warn(
                f"{file}: the codes {', '.join(self.everywhere)} blanked cells in {len(self._blanked)} columns: "
                f"{counts}. If a code is a real value in any of them, give the codes by column, with {by_column}.",
                FileWarning,
            )


def _matches(values: pd.Series, words: Collection[object], numbers: list[float], exact: bool) -> np.ndarray:
    if values.dtype.kind in "iuf":
        floats = values.to_numpy(float, na_value=np.nan)
        # A file may hold 99.9 as the nearest single-precision number, even in a column of doubles.
        with np.errstate(over="ignore"):
            rounded = [float(np.float32(n)) for n in numbers if values.dtype.itemsize == 4 or not float(n).is_integer()]
        return np.isin(floats, numbers + rounded)
    if values.dtype.kind in "bmM":
        return np.zeros(len(values), bool)
    places, levels = pd.factorize(values)
    marked = [
        level in words or (float(level) if isinstance(level, Real) else np.nan if exact else _value(level)) in numbers
        for level in levels
    ]
    return np.array([*marked, False])[places]


ColumnChoice = Sequence[str] | Callable[[list[str]], Sequence[str]] | None


def folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def spellings(name: str, header: Iterable[str]) -> list[str]:
    """The columns that a name means: those spelt just so, or failing that, those in another letter case."""
    names = list(header)
    return [wanted for wanted in names if wanted == name] or [
        wanted for wanted in names if folded(wanted) == folded(name)
    ]


@dataclass(frozen=True)
class FileRequest:
    name: str  # Of the file that the caller gave, for messages.
    path: Path  # Of that file, or of what was packed in it.
    columns: ColumnChoice
    text: tuple[str, ...]
    missing: MissingCodes
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    sheet: str | None
    labels: bool
    partial: bool = False  # Whether `text` and `missing` may name columns that are in another file.

    def error(self, problem: str) -> FileError:
        return FileError(f"{self.name}: {problem}")

    def not_text(self) -> FileError:
        return self.error(
            f"its text is not {self.encoding or 'UTF-8'}, or has NUL bytes. "
            f"Give its encoding: {option('encoding', 'cp1252')} for most "
            f"CSV files from Windows, or {option('encoding', 'utf-16')} for Excel's Unicode text. If it is packed or "
            "is no text, give it the ending of its format; an old Excel workbook must be saved as .xlsx."
        )

    def is_text(self, name: str) -> bool:
        return folded(name) in map(folded, self.text)

    def _find(self, name: str, header: list[str]) -> str:
        found = spellings(name, header)
        if not found:
            hint = suggest(name, header) or f" Its columns are {first_few([repr(written) for written in header], 8)}."
            raise self.error(f"there is no column {name!r}.{hint}")
        if len(found) > 1:
            raise self.error(f"{len(found)} columns are named {name!r}. Rename all but one.")
        return found[0]

    def choose(self, header: list[str]) -> dict[str, str]:
        """From each column to read, as the caller spelt it, to its name in the file."""
        wanted = self.columns(header) if callable(self.columns) else self.columns
        for name in () if self.partial else (*self.text, *self.missing.by_column):
            self._find(name, header)
        return {name: self._find(name, header) for name in (filter(None, header) if wanted is None else wanted)}

    def needs(self, package: str, extra: str) -> FileError:
        return self.error(f"reading this format needs {package}. Install jaxpl with its '{extra}' extra.")
