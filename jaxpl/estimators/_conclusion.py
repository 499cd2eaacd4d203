"""From a maximum to an estimate: the sandwich, and everything in the data's own units."""

from typing import NamedTuple

import numpy as np

from jaxpl._arrays import Vector
from jaxpl._errors import ConvergenceWarning, DesignWarning, InputError, first_few, option, warn
from jaxpl.core._bias import Unbiased, without_bias
from jaxpl.core._objective import Objective
from jaxpl.core._sandwich import Sandwich, sandwich
from jaxpl.core._small_sample import degrees_of_freedom
from jaxpl.estimators._maximum import Maximum, Problem, is_at_own_limit
from jaxpl.estimators._standardise import Data
from jaxpl.results._estimate import Correction, Estimate, OptimiserRecord
from jaxpl.runtime._progress import Tally
from jaxpl.search._quasi_newton import Evaluation, Status
from jaxpl.sums._interface import Information

_SINGULAR_BELOW = 1e-4
_MESSAGES = {
    Status.CONVERGED: "The optimum passed the boundary test.",
    Status.EVALUATION_LIMIT: "The search ran out of evaluations. Raise {limit}, or simplify the random terms.",
    Status.STALLED: "No step lowers the deviance, yet the optimum's test fails. Simplify the random terms.",
    Status.NOT_FINITE: "The likelihood is not finite. Check for extreme values and for predictors without data.",
    Status.UNBOUNDED: (
        "An estimate grows without bound, as when the residual variance tends to 0 or a group's outcomes always "
        "agree. Check that the outcome varies within groups, or simplify the random terms."
    ),
    Status.UNIDENTIFIED: "The likelihood is flat in some direction, so the estimates are arbitrary. Remove a term.",
}


def _deviance(data: Data, maximum: Maximum, at: Evaluation) -> float:
    observations = np.asarray(at.observations)
    standardised = maximum.objective.deviance(np.asarray(at.value), observations)
    return float(standardised + 2 * observations * np.log(data.units.y_scale))


def _message(data: Data, maximum: Maximum) -> str:
    if data.model.response and is_at_own_limit(data, maximum):
        return data.model.response.at_limit
    return _MESSAGES[maximum.status].format(limit=option("max_evaluations"))


def _record(problem: Problem, maximum: Maximum, passes: int) -> OptimiserRecord:
    search = maximum.search
    return OptimiserRecord(
        status=maximum.status.name.lower(),
        message=_message(problem.data, maximum),
        iterations=int(search.iterations),
        evaluations=int(search.evaluations),
        passes=passes,
        remaining_step=float(search.remaining),
        boundary_violation=float(search.violation),
        deviances=tuple(_deviance(problem.data, maximum, at) for at in maximum.path),
    )


def restored(data: Data, parameters: np.ndarray) -> np.ndarray:
    """In the data's units. Rounding must not leave a variance of 0 slightly negative."""
    structure = data.model.structure
    values = np.array(data.units.restore(parameters)[: structure.n_parameters])
    variances = structure.n_fixed + np.flatnonzero(np.append(structure.on_diagonal, [True] * structure.has_residual))
    values[variances] = np.abs(values[variances])
    return values


def _is_singular(data: Data, parameters: np.ndarray) -> bool:
    structure = data.structure
    residual = parameters[structure.components.stop] if structure.has_residual else 1.0
    theta = structure.theta_of(parameters[structure.components] / max(residual, 1e-300))
    return bool(theta[structure.on_diagonal].min() < _SINGULAR_BELOW)


def _effective_number(weights: np.ndarray) -> float:
    return float(weights.sum() ** 2 / (weights @ weights))


class Inference(NamedTuple):
    sandwich: Sandwich
    unbiased: Unbiased | None = None  # These two only for a small sample.
    df: Vector | None = None


def infer(problem: Problem, objective: Objective, at: Evaluation) -> Inference:
    options = problem.data.model.options
    design = problem.psus.design
    units = problem.data.units.matrix
    kind: Information = "expected" if options.information == "expected" else "observed"
    found = sandwich(objective, at.parameters, design, units, kind, bool(options.small_sample))
    if found.shares is None:
        return Inference(found)
    unbiased = without_bias(objective, at, found.shares, found.by_psu.scores, design)
    return Inference(found, unbiased, degrees_of_freedom(found.shares, found.by_psu.weights, design, units))


def _corrected(data: Data, maximum: Maximum, inference: Inference) -> tuple[np.ndarray, Correction | None]:
    """The parameters to report, and what else the corrections for few PSUs add."""
    unbiased = inference.unbiased
    if unbiased is None:
        return maximum.parameters, None
    if unbiased.is_withheld:
        warn(
            "The small-sample correction would take the residual variance to 0, so the variances are left "
            "uncorrected. There are too few PSUs for this model.",
            DesignWarning,
        )
    size = data.model.structure.n_parameters
    correction = Correction(
        maximum=restored(data, maximum.parameters),
        unbounded=np.asarray(data.units.restore(np.asarray(unbiased.unbounded)))[:size],
        df=np.array(inference.df)[:size],
    )
    return np.asarray(unbiased.parameters), correction


def conclude(problem: Problem, maximum: Maximum, tally: Tally) -> Estimate:
    data = problem.data
    model = data.model
    if maximum.status == Status.NOT_FINITE:
        raise InputError(f"The fit failed at its starting values. {_message(data, maximum)}")
    if maximum.status != Status.CONVERGED:
        warn(f"The fit did not converge. {_message(data, maximum)}", ConvergenceWarning)

    inference = infer(problem, maximum.objective, maximum.search.best)
    found = inference.sandwich
    parameters, correction = _corrected(data, maximum, inference)
    fragile = tuple(model.parameter_names[i] for i in problem.psus.fragile)
    if fragile:
        warn(
            f"The estimates of {first_few([repr(name) for name in fragile], 10)} rest on one PSU, or nearly. "
            "The design cannot measure their errors, so do not trust their intervals or tests. Merge rare levels, or "
            "drop the term.",
            DesignWarning,
        )

    psus = model.sample.psus
    size = model.structure.n_parameters
    by_rows = np.bincount(psus.of_row[model.frame.matrices.rows], model.sample.weight[model.frame.matrices.rows])
    counts = problem.counts._replace(
        effective_clusters=_effective_number(np.asarray(found.by_psu.weights)),
        effective_by_rows=_effective_number(by_rows),
    )
    return Estimate(
        model=model,
        counts=counts,
        parameters=restored(data, parameters),
        covariance=np.asarray(found.errors.covariance)[:size, :size].copy(),
        inverse_information=np.asarray(found.errors.inverse_information)[:size, :size].copy(),
        influence=np.asarray(found.errors.influence)[: len(psus), :size].copy(),
        deviance=_deviance(data, maximum, maximum.search.best),
        singular=_is_singular(data, parameters),
        optimiser=_record(problem, maximum, tally.passes),
        summation=maximum.summation,
        fragile=fragile,
        correction=correction,
    )
