"""What the caller asked of a file."""

import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from jaxpl._errors import FileError, first_few, option, suggest
from jaxpl.io._missing import MissingCodes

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
