"""The sandwich at a maximum, and the corrections for few PSUs."""

from typing import NamedTuple

import numpy as np

from jaxpl._arrays import Vector
from jaxpl._errors import DesignWarning, warn
from jaxpl.core._bias import bounded, without_bias
from jaxpl.core._design import Design
from jaxpl.core._objective import Objective, parameter_cone
from jaxpl.core._sandwich import Sandwich, sandwich
from jaxpl.core._small_sample import degrees_of_freedom
from jaxpl.core._two_way import of_factors, signs
from jaxpl.estimators._maximum import Problem
from jaxpl.estimators._standardise import Data
from jaxpl.results._estimate import Correction, WorkingModel
from jaxpl.search._quasi_newton import Evaluation

# The correction is a first-order one. It is withheld if it moves a variance by more than both of these: a large
# sample of small groups can rightly move by many errors.
_MOST_ERRORS = 3
_MOST_OF_ITSELF = 0.2
# A fit keeps the working covariances of so many PSUs, with so many entries in all.
_MOST_HEAVY = 200
_MOST_ENTRIES = 2**19


class Inference(NamedTuple):
    """Over one set of units."""

    sandwich: Sandwich
    unbounded: Vector | None = None  # These only for a small sample.
    df: Vector | None = None
    design: Design | None = None


def infer(problem: Problem, objective: Objective, at: Evaluation) -> Inference:
    model = problem.data.model
    design = problem.psus.design
    units = problem.data.units.matrix
    found = sandwich(objective, at.parameters, design, units, model.information, bool(model.options.small_sample))
    if found.shares is None:
        return Inference(found)
    unbounded = without_bias(objective, at, found.shares, found.by_psu.scores, design)
    return Inference(found, unbounded, degrees_of_freedom(found.shares, found.by_psu.weights, design, units), design)


def _working_model(inference: Inference, data: Data) -> WorkingModel:
    shares, design = inference.sandwich.shares, inference.design
    assert shares is not None and design is not None
    size = data.model.structure.n_parameters
    weights = np.array(inference.sandwich.by_psu.weights)[: design.strata.n_psus]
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


def corrected(
    data: Data, maximum: np.ndarray, inferences: list[Inference], covariance: np.ndarray
) -> tuple[np.ndarray, Correction | None]:
    """The standardised parameters to report, and what else the corrections for few PSUs add."""
    shares = inferences[0].sandwich.shares
    if shares is None:
        return maximum, None
    unbounded = signs(len(inferences)) @ np.array([own.unbounded for own in inferences])
    parameters = maximum
    objection = None
    if data.model.is_linear:
        moved = np.asarray(bounded(unbounded, shares.whole, shares.inverse, parameter_cone(data.structure)))
        objection = _objection(data, maximum, moved, covariance)
        parameters = moved if objection is None else maximum
    if objection is not None:
        warn(f"The small-sample correction {objection}. So the variances are left uncorrected.", DesignWarning)
        unbounded = maximum
    size = data.model.structure.n_parameters
    return parameters, Correction(
        maximum=data.restored(maximum),
        unbounded=np.asarray(data.units.restore(np.asarray(unbounded)))[:size],
        df=np.min([np.asarray(own.df) for own in of_factors(inferences)], 0)[:size],
        is_withheld=objection is not None,
        working=tuple(_working_model(own, data) for own in of_factors(inferences)),
    )
