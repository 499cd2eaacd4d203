"""Refuse rows that exist because of earlier outcomes. Their full likelihood is right, but that of their pairs is not.

Only two exact patterns are looked for, so that no cross-section is taken for them.
"""

import functools
import re
from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd
from scipy import special

from jaxpl._codes import combine, compact, is_nested, n_levels, per_level
from jaxpl._columns import label_codes
from jaxpl._errors import DesignError, either, option
from jaxpl.models._model import Model

_FIRST_ROWS = 2000  # These rule out nearly every column, however wide the file is.
_MOST_PERIODS = 400
_MOSTLY = 0.75  # Of the groups. The others may have gaps, as from a missing covariate.
_FEWEST_CASES = 10
_MANY_PSUS = 30
# A column passes for either pattern by chance in less than one sample of 10,000.
_CLEAR_Z = 4.0
_CLEAR_LOG_ODDS = 12.0


def _in_order(values: pd.Series) -> np.ndarray:
    """Codes in the order of time, in which the text w2 comes before w10."""
    codes = label_codes(values)
    if pd.api.types.infer_dtype(values) not in ("string", "categorical") or getattr(values.dtype, "ordered", False):
        return codes
    known = np.flatnonzero(codes >= 0)
    numbers = [
        list(map(int, re.findall("[0-9]+", str(label)))) for label in values.iloc[per_level(codes[known], known)]
    ]
    if not numbers or not all(numbers):
        return codes
    return np.where(codes >= 0, np.argsort(sorted(range(len(numbers)), key=numbers.__getitem__))[codes], -1)


def _share_leading(group: np.ndarray, period: np.ndarray) -> float:
    """Of the groups that have the first so many periods, once each."""
    sizes = np.bincount(group)
    is_stray = (period >= sizes[group]) | (np.bincount(cells := combine(group, period))[cells] > 1)
    return float(np.mean(np.bincount(group, is_stray) == 0))


def _less_fit(columns: np.ndarray, x: np.ndarray, period: np.ndarray) -> np.ndarray:
    """The residuals of least squares on X and a mean for each period."""
    period = compact(period)
    centred = np.column_stack(
        [values - (np.bincount(period, values) / np.bincount(period))[period] for values in (*columns.T, *x.T)]
    )
    columns, x = np.split(centred, [columns.shape[1]], 1)
    x = x / np.abs(x).max(0, initial=1e-300)
    return columns - x @ np.linalg.lstsq(x, columns)[0]


def _leaving_follows_outcome(model: Model, group: np.ndarray, period: np.ndarray, is_modelled: bool) -> bool:
    matrices = model.frame.matrices
    last = np.zeros(n_levels(group), int)
    np.maximum.at(last, group, period)
    leaves = period == last[group]
    at_risk = period < period.max()
    if _share_leading(group, period) < _MOSTLY or np.count_nonzero(leaves & at_risk) < _FEWEST_CASES:
        return False
    y = model.y if model.trials is None else model.y / np.maximum(model.trials, 1)
    score = pd.Series(y).rank().to_numpy()  # So that a few far outcomes hide nothing.
    if not is_modelled:
        # A column that merely numbers a group's rows is no time. Then the last row is like the others, or is ranked.
        order = np.lexsort((period, group))
        steps = np.diff(score[order])[np.diff(group[order]) == 0]
        if (steps >= 0).all() or (steps <= 0).all():
            return False
        residual = _less_fit(score[:, None], matrices.x, period)[:, 0]
        earlier = pd.Series(residual[order]).groupby(group[order]).cumsum().to_numpy() - residual[order]
        score = residual
        score[order] -= earlier / np.maximum(period[order], 1)
        at_risk &= period > 0
    if not (leaves & at_risk).any():
        return False
    residuals = _less_fit(np.column_stack([score, leaves])[at_risk], matrices.x[at_risk], period[at_risk])
    psu = compact(model.sample.psus.of_row[matrices.rows])
    totals = np.bincount((psu if n_levels(psu) >= _MANY_PSUS else group)[at_risk], residuals.prod(1))
    return bool(
        np.abs(residuals).max(0).min() > 1e-8 and abs(totals.sum()) > _CLEAR_Z * np.linalg.norm(totals - totals.mean())
    )


