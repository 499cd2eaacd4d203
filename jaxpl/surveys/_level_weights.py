"""The level weights of DHS Methodological Report 27, from the counts in a survey's final report."""

import os
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpl._codes import per_level
from jaxpl._columns import as_frame, column, numbers, value_labels
from jaxpl._errors import DesignError, first_few, option
from jaxpl.design._sample import Sample
from jaxpl.io._read import read_table

_COUNTS = "clusters", "households_per_cluster", "selected_per_cluster"  # A_h, M_h and S_h.
_COMPLETED = "completed_clusters"  # a_h, by default counted in the data.


class FrameCounts(NamedTuple):
    table: Any
    households: float | None  # M
    completed_households: float | None  # m_c


def _rows_of_strata(table: pd.DataFrame, sample: Sample, name: str) -> np.ndarray:
    """The table's row for each PSU. Strata may be given by code or by label."""
    key = next((column for column in table.columns if str(column).casefold() in ("stratum", name.casefold())), None)
    codes = {label: code for code, label in value_labels(sample.frame).get(name, {}).items()}
    given = [codes.get(label, label) for label in (table.index if key is None else table[key])]
    places, labels = {code: row for row, code in enumerate(given)}, sample.frame[name].to_numpy()
    if len(places) < len(given):
        raise DesignError(f"{option('frame_counts')} must have one row for each stratum.")
    labels = labels[per_level(sample.psus.of_row, np.arange(len(labels)))]
    if absent := [label for label in dict.fromkeys(labels) if codes.get(label, label) not in places]:
        raise DesignError(
            f"{option('frame_counts')} has no row for {name} = {first_few(absent)}. Name its column 'stratum'."
        )
    return np.array([places[codes.get(label, label)] for label in labels])


def with_level_weights(sample: Sample, stratum: str, counts: FrameCounts, alpha: float) -> Sample:
    """With d = weight × M/m_c and f = d / ((A_h/a_h)(M_h/S_h)), a cluster weighs (A_h/a_h) f^α, a row d over that."""
    if not isinstance(alpha, Real) or not 0 <= float(alpha) <= 1:
        raise DesignError(f"{option('alpha')} must be a number from 0 to 1, not {alpha!r}.")
    if not all(isinstance(count, Real) and float(count) > 0 for count in counts[1:]):
        raise DesignError(
            f"Level weights need {option('households')}, the number in the country, and "
            f"{option('completed_households')}, the number interviewed. Both are in Appendix A of the final report."
        )
    table = (
        read_table(counts.table)
        if isinstance(counts.table, str | os.PathLike)
        else as_frame(counts.table, "frame_counts")
    )
    rows, psus = _rows_of_strata(table, sample, stratum), sample.psus
    names = [*_COUNTS, *([_COMPLETED] if _COMPLETED in table else [])]
    values = [numbers(column(table, name, DesignError), "The count", DesignError)[rows] for name in names]
    clusters, households, selected, completed = [*values, psus.per_stratum[psus.stratum]][:4]
    if not (np.array(values) > 0).all() or (clusters < completed).any():
        raise DesignError(
            f"{option('frame_counts')} needs positive counts, and at least as many clusters as were sampled."
        )
    inflation = float(counts.households or 0) / float(counts.completed_households or 0)
    total = sample.weight * inflation
    # A cluster's rows have one weight in the standard files. Where they do not, its mean stands in.
    typical = np.bincount(psus.of_row, total) / np.maximum(np.bincount(psus.of_row, total > 0), 1)
    upper = clusters / completed * (typical / (clusters / completed * households / selected)) ** alpha
    first, second, *later = sample.stages
    moved = np.divide(inflation * first.weight, upper, out=np.zeros(len(upper)), where=upper > 0)
    lower = second.weight * moved[second.cell]
    stages = [
        replace(first, source="level weight", weight=upper),
        replace(second, source="level weight", weight=lower),
        *later,
    ]
    note = f"An approximation: the level weights of DHS Methodological Report 27, with alpha={alpha:g}."
    return replace(sample, stages=stages, weight=total, notes=(note,))
