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
    """Each row's log-density, and its derivatives in η, the family's parameters and any further predictors."""

    logs: PerRow
    scores: Float[Array, "rows parameters"]
    curvatures: Float[Array, "rows parameters parameters"]

    @property
    def is_finite(self) -> np.ndarray:
        return np.isfinite(self.logs) & np.isfinite(self.scores).all(1) & np.isfinite(self.curvatures).all((1, 2))


Points = Float[np.ndarray, "rows parameters"]  # Each row's η and ancillary values.


@kernel
def _row_terms(response: Response, rows: Observation, points: Points) -> RowTerms:
    def of_row(row: Observation, at: Vector) -> RowTerms:
        def log_density(point: Vector) -> Scalar:
            return response.log_density(row._replace(ancillary=tuple(point[1:])), point[0])

        def scores(point: Vector) -> tuple[Vector, tuple[Scalar, Vector]]:
            value, gradient = jax.value_and_grad(log_density)(point)
            return gradient, (value, gradient)

        hessian, (value, gradient) = jax.jacfwd(scores, has_aux=True)(at)
        return RowTerms(value, gradient, -hessian)

    return jax.vmap(of_row)(rows, points)


def points_of(predictors: Float[np.ndarray, "rows predictors"], parameters: Vector) -> Points:
    return np.hstack([predictors[:, :1], np.tile(parameters, (len(predictors), 1)), predictors[:, 1:]])


def predictor_places(response: Response) -> np.ndarray:
    """Among the columns of those."""
    return np.append(0, 1 + len(response.parameters) + np.arange(len(response.predictors)))


def row_terms(response: Response, rows: Observation, points: Points) -> RowTerms:
    """The padding copies a row, so a density meets only data."""
    return in_pieces(lambda row, at: _row_terms(response, row, at), rows, points, size=2**13)


def _first_guess(
    response: Response, rows: Observation, fitted_mean: np.ndarray, offset: np.ndarray
) -> tuple[Points, RowTerms]:
    """The best of a few values of η, one of which suits each usual link. `fitted_mean` stands in for a constant."""
    y = np.asarray(rows.y)
    logarithm = np.log(max(np.abs(y).mean(), 1e-300))
    levels = 0, y.mean() - offset.mean(), logarithm - offset.mean(), -logarithm - offset.mean()
    main = np.eye(1, 1 + len(response.predictors))
    guesses = [points_of(np.outer(offset + level * fitted_mean, main), response.start(y)) for level in levels]
    tried = [(points, row_terms(response, rows, points)) for points in guesses]
    return max(tried, key=lambda one: (one[1].is_finite.sum(), one[1].logs[one[1].is_finite].sum()))


def _newton_step(bases: list[np.ndarray], terms: RowTerms) -> tuple[Points, float]:
    """Uphill even where the density is not concave; and the gain that it promises."""
    curvatures = np.asarray(terms.curvatures)
    gradient = np.concatenate([scores @ basis for scores, basis in zip(terms.scores.T, bases, strict=True)])
    information = np.block(
        [[left.T * curvatures[:, a, b] @ right for b, right in enumerate(bases)] for a, left in enumerate(bases)]
    )
    scales = np.sqrt(np.maximum(np.abs(np.diag(information)), 1e-100))
    values, vectors = np.linalg.eigh(information / np.outer(scales, scales))
    step = vectors @ (gradient / scales @ vectors / np.maximum(np.abs(values), 1e-8)) / scales
    parts = np.split(step, np.cumsum([basis.shape[1] for basis in bases])[:-1])
    return np.column_stack(list(map(np.matmul, bases, parts))), step @ gradient


def _maximised(
    response: Response, rows: Observation, bases: list[np.ndarray], points: Points, terms: RowTerms
) -> tuple[Points, RowTerms]:
    """From a first guess. Each column of the points moves in the span of its basis."""
    for _ in range(_MOST_STEPS if any(basis.size for basis in bases) else 0):
        step, gain = _newton_step(bases, terms)
        if gain < _CLOSE_ENOUGH * len(points):
            break
        step /= max(np.abs(step[:, 1:]).max(initial=0) / 2, 1)
        for length in 0.5 ** np.arange(_MOST_HALVINGS):
            found = row_terms(response, rows, points + length * step)
            if found.is_finite.all() and found.logs.sum() > terms.logs.sum():
                points, terms = points + length * step, found
                break
        else:
            break
    return points, terms


