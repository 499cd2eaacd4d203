"""What is reported of a residual structure, and its covariance matrix for predictions."""

import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jaxpl import _limits
from jaxpl._arrays import Values, Vector, in_float64
from jaxpl._errors import ConvergenceWarning, warn
from jaxpl.results._model import Model
from jaxpl.sums._residuals import BOUNDED


def as_reported(model: Model, extras: Values) -> list[Values]:
    """From the scales on which the parameters are searched."""
    assert model.residuals is not None
    return [
        BOUNDED[scale](value) if scale else value for scale, value in zip(model.residuals.scales, extras, strict=True)
    ]


def relative_variances(model: Model, extras: Vector) -> Values:
    """Each fitted row's residual variance over σ²."""
    deviations = 1.0 if model.residuals is None else model.residuals.covariance.deviations(model.columns, extras)
    return jnp.broadcast_to(deviations**2, model.y.shape)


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


@in_float64
def residual_covariance(model: Model, extras: np.ndarray) -> sparse.csr_array:
    """Of the fitted rows, over σ²."""
    variances = np.asarray(relative_variances(model, extras))
    if model.residuals is None or (covariance := model.residuals.covariance).kind is None:
        return sparse.diags_array(variances, format="csr")
    group = model.frame.matrices.groups[covariance.factor]
    count = int(np.square(np.bincount(group)).sum())
    _limits.check_limit(count, _limits.CORRELATED_RESIDUALS, "Too many correlated residuals for group effects")
    members = sparse.csr_array((np.ones(len(group)), group, np.arange(len(group) + 1)))
    first, second = (members @ members.T).nonzero()
    left, right = ([values[rows] for values in model.columns] for rows in (first, second))
    correlations = np.asarray(covariance.correlations(left, right, first != second, extras)) + (first == second)
    return sparse.csr_array((correlations * np.sqrt(variances[first] * variances[second]), (first, second)))
