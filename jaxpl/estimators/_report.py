"""From a maximum and its sandwich to an estimate: corrected for few PSUs, in the data's units, with its warnings."""

import functools
import itertools

import jax
import numpy as np

from jaxpl._codes import count_pairs, of_factors, signs
from jaxpl._columns import name_rows
from jaxpl._errors import ConvergenceWarning, DesignWarning, InputError, first_few, option, warn
from jaxpl.core._design import Design, combined
from jaxpl.core._pairs import Pairs
from jaxpl.core._sandwich import Sandwich
from jaxpl.core._small_sample import bounded, degrees_of_freedom, without_bias
from jaxpl.estimators._estimate import Correction, Counts, Crossing, Estimate, OptimiserRecord, WorkingModel
from jaxpl.estimators._maximum import Maximum
from jaxpl.families._family import Family
from jaxpl.models._data import Data
from jaxpl.models._model import Model
from jaxpl.models._residual_model import warn_unless_positive_definite
from jaxpl.runtime._progress import Tally
from jaxpl.search._cone import parameter_cone
from jaxpl.search._quasi_newton import Status

_SINGULAR_BELOW = 1e-4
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
    if pairs.sums.is_linear:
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


def _message(maximum: Maximum) -> str:
    model = maximum.data.model
    if model.response and maximum.is_at_limit:
        return model.response.at_limit
    message = _MESSAGES[maximum.optimum.status].format(limit=option("max_evaluations"))
    if not maximum.has_converged and model.residuals is not None:
        message += " The residuals' correlation may tend to 0 or to 1, or a variance of theirs to 0: see their table."
    return message


def _record(maximum: Maximum, passes: int) -> OptimiserRecord:
    search = maximum.optimum.search
    # A linear model's d(θ) leaves out Σ w r'Ξ⁻¹r/σ², which is 1 for each observation.
    per_observation = np.array(maximum.values) - maximum.data.model.is_linear + 2 * np.log(maximum.data.units.y_scale)
    return OptimiserRecord(
        status=maximum.optimum.status.name.lower(),
        message=_message(maximum),
        iterations=int(search.iterations),
        evaluations=int(search.evaluations),
        passes=passes,
        remaining_step=float(search.remaining),
        boundary_violation=float(search.violation),
        deviances=tuple((float(search.best.observations) * per_observation).tolist()),
    )


def _is_singular(data: Data, parameters: np.ndarray) -> bool:
    structure = data.structure
    residual = parameters[structure.components.stop] if structure.has_residual else 1.0
    residual *= 1 if data.model.response is None else data.model.response.unit**2
    theta = structure.theta_of(parameters[structure.components] / max(residual, 1e-300))
    return bool(theta[structure.on_diagonal].min(initial=1) < _SINGULAR_BELOW)


def _effective_number(weights: np.ndarray) -> float:
    return float(weights.sum() ** 2 / (weights @ weights))


def _counts(maximum: Maximum, psu_weights: np.ndarray) -> Counts:
    data = maximum.data
    sample = data.model.sample
    rows = data.model.frame.matrices.rows
    by_rows = np.bincount(sample.psus.of_row[rows], sample.weight[rows])
    of_psus = data.present, _effective_number(psu_weights), _effective_number(by_rows)
    observations = float(maximum.optimum.search.best.observations)
    if (pairing := data.pairing) is None:
        groups = data.matrices.groups
        return Counts(max(map(count_pairs, groups), default=0), None, (None,) * len(groups), *of_psus, observations)
    relatedness = tuple(grouping.relatedness for grouping in pairing.groupings)
    return Counts(
        pairing.n_plain_pairs + maximum.pairs.sums.n_related_pairs,
        pairing.n_unpaired,
        relatedness,
        *of_psus,
        observations,
    )


def _fragile(model: Model, pairs: Pairs) -> tuple[str, ...]:
    """The parameters that rest on one unit, with a warning."""
    found: list[str] = []
    designs = [pairs.design, *(units.design for units in pairs.crossed)]
    for number, (design, psus) in enumerate(of_factors(list(zip(designs, model.sample.partitions, strict=True)))):
        names = [model.parameter_names[place] for place in np.flatnonzero(design.is_fragile)]
        unit = f"level of {psus.name!r}" if number or model.sample.is_clustered else "PSU"
        outcome = "they have no error, interval or test" if model.options.small_sample else "do not trust their tests"
        if names:
            warn(
                f"The estimates of {first_few([repr(name) for name in names], 10)} rest on one {unit}, or nearly. The "
                f"design cannot measure their errors, so {outcome}. Merge rare levels, or drop the term.",
                DesignWarning,
            )
        found += names
    return tuple(dict.fromkeys(found))


def _culprits(data: Data, start: np.ndarray) -> str:
    """The rows at which a user's pair likelihood is not finite, each paired with a copy of itself."""
    model = data.model
    family = model.family
    if model.is_linear or not isinstance(family, Family):
        return ""
    structure = data.structure
    means = data.matrices.fixed_part(start[structure.fixed])
    shared = structure.covariance_features(data.matrices.z, data.matrices.z) @ start[structure.components]
    variances = shared + (start[structure.components.stop] if structure.has_residual else 0)
    one_pair = functools.partial(family.pair_loglik, **family.parameters)
    is_finite = np.isfinite(jax.vmap(one_pair)((data.y,) * 2, (means,) * 2, (variances,) * 2, 0.9 * shared))
    rows = name_rows(model.sample.at(data.matrices.rows, ()).index, ~is_finite)
    return "" if is_finite.all() else f" The family {family.name!r} is not finite in {rows}."


def warn_unless_converged(maximum: Maximum) -> None:
    if maximum.optimum.status == Status.NOT_FINITE:
        culprits = _culprits(maximum.data, maximum.optimum.parameters)
        raise InputError(f"The fit failed at its starting values. {_message(maximum)}{culprits}")
    if not maximum.has_converged:
        warn(f"The fit did not converge. {_message(maximum)}", ConvergenceWarning)


def report(maximum: Maximum, sandwiches: list[Sandwich], tally: Tally) -> Estimate:
    data, pairs, optimum, _ = maximum
    model = data.model
    size = model.structure.n_parameters
    errors = [sandwich.errors for sandwich in sandwiches]
    covariance = np.asarray(combined([each.covariance for each in errors]))[:size, :size].copy()
    parameters, correction = corrections(maximum, sandwiches, covariance)
    warn_unless_positive_definite(model, parameters[data.structure.extras])
    if not optimum.status.has_diverged:  # Too few nodes can be why a search did not converge.
        pairs.sums.warn_if_inaccurate(optimum)
    psus, *crossings = (
        Crossing(np.asarray(each.influence)[: len(units), :size].copy(), units.holding(data.matrices.rows))
        for each, units in zip(errors, model.sample.partitions, strict=True)
    )
    differences = None if data.pairing is None else pairs.pair_sums.differences
    record = _record(maximum, tally.passes)
    return Estimate(
        model=model,
        counts=_counts(maximum, np.asarray(sandwiches[0].by_psu.weights)),
        parameters=data.restored(parameters),
        covariance=covariance,
        inverse_information=np.asarray(errors[0].inverse_information)[:size, :size].copy(),
        influence=psus.influence,
        deviance=record.deviances[-1],
        singular=_is_singular(data, parameters),
        optimiser=record,
        summation=pairs.sums.summation,
        differences=None if differences is None else dict(zip(model.factor_names, differences.tolist(), strict=True)),
        fragile=_fragile(model, pairs),
        correction=correction,
        crossings=tuple(crossings),
    )
