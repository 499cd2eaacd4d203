"""Values that are probably not meant: codes for "no answer", such as 99 or -9, and one level spelt in two ways."""

import ast
import re
import unicodedata
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpl._columns import Labels, is_missing
from jaxpl._errors import DataWarning, either, first_few, warn
from jaxpl.expressions._parse import Expression

_MOST_LEVELS_COMPARED = 50_000
_LONGEST_SYMBOL = 2  # In a genotype or a grade, as in Aa and AA, the case is the meaning.
# A label must begin so, after any number: "Missing" is no answer, and "Some teeth missing" is one.
_NO_ANSWER = re.compile(
    r"[\W\d]*(don.?t know|do(es)? ?n.?t know|dk\b|refus|declined|missing\W*(value|data|$)|n/?a\b|inapplic|inconsistent"
    r"|(logically )?not (applic|admin|reach|asked|stated|ascert|avail|sure|in universe)|invalid|omitted|unknown|flagged"
    r"|no (answer|response)|non.?response|(valid |legitimate |item )?skip(ped)?\W*$|prefer not|can.?t (say|choose))",
    re.IGNORECASE,
)
_HIGH_CODE = re.compile(r"[789]|9+[0-9]|7+|8+|6{3,}|9+\.9*[6-9]")
_LOW_CODE = re.compile(r"-([1-9]|9+[0-9]|6+|7+|8+|9+\.9*[6-9])")
_MANY_VALUES = 20
_A_HEAP = 5  # Rows.


def means_no_answer(label: object) -> bool:
    return bool(_NO_ANSWER.match(str(label)))


def shown(code: float) -> str:
    return f"{code:.7g}" if code % 1 else f"{code:.0f}"


def _is_apart(rest: np.ndarray, counts: np.ndarray, code: float, n_coded: int, is_scale: bool) -> bool:
    """Whether a code lies so far above the other distinct values, with their counts, that it is none of them."""
    gap, spread = code - rest[-1], rest[-1] - rest[0]
    if len(rest) >= _MANY_VALUES and n_coded >= _A_HEAP and gap > spread / 4:
        return True  # Values that were capped would leave no gap.
    if abs(code) >= 10:
        return gap > 2 * spread and (n_coded > 1 or abs(code) >= 100 or gap > 5 * spread)
    # A digit must follow a scale without gaps that ends abruptly, as counts do not; and be rare, as a wave is not.
    ends_abruptly = (np.diff(rest) == 1).all() and counts[-1] >= max(_A_HEAP, 0.02 * counts.sum())
    return bool(is_scale and ends_abruptly and gap >= 3 and 1 < n_coded < 0.75 * counts.mean())


def _at_one_end(distinct: np.ndarray, counts: np.ndarray, sign: int, is_scale: bool) -> list[float]:
    """The most codes, at the top or the bottom, that lie apart from the rest."""
    values, counts = (sign * distinct)[::sign], counts[::sign]
    pattern = _HIGH_CODE if sign > 0 else _LOW_CODE
    start = len(values)
    while start > 2 and pattern.fullmatch(shown(sign * values[start - 1])):
        start -= 1
    for first in range(start, len(values)):
        rest, n_coded = values[:first], counts[first:].sum()
        # Below numbers that are never negative, the sign sets a code apart too.
        step = np.median(np.diff(rest)) if len(rest) < _MANY_VALUES else min(np.median(np.diff(rest)), 1)
        has_other_sign = sign < 0 and rest[-1] <= 0 and n_coded > 1 and values[first] - rest[-1] >= max(2.5 * step, 1)
        has_other_sign |= sign < 0 and rest[-1] == -1 == -values[first] and (np.diff(rest) == 1).all() and n_coded > 1
        if has_other_sign or _is_apart(rest, counts[:first], values[first], n_coded, is_scale):
            return sorted((sign * values[first:]).tolist())
    return []


def _by_label(distinct: np.ndarray, labels: Labels) -> list[float]:
    """Labelled codes that are no measurement, by their wording or by lying apart. A scale's named ends are not."""
    is_labelled = np.isin(distinct, [code for code in labels if not isinstance(code, str)])
    present, plain = distinct[is_labelled].tolist(), distinct[~is_labelled]

    def is_apart(code: float) -> bool:
        gap = max(code - plain[-1], plain[0] - code)
        return gap > max(2, np.ptp(plain) / 10) or (gap > 1 and bool(re.fullmatch("-?9+[4-9]", shown(code))))

    return [code for code in present if means_no_answer(labels[code]) or (len(plain) and is_apart(code))]


