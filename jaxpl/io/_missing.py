"""The caller's codes for missing values, matched by value in every format."""

import re
from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Mapping
from numbers import Real

import numpy as np
import pandas as pd

from jaxpl._columns import Labels
from jaxpl._errors import FileWarning, InputError, either, first_few, option, warn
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
