"""Try a row density on the data without random effects: whether it is finite, where to start, and how to integrate."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpl._arrays import Array, PerRow, Scalar, Vector, in_float64, in_pieces
from jaxpl._columns import name_rows
from jaxpl._errors import InputError, option
from jaxpl.families._family import Density, Family
from jaxpl.families._response import Observation, Response
from jaxpl.models._model import Model, PlainFit
from jaxpl.runtime._steps import kernel, stepping

_USUAL_SPREADS = (0.05, 50)  # Of a working response on a link's scale.
_PROBES = (-4, -1.5, -0.5, 0.5, 1.5, 4)  # In those spreads.
_MOST_STEPS = 100
_MOST_HALVINGS = 40
_CLOSE_ENOUGH = 1e-4  # In the log-likelihood of one row.


class RowTerms(NamedTuple):
    """Each row's log-density, and its derivatives in η and the family's parameters."""

    logs: PerRow
    scores: Float[Array, "rows parameters"]
    curvatures: Float[Array, "rows parameters parameters"]

    @property
    def is_finite(self) -> np.ndarray:
        return np.isfinite(self.logs) & np.isfinite(self.scores).all(1) & np.isfinite(self.curvatures).all((1, 2))


@kernel
def _row_terms(response: Response, rows: Observation, eta: PerRow, ancillary: Vector) -> RowTerms:
    def log_density(point: Vector, row: Observation) -> Scalar:
        row = row._replace(ancillary=tuple(point[1:]))
        return response.log_density(row, point[0])

    def of_row(row: Observation, at: Scalar) -> RowTerms:
        def scores(point: Vector) -> tuple[Vector, tuple[Scalar, Vector]]:
            value, gradient = jax.value_and_grad(log_density)(point, row)
            return gradient, (value, gradient)

        hessian, (value, gradient) = jax.jacfwd(scores, has_aux=True)(jnp.append(at, ancillary))
        return RowTerms(value, gradient, -hessian)

    return jax.vmap(of_row)(rows, eta)


def row_terms(response: Response, rows: Observation, eta: np.ndarray, ancillary: np.ndarray) -> RowTerms:
    """The padding copies a row, so a density meets only data."""
    return in_pieces(lambda row, at: _row_terms(response, row, at, ancillary), rows, eta, size=2**13)


def _first_guess(
    response: Response, rows: Observation, fitted_mean: np.ndarray, offset: np.ndarray
) -> tuple[np.ndarray, RowTerms]:
    """The best of a few values of η, one of which suits each usual link. `fitted_mean` stands in for a constant."""
    y = np.asarray(rows.y)
    ancillary = np.asarray(response.start(y))
    logarithm = np.log(max(np.abs(y).mean(), 1e-300))
    levels = 0, y.mean() - offset.mean(), logarithm - offset.mean(), -logarithm - offset.mean()
    tried = [
        (eta, row_terms(response, rows, eta, ancillary)) for eta in (offset + level * fitted_mean for level in levels)
    ]
    return max(tried, key=lambda one: (one[1].is_finite.sum(), one[1].logs[one[1].is_finite].sum()))


def _newton_step(basis: np.ndarray, terms: RowTerms) -> tuple[np.ndarray, float]:
    """Uphill even where the density is not concave; and the gain that it promises."""
    scores = np.asarray(terms.scores)
    curvatures = np.asarray(terms.curvatures)
    gradient = np.append(scores[:, 0] @ basis, scores[:, 1:].sum(0))
    cross = basis.T @ curvatures[:, 0, 1:]
    information = np.block([[(basis.T * curvatures[:, 0, 0]) @ basis, cross], [cross.T, curvatures[:, 1:, 1:].sum(0)]])
    scales = np.sqrt(np.maximum(np.abs(np.diag(information)), 1e-100))
    values, vectors = np.linalg.eigh(information / np.outer(scales, scales))
    step = vectors @ (gradient / scales @ vectors / np.maximum(np.abs(values), 1e-8)) / scales
    return step, step @ gradient


def _plain_fit(response: Response, rows: Observation, basis: np.ndarray, eta: np.ndarray, terms: RowTerms) -> PlainFit:
    """From a first guess. The columns of `basis` span those of X."""
    ancillary = np.asarray(response.start(rows.y))
    for _ in range(_MOST_STEPS if basis.shape[1] + len(ancillary) else 0):
        step, gain = _newton_step(basis, terms)
        if gain < _CLOSE_ENOUGH * len(eta):
            break
        of_beta, of_ancillary = np.split(
            step / max(np.abs(step[basis.shape[1] :]).max(initial=0) / 2, 1), [basis.shape[1]]
        )
        for length in 0.5 ** np.arange(_MOST_HALVINGS):
            trial = eta + length * (basis @ of_beta), ancillary + length * of_ancillary
            found = row_terms(response, rows, *trial)
            if found.is_finite.all() and found.logs.sum() > terms.logs.sum():
                (eta, ancillary), terms = trial, found
                break
        else:
            break
    scores = np.asarray(terms.scores)[:, 0]
    curvatures = np.asarray(terms.curvatures)[:, 0, 0]
    information = curvatures.mean() if curvatures.mean() > 0 else max(np.mean(scores**2), 1e-100)
    residuals = scores.clip(*np.quantile(scores, [0.002, 0.998])) / information
    return PlainFit(eta, eta + residuals, ancillary, 2 * float(max(np.quantile(curvatures, 0.9), information)))


def _basis(x: np.ndarray) -> np.ndarray:
    """Orthonormal on average, whatever is collinear."""
    scaled = x / np.maximum(np.sqrt(np.einsum("ij,ij->j", x, x)), 1e-300)
    values, vectors = np.linalg.eigh(scaled.T @ scaled)
    return scaled @ (vectors[:, values > 1e-12] * np.sqrt(len(x) / values[values > 1e-12]))


def _fitted(model: Model, response: Response, rows: Observation) -> PlainFit:
    matrices = model.frame.matrices
    basis = _basis(matrices.x)
    offset = np.zeros(len(model.y)) if matrices.offset is None else matrices.offset
    eta, terms = _first_guess(response, rows, basis @ basis.mean(0), offset)
    if not (is_finite := terms.is_finite).all():
        first = np.argmin(is_finite)
        what = "log-density" if not np.isfinite(terms.logs[first]) else "derivative of the log-density"
        raise InputError(
            f"At the start, the {what} of the family {response.name!r} is not finite in "
            f"{name_rows(model.frame.outcome.index, ~is_finite)}, where the first outcome is {model.y[first]:g}. Check "
            "those rows and the starting values. Both branches of a jnp.where must be finite."
        )
    return _plain_fit(response, rows, basis, eta, terms)


def _is_binary(density: Density, rows: Observation, fit: PlainFit) -> bool:
    if density.parameters or not np.isin(rows.y, (0, 1)).all():
        return False
    logs = [row_terms(density, rows._replace(y=y), fit.eta, fit.ancillary).logs for y in (rows.y, 1 - rows.y)]
    return bool(np.allclose(np.logaddexp.reduce(logs), 0, atol=1e-9))


def _as_found(density: Density, rows: Observation, fit: PlainFit) -> Density:
    spread = float(np.std(fit.working - fit.eta))
    is_usual = _USUAL_SPREADS[0] < spread < _USUAL_SPREADS[1] or spread == 0
    scale = 1.0 if is_usual else 8.0 ** np.round(np.log(spread / 2) / np.log(8))  # Few values share compiled code.
    curvatures = [
        row_terms(density, rows, fit.eta + probe * min(spread, 3 * scale), fit.ancillary).curvatures[:, 0, 0]
        for probe in _PROBES
    ]
    is_concave = not (np.array(curvatures) < -1e-6 * fit.sharpness).any()
    return replace(density, is_binary=_is_binary(density, rows, fit), scale=float(scale), has_one_mode=is_concave)


def _check_working_response(model: Model, family: Family) -> None:
    with np.errstate(all="ignore"):
        is_finite = np.isfinite(np.asarray(family.working_response(model.y)))
    if not is_finite.all():
        raise InputError(
            f"The working response of the family {family.name!r} is not finite in "
            f"{name_rows(model.frame.outcome.index, ~is_finite)}, where the first outcome is "
            f"{model.y[~is_finite][0]:g}, so there are no starting values. Check those rows."
        )


@in_float64
def _why_rows_lack_a_likelihood(model: Model, family: Family) -> str | None:
    """A row's own likelihood is taken from a pair without covariance, which must be two independent rows."""
    low, high = np.quantile(model.y, [0, 1])
    working = np.asarray(family.working_response(model.y))
    mean = jnp.asarray(working.mean())
    spread = working.var() if family.residual_variance else min(working.var(), 1)

    def loglik(outcomes: tuple[float, float], variance: float, covariance: float = 0) -> float:
        moments = (mean, mean), (jnp.asarray(variance * spread),) * 2, jnp.asarray(covariance * spread)
        return float(family.pair_loglik(tuple(map(jnp.asarray, outcomes)), *moments, **family.parameters))

    logliks = [loglik(both, 1) for both in ((low, low), (high, high), (low, high), (high, low))]
    if abs(logliks[0] + logliks[1] - logliks[2] - logliks[3]) > 1e-5 * (1 + np.abs(logliks).max()):
        return "two rows without covariance are not independent"
    return "the variances play no part" if loglik((low, high), 0.5, 0.25) == loglik((low, high), 1, 0.25) else None


def rows_have_a_likelihood(model: Model) -> bool:
    """Options that need one are refused if they have none."""
    family, options = model.family, model.options
    if model.is_linear or not isinstance(family, Family) or not (why := _why_rows_lack_a_likelihood(model, family)):
        return True
    for name, value in (("cluster_weighting", "rows"), ("pairs", "all")):
        if getattr(options, name) == value:
            raise InputError(
                f"In the family {family.name!r} {why}, so a row has no likelihood of its own, which "
                f"{option(name, value)} needs. Leave that option out, or use Family.from_density."
            )
    return False


def with_start(model: Model) -> Model:
    """A family without a working response of its own gets one from a fit without random effects."""
    if isinstance(model.family, Family):
        _check_working_response(model, model.family)
    response = model.response
    rows = Observation(model.y, model.row_columns)
    if response is None or response.working_response(rows) is not None:
        return model
    with stepping(model.options.devices), np.errstate(all="ignore"):
        fit = _fitted(model, response, rows)
        family = _as_found(response, rows, fit) if isinstance(response, Density) else response
    return replace(model, family=family, plain_fit=fit)