class Codes(NamedTuple):
    name: str
    values: list[float]
    labels: Labels

    def without(self, named: Sequence[float]) -> "Codes":
        return self._replace(values=[code for code in self.values if code not in named])

    def of_agency(self, pattern: str | None) -> list[float]:
        """Those that are missing by an agency's rule. A label that means something, as "96+" does, overrides it."""
        return [
            code
            for code in (self.values if pattern else ())
            if (means_no_answer(self.labels[code]) if code in self.labels else re.fullmatch(pattern or "", shown(code)))
        ]

    def __str__(self) -> str:
        return first_few(
            [shown(code) + (f" ({self.labels[code]})" if code in self.labels else "") for code in self.values], 8
        )

    @property
    def remedy(self) -> str:
        listed = [shown(code) for code in self.values]
        in_python = f"missing={{{self.name!r}: [{', '.join(listed)}]}}"
        return f"To drop them, read the file with {either(in_python, f'--missing {self.name}=' + ','.join(listed))}"


def special_codes(values: pd.Series, labels: Labels, is_scale: bool = True) -> Codes:
    """`is_scale` says whether a 9 after the values 1 to 5 is suspect, as it is not among counts."""
    found: set[float] = set()
    if values.dtype.kind in "iuf":
        known = values[~is_missing(values)].to_numpy(float)
        if len(known) and (
            labels or _HIGH_CODE.fullmatch(shown(known.max())) or _LOW_CODE.fullmatch(shown(known.min()))
        ):
            distinct, counts = np.unique(known, return_counts=True)
            found = set(_by_label(distinct, labels))
            # Codes at either end, or of another width, hide each other until they are taken out.
            for sign in (1, -1, 1):
                is_left = ~np.isin(distinct, list(found))
                found |= set(_at_one_end(distinct[is_left], counts[is_left], sign, is_scale))
            is_scale_point = len(labels) > 1 and np.isin(distinct, list(labels)).all()
            found = {code for code in found if not is_scale_point or means_no_answer(labels[code])}
    return Codes(str(values.name), sorted(found), labels)


def numbers_named(expressions: Iterable[Expression]) -> list[float]:
    """An expression that names a code, as x == 99 does, has dealt with it."""
    constants = (
        node.value for expression in expressions for node in ast.walk(expression.tree) if isinstance(node, ast.Constant)
    )
    return [sign * value for value in constants if isinstance(value, int | float) for sign in (1, -1)]


def blanked(values: pd.Series, codes: Sequence[object]) -> pd.Series:
    is_code = values.isin(codes)
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.remove_categories(values.cat.categories.intersection(codes))
    return (values.convert_dtypes() if values.dtype.kind in "iu" else values).mask(is_code)


def _essence(level: str) -> str:
    text = unicodedata.normalize("NFKC", level).strip().rstrip(".,;:!? ")
    text = text.casefold() if len(text) > _LONGEST_SYMBOL else text
    # A space between digits separates the parts of an id.
    return re.sub(r"(?<![0-9])[ \u200b]|[ \u200b](?![0-9])", "", re.sub(r"\s+", " ", text))


def levels_alike(values: pd.Series, name: Hashable) -> str:
    """A sentence that names them, or nothing."""
    if values.dtype.kind in "iufbmM" or len(levels := values.unique()) > _MOST_LEVELS_COMPARED:
        return ""
    spellings = defaultdict(list)
    for level in levels:
        if isinstance(level, str):
            spellings[_essence(level)].append(level)
    # Two forms of one accented letter look the same unless they are escaped.
    alike = [
        " and ".join(repr(level) if unicodedata.is_normalized("NFC", level) else ascii(level) for level in group)
        for essence, group in spellings.items()
        if len(group) > 1 and essence
    ]
    kinds = "case, spacing, punctuation or Unicode form"
    return f"{name!r} has levels that differ only in {kinds}: {first_few(alike, 3)}." if alike else ""


def warn_if_levels_look_alike(values: pd.Series, name: Hashable) -> None:
    if found := levels_alike(values, name):
        warn(f"{found} They count as different. If they are the same, correct the spelling.", DataWarning)
