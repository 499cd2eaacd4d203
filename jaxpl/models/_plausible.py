"""Which columns stand for the names in a formula."""

import re
from collections.abc import Iterable, Mapping, Sequence

from jaxpl._errors import InputError, either, first_few, option
from jaxpl.design._sample import Sample


def check_complete(chosen: Sequence[str], available: Iterable[object], what: str) -> None:
    """A pattern with ? for the number misses those that have two digits."""
    shapes = {re.sub("[0-9]+", "#", str(name).casefold()) for name in chosen}
    length, folded = max(len(str(name)) for name in chosen), {str(name).casefold() for name in chosen}
    missed = [
        name
        for name in map(str, available)
        if len(name) > length and re.sub("[0-9]+", "#", name.casefold()) in shapes and name.casefold() not in folded
    ]
    if missed and len(shapes) == 1:
        raise InputError(f"{what} takes {len(chosen)} columns, but leaves out {first_few(missed)}. Name them all.")


def plausible_values_for(used: Sequence[str], sample: Sample, given: object) -> dict[str, list[str]]:
    """Those that were given, and the survey's own for any stem that the formula uses."""
    stems = {stem.casefold(): stem for stem in sample.plausible_values}
    found = {}
    for name in (
        name for name in used if name.casefold() in stems and not (isinstance(given, Mapping) and name in given)
    ):
        stem = stems[name.casefold()]
        is_column = name in (sample.source.names if sample.source else sample.frame.columns)
        if name in sample.column_names and is_column == (name == stem):
            raise InputError(
                f"{name!r} may mean the plausible values {first_few(sample.plausible_values[stem], 2)}, or a column of "
                f"that name. Rename the column, or give {option('plausible_values')}."
            )
        if not is_column:
            found[name] = sample.plausible_values[stem]
    found |= given if isinstance(given, Mapping) else {}
    counts = {
        0 if isinstance(columns, str) or not hasattr(columns, "__len__") else len(columns) for columns in found.values()
    }
    if (
        (given is not None and not (isinstance(given, Mapping) and given))
        or len(counts) > 1
        or min(counts, default=2) < 2
    ):
        example = either("{'SCORE': ['PV1MATH', 'PV2MATH']}", "SCORE=PV1MATH,PV2MATH")
        raise InputError(
            f"{option('plausible_values')} must map each name in the formula to equally many columns, at least two, "
            f"as in {example}."
        )
    for name, columns in found.items():
        if name not in used:
            raise InputError(f"{option('plausible_values')} names {name!r}, which the formula does not use.")
        if len(set(columns)) < len(columns):
            raise InputError(f"{option('plausible_values')} lists a column twice for {name!r}.")
        if len(columns) == 9:
            check_complete(list(columns), sample.source.names if sample.source else sample.frame.columns, repr(name))
    return {name: list(columns) for name, columns in found.items()}
