"""How much each PSU matters, judged by weighted least squares, and the parameters that rest on one."""

from typing import NamedTuple

import numpy as np

from jaxpl._tall import cross_products, times
from jaxpl.estimators._standardise import Data
from jaxpl.estimators._variance_information import variance_information

# A parameter rests on a PSU without which it would keep less than this share of its information.
_LITTLE_LEFT = 0.15
_ROWS_IN_A_GLANCE = 8192


class Leverage(NamedTuple):
    of_psus: np.ndarray  # Their share of the weight, or the trace of their share of X'WX if that is larger.
    fragile: list[int]  # Parameters that rest on one PSU, or nearly,
    unsupported: list[int]  # and of those, the ones that do so wholly.


def _share_left(directions: np.ndarray, rest: np.ndarray) -> np.ndarray:
    """Of each parameter's information, where the whole is the identity and `rest` is what remains of it."""
    values, axes = np.linalg.eigh(rest)
    loadings = (directions @ axes) ** 2 + 1e-300
    return loadings.sum(1) / (loadings @ (1 / np.maximum(values, 1e-12)))


def _left_of_variances(data: Data, weight: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, bool]:
    """The least that each variance component keeps without one PSU, and whether these rows inform them all."""
    psu = data.psu[rows]
    information = variance_information(data, weight, rows)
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


def _variances_left(data: Data, weight: np.ndarray) -> np.ndarray:
    """In a large sample, some of the PSUs usually show that all is well."""
    if not data.structure.sizes:
        return np.ones(1)
    if (step := len(data.y) // _ROWS_IN_A_GLANCE) > 1 and len(glance := np.flatnonzero(data.psu % step == 0)):
        left, is_informed = _left_of_variances(data, weight, glance)
        if is_informed and left.min() >= _LITTLE_LEFT:
            return left
    return _left_of_variances(data, weight, np.arange(len(data.y)))[0]


def _of_columns(x: np.ndarray, units: np.ndarray, weight: np.ndarray, data: Data) -> tuple[np.ndarray, np.ndarray]:
    """Each PSU's trace, and the least that each coefficient keeps without one. `units` maps to the coefficients."""
    psu = data.psu
    values, vectors = np.linalg.eigh(cross_products(x, x, weight))
    root = vectors / np.sqrt(np.maximum(values, 1e-14 * values.max(initial=0)))
    whitened = times(x, root)
    lengths = np.einsum("ij,ij->i", whitened, whitened)
    traces = np.bincount(psu, weight * lengths, len(data.model.sample.psus))
    directions = units @ root
    left = np.ones(len(root))
    for heavy in np.flatnonzero(traces > 1 - _LITTLE_LEFT):
        own = whitened[psu == heavy]
        left = np.minimum(left, _share_left(directions, np.eye(len(left)) - (own * weight[psu == heavy, None]).T @ own))
    return traces, left


def leverage(data: Data, weight: np.ndarray) -> Leverage:
    """`weight` is roughly what each row counts for in the likelihood."""
    fixed = data.model.structure.fixed
    traces, left = _of_columns(data.x, np.asarray(data.units.matrix)[fixed, fixed], weight, data)
    left = np.append(left, _variances_left(data, weight))
    if (residuals := data.model.residuals) is not None and (count := residuals.covariance.n_dispersion):
        # The logarithm of the residual variance is a regression of its own, whose intercept is σ².
        columns = np.column_stack([np.ones(len(weight)), *data.columns[:count]])
        own_traces, own_left = _of_columns(
            columns / np.abs(columns).max(0).clip(1e-300), np.eye(1 + count), weight, data
        )
        traces = np.maximum(traces, own_traces)
        left = np.concatenate([left[:-1], np.minimum(left[-1:], own_left[0]), own_left[1:]])
    fragile, unsupported = (np.flatnonzero(left < limit).tolist() for limit in (_LITTLE_LEFT, 1e-7))
    return Leverage(np.maximum(traces, np.bincount(data.psu, weight, len(traces)) / weight.sum()), fragile, unsupported)
