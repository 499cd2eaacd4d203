"""From a maximum to an estimate: the sandwich, and everything in the data's own units."""

import functools

import jax
import numpy as np

from jaxpl._columns import name_rows
from jaxpl._errors import ConvergenceWarning, DesignWarning, InputError, first_few, option, warn
from jaxpl.core._two_way import combined, of_factors
from jaxpl.estimators._inference import Inference, corrected, infer
from jaxpl.estimators._maximum import Maximum, Problem, is_at_own_limit
from jaxpl.estimators._standardise import Data
from jaxpl.families._family import Family
from jaxpl.results._estimate import Crossing, Estimate, OptimiserRecord
from jaxpl.results._residual_results import warn_unless_positive_definite
from jaxpl.runtime._progress import Tally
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
    observations = np.asarray(at.observations)
    standardised = maximum.objective.deviance(np.asarray(at.value), observations)
    return float(standardised + 2 * observations * np.log(data.units.y_scale))


def _message(data: Data, maximum: Maximum) -> str:
    if data.model.response and is_at_own_limit(data, maximum):
        return data.model.response.at_limit
    message = _MESSAGES[maximum.status].format(limit=option("max_evaluations"))
    if maximum.status != Status.CONVERGED and data.model.residuals is not None:
        message += " The residuals' correlation may tend to 0 or to 1, or a variance of theirs to 0: see their table."
    return message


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


def _is_singular(data: Data, parameters: np.ndarray) -> bool:
    structure = data.structure
    residual = parameters[structure.components.stop] if structure.has_residual else 1.0
    residual *= 1 if data.model.response is None else data.model.response.unit**2
    theta = structure.theta_of(parameters[structure.components] / max(residual, 1e-300))
    return bool(theta[structure.on_diagonal].min(initial=1) < _SINGULAR_BELOW)


def _effective_number(weights: np.ndarray) -> float:
    return float(weights.sum() ** 2 / (weights @ weights))


def _fragile(problems: list[Problem]) -> tuple[str, ...]:
    """The parameters that rest on one unit, with a warning."""
    found: list[str] = []
    for number, problem in enumerate(problems):
        model = problem.data.model
        names = [model.parameter_names[place] for place in problem.psus.fragile]
        unit = f"level of {model.sample.psus.name!r}" if number or model.sample.is_clustered else "PSU"
        outcome = "they have no error, interval or test" if model.options.small_sample else "do not trust their tests"
        if names:
            warn(
                f"The estimates of {first_few([repr(name) for name in names], 10)} rest on one {unit}, or nearly. The "
                f"design cannot measure their errors, so {outcome}. Merge rare levels, or drop the term.",
                DesignWarning,
            )
        found += names
    return tuple(dict.fromkeys(found))


def _influence(problem: Problem, inference: Inference) -> np.ndarray:
    model = problem.data.model
    return np.asarray(inference.sandwich.errors.influence)[
        : len(model.sample.psus), : model.structure.n_parameters
    ].copy()


def _culprits(data: Data, maximum: Maximum) -> str:
    """The rows at which a user's pair likelihood is not finite, each paired with a copy of itself."""
    model = data.model
    family = model.family
    if model.is_linear or not isinstance(family, Family):
        return ""
    structure = data.structure
    start = np.asarray(maximum.parameters)
    means = data.matrices.fixed_part(start[structure.fixed])
    shared = structure.covariance_features(data.matrices.z, data.matrices.z) @ start[structure.components]
    variances = shared + (start[structure.components.stop] if structure.has_residual else 0)
    one_pair = functools.partial(family.pair_loglik, **family.parameters)
    is_finite = np.isfinite(jax.vmap(one_pair)((data.y,) * 2, (means,) * 2, (variances,) * 2, 0.9 * shared))
    rows = name_rows(model.sample.at(data.matrices.rows, ()).index, ~is_finite)
    return "" if is_finite.all() else f" The family {family.name!r} is not finite in {rows}."


def conclude(problem: Problem, maximum: Maximum, tally: Tally) -> Estimate:
    data = problem.data
    model = data.model
    size = model.structure.n_parameters
    at = maximum.search.best
    if maximum.status == Status.NOT_FINITE:
        raise InputError(f"The fit failed at its starting values. {_message(data, maximum)}{_culprits(data, maximum)}")
    if maximum.status != Status.CONVERGED:
        warn(f"The fit did not converge. {_message(data, maximum)}", ConvergenceWarning)
    # With crossed factors the sandwich is made again over each one's levels, and over their cells.
    crossed = [problem.with_psus(psus) for psus in model.sample.crossed]
    inferences = [infer(problem, maximum.objective, at)]
    inferences += [infer(own, own.objective(maximum.summation), at) for own in crossed]
    found = inferences[0].sandwich
    covariance = np.asarray(combined([own.sandwich.errors.covariance for own in inferences]))[:size, :size].copy()
    parameters, correction = corrected(data, maximum.parameters, inferences, covariance)
    rows = model.frame.matrices.rows
    counts = problem.counts._replace(
        effective_clusters=_effective_number(np.asarray(found.by_psu.weights)),
        effective_by_rows=_effective_number(np.bincount(model.sample.psus.of_row[rows], model.sample.weight[rows])),
    )
    warn_unless_positive_definite(model, parameters[data.structure.extras])
    return Estimate(
        model=model,
        counts=counts,
        parameters=data.restored(parameters),
        covariance=covariance,
        inverse_information=np.asarray(found.errors.inverse_information)[:size, :size].copy(),
        influence=_influence(problem, inferences[0]),
        deviance=_deviance(data, maximum, at),
        singular=_is_singular(data, parameters),
        optimiser=_record(problem, maximum, tally.passes),
        summation=maximum.summation,
        fragile=_fragile(of_factors([problem, *crossed])),
        correction=correction,
        crossings=tuple(
            Crossing(_influence(own, inference), own.psus.present)
            for own, inference in zip(crossed, inferences[1:], strict=True)
        ),
    )
