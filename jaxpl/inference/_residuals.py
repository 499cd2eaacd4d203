"""What is reported of a residual structure, and its covariance matrix for predictions."""

import functools

import jax
import numpy as np
from scipy import sparse

from jaxpl import _limits
from jaxpl._arrays import Values, Vector, in_float64
from jaxpl._errors import InputError
from jaxpl.families._residuals import BOUNDED, Residuals
from jaxpl.models._model import Model

_CELLS_AT_ONCE = 2**15
_CELLS_IN_A_BATCH = 2**21


def signed_power(correlation: Values, power: float) -> Values:
    sign = 1 - 2 * (correlation < 0)
    return sign * (sign * correlation) ** power


def as_reported(model: Model, extras: Values) -> list[Values]:
    """From the scales on which the parameters are searched."""
    assert model.residuals is not None
    scales, step = model.residuals.scales, model.residuals.step
    found = [BOUNDED[scale](value) if scale else value for scale, value in zip(scales, extras, strict=True)]
    return found if step == 1 else [*found[:-1], signed_power(found[-1], 1 / step)]


@functools.partial(jax.jit, static_argnums=0)
def _correlations(residuals: Residuals, first: list, second: list, is_pair: Values, extras: Vector) -> Values:
    return residuals.correlations(first, second, is_pair, extras)


def _correlation_matrices(model: Model, members: np.ndarray, extras: np.ndarray) -> np.ndarray:
    """Of groups of one size, with these rows. A fixed number of cells at a time needs compiling only once."""
    assert model.residuals is not None
    count, size = members.shape
    cells = np.empty(count * size**2)
    for start in range(0, len(cells), _CELLS_AT_ONCE):
        group, left, right = np.unravel_index(
            np.minimum(start + np.arange(_CELLS_AT_ONCE), len(cells) - 1), (count, size, size)
        )
        first, second = ([values[members[group, side]] for values in model.columns] for side in (left, right))
        found = np.asarray(_correlations(model.residuals.covariance, first, second, left != right, extras)) + (
            left == right
        )
        cells[start : start + _CELLS_AT_ONCE] = found[: len(cells) - start]
    return cells.reshape(count, size, size)


@in_float64
def over_residual_covariance(model: Model, extras: np.ndarray, columns: sparse.csr_array) -> sparse.csr_array:
    """The inverse of the fitted rows' residual covariance over σ², times these columns."""
    if model.residuals is None:
        return columns
    covariance = model.residuals.covariance
    logs = sum(
        (model.columns[place] * extras[place] for place in range(covariance.n_dispersion)), np.zeros(len(model.y))
    )
    scales = sparse.diags_array(np.exp(-logs / 2))
    columns = sparse.csr_array(scales @ columns)
    if covariance.kind is None:
        return scales @ columns
    group = model.frame.matrices.groups[covariance.factor]
    sizes = np.bincount(group)[group]
    advice = "Predict with effects='zero'."
    _limits.check_limit(sizes.max(), _limits.CORRELATED_ROWS, "Too many correlated residuals in one group", advice)
    order = np.lexsort((group, sizes))
    parts = []
    for size in np.unique(sizes):
        members = order[sizes[order] == size].reshape(-1, size)
        for batch in np.array_split(members, min(len(members), 1 + members.size * size // _CELLS_IN_A_BATCH)):
            try:
                roots = np.linalg.inv(np.linalg.cholesky(_correlation_matrices(model, batch, extras)))
            except np.linalg.LinAlgError:
                raise InputError(
                    "The residuals' estimated covariance is not positive definite, so group effects cannot be "
                    f"predicted. {advice}"
                ) from None
            places = np.arange(len(batch) + 1)
            inverse = sparse.bsr_array((roots.swapaxes(1, 2) @ roots, places[:-1], places)).tocsr()
            parts.append(inverse @ columns[batch.ravel()])
    return scales @ sparse.vstack(parts, "csr")[np.argsort(order)]
