"""A survey's file or frame, with any that are merged into it. Columns are read only when they are asked for."""

import os
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxpl._columns import (
    Labels,
    as_frame,
    attach_labels,
    column,
    frame_of,
    value_labels,
    variable_labels,
    with_labels_of,
)
from jaxpl._errors import DataWarning, DesignError, FileError, InputError, first_few, suggest, warn
from jaxpl.io._read import make_request, read_request
from jaxpl.io._request import MissingCodes, spellings
from jaxpl.storage._records import stored
from jaxpl.surveys._facts import Names, Survey, first_of
from jaxpl.surveys._pooling import stacked

_WORLDWIDE_IDS = ("CNTSCHID", "CNTSTUID")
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
        self.loaded = with_labels_of(pd.concat([self.loaded, added], axis=1), self.loaded, added)


@stored("stacked files")
@dataclass
class StackedParts(FilePart):
    """The files of several countries, one below the other."""

    files: Sequence[FilePart] = ()

    def load(self, names: Sequence[str]) -> None:
        absent = [name for name in dict.fromkeys(names) if name not in self.loaded.columns]
        by_file = []
        for number, file in enumerate(self.files, 1):
            table = SurveyTable([file])
            by_file.append(table.columns([name for name in absent if name in table]))
            if lacking := [name for name in absent if name not in table]:
                warn(
                    f"File {number} has no {first_few(lacking)}, so a model of those leaves its rows out.", DataWarning
                )
        added = stacked(by_file, absent)
        self.loaded = with_labels_of(pd.concat([self.loaded, added], axis=1), self.loaded, added)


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
    if isinstance(data, list | tuple):
        files = [open_part(each, reading, choose) for each in data]
        rows = pd.DataFrame(index=pd.RangeIndex(sum(len(file.loaded) for file in files)))
        return StackedParts(SurveyTable(files).names, rows, files=files)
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
        columns, labels, titles = {}, dict[Hashable, Labels](), {}
        for name, (part, spelt) in places.items():
            values, labels[name] = column(part.loaded, spelt), value_labels(part.loaded).get(spelt, {})
            titles[name] = variable_labels(part.loaded.attrs).get(spelt)
            if part.positions is not None:
                unmatched = (part.positions < 0).any() and values.dtype.kind in "iub"
                values = pd.Series(
                    (values.convert_dtypes() if unmatched else values).array.take(part.positions, allow_fill=True)
                )
            columns[name] = values.set_axis(index)
        frame = frame_of(columns, index)
        attach_labels(frame, labels, titles)
        return frame

    def forget(self, names: Sequence[str]) -> None:
        """Free columns that a file can give again."""
        for part in (part for part in self.parts if part.path is not None):
            part.loaded = part.loaded.drop(columns=[name for name in names if name in part.loaded.columns[1:]])


def _keys(part: FilePart, name: str) -> pd.Series:
    """As text, and the same whether a file has 1, 1.0 or "00001", a code or its label."""
    codes = {label: code for code, label in value_labels(part.loaded).get(name, {}).items()}
    places, levels = pd.factorize(part.loaded[name])
    texts = pd.Series([str(codes.get(level, level)).strip() for level in levels], dtype=object)
    texts = texts.str.replace(r"^0*([0-9]+?)(\.0*)?$", r"\1", regex=True)
    return pd.Series(texts.array.take(places, allow_fill=True))


def _common(alternatives: Names, parts: Sequence[FilePart]) -> list[str] | None:
    for name in alternatives:
        found = [first_of((name,), part.header) for part in parts]
        if all(found):
            return [str(each) for each in found]
    return None


def match(survey: Survey, main: FilePart, other: FilePart) -> tuple[np.ndarray, list[str]]:
    """The other file's row for each of the main one's, or -1; and the columns by which they were matched."""
    parts = main, other
    units = [found for names in survey.merge_keys if (found := _common(names, parts))]
    if not units:
        known = " or ".join(name for names in survey.merge_keys for name in names)
        raise DesignError(f"Files are merged by {known}, but they do not both have one of these.")
    country = first_of(survey.country, main.header)
    keys = list(filter(None, [_common(survey.country, parts)]))
    if not keys and country and main.loaded[country].nunique() > 1 and units[0][0].upper() not in _WORLDWIDE_IDS:
        raise DesignError(f"The data have several countries, so the merged file needs {country} too.")
    for unit in units:  # The file's rows stand for the largest unit that tells them apart.
        keys.append(unit)
        theirs = pd.MultiIndex.from_arrays([_keys(other, names[1]) for names in keys])
        if theirs.is_unique:
            break
    ours = pd.MultiIndex.from_arrays([_keys(main, names[0]) for names in keys])
    used = [names[0] for names in keys]
    if not theirs.is_unique:
        repeated = [":".join(map(str, key)) for key in theirs[theirs.duplicated()].unique()]
        raise DesignError(
            f"The merged file must have one row for each {':'.join(used)}, but repeats {first_few(repeated)}."
        )
    positions = np.where(np.min(ours.codes, 0) >= 0, theirs.get_indexer(ours), -1)
    if (positions < 0).all():
        raise DesignError(f"No row matches the merged file by {', '.join(used)}. Are both of one cycle and country?")
    return positions, used
