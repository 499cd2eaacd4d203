"""The strata and PSUs as the sandwich takes them: how much each PSU matters, and the parameters that rest on one."""

import functools
from typing import NamedTuple

import numpy as np

from jaxpl import _tuning
from jaxpl._arrays import pad_rows, round_up
from jaxpl._codes import compact
from jaxpl.core._design import Design, strata_of
from jaxpl.estimators._start import ProductRegression
from jaxpl.models._data import Data

# A PSU with less leverage changes its own error by less than this share, so its H_a need not be exact.
_NEGLIGIBLE_LEVERAGE = 2e-3
_MOST_ENTRIES = 2**22
_FEWEST_PSUS = 256
# A parameter rests on a PSU without which it would keep less than this share of its information.
_LITTLE_LEFT = 0.15


class _Leverage(NamedTuple):
    of_psus: np.ndarray  # Their share of the weight, or the trace of their share of X'WX if that is larger.
    fragile: list[int]  # Parameters that rest on one PSU, or nearly,
    unsupported: list[int]  # and of those, the ones that do so wholly.


def _share_left(directions: np.ndarray, rest: np.ndarray) -> np.ndarray:
    """Of each parameter's information, where the whole is the identity and `rest` is what remains of it."""
    values, axes = np.linalg.eigh(rest)
    loadings = (directions @ axes) ** 2 + 1e-300
    return loadings.sum(1) / (loadings @ (1 / np.maximum(values, 1e-12)))


def _left_of_variances(data: Data, rows: np.ndarray) -> tuple[np.ndarray, bool]:
    """The least that each variance component keeps without one PSU, and whether these rows inform them all."""
    psu = data.psu[rows]
    information = functools.partial(ProductRegression(data, rows).information, has_residual=data.structure.has_residual)
    whole = information(np.ones(len(rows), bool))
    scales = np.sqrt(np.where(np.diag(whole) > 1e-14 * whole.max(), np.diag(whole), np.inf))
    values, vectors = np.linalg.eigh(whole / np.outer(scales, scales))
    is_informed = values > 1e-9
    root = (vectors / scales[:, None])[:, is_informed] / np.sqrt(values[is_informed])
    directions = data.units.matrix[data.model.structure.variances, data.structure.variances] @ root

    present = np.flatnonzero(np.bincount(psu))
    if not is_informed.any() or len(present) < 2:
        return np.ones(len(whole)), False
    least = np.ones(len(directions))
    sets = [present[::2], present[1::2]]
    while sets:  # If enough is left without all of a set of PSUs, then enough is left without any one.
        removed = sets.pop()
        left = _share_left(directions, root.T @ information(~np.isin(psu, removed)) @ root)
        if len(removed) == 1 or left.min() >= _LITTLE_LEFT:
            least = np.minimum(least, left)
        else:
            sets += [removed[::2], removed[1::2]]
    return np.where(directions.any(1), least, 1), bool(is_informed.all())