def _risk_sets(group: np.ndarray, period: np.ndarray, event: np.ndarray) -> tuple[np.ndarray, ...] | None:
    """Each cell's period, rows and events, and the next period's rows. None if some group gains more than it may."""
    cells = combine(group, period)
    rows, events = np.bincount(cells), np.bincount(cells, event)
    cell_group, cell_period = per_level(cells, group), per_level(cells, period)
    goes_on = (np.diff(cell_group) == 0) & (np.diff(cell_period) == 1)
    following = np.append(rows[1:] * goes_on, 0)
    starts_late = np.append(True, ~goes_on) & (cell_period > 0)
    return None if starts_late.any() or (following > rows - events).any() else (cell_period, rows, events, following)


def _rows_end_at_events(group: np.ndarray, period: np.ndarray, event: np.ndarray) -> bool:
    """The pattern must hold in every group, where events that fell at random would often have broken it."""
    if (found := _risk_sets(group, period, event)) is None:
        return False
    cell_period, rows, events, following = found
    rates = (np.bincount(cell_period, events) / np.bincount(cell_period, rows))[cell_period]
    by_chance = special.bdtr(rows - following, rows, rates)
    return bool(-np.log(np.maximum(by_chance, 1e-300)).sum() > _CLEAR_LOG_ODDS)


def _periods(model: Model, group: np.ndarray, events: list[np.ndarray]) -> Iterator[tuple[Hashable, np.ndarray]]:
    """The columns that show either pattern in the first groups, with each row's period."""
    rows = model.frame.matrices.rows
    first = np.flatnonzero(group <= np.searchsorted(np.cumsum(np.bincount(group)), _FIRST_ROWS))
    for name, values in model.sample.frame.iloc[rows[first]].items():
        try:
            if not 2 <= values.nunique() <= _MOST_PERIODS or (early := _in_order(values)).min() < 0:
                continue
        except TypeError:  # Cells that cannot be compared are no periods.
            continue
        is_leading = _share_leading(group[first], early) >= _MOSTLY / 2
        if is_leading or any(_risk_sets(group[first], early, event[first]) for event in events):
            period = _in_order(model.sample.frame.loc[:, [name]].iloc[rows, 0])
            yield from [(name, period)] if period.min() >= 0 else []


def _with_covariates(model: Model, group: np.ndarray, period: np.ndarray) -> np.ndarray:
    """The groups, divided by the covariates that may stay with a person. The pattern is then plainer."""
    codes = (np.unique(values, return_inverse=True)[1] for values in model.frame.matrices.x.T)
    return functools.reduce(combine, (covariate for covariate in codes if not is_nested(period, covariate)), group)


def _refusal(name: Hashable, cause: str, remedy: str) -> DesignError:
    return DesignError(
        f"Which rows exist along {name!r} depends on earlier outcomes: {cause}. That biases a pairwise fit. {remedy} "
        f"If the rows are no such sequence, give {option('allow', 'dropout')}."
    )


def check_dropout(model: Model, columns_read: list[str]) -> None:
    stagewise = either("stagewise(..., scaling='size')", "--estimator stagewise --scaling size")
    is_binary = not model.is_linear and bool(np.isin(model.y, (0, 1)).all())
    events = [model.y, 1 - model.y] if is_binary else []
    weight = model.sample.weight[model.frame.matrices.rows]
    for factor, group in zip(model.factor_names, model.frame.matrices.groups, strict=True):
        sizes = np.bincount(group)
        # Weights that vary within a group say with what chance each row was seen.
        may_leave = np.ptp(sizes) > 0 and np.allclose(per_level(group, weight)[group], weight)
        for name, period in _periods(model, group, events) if may_leave or events else ():
            cells = (group, _with_covariates(model, group, period)) if events else ()
            if any(_rows_end_at_events(cell, period, event) for cell in cells for event in events):
                cause = f"in every {factor!r}, a period has no row for those who had the event before it"
                raise _refusal(
                    name, cause, f"Use {stagewise}, which cannot be misled by it, or a Weibull model of the times."
                )
            if may_leave and _leaving_follows_outcome(model, group, period, name in columns_read):
                cause = f"a {factor!r} leaves for good more often after a low or a high value"
                remedy = (
                    f"Give the design {option('wave_weights')} that make up for those who left, or use {stagewise}."
                )
                raise _refusal(name, cause, remedy)
