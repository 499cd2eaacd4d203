"""Match a file of schools or pupils, or another of a survey's files, to its rows."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxpl._columns import value_labels
from jaxpl._errors import DesignError, first_few
from jaxpl.surveys._facts import Names, Survey
from jaxpl.surveys._names import first_of
from jaxpl.surveys._table import FilePart

_WORLDWIDE_IDS = ("CNTSCHID", "CNTSTUID")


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
