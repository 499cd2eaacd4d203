"""The times or places of a correlation as numbers, and the step in which an ar1's lags are counted."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpl._columns import Labels, name_rows, numbers
from jaxpl._errors import FormulaError, first_few

# Where neighbours are typically further apart, a correlation for one step says nothing, and cannot be negative.
_MOST_STEPS = 4
_ROUNDING = 1e-3  # Of a step. Ages in single precision have such errors.


def _is_date(values: pd.Series) -> bool:
    return values.dtype.kind == "M" or pd.api.types.infer_dtype(values) in ("date", "datetime")


def _of_levels(values: pd.Series, labels: Labels) -> np.ndarray:
    """A file's codes; or the places of an ordered category, unless the levels' own numbers say otherwise."""
    levels = list(values.cat.categories)
    codes = {label: code for code, label in labels.items() if not isinstance(code, str)}
    is_coded = all(level in codes for level in levels)
    times = np.array([codes[level] for level in levels] if is_coded else range(len(levels)), float)
    problem = "" if is_coded or values.cat.ordered else "have no order"
    written = [re.findall(r"[0-9]+(?:\.[0-9]+)?", str(level)) for level in levels]
    if (
        not problem
        and all(len(found) == 1 for found in written)
        and len({re.sub("[0-9.]+", "", str(level)) for level in levels}) == 1
    ):
        rates = np.diff(np.ravel(written).astype(float)) / np.diff(times)
        problem = (
            ""
            if np.allclose(rates, rates[:1])
            else f"are spaced otherwise than their {'codes' if is_coded else 'places'}"
        )
    if problem:
        raise FormulaError(
            f"The levels of {values.name!r} ({first_few(levels)}) {problem}, so the lags between them are unknown. "
            "Give the correlation a column of numbers or dates."
        )
    return times[values.cat.codes.to_numpy()]


def positions(values: pd.Series, labels: Labels) -> np.ndarray:
    """Dates count in days."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        if values.cat.categories.dtype.kind not in "iufmM":
            return _of_levels(values, labels)
        values = values.astype(values.cat.categories.dtype)
    if _is_date(values) or values.dtype.kind == "m":
        dates = values if values.dtype.kind in "mM" else pd.to_datetime(values)
        return ((dates - dates.min()) / pd.Timedelta(days=1)).to_numpy(float)
    found = numbers(values, "The correlation's variable", FormulaError)
    if np.isinf(found).any():
        raise FormulaError(f"{values.name!r} is infinite in {name_rows(values.index, np.isinf(found))}.")
    return found


def _on_a_grid(times: np.ndarray, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, float] | None:
    lags = times[second] - times[first]
    for divisor in range(1, _MOST_STEPS + 1):
        step = lags.min() / divisor
        if (
            step > 0
            and np.median(lags) <= (_MOST_STEPS + 0.5) * step
            and np.abs(lags / step - np.round(lags / step)).max() < _ROUNDING
        ):
            # Only the lags within a group count, so the groups may follow each other.
            steps = np.zeros(len(times))
            steps[second] = np.cumsum(np.round(lags / step))
            starts = ~np.isin(first, second)
            steps[first[starts]] = (steps[second] - np.round(lags / step))[starts]
            return steps, float(lags.sum() / np.round(lags / step).sum())
    return None


class Steps(NamedTuple):
    counts: np.ndarray  # Each row's time, as a whole number of steps.
    length: float  # In the unit of time that ρ is reported for.
    note: str


def in_steps(values: pd.Series, times: np.ndarray, first: np.ndarray, second: np.ndarray) -> Steps | None:
    """In the longest step that all lags are multiples of. Dates have no unit of their own, so theirs is that step.

    `first` and `second` are the rows that follow each other within a group.
    """
    if not _is_date(values):
        if (found := _on_a_grid(times, first, second)) is None:
            return None
        if abs(found[1] - 1) < _ROUNDING:
            return Steps(found[0], 1.0, "")
        return Steps(
            *found, f"rho is for one unit of time, with the sign of the correlation at a lag of {found[1]:.4g}."
        )
    dates = pd.to_datetime(values).dt
    days, is_end = dates.day.to_numpy(), dates.is_month_end.to_numpy()
    is_monthly = ((days[first] == days[second]) | (is_end[first] & is_end[second])).all()
    found = _on_a_grid((12 * dates.year + dates.month).to_numpy(float) if is_monthly else times, first, second)
    return found and Steps(found[0], 1.0, f"rho is for a lag of {found[1]:.4g} {'months' if is_monthly else 'days'}.")
