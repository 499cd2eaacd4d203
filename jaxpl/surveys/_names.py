"""Find a survey's columns among a file's names."""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence

from jaxpl.io._request import spellings
from jaxpl.surveys._facts import Names, Survey


def first_of(alternatives: Names, header: Sequence[str]) -> str | None:
    return next(iter(all_of(alternatives, header)), None)


def all_of(alternatives: Iterable[str], header: Sequence[str]) -> list[str]:
    return list(dict.fromkeys(spelt for name in alternatives for spelt in spellings(name, header)[:1]))


def _number(name: str) -> int:
    return int(re.findall("[0-9]+", name)[-1])


def fay_columns(survey: Survey, header: Sequence[str]) -> list[str]:
    for pattern in survey.fay_weights:
        if found := [name for name in header if re.fullmatch(pattern, name, re.IGNORECASE)]:
            return sorted(found, key=_number)
    return []


def plausible_columns(survey: Survey, header: Sequence[str]) -> dict[str, list[str]]:
    """By stem. A stem's values must be numbered from 1."""
    found: dict[str, dict[int, str]] = defaultdict(dict)
    for pattern, name in itertools.product(survey.plausible_values, header):
        if parts := re.fullmatch(pattern, name, re.IGNORECASE):
            found[parts["stem"].upper()][int(parts["number"])] = name
    return {
        stem: [columns[number] for number in sorted(columns)]
        for stem, columns in found.items()
        if 1 in columns and len(columns) > 1
    }


def id_names(survey: Survey) -> list[str]:
    return [name for stage in survey.stages for name in stage.ids or ()]


def design_columns(survey: Survey, header: Sequence[str]) -> list[str]:
    """Every column that the design might use, but the replicate weights."""
    weights = [
        factor for stages in (survey.stages, *survey.other_stages) for stage in stages for factor in stage.weights
    ]
    others = [survey.total, survey.strata, survey.country, survey.psus, *survey.merge_keys, *(survey.zones or ())]
    return all_of(itertools.chain(id_names(survey), *weights, *others), header)