def _variances_left(data: Data) -> np.ndarray:
    """In a large sample, some of the PSUs usually show that all is well."""
    if not data.structure.sizes:
        return np.ones(1)
    if (step := len(data.y) // _tuning.SUBSAMPLE_ROWS) > 1 and len(some := np.flatnonzero(data.psu % step == 0)):
        left, is_informed = _left_of_variances(data, some)
        if is_informed and left.min() >= _LITTLE_LEFT:
            return left
    return _left_of_variances(data, np.arange(len(data.y)))[0]


def _of_columns(x: np.ndarray, units: np.ndarray, data: Data) -> tuple[np.ndarray, np.ndarray]:
    """Each PSU's trace, and the least that each coefficient keeps without one. `units` maps to the coefficients."""
    psu = data.psu
    weight = data.row_weights
    values, vectors = np.linalg.eigh(x.T * weight @ x)
    root = vectors / np.sqrt(np.maximum(values, 1e-14 * values.max(initial=0)))
    whitened = x @ root
    lengths = np.einsum("ij,ij->i", whitened, whitened)
    traces = np.bincount(psu, weight * lengths, len(data.model.sample.psus))
    directions = units @ root
    left = np.ones(len(root))
    for heavy in np.flatnonzero(traces > 1 - _LITTLE_LEFT):
        its = whitened[psu == heavy]
        left = np.minimum(left, _share_left(directions, np.eye(len(left)) - (its * weight[psu == heavy, None]).T @ its))
    return traces, left


def _leverage(data: Data) -> _Leverage:
    weight = data.row_weights
    traces = np.zeros(len(data.model.sample.psus))
    left = np.ones(data.model.structure.n_fixed)
    for where, x in data.by_predictor:
        of_predictor, left[where.reported] = _of_columns(
            x, np.asarray(data.units.matrix)[where.reported, where.standardised], data
        )
        traces = np.maximum(traces, of_predictor)
    left = np.append(left, _variances_left(data))
    if (residuals := data.model.residuals) is not None and (count := residuals.covariance.n_dispersion):
        # The logarithm of the residual variance is a regression of its own, whose intercept is σ².
        columns = np.column_stack([np.ones(len(weight)), *data.columns[:count]])
        their_traces, their_left = _of_columns(columns / np.abs(columns).max(0).clip(1e-300), np.eye(1 + count), data)
        traces = np.maximum(traces, their_traces)
        left = np.concatenate([left[:-1], np.minimum(left[-1:], their_left[0]), their_left[1:]])
    fragile, unsupported = (np.flatnonzero(left < limit).tolist() for limit in (_LITTLE_LEFT, 1e-7))
    return _Leverage(
        np.maximum(traces, np.bincount(data.psu, weight, len(traces)) / weight.sum()), fragile, unsupported
    )


def _most_chosen(n_parameters: int) -> int:
    return max(_MOST_ENTRIES // n_parameters**2, 30)


def _chosen(leverages: np.ndarray, n_parameters: int) -> np.ndarray:
    candidates = np.flatnonzero(leverages > _NEGLIGIBLE_LEVERAGE)
    largest_first = candidates[np.argsort(-leverages[candidates], kind="stable")]
    return np.sort(largest_first[: _most_chosen(n_parameters)])


def _n_slots(n_chosen: int, n_parameters: int) -> int:
    """One of a few numbers, so that the next model has the same, unless that would take too much memory."""
    most = _most_chosen(n_parameters)
    step = _FEWEST_PSUS if most >= _FEWEST_PSUS else 1
    return min(round_up(n_chosen + 1, _FEWEST_PSUS), (most // step + 1) * step)


def psu_design(data: Data, has_leverage: bool = True, is_crossed: bool = False) -> tuple[Design, np.ndarray]:
    """With each PSU's place among the chosen. The others share the last.

    Without their leverage, any parameter may rest on one PSU, and a small sample cannot be corrected.
    """
    psus = data.model.sample.psus
    reported = data.model.structure
    present = data.present
    n_padded = round_up(len(psus) + 2, _FEWEST_PSUS)
    unknown = _Leverage(np.zeros(len(psus)), [], list(range(reported.n_parameters)))
    lever = _leverage(data) if has_leverage else unknown

    chosen = _chosen(lever.of_psus, reported.n_parameters)
    n_slots = _n_slots(len(chosen), reported.n_parameters)
    slots = np.full(len(psus), n_slots - 1, np.int32)
    slots[chosen] = np.arange(len(chosen))

    places = np.arange(data.structure.n_parameters)
    design = Design(
        strata=strata_of(psus.stratum, psus.factors(present), n_padded),
        chosen=pad_rows(chosen.astype(np.int32), n_slots, n_padded - 1),
        chosen_strata=pad_rows(compact(psus.stratum[chosen]), n_slots, n_slots - 1),
        is_unsupported=np.isin(places, lever.unsupported),
        is_component=np.isin(places, places[reported.components]),
        is_fragile=np.isin(places, lever.fragile),
        n_rows=np.array(len(data.y)),
        n_crossed=np.array(present.sum()) if (is_crossed or data.model.sample.crossed) and present.sum() > 2 else None,
    )
    return design, slots
