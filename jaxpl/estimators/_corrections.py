"""What the corrections for few PSUs add to an estimate: less biased variances, degrees of freedom, a working model."""

import itertools

import numpy as np

from jaxpl._codes import of_factors, signs
from jaxpl._errors import DesignWarning, warn
from jaxpl.core._design import Design
from jaxpl.core._sandwich import Sandwich
from jaxpl.core._small_sample import bounded, degrees_of_freedom, without_bias
from jaxpl.estimators._estimate import Correction, WorkingModel
from jaxpl.estimators._maximum import Maximum
from jaxpl.models._data import Data
from jaxpl.search._cone import parameter_cone

# The correction is a first-order one. It is withheld if it moves a variance by more than both of these: a large
# sample of small groups can rightly move by many errors.
_MOST_ERRORS = 3
_MOST_OF_ITSELF = 0.2
# A fit keeps the working covariances of so many PSUs, with so many entries in all.
_MOST_HEAVY = 200
_MOST_ENTRIES = 2**19


def _working_model(data: Data, sandwich: Sandwich, design: Design) -> WorkingModel:
    shares = sandwich.shares
    assert shares is not None
    size = data.model.structure.n_parameters
    weights = np.array(sandwich.by_psu.weights)[: design.strata.n_psus]
    weights /= weights.sum()
    chosen = design.chosen[design.chosen < len(weights)]
    bread = data.units.matrix[:size] @ np.asarray(shares.inverse)
    matrices = bread @ np.asarray(shares.matrices)[: len(chosen)] @ bread.T
    spreads = np.abs(np.einsum("aii->ai", matrices)) * weights[chosen, None]
    importance = (spreads / np.maximum(spreads.sum(0), 1e-300)).max(1)
    kept = np.argsort(-importance, kind="stable")[: np.clip(_MOST_ENTRIES // size**2, 8, _MOST_HEAVY)]
    light = np.asarray(shares.fractions).sum() * bread @ np.asarray(shares.whole) @ bread.T
    rest = light + np.delete(matrices, kept, 0).sum(0)
    return WorkingModel(weights, np.asarray(chosen[kept]), np.asarray(matrices[kept]), np.asarray(rest))


def _objection(data: Data, maximum: np.ndarray, moved: np.ndarray, covariance: np.ndarray) -> str | None:
    """Why the variances cannot be corrected."""
    if not np.isfinite(moved).all():
        return "cannot be computed, because the information is singular"
    if moved[data.structure.components.stop] <= 0:
        return "would take the residual variance to 0, as with too few PSUs for the model"
    places = data.model.structure.variance_places
    before = data.restored(maximum)[places]
    changes = np.abs(data.restored(moved)[places] - before)
    errors = np.sqrt(np.diag(covariance)[places])
    is_far = (errors > 0) & (changes > _MOST_ERRORS * errors) & (changes > _MOST_OF_ITSELF * before)
    if not is_far.any():
        return None
    name = data.model.parameter_names[places[is_far][0]]
    return f"would move {name} by several standard errors, as when one PSU or one far value dominates"


def corrections(
    maximum: Maximum, sandwiches: list[Sandwich], covariance: np.ndarray
) -> tuple[np.ndarray, Correction | None]:
    """With the standardised parameters to report."""
    data, pairs, optimum, _ = maximum
    shares = sandwiches[0].shares
    if shares is None:
        return optimum.parameters, None
    steps = []
    dfs = []
    working = []
    for sandwich, (sums, design) in zip(sandwiches, [(pairs.sums, pairs.design), *pairs.crossed], strict=True):
        assert sandwich.shares is not None
        steps.append(without_bias(sums, optimum.search.best, sandwich.shares, sandwich.by_psu.scores, design))
        dfs.append(degrees_of_freedom(sandwich.shares, sandwich.by_psu.weights, design, data.units.matrix))
        working.append((data, sandwich, design))
    unbounded = signs(len(steps)) @ np.array(steps)
    parameters = optimum.parameters
    objection = None
    if data.model.is_linear:
        moved = np.asarray(bounded(unbounded, shares.whole, shares.inverse, parameter_cone(data.structure)))
        objection = _objection(data, parameters, moved, covariance)
        parameters = moved if objection is None else parameters
    if objection is not None:
        warn(f"The small-sample correction {objection}. So the variances are left uncorrected.", DesignWarning)
        unbounded = parameters
    size = data.model.structure.n_parameters
    return parameters, Correction(
        maximum=data.restored(optimum.parameters),
        unbounded=np.asarray(data.units.restore(unbounded))[:size],
        df=np.min(of_factors(dfs), 0)[:size],
        is_withheld=objection is not None,
        working=tuple(itertools.starmap(_working_model, of_factors(working))),
    )
