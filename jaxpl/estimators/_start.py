"""Starting values from least squares, which costs O(rows) and no compilation."""

from collections.abc import Iterator

import numpy as np

from jaxpl import _tuning
from jaxpl._arrays import Vector
from jaxpl._codes import n_levels
from jaxpl.estimators._products import ProductRegression
from jaxpl.families._family import Family
from jaxpl.families._response import Observation
from jaxpl.models._data import FAR, Data

_POWERS_OF_REACH = (0, 0.5, 1)


def _working_response(data: Data) -> np.ndarray:
    model = data.model
    if model.plain_fit is not None:
        return model.plain_fit.working[np.searchsorted(model.frame.matrices.rows, data.matrices.rows)]
    if isinstance(model.family, Family):
        return np.asarray(model.family.working_response(data.y))
    return np.asarray(model.family.working_response(Observation(data.y, data.columns)))


def _working_residuals(data: Data) -> tuple[np.ndarray, np.ndarray]:
    """Least squares of the working response on the standardised X: β, and the residuals."""
    working = _working_response(data)
    if data.model.is_linear:  # Its outcome is a residual already.
        return np.zeros(data.structure.n_fixed), working
    if data.matrices.offset is not None:
        working = working - data.matrices.offset
    fitted = working
    if (plain := data.model.plain_fit) is not None:  # Its own β is better than that of the working response.
        fitted = (
            working - (plain.working - plain.eta)[np.searchsorted(data.model.frame.matrices.rows, data.matrices.rows)]
        )
    beta = fitted @ data.matrices.x / len(working)
    return beta, working - data.matrices.x @ beta


def _with_variances(data: Data, beta: np.ndarray, components: np.ndarray, sigma2: float) -> np.ndarray:
    family = data.model.family
    if isinstance(family, Family):
        extras: Vector | list[float] = list(family.parameters.values())
    elif data.model.plain_fit is not None:
        extras = data.model.plain_fit.ancillary
    else:
        shift, extras = family.start_given(data.y, sigma2)
        beta = beta + shift * data.matrices.x.mean(0)
    extras = extras if data.model.residuals is None else list(data.model.residuals.starts)
    return np.concatenate([beta, components, [sigma2] * data.structure.has_residual, extras])


def _rough_start(data: Data) -> np.ndarray:
    """A quarter of the working residuals' variance goes to the random effects, evenly."""
    beta, residuals = _working_residuals(data)
    variance = np.mean(residuals**2)
    components = variance / 4 * data.structure.on_diagonal / max(sum(data.structure.sizes), 1)
    return _with_variances(data, beta, components, 0.75 * variance)


def _attenuation(data: Data, unexplained: float) -> float:
    """Least squares shrinks a binary outcome's effects by the share of its variance that nothing explains."""
    if data.model.response is None or data.model.response.outcome != "binary":
        return 1.0
    plain = data.model.plain_fit
    total = np.var(_working_response(data) if plain is None else plain.working - plain.eta)
    return float(np.clip(unexplained / total, 0.5, 1))


def _subsample(data: Data) -> np.ndarray:
    """Whole groups if there are many, and runs of rows within those, so that the smallest groups keep their pairs."""
    outermost = min(data.matrices.groups, key=n_levels)
    step = max(len(data.y) // _tuning.SUBSAMPLE_ROWS, 1)
    by_group = int(np.clip(n_levels(outermost) // 512, 1, step))
    rows = np.flatnonzero(outermost % by_group == outermost[0] % by_group)
    return rows[np.arange(len(rows)) // 32 % (step // by_group) == 0]


def first_start(data: Data) -> np.ndarray:
    """With the variances from the products of the working residuals."""
    structure = data.structure
    if data.model.residuals is not None:  # The products would credit the random effects with their correlation.
        return _rough_start(data)
    beta, residuals = _working_residuals(data)
    variance = max(float(np.mean(residuals**2)), 1e-12)
    rows = _subsample(data)
    *components, sigma2 = ProductRegression(data, rows).estimates(residuals[rows])
    values, vectors = np.linalg.eigh(structure.matrix(np.array(components)))
    # No variance starts at 0, where a family need not be defined, or where a related factor was left.
    matrix = vectors * values.clip(0.02 * variance, 2 * variance) @ vectors.T
    sigma2 = np.clip(sigma2, 0.02 * variance, variance)
    shrunk = _attenuation(data, sigma2)
    return _with_variances(data, beta / shrunk, matrix[structure.entries] / shrunk**2, sigma2)


def other_starts(data: Data) -> Iterator[np.ndarray]:
    """If Z has far values: with slope variances that suit the bulk of the rows, the farthest row, and those between.

    For an ar1 with long lags: with the other sign.
    """
    if data.model.residuals is not None and data.model.residuals.has_long_lags:
        for sign in (1, -1):  # A search that goes on from an earlier one may be on either side.
            start = _rough_start(data)
            start[-1] *= sign
            yield start
    if not data.has_far_values:
        return
    structure = data.structure
    reach = np.abs(data.matrices.z).max(0)
    rows, columns = structure.entries
    for power in _POWERS_OF_REACH:
        scales = np.where(reach > FAR / 2, reach**-power, 1)
        start = _rough_start(data)
        start[structure.components] *= scales[rows] * scales[columns]
        yield start
