"""Starting values for any row density, from its fit without random effects."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpl._arrays import Array, PerRow, Scalar, Vector, pad_rows, round_up
from jaxpl._storage import stored
from jaxpl.families._response import Observation, Response
from jaxpl.runtime._steps import kernel

_MOST_STEPS = 100
_MOST_HALVINGS = 40
_CLOSE_ENOUGH = 1e-4  # In the log-likelihood of one row.


class RowTerms(NamedTuple):
    """Each row's log-density, and its derivatives in η and the family's parameters."""

    logs: PerRow
    slopes: Float[Array, "rows parameters"]
    bends: Float[Array, "rows parameters parameters"]

    @property
    def is_finite(self) -> np.ndarray:
        return np.isfinite(self.logs) & np.isfinite(self.slopes).all(1) & np.isfinite(self.bends).all((1, 2))


@stored("plain fit")
class PlainFit(NamedTuple):
    eta: np.ndarray
    working: np.ndarray  # η plus each row's score over the mean information.
    own: np.ndarray
    sharpness: float


@kernel
def _row_terms(response: Response, rows: Observation, eta: PerRow, own: Vector) -> RowTerms:
    def log_density(point: Vector, row: Observation) -> Scalar:
        row = row._replace(own=tuple(point[1:]))
        return response.log_density(row, point[0], 0.0) + response.log_base(row, point[0])

    def of_row(row: Observation, at: Scalar) -> RowTerms:
        def slopes(point: Vector) -> tuple[Vector, tuple[Scalar, Vector]]:
            value, gradient = jax.value_and_grad(log_density)(point, row)
            return gradient, (value, gradient)

        hessian, (value, gradient) = jax.jacfwd(slopes, has_aux=True)(jnp.append(at, own))
        return RowTerms(value, gradient, -hessian)

    return jax.vmap(of_row)(rows, eta)


def row_terms(response: Response, rows: Observation, eta: np.ndarray, own: np.ndarray) -> RowTerms:
    """The padding copies a row, so a density meets only data."""
    padded_rows, padded_eta = jax.tree.map(
        lambda values: pad_rows(values, round_up(len(eta), 2048), values[-1]), (rows, eta)
    )
    return RowTerms(*(np.asarray(part)[: len(eta)] for part in _row_terms(response, padded_rows, padded_eta, own)))


def first_guess(
    response: Response, rows: Observation, fitted_mean: np.ndarray, offset: np.ndarray
) -> tuple[np.ndarray, RowTerms]:
    """The best of a few values of η, one of which suits each usual link. `fitted_mean` stands in for a constant."""
    y = np.asarray(rows.y)
    own = np.asarray(response.start(y, np.ones(len(y))))
    logarithm = np.log(max(np.abs(y).mean(), 1e-300))
    levels = 0, y.mean() - offset.mean(), logarithm - offset.mean(), -logarithm - offset.mean()
    tried = [(eta, row_terms(response, rows, eta, own)) for eta in (offset + level * fitted_mean for level in levels)]
    return max(tried, key=lambda one: (one[1].is_finite.sum(), one[1].logs[one[1].is_finite].sum()))


def _newton_step(basis: np.ndarray, terms: RowTerms) -> tuple[np.ndarray, float]:
    """Uphill even where the density is not concave; and the gain that it promises."""
    slopes = np.asarray(terms.slopes)
    bends = np.asarray(terms.bends)
    gradient = np.append(slopes[:, 0] @ basis, slopes[:, 1:].sum(0))
    cross = basis.T @ bends[:, 0, 1:]
    information = np.block([[(basis.T * bends[:, 0, 0]) @ basis, cross], [cross.T, bends[:, 1:, 1:].sum(0)]])
    scales = np.sqrt(np.maximum(np.abs(np.diag(information)), 1e-100))
    values, vectors = np.linalg.eigh(information / np.outer(scales, scales))
    step = vectors @ (gradient / scales @ vectors / np.maximum(np.abs(values), 1e-8)) / scales
    return step, step @ gradient


def plain_fit(response: Response, rows: Observation, basis: np.ndarray, eta: np.ndarray, terms: RowTerms) -> PlainFit:
    """From a first guess. The columns of `basis` span those of X."""
    own = np.asarray(response.start(rows.y, np.ones(len(eta))))
    for _ in range(_MOST_STEPS if basis.shape[1] + len(own) else 0):
        step, gain = _newton_step(basis, terms)
        if gain < _CLOSE_ENOUGH * len(eta):
            break
        of_beta, of_own = np.split(step / max(np.abs(step[basis.shape[1] :]).max(initial=0) / 2, 1), [basis.shape[1]])
        for length in 0.5 ** np.arange(_MOST_HALVINGS):
            trial = eta + length * (basis @ of_beta), own + length * of_own
            found = row_terms(response, rows, *trial)
            if found.is_finite.all() and found.logs.sum() > terms.logs.sum():
                (eta, own), terms = trial, found
                break
        else:
            break
    slopes = np.asarray(terms.slopes)[:, 0]
    bends = np.asarray(terms.bends)[:, 0, 0]
    information = bends.mean() if bends.mean() > 0 else max(np.mean(slopes**2), 1e-100)
    residuals = slopes.clip(*np.quantile(slopes, [0.002, 0.998])) / information
    return PlainFit(eta, eta + residuals, own, 2 * float(max(np.quantile(bends, 0.9), information)))
