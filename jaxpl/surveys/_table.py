"""A survey's file or frame, with any that are merged into it. Columns are read only when they are asked for."""

import os
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxpl._columns import Labels, as_frame, attach_labels, column, frame_of, value_labels
from jaxpl._errors import FileError, InputError, suggest
from jaxpl.io._missing import MissingCodes
from jaxpl.io._read import make_request, read_request
from jaxpl.io._request import spellings
from jaxpl.storage._records import stored

Choice = Callable[[list[str]], tuple[Sequence[str], Sequence[str]]]  # From a header to design columns, and others.


@stored("survey file")
@dataclass
class FilePart:
    """One file or frame."""

    header: list[str]
    loaded: pd.DataFrame
    path: str | None = None
    reading: dict[str, Any] = field(default_factory=dict)
    positions: np.ndarray | None = None  # If it is merged in: its row for each of the survey's, or -1.

    def load(self, names: Sequence[str]) -> None:
        if not (absent := [name for name in dict.fromkeys(names) if name not in self.loaded.columns]):
            return
        anchor = self.loaded.columns[0]
        added = _read(str(self.path), self.reading, lambda _: ([anchor], absent))[1]
        if not added.pop(anchor).equals(self.loaded[anchor]):
            raise FileError(f"{self.path} has changed since the design was made from it. Make the design again.")
        labels = {**value_labels(self.loaded), **value_labels(added)}
        self.loaded = pd.concat([self.loaded, added], axis=1)
        attach_labels(self.loaded, labels)


def _read(path: str, reading: dict[str, Any], choose: Choice) -> tuple[list[str], pd.DataFrame]:
    """Missing codes for every column do not touch the design's. Options for another file's columns are passed over."""
    codes, names = MissingCodes(reading.get("missing", ())), list[str]()

    def wanted(header: list[str]) -> list[str]:
        names[:] = filter(None, header)
        design, others = choose(names)
        codes.spared.update(name.casefold() for name in design)
        return [*design, *others]

    options: dict[str, Any] = reading | {"missing": codes}
    request = make_request(path, wanted, **options)
    return names, read_request(replace(request, partial=True))


def open_part(data: Any, reading: dict[str, Any], choose: Choice) -> FilePart:
    if not isinstance(data, str | os.PathLike):
        frame = as_frame(data)
        return FilePart([name for name in frame.columns if isinstance(name, str)], frame)
    path = str(Path(data).expanduser().absolute())
    return FilePart(*_read(path, reading, choose), path, reading)


@stored("survey table")
@dataclass(frozen=True)
class SurveyTable:
    """The `ColumnSource` of a survey. Of two files with a column of one name, the first has it."""

    parts: Sequence[FilePart]

    @property
    def names(self) -> list[str]:
        found: dict[str, list[str]] = {}
        for part in self.parts:
            taken = set(found)
            for name in (name for name in part.header if name.casefold() not in taken):
                found.setdefault(name.casefold(), []).append(name)
        return [name for names in found.values() for name in names]

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and any(spellings(name, part.header) for part in self.parts)

    def _place(self, name: str) -> tuple[FilePart, str]:
        for part in self.parts:
            if found := spellings(str(name), part.header):
                if len(found) > 1:
                    raise InputError(f"{len(found)} columns are named {name!r}. Rename all but one.")
                return part, found[0]
        raise InputError(f"There is no column {name!r} in the data.{suggest(name, self.names)}")

    def columns(self, names: Sequence[str]) -> pd.DataFrame:
        places, index = {name: self._place(name) for name in names}, self.parts[0].loaded.index
        for part in self.parts:
            part.load([spelt for home, spelt in places.values() if home is part])
        columns, labels = {}, dict[Hashable, Labels]()
        for name, (part, spelt) in places.items():
            values, labels[name] = column(part.loaded, spelt), value_labels(part.loaded).get(spelt, {})
            if part.positions is not None:
                unmatched = (part.positions < 0).any() and values.dtype.kind in "iub"
                values = pd.Series(
                    (values.convert_dtypes() if unmatched else values).array.take(part.positions, allow_fill=True)
                )
            columns[name] = values.set_axis(index)
        frame = frame_of(columns, index)
        attach_labels(frame, labels)
        return frame

    def forget(self, names: Sequence[str]) -> None:
        """Free columns that a file can give again."""
        for part in (part for part in self.parts if part.path is not None):
            part.loaded = part.loaded.drop(columns=[name for name in names if name in part.loaded.columns[1:]])
