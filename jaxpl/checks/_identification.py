"""Parameters that have no estimate: variances that the data cannot tell apart, and coefficients that are infinite."""

from collections.abc import Callable

import numpy as np
import scipy

from jaxpl._arrays import Square
from jaxpl._errors import FormulaError, SeparationError, first_few
from jaxpl.families._categorical import LINKS
from jaxpl.families._family import Density
from jaxpl.families._response import Observation
from jaxpl.models._data import Data
from jaxpl.models._plain_fit import row_terms

_AS_GOOD_AS_NEVER = -12.0  # A log rate.
_SATURATED = 1e-3  # A row's score and curvature, beside the usual ones.


def _flat_directions(information: np.ndarray, threshold: float) -> np.ndarray:
    sizes = np.abs(np.diag(information))
    scales = np.sqrt(np.where(sizes > 1e-24 * sizes.max(), sizes, sizes.max()))
    values, vectors = np.linalg.eigh(information / np.outer(scales, scales))
    return vectors[:, np.abs(values) < threshold] / scales[:, None]


def check_identified(data: Data, information_at: Callable[[np.ndarray], Square], start: np.ndarray) -> np.ndarray:
    """Refuse variance components along which the search's first information is flat, and else return that."""
    model = data.model
    # A linear model's information is for the parameters after β alone.
    padded, reported = (
        slice(of.n_fixed, of.n_parameters) if model.is_linear else of.variances
        for of in (data.structure, model.structure)
    )
    whole = np.asarray(information_at(start))
    threshold = 1e-5 if model.options.precision == "float32" else 1e-12
    information = whole if model.is_linear else whole[padded, padded]
    if not np.isfinite(information).all():
        return whole
    # Large variances can make it look flat; at 0 only the design matters.
    if model.is_linear and _flat_directions(information, 1e3 * threshold).size:
        information = np.asarray(information_at(np.where(data.structure.is_component, 0, start)))
    mapping = data.units.matrix[reported, padded]
    flat = np.abs(mapping @ _flat_directions(information, threshold)) / np.linalg.norm(mapping, axis=1)[:, None]
    if not flat.size:
        return whole
    places = np.flatnonzero((flat > 1e-3 * flat.max(0)).any(1))
    causes = (
        "Two factors may group the rows alike, a factor may have one row per level, or a slope's variable may not vary "
        "within its groups."
    )
    if places.max() >= len(model.components):
        causes = (
            "An unstructured correlation leaves nothing for a random intercept of its group, two waves give only one "
            "covariance, and two levels that never occur in one group give none."
        )
    involved = [model.parameter_names[reported][place] for place in places]
    raise FormulaError(
        f"These variance components cannot be identified separately from the data: {first_few(involved, 10)}. {causes} "
        "Remove a term."
    )


def looks_separated(data: Data, parameters: np.ndarray) -> bool:
    """Whether some row's fitted mean is numerically at its limit."""
    response = data.model.response
    assert response is not None
    eta = data.matrices.fixed_part(parameters[data.structure.fixed])
    if response.link in LINKS:
        low, high = LINKS[response.link].extremes
        return bool(eta.min() < low or eta.max() > high)
    if response.outcome == "count":
        return bool(eta.min() < _AS_GOOD_AS_NEVER)
    return response.outcome != "positive" and bool(np.ptp(eta) > -0.75 * _AS_GOOD_AS_NEVER * response.unit)


def _saturated(data: Data, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For any density: the rows whose likelihood has all but stopped rising, and the direction in which it does."""
    assert data.model.response is not None
    eta = data.matrices.fixed_part(parameters[data.structure.fixed])
    terms = row_terms(data.model.response, Observation(data.y, data.columns), eta, parameters[data.structure.extras])
    scores = np.asarray(terms.scores)[:, 0]
    sizes = np.nan_to_num(np.abs(scores) + np.abs(terms.curvatures[:, 0, 0]) * data.model.response.unit, nan=np.inf)
    return sizes < _SATURATED * np.quantile(sizes, 0.9), scores > 0


def _one_sided(data: Data, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Linear forms of the parameters whose increase raises a row's likelihood, their rows, and forms that must stay."""
    x = data.x
    y = data.y
    response = data.model.response
    assert response is not None
    if response.outcome == "ordered":
        above, below = (np.asarray(features) for features in response.ancillary_features(y))
        forms = np.vstack([np.hstack([-x, above]), np.hstack([x, -below])])
        kept = np.append(above.any(1), below.any(1))
        return forms[kept], np.tile(np.arange(len(y)), 2)[kept], forms[:0]
    if response.outcome in ("any", "positive") or isinstance(response, Density):
        is_open, is_rising = _saturated(data, parameters)
        return x[is_open] * np.where(is_rising[is_open], 1, -1)[:, None], np.flatnonzero(is_open), x[~is_open]
    if response.outcome == "survival":
        y = data.columns[0]
    most = data.columns[0] if response.outcome == "successes" else 1 if response.outcome == "binary" else np.inf
    rows = np.flatnonzero((y == 0) ^ (y == most))
    return x[rows] * np.where(y[rows] > 0, 1, -1)[:, None], rows, x[(y > 0) & (y < most)]


def check_separation(data: Data, parameters: np.ndarray) -> None:
    """Look for a direction of β that raises some rows' likelihood for ever and lowers none."""
    rising, rows, level = _one_sided(data, parameters)
    fixed = data.model.structure.fixed
    if not rising.size or not data.model.structure.n_fixed:
        return
    found = scipy.optimize.linprog(
        -rising.sum(0), -rising, np.zeros(len(rising)), level, np.zeros(len(level)), bounds=(-1, 1)
    )
    if found.status != 0 or not len(perfect := np.unique(rows[rising @ found.x > 1e-5])):
        return
    mapping = data.units.matrix[fixed, fixed]
    frame = data.model.frame
    shares = np.abs(mapping @ found.x[fixed]) / np.linalg.norm(mapping, axis=1)
    names = [name for name, share in zip(frame.recipe.fixed_names, shares, strict=True) if share > 1e-3 * shares.max()]
    cause = f"can predict {frame.outcome.name!r} perfectly in {len(perfect):,} rows"
    if data.model.response and data.model.response.outcome == "survival":
        cause = f"picks out {len(perfect):,} rows with no event"
    raise SeparationError(
        f"Separation: {first_few(names)} {cause}, so the estimates are infinite. Remove that predictor, or merge its "
        "levels."
    )
