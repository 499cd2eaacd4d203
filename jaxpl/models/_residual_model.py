"""From the options `dispersion` and `correlation` to a residual structure, with times or places as numbers."""

import functools
import itertools
import re
from collections.abc import Container
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpl import _limits
from jaxpl._arrays import required_settings
from jaxpl._codes import combine, n_levels, per_level
from jaxpl._columns import Labels, column, is_missing, label_codes, name_rows, numbers, value_labels
from jaxpl._errors import ConvergenceWarning, FormulaError, InputError, first_few, option, warn
from jaxpl._options import Options
from jaxpl.families._gaussian import GAUSSIAN
from jaxpl.families._residuals import Correlation, Residuals
from jaxpl.formula._parts import Part
from jaxpl.formula._reading import columns_of, read_dispersion
from jaxpl.formula._syntax import parse_correlation
from jaxpl.models._model import Model, ResidualModel

_FIRST_CORRELATION = 0.3  # Of neighbours.
_MOST_DEVIATIONS_FROM_ZERO = 12
_FEW_SINGLE_STEPS = 0.3  # As a share of the neighbours.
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


class ResidualRequest(NamedTuple):
    dispersion: Part | None
    kind: str | None = None
    columns: tuple[str, ...] = ()
    group: tuple[str, ...] = ()

    @property
    def variables(self) -> list[str]:
        return [*columns_of(self.dispersion.used.values() if self.dispersion else ()), *self.columns]


def residual_request(options: Options, available: Container[object]) -> ResidualRequest:
    is_linear = options.family in (None, "gaussian", GAUSSIAN)
    dispersion = None if options.dispersion is None or not is_linear else read_dispersion(options.dispersion, available)
    given = options.correlation
    if isinstance(given, Correlation):
        return ResidualRequest(dispersion, "own", tuple(given.columns), tuple(given.group))
    if given is not None and not isinstance(given, str):
        raise InputError(f"{option('correlation')} must be text such as 'ar1(wave | person)', or a Correlation.")
    return ResidualRequest(dispersion) if given is None else ResidualRequest(dispersion, *parse_correlation(given))


def _of_dispersion(model: Model) -> ResidualModel:
    for values in model.frame.columns:
        if np.ptp(values) > 0 and values.abs().min() > _MOST_DEVIATIONS_FROM_ZERO * values.std():
            raise FormulaError(
                f"{values.name!r} is far from 0, and the residual variance is reported where the dispersion's columns "
                "are 0. Centre it there, with center() or by subtracting a typical value."
            )
    count = len(model.frame.columns)
    names = tuple(f"dispersion({values.name})" for values in model.frame.columns)
    return ResidualModel(Residuals(count), names, ("",) * count, (0.0,) * count)


def _known(model: Model, name: str) -> pd.Series:
    values = column(model.sample.frame, name, FormulaError).iloc[model.frame.matrices.rows]
    if (unknown := is_missing(values)).any():
        raise FormulaError(
            f"The correlation needs {name!r} in every row, but it is missing in {name_rows(values.index, unknown)}. "
            "Fill it in, or leave those rows out with a subset."
        )
    return values


