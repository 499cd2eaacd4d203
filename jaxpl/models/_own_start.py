"""Try a row density on the data: whether it is finite, where to start, and how it must be integrated."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from jaxpl._arrays import in_float64
from jaxpl._columns import name_rows
from jaxpl._errors import InputError, option
from jaxpl.families._density import Density
from jaxpl.families._family import Family
from jaxpl.families._plain_fit import PlainFit, first_guess, plain_fit, row_terms
from jaxpl.families._response import Observation, Response
from jaxpl.results._model import Model
from jaxpl.runtime._steps import stepping

_USUAL_SPREADS = (0.05, 50)  # Of a working response on a link's scale.
_PROBES = (-4, -1.5, -0.5, 0.5, 1.5, 4)  # In those spreads.


def _basis(x: np.ndarray) -> np.ndarray:
    """Orthonormal on average, whatever is collinear."""
    scaled = x / np.maximum(np.sqrt(np.einsum("ij,ij->j", x, x)), 1e-300)
    values, vectors = np.linalg.eigh(scaled.T @ scaled)
    return scaled @ (vectors[:, values > 1e-12] * np.sqrt(len(x) / values[values > 1e-12]))


def _fitted(model: Model, response: Response, rows: Observation) -> PlainFit:
    matrices = model.frame.matrices
    basis = _basis(matrices.x)
    offset = np.zeros(len(model.y)) if matrices.offset is None else matrices.offset
    eta, terms = first_guess(response, rows, basis @ basis.mean(0), offset)
    if not (is_finite := terms.is_finite).all():
        first = np.argmin(is_finite)
        what = "log-density" if not np.isfinite(terms.logs[first]) else "derivative of the log-density"
        raise InputError(
            f"At the start, the {what} of the family {response.name!r} is not finite in "
            f"{name_rows(model.frame.outcome.index, ~is_finite)}, where the first outcome is {model.y[first]:g}. Check "
            "those rows and the starting values. Both branches of a jnp.where must be finite."
        )
    return plain_fit(response, rows, basis, eta, terms)


def _is_binary(density: Density, rows: Observation, fit: PlainFit) -> bool:
    if density.parameters or not np.isin(rows.y, (0, 1)).all():
        return False
    logs = [row_terms(density, rows._replace(y=y), fit.eta, fit.own).logs for y in (rows.y, 1 - rows.y)]
    return bool(np.allclose(np.logaddexp.reduce(logs), 0, atol=1e-9))


def _as_found(density: Density, rows: Observation, fit: PlainFit) -> Density:
    spread = float(np.std(fit.working - fit.eta))
    is_usual = _USUAL_SPREADS[0] < spread < _USUAL_SPREADS[1] or spread == 0
    scale = 1.0 if is_usual else 8.0 ** np.round(np.log(spread / 2) / np.log(8))  # Few values share compiled code.
    bends = [
        row_terms(density, rows, fit.eta + probe * min(spread, 3 * scale), fit.own).bends[:, 0, 0] for probe in _PROBES
    ]
    is_concave = not (np.array(bends) < -1e-6 * fit.sharpness).any()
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
