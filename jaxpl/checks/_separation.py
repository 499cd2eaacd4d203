"""Coefficients that are infinite, because moving them for ever raises the likelihood of some rows and lowers none."""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from jaxpl._errors import SeparationError, first_few
from jaxpl.families._categorical import LINKS
from jaxpl.families._family import Density
from jaxpl.families._predictors import WithParts
from jaxpl.families._response import Observation, Response
from jaxpl.models._data import Data
from jaxpl.models._model import Model
from jaxpl.models._plain_fit import points_of, predictor_places, row_terms

_AS_GOOD_AS_NEVER = -12.0  # A log rate.
_SATURATED = 1e-3  # A row's score and curvature, beside the usual ones.
_AS_GOOD_AS_CERTAIN = 7.0  # The log odds of a part's zeros, or the logarithm of a size.


class _Forms(NamedTuple):
    """Linear forms of the coefficients as they are reported, but standardised; and then of any thresholds."""

    rising: np.ndarray  # An increase raises a row's likelihood.
    rows: np.ndarray  # Which row.
    level: np.ndarray  # These must stay.


def looks_separated(data: Data, parameters: np.ndarray) -> bool:
    """Whether some row's fitted mean is numerically at its limit."""
    response = data.model.response
    assert response is not None
    eta, *further = data.predictors(parameters).T
    if np.abs(further).max(initial=0) > _AS_GOOD_AS_CERTAIN:
        return True
    if response.link in LINKS:
        low, high = LINKS[response.link].extremes
        return bool(eta.min() < low or eta.max() > high)
    if response.outcome == "count":
        return bool(eta.min() < _AS_GOOD_AS_NEVER)
    return response.outcome != "positive" and bool(np.ptp(eta) > -0.75 * _AS_GOOD_AS_NEVER * response.unit)


def _saturated(data: Data, response: Response, parameters: np.ndarray) -> np.ndarray:
    """For any density: the direction in which a row's likelihood rises, if it has all but stopped."""
    points = points_of(data.predictors(parameters), parameters[data.structure.extras][: len(response.parameters)])
    terms = row_terms(response, Observation(data.y, data.columns), points)
    places = predictor_places(response)
    scores = np.asarray(terms.scores)[:, places]
    sizes = np.nan_to_num(np.abs(scores) + np.abs(terms.curvatures[:, places, places]) * response.unit, nan=np.inf)
    return np.where(scores > 0, 1, -1) * (sizes < _SATURATED * np.quantile(sizes, 0.9, 0))


def _of_parts(data: Data, response: WithParts, parameters: np.ndarray) -> np.ndarray:
    y = data.y
    is_hurdle = response.zeros == "hurdle"
    is_least = (y == is_hurdle) & (response.outcome == "count")
    signs = [np.where(is_hurdle & (y == 0), np.nan, -1.0 * is_least)]
    for name, eta in zip(response.predictors, data.predictors(parameters).T[1:], strict=True):
        if name == "dispersion":
            signs.append(
                np.where(is_hurdle & (y == 0), np.nan, (eta > _AS_GOOD_AS_CERTAIN) & (response.outcome == "count"))
            )
        else:  # A zero whose chance of being an extra one has vanished no longer holds that chance up.
            signs.append(np.where((y == 0) & (is_hurdle | (eta > -_AS_GOOD_AS_CERTAIN)), 1.0, -1.0))
    return np.column_stack(signs)


def _signs(data: Data, response: Response, parameters: np.ndarray) -> Float[np.ndarray, "rows predictors"]:
    """1 or -1 if a row gains as its predictor rises or falls for ever, 0 if it loses, and NaN if it is indifferent."""
    if isinstance(response, WithParts):
        return _of_parts(data, response, parameters)
    if response.outcome in ("any", "positive") or isinstance(response, Density):
        return _saturated(data, response, parameters)
    y = data.columns[0] if response.outcome == "survival" else data.y
    most = data.columns[0] if response.outcome == "successes" else 1 if response.outcome == "binary" else np.inf
    return np.where((y == 0) & (y == most), np.nan, 1.0 * (y == most) - (y == 0))[:, None]


def _forms(data: Data, response: Response, parameters: np.ndarray) -> _Forms:
    y = data.y
    x = np.zeros((len(data.coefficients), len(y), data.model.structure.n_fixed))
    for where, columns in data.by_predictor:
        x[where.predictor][:, where.reported] = columns
    if response.outcome == "ordered":
        above, below = (np.asarray(features) for features in response.ancillary_features(y))
        forms = np.vstack([np.hstack([-x[0], above]), np.hstack([x[0], -below])])
        kept = np.append(above.any(1), below.any(1))
        return _Forms(forms[kept], np.tile(np.arange(len(y)), 2)[kept], forms[:0])
    if response.outcome == "nominal":  # A row's own category against each other one.
        x = np.concatenate([0 * x[:1], x])
        others, rows = np.nonzero(np.arange(len(x))[:, None] != y)
        return _Forms(x[y[rows].astype(int), rows] - x[others, rows], rows, x[0, :0])
    signs = _signs(data, response, parameters).T
    is_open = np.abs(signs) == 1
    return _Forms(x[is_open] * signs[is_open][:, None], np.nonzero(is_open)[1], x[signs == 0])


def _refusal(model: Model, names: list[str], n_rows: int, is_falling: bool) -> SeparationError:
    recipe = model.frame.recipe
    response = model.response
    assert response is not None
    parts = {recipe.predictors[recipe.owners[name]].name for name in names if isinstance(response, WithParts)}
    if parts == {"zero"} and is_falling:
        return SeparationError(
            f"The chance of an extra zero runs to 0 in {n_rows:,} rows, through {first_few(names)}: they have no more "
            f"zeros than the family gives by itself. Leave the zero part out, or simplify its formula."
        )
    if parts == {"dispersion"}:
        return SeparationError(f"In {n_rows:,} rows, through {first_few(names)}: {response.at_limit}")
    cause = f"can predict {model.frame.outcome.name!r} perfectly in {n_rows:,} rows"
    if response.outcome == "survival":
        cause = f"picks out {n_rows:,} rows with no event"
    if response.outcome == "nominal":
        cause = f"picks out {n_rows:,} rows among which a category of {model.frame.outcome.name!r} never occurs"
    merged = "its levels or the outcome's" if response.outcome == "nominal" else "its levels"
    return SeparationError(
        f"Separation: {first_few(names)} {cause}, so the estimates are infinite. Remove that predictor, or "
        f"merge {merged}."
    )


def check_separation(data: Data, parameters: np.ndarray) -> None:
    model = data.model
    assert model.response is not None
    rising, rows, level = _forms(data, model.response, parameters)
    fixed = model.structure.fixed
    if not rising.size or not model.structure.n_fixed:
        return
    found = scipy.optimize.linprog(
        -rising.sum(0), -rising, np.zeros(len(rising)), level, np.zeros(len(level)), bounds=(-1, 1)
    )
    if found.status != 0 or not len(perfect := np.unique(rows[rising @ found.x > 1e-5])):
        return
    direction = np.zeros(len(parameters))
    for where in data.coefficients:
        direction[where.standardised] = found.x[where.reported]
    mapping = data.units.matrix[fixed]
    shares = np.abs(mapping @ direction) / np.linalg.norm(mapping, axis=1)
    names = [
        name for name, share in zip(model.frame.recipe.fixed_names, shares, strict=True) if share > 1e-3 * shares.max()
    ]
    raise _refusal(model, names, len(perfect), is_falling=data.predictors(direction)[:, 1:].max(initial=0) < 1e-5)
