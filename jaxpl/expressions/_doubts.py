"""Warnings about columns whose values may not be what they seem."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Hashable

import numpy as np
import pandas as pd

from jaxpl._columns import is_missing
from jaxpl._errors import DataWarning, either, first_few, warn
from jaxpl._labels import Labels

_MOST_LEVELS_COMPARED = 50_000
_NO_ANSWER = re.compile(
    r"don.?t know|do(es)? not know|\bdk\b|refus|missing|\bn/?a\b|not (applic|admin|reach|asked|stated|ascert|avail)"
    r"|inapplic|inconsistent|invalid|omitted|no (answer|response)|non.?response|unknown|skip|flagged|not sure",
    re.IGNORECASE,
)
_NINES = re.compile(r"-?9+[4-9]")


def _essence(level: str) -> str:
    text = unicodedata.normalize("NFKC", level).casefold().strip().rstrip(".,;:!? ")
    # A space between digits separates the parts of an id.
    return re.sub(r"(?<![0-9])[ \u200b]|[ \u200b](?![0-9])", "", re.sub(r"\s+", " ", text))


def warn_if_levels_look_alike(values: pd.Series, name: Hashable) -> None:
    if values.dtype.kind in "iufbmM" or len(levels := values.unique()) > _MOST_LEVELS_COMPARED:
        return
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
    if alike:
        warn(
            f"{name!r} has levels that differ only in case, spacing, punctuation or Unicode form: "
            f"{first_few(alike, 3)}. They count as different. If they are the same, correct the spelling.",
            DataWarning,
        )


def _labelled_specials(values: np.ndarray, labels: Labels) -> list[float]:
    """Labelled codes that are no measurement, by their wording or by lying apart. A scale's named ends are not."""
    codes = np.array([code for code in labels if not isinstance(code, str)], float)
    labelled = np.isin(values, codes)
    present = np.unique(values[labelled]).tolist()
    special = [code for code in present if _NO_ANSWER.search(labels[code])]
    if labelled.all():
        return special
    low, high = values[~labelled].min(), values[~labelled].max()
    for code in present:
        gap = max(code - high, low - code)
        apart = gap > max(2, (high - low) / 10) or (gap > 1 and _NINES.fullmatch(f"{code:.0f}"))
        special += [code] if apart and code not in special else []
    return sorted(special)


def _unlabelled_special(values: np.ndarray) -> list[float]:
    """A repeated 999, 9998 or the like, far beyond every other value."""
    top = values.max()
    if top < 994 or top != np.floor(top) or not _NINES.fullmatch(f"{top:.0f}"):
        return []
    rest = values[values < top - 5]
    far = len(rest) > 1 and top - rest.max() > 5 * np.ptp(rest) and len(values) - len(rest) > 1
    return np.unique(values[values >= top - 5]).tolist() if far else []


def warn_if_codes_are_special(values: pd.Series, name: Hashable, labels: Labels) -> None:
    if values.dtype.kind not in "iuf" or (missing := is_missing(values)).all():
        return
    known = (values[~missing] if missing.any() else values).to_numpy(float)
    special = (_labelled_specials(known, labels) if labels else []) or _unlabelled_special(known)
    count = int(np.isin(known, special).sum()) if special else 0
    if 0 < count < len(known):
        shown = [f"{code:.10g}" for code in special]
        named = [
            text + (f" ({labels[code]})" if code in labels else "") for code, text in zip(special, shown, strict=True)
        ]
        remedy = either(f"missing={{{name!r}: [{', '.join(shown)}]}}", f"--missing {name}={','.join(shown)}")
        warn(
            f"{name!r} is used as a number, but {count:,} of its values look like special codes: {', '.join(named)}. "
            f"To drop them, read the file with {remedy}.",
            DataWarning,
        )


def _codes_apart(categories: list[str]) -> list[str]:
    """An 8, 9, 98 or the like, after a scale without gaps."""
    if not all(name.isdecimal() for name in categories):
        return []
    scale = [int(name) for name in categories if not re.fullmatch("9*[789]", name)]
    if len(scale) < 2 or scale != list(range(scale[0], scale[0] + len(scale))):
        return []
    rest = [name for name in categories if int(name) > scale[-1]]
    gaps = np.diff([scale[-1], *map(int, rest)]) > 2
    return rest[gaps.argmax() :] if gaps.any() else []


def warn_if_no_answers_are_ranked(categories: list[str], name: Hashable) -> None:
    """`categories` are an ordinal outcome's, in order. "Not sure" may be meant as the middle of a scale."""
    middle = [own for own in categories[1:-1] if "not sure" in own.casefold()]
    special = [own for own in categories if _NO_ANSWER.search(own) and own not in middle] or _codes_apart(categories)
    if special:
        warn(
            f"The ordinal outcome {name!r} ranks {first_few([repr(own) for own in special])} among its categories "
            f"({' < '.join(categories[:12])}). If that is no answer, mark it as missing: read the file with "
            f"{either('missing=', '--missing')}, or leave those rows out with a subset.",
            DataWarning,
        )
