"""From a maximum to an estimate: the sandwich, and everything in the data's own units."""

import numpy as np

from jaxpl._arrays import pad_rows
from jaxpl._errors import ConvergenceWarning, DesignWarning, InputError, first_few, option, warn
from jaxpl.core._sandwich import Strata, influences, inverse
from jaxpl.estimators._leverage import leverage
from jaxpl.estimators._maximum import Maximum, Problem, is_at_own_limit
from jaxpl.estimators._standardise import Data
from jaxpl.results._estimate import Correction, Estimate, OptimiserRecord
from jaxpl.search._quasi_newton import Evaluation, Status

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
    return float(maximum.objective.deviance(at) + 2 * at.observations * np.log(data.units.y_scale))


def _message(data: Data, maximum: Maximum) -> str:
    if data.model.response and is_at_own_limit(data, maximum):
        return data.model.response.at_limit
    return _MESSAGES[maximum.status].format(limit=option("max_evaluations"))


def _record(problem: Problem, maximum: Maximum) -> OptimiserRecord:
    search = maximum.search
    return OptimiserRecord(
        status=maximum.status.name.lower(),
        message=_message(problem.data, maximum),
        iterations=int(search.iterations),
        evaluations=int(search.evaluations),
        passes=problem.passes,
        remaining_step=float(search.remaining),
        boundary_violation=float(search.violation),
        deviances=tuple(_deviance(problem.data, maximum, at) for at in maximum.path),
    )


def restored(data: Data, parameters: np.ndarray) -> np.ndarray:
    """In the data's units. Rounding must not leave a variance of 0 slightly negative."""
    structure, values = data.structure, np.array(data.units.restore(parameters))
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


def conclude(problem: Problem, maximum: Maximum) -> Estimate:
    data, counts, parameters = problem.data, problem.counts, maximum.parameters
    model, units, psus = data.model, np.asarray(data.units.matrix), data.model.sample.psus
    if maximum.status == Status.NOT_FINITE:
        raise InputError(f"The fit failed at its starting values. {_message(data, maximum)}")
    if maximum.status != Status.CONVERGED:
        warn(f"The fit did not converge. {_message(data, maximum)}", ConvergenceWarning)

    information = np.asarray(maximum.objective.information(parameters, model.options.information))  # type: ignore[arg-type]
    scores, weights = (
        pad_rows(np.asarray(sums[: len(psus)]), len(psus)) for sums in maximum.objective.sums.psu_scores(parameters)
    )
    strata, lever, correction = (
        Strata(psus.stratum, psus.factors(counts.present)),
        leverage(data, problem.row_weights),
        None,
    )
    if model.options.small_sample:
        from jaxpl.estimators._few_psus import correct

        scores, unbiased, unbounded, df = correct(problem, maximum, scores, weights, strata, lever.of_psus)
        correction = Correction(restored(data, parameters), np.asarray(data.units.restore(unbounded)), df)
        parameters = unbiased
    influence = influences(information, scores) @ units.T
    covariance, inverse_information = strata.variance(influence), units @ inverse(information) @ units.T

    # What rests wholly on one PSU has no design-based error. A variance of 0 is reported as a missing error.
    chance = np.abs(np.diag(inverse_information)) * weights.sum() / len(data.y)
    void = [i for i in lever.unsupported if correction is not None or covariance[i, i] < 1e-9 * chance[i]]
    covariance[void, :] = covariance[:, void] = 0
    if fragile := tuple(model.parameter_names[i] for i in lever.fragile):
        warn(
            f"The estimates of {first_few([repr(name) for name in fragile], 10)} rest on one PSU, or nearly. "
            "The design cannot measure their errors, so do not trust their intervals or tests. Merge rare levels, or "
            "drop the term.",
            DesignWarning,
        )
    by_rows = np.bincount(psus.of_row[model.frame.matrices.rows], model.sample.weight[model.frame.matrices.rows])
    return Estimate(
        model=model,
        counts=counts._replace(
            effective_clusters=_effective_number(weights), effective_by_rows=_effective_number(by_rows)
        ),
        parameters=restored(data, parameters),
        covariance=covariance,
        inverse_information=inverse_information,
        influence=influence,
        deviance=_deviance(data, maximum, maximum.search.best),
        singular=_is_singular(data, parameters),
        optimiser=_record(problem, maximum),
        summation=maximum.summation,
        fragile=fragile,
        correction=correction,
    )
