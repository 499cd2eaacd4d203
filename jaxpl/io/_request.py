"""What the caller asked of a file."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from jaxpl._errors import FileError, first_few, suggest

Columns = Sequence[str] | Callable[[list[str]], Sequence[str]] | None


@dataclass(frozen=True)
class Request:
    path: Path
    columns: Columns
    text: tuple[str, ...]
    missing: tuple[str, ...]
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    sheet: str | None
    labels: bool

    def error(self, problem: str) -> FileError:
        return FileError(f"{self.path.name}: {problem}")

    def choose(self, header: list[str]) -> list[str]:
        """The columns to read, each of which the file must have exactly once."""
        wanted = self.columns(header) if callable(self.columns) else self.columns
        wanted = list(dict.fromkeys([name for name in header if name] if wanted is None else wanted))
        for name in (*wanted, *self.text):
            if name not in header:
                hint = suggest(name, header) or f" Its columns are {first_few([repr(n) for n in header], 8)}."
                raise self.error(f"there is no column {name!r}.{hint}")
            if header.count(name) > 1:
                raise self.error(f"{header.count(name)} columns are named {name!r}. Rename all but one.")
        return wanted

    def needs(self, package: str, extra: str) -> FileError:
        return self.error(f"reading this format needs {package}. Install jaxpl with its '{extra}' extra.")
