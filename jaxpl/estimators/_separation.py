"""Find predictors that separate a discrete outcome, and so have infinite estimates."""

import numpy as np
import scipy

from jaxpl._errors import SeparationError, first_few
from jaxpl.estimators._standardise import Data
from jaxpl.families._links import LINKS


def looks_separated(data: Data, parameters: np.ndarray) -> bool:
    """Whether some row's fitted mean is numerically at its limit."""
    eta = data.matrices.fixed_part(parameters[data.structure.fixed])
    link = getattr(data.model.family, "link", "")
    return bool(np.abs(eta).max() > LINKS[link].extreme if link in LINKS else eta.min() < -12)


def _one_sided(data: Data) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Linear forms of the parameters whose increase raises a row's likelihood, their rows, and forms that must stay."""
    x = data.x
    y = data.y
    response = data.model.response
    assert response is not None
    if response.outcome == "ordered":
        above, below = (np.asarray(features) for features in response.own_features(y))
        forms = np.vstack([np.hstack([-x, above]), np.hstack([x, -below])])
        kept = np.append(above.any(1), below.any(1))
        return forms[kept], np.tile(np.arange(len(y)), 2)[kept], forms[:0]
    most = np.inf if response.outcome == "count" else 1 if data.trials is None else data.trials
    rows = np.flatnonzero((y == 0) ^ (y == most))
    return x[rows] * np.where(y[rows] > 0, 1, -1)[:, None], rows, x[(y > 0) & (y < most)]


def check_separation(data: Data) -> None:
    """Look for a direction of β that raises some rows' likelihood for ever and lowers none."""
    rising, rows, level = _one_sided(data)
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
    raise SeparationError(
        f"Separation: {first_few(names)} can predict {frame.outcome.name!r} perfectly in {len(perfect):,} rows, "
        "so the estimates are infinite. Remove that predictor, or merge its levels."
    )
