"""Several countries' files as one survey: their columns one below the other, and their weights on one scale."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxpl._codes import per_level
from jaxpl._columns import Labels, attach_labels, frame_of, value_labels, variable_labels
from jaxpl._errors import DesignError, InputError, first_few
from jaxpl.design._sample import Sample


def _as_codes(values: pd.Series, labels: Labels) -> pd.Series:
    """A column that became a factor, because each of its values has a label."""
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return values
    codes = {label: code for code, label in labels.items()}
    return values.astype(object).map(lambda label: codes.get(label, label)).infer_objects()


def stacked(frames: Sequence[pd.DataFrame], names: Sequence[str]) -> pd.DataFrame:
    """Factors are matched by their labels, since a code such as a region's means another thing in each country."""
    columns = {}
    labels: dict[Hashable, Labels] = {}
    for name in names:
        parts = {
            number: frame[name] for number, frame in enumerate(frames) if name in frame and frame[name].notna().any()
        }
        by_file = {number: value_labels(frames[number]).get(name, {}) for number in parts}
        pairs = {pair for codes in by_file.values() for pair in codes.items()}
        meanings = Counter(code for code, _ in pairs)
        labels[name] = {code: label for code, label in sorted(pairs, key=str) if meanings[code] == 1}
        kind = None
        if parts and all(isinstance(part.dtype, pd.CategoricalDtype) for part in parts.values()):
            levels = list(dict.fromkeys(level for part in parts.values() for level in part.cat.categories))
            codes = {label: code for code, label in labels[name].items()}
            levels = sorted(levels, key=codes.__getitem__) if codes.keys() >= set(levels) else levels
            kind = pd.CategoricalDtype(levels, all(part.cat.ordered for part in parts.values()))
        parts = {
            number: part.astype(object) if kind else _as_codes(part, by_file[number]) for number, part in parts.items()
        }
        whole = pd.concat(
            [parts.get(number, pd.Series(np.nan, frame.index)) for number, frame in enumerate(frames)],
            ignore_index=True,
        )
        columns[name] = whole if kind is None else whole.astype(kind)
    frame = frame_of(columns, pd.RangeIndex(sum(map(len, frames))))
    attach_labels(
        frame, labels, {name: title for each in frames[::-1] for name, title in variable_labels(each.attrs).items()}
    )
    return frame


def check_one_country_each(countries: pd.Series, sizes: Sequence[int]) -> None:
    """The country is what keeps the files' strata and clusters apart."""
    files = (
        pd.Series(np.repeat(np.arange(len(sizes)), sizes), countries.index).groupby(countries, observed=True).nunique()
    )
    if countries.isna().any() or (files > 1).any():
        raise DesignError(
            f"Pooled files need codes of their own in {countries.name}, but "
            f"{first_few(files.index[files > 1]) or 'a blank'} is shared. "
            "For two surveys of one country, read them with read_table and change that column in one."
        )


def on_one_scale(sample: Sample, countries: pd.Series, populations: Mapping[Any, float] | None) -> Sample:
    """Each country's weights then add up to its population; or without those, to as much as any other's."""
    codes, names = pd.factorize(countries)
    totals = np.bincount(codes, sample.weight)
    sizes = np.full(len(names), totals.max())
    if populations is not None:
        given = dict(populations) if isinstance(populations, Mapping | pd.Series) else {}
        found = [given.get(name, given.get(str(name)[:2])) for name in names]
        if not all(isinstance(size, Real) and 0 < float(size) < np.inf for size in found):
            raise InputError(
                f"populations needs a positive number for each of {first_few(names, 20)}, "
                "by that code or its two letters."
            )
        sizes = np.array(found, float)
    factors = (sizes / totals)[codes]
    first, *later = sample.stages
    first = replace(first, weight=first.weight * per_level(first.unit, factors))
    note = f"Each country's weights are scaled to {'the same total' if populations is None else 'its population'}"
    return replace(sample, stages=[first, *later], weight=sample.weight * factors, notes=(*sample.notes, note))