def _plain_fit(response: Response, points: Points, terms: RowTerms) -> PlainFit:
    places = predictor_places(response)
    scores = np.asarray(terms.scores)[:, places]
    curvatures = np.asarray(terms.curvatures)[:, places][:, :, places]
    information = curvatures.mean(0)
    if np.linalg.eigvalsh(information)[0] <= 0:
        information = np.diag(np.maximum(np.mean(scores**2, 0), 1e-100))
    residuals = np.linalg.solve(information, scores.clip(*np.quantile(scores, [0.002, 0.998], 0)).T).T
    of_sharp_rows = np.quantile(np.diagonal(curvatures, 0, 1, 2), 0.9, 0)
    scales = np.sqrt(2 * np.maximum(of_sharp_rows / np.diag(information), 1))
    sharpness = information * np.outer(scales, scales)
    eta = points[:, places]
    parameters = points[0, 1 : 1 + len(response.parameters)]
    if response.predictors:
        return PlainFit(eta, eta + residuals, parameters, sharpness)
    return PlainFit(eta[:, 0], (eta + residuals)[:, 0], parameters, sharpness.item())


def _basis(x: np.ndarray) -> np.ndarray:
    """Orthonormal on average, whatever is collinear."""
    scaled = x / np.maximum(np.sqrt(np.einsum("ij,ij->j", x, x)), 1e-300)
    values, vectors = np.linalg.eigh(scaled.T @ scaled)
    return scaled @ (vectors[:, values > 1e-12] * np.sqrt(len(x) / values[values > 1e-12]))


def _fitted(model: Model, response: Response, rows: Observation) -> PlainFit:
    matrices = model.frame.matrices
    basis, *further = (_basis(matrices.x[:, span]) for span in model.frame.recipe.spans)
    offset = np.zeros(len(model.y)) if matrices.offset is None else matrices.offset
    points, terms = _first_guess(response, rows, basis @ basis.mean(0), offset)
    if not (is_finite := terms.is_finite).all():
        first = np.argmin(is_finite)
        what = "log-density" if not np.isfinite(terms.logs[first]) else "derivative of the log-density"
        raise InputError(
            f"At the start, the {what} of the family {response.name!r} is not finite in "
            f"{name_rows(model.frame.outcome.index, ~is_finite)}, where the first outcome is {model.y[first]:g}. Check "
            "those rows and the starting values. Both branches of a jnp.where must be finite."
        )
    bases = [basis, *[np.ones((len(points), 1))] * len(response.parameters), *further]
    return _plain_fit(response, *_maximised(response, rows, bases, points, terms))


def _is_binary(density: Density, rows: Observation, fit: PlainFit) -> bool:
    if density.n_ancillary or not np.isin(rows.y, (0, 1)).all():
        return False
    logs = [row_terms(density, rows._replace(y=y), fit.eta[:, None]).logs for y in (rows.y, 1 - rows.y)]
    return bool(np.allclose(np.logaddexp.reduce(logs), 0, atol=1e-9))


def _as_found(density: Density, rows: Observation, fit: PlainFit) -> Density:
    first = density.swapped(range(1 + len(density.predictors)))[0]  # The predictor that is integrated over.
    eta, working = (values.reshape(len(values), -1) for values in (fit.eta, fit.working))
    spread = float(np.std((working - eta)[:, first]))
    is_usual = _USUAL_SPREADS[0] < spread < _USUAL_SPREADS[1] or spread == 0
    scale = 1.0 if is_usual else 8.0 ** np.round(np.log(spread / 2) / np.log(8))  # Few values share compiled code.
    place = predictor_places(density)[first]
    points = points_of(eta, fit.ancillary)
    step = min(spread, 3 * scale) * np.eye(points.shape[1])[place]
    curvatures = [row_terms(density, rows, points + probe * step).curvatures[:, place, place] for probe in _PROBES]
    is_concave = not (np.array(curvatures) < -1e-6 * np.max(fit.sharpness)).any()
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