def _neighbours(group: np.ndarray, columns: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The rows that follow each other within a group, in the columns' order."""
    order = np.lexsort((*columns[::-1], group))
    is_pair = group[order[1:]] == group[order[:-1]]
    return order[:-1][is_pair], order[1:][is_pair]


def _check_distinct(model: Model, request: ResidualRequest, group: np.ndarray, columns: list[np.ndarray]) -> None:
    cells = functools.reduce(combine, [np.unique(values, return_inverse=True)[1] for values in columns], group)
    if (repeated := np.bincount(cells)[cells] > 1).any():
        raise FormulaError(
            f"{' and '.join(map(repr, request.columns))} is repeated within a group of {':'.join(request.group)!r}, in "
            f"{name_rows(model.frame.outcome.index, repeated)}. Such rows would have a correlation of 1. Check the "
            "group, or whether its labels restart."
        )


def _by_distance(kind: str, distances: np.ndarray, are_steps: bool) -> tuple[str, str, str, float]:
    """The kind, and its parameter's name, scale and start."""
    typical = float(np.median(distances))
    if kind == "exponential":
        return kind, "range", "log", float(np.log(-typical / np.log(_FIRST_CORRELATION)))
    log_rho = np.log(_FIRST_CORRELATION) / typical
    if are_steps:  # Only whole lags can show a negative correlation.
        return kind, "rho", "atanh", float(np.arctanh(np.exp(log_rho)))
    return "positive ar1", "rho", "logit", float(log_rho - np.log(-np.expm1(log_rho)))


def _check_custom(
    covariance: Residuals, first: list[np.ndarray], second: list[np.ndarray], starts: list[float]
) -> None:
    alone = replace(covariance, n_dispersion=0)
    with required_settings():
        forward, backward = (
            np.asarray(alone.correlations(*both, np.ones(len(first[0]), bool), np.array(starts)))
            for both in ((first, second), (second, first))
        )
    if not (np.abs(forward) < 1).all() or not np.allclose(forward, backward):
        raise InputError(
            "At its starting values, a Correlation must be strictly between -1 and 1 for every two rows of a group, "
            "and the same for both orders of the two."
        )


def with_residuals(model: Model, request: ResidualRequest) -> Model:
    if request.kind is None and not (request.dispersion and model.frame.columns):
        return model
    found = _of_dispersion(model)
    columns = [values.to_numpy(float) for values in model.frame.columns]
    if request.kind is None:
        return replace(model, columns=tuple(columns), residuals=found)
    factor = [set(grouping.columns) for grouping in model.frame.recipe.factors].index(set(request.group))
    if model.factor_names[factor] in (model.options.relmat or {}):
        raise InputError(f"The group of the {option('correlation')} cannot also have a {option('relmat')}.")
    group = model.frame.matrices.groups[factor]
    labels = value_labels(model.sample.frame)
    given = [_known(model, name) for name in request.columns]
    coordinates = (
        [label_codes(given[0]).astype(float)]
        if request.kind == "unstructured"
        else [positions(values, labels.get(values.name, {})) for values in given]
    )
    neighbours = _neighbours(group, coordinates)
    first, second = ([values[rows] for values in coordinates] for rows in neighbours)
    if np.bincount(group).max() < 2:
        raise FormulaError(f"No two rows share a level of {model.factor_names[factor]!r}, so there is no correlation.")
    covariance = replace(found.covariance, kind=request.kind, factor=factor)  # type: ignore[arg-type]
    has_long_lags = False
    step = 1.0
    if request.kind == "own":
        correlation = model.options.correlation
        real_pair = tuple(tuple(float(values[0]) for values in side) for side in (first, second))
        covariance = replace(covariance, custom=correlation, real_pair=real_pair)
        added = [(name, "", float(start)) for name, start in correlation.parameters.items()]
        _check_custom(covariance, first, second, [start for *_, start in added])
    elif request.kind == "unstructured":
        _check_distinct(model, request, group, coordinates)
        codes = coordinates[0].astype(int)
        _limits.check_limit(
            n_levels(codes), _limits.UNSTRUCTURED_LEVELS, "Too many levels for an unstructured correlation"
        )
        levels = given[0].iloc[per_level(codes, np.arange(len(codes)))].tolist()
        covariance = replace(covariance, n_levels=len(levels))
        added = [(f"rho({j}, {k})", "atanh", _FIRST_CORRELATION) for j, k in itertools.combinations(levels, 2)]
    else:
        _check_distinct(model, request, group, coordinates)
        distances = np.linalg.norm(np.subtract(first, second), axis=0)
        if grid := in_steps(given[0], coordinates[0], *neighbours) if request.kind == "ar1" else None:
            coordinates = [grid.counts]
            step = grid.length
            distances = grid.counts[neighbours[1]] - grid.counts[neighbours[0]]
            has_long_lags = bool(np.mean(distances == 1) < _FEW_SINGLE_STEPS)
            model = replace(model, notes=(*model.notes, *filter(None, [grid.note])))
        kind, *parameter = _by_distance(request.kind, distances, grid is not None)
        covariance = replace(covariance, kind=kind)  # type: ignore[arg-type]
        added = [tuple(parameter)]  # type: ignore[list-item]
    parameters = [*zip(found.names, found.scales, found.starts, strict=True), *added]
    names, scales, starts = zip(*parameters, strict=True) if parameters else ((),) * 3
    return replace(
        model,
        columns=(*columns, *coordinates),
        residuals=ResidualModel(covariance, names, scales, starts, has_long_lags, step),
    )


def is_positive_definite(model: Model, extras: np.ndarray) -> bool:
    """Pairs alone do not keep an unstructured correlation matrix so."""
    if model.residuals is None or (covariance := model.residuals.covariance).kind != "unstructured":
        return True
    matrix = np.eye(covariance.n_levels)
    matrix[np.triu_indices(len(matrix), 1)] = np.tanh(extras[covariance.n_dispersion :])
    return bool(np.linalg.eigvalsh(matrix, "U")[0] > 0)


def warn_unless_positive_definite(model: Model, extras: np.ndarray) -> None:
    if not is_positive_definite(model, extras):
        warn(
            "The estimated correlations do not form a positive definite matrix, since each rests on its own pairs. "
            "Some may have few of those. Consider a correlation with fewer parameters, such as ar1.",
            ConvergenceWarning,
        )
