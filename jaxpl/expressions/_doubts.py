"""Find levels that are probably one level, spelt in two ways."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Hashable

import pandas as pd

from jaxpl._errors import DataWarning, first_few, warn

_MOST_LEVELS_COMPARED = 50_000
_LONGEST_SYMBOL = 2  # In a genotype or a grade, as in Aa and AA, the case is the meaning.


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
