"""Combine fits to several imputations."""

from collections.abc import Iterable, Sequence

from jaxpl._errors import InputError, first_few
from jaxpl.api._fit import Fit
from jaxpl.estimators._estimate import Estimate
from jaxpl.models._comparable import codings_of, contrasts_that_differ, warn_if_outcomes_differ


def _check_alike(first: Estimate, other: Estimate, number: int) -> None:
    names, own = first.model.parameter_names, other.model.parameter_names
    if own != names:
        differing = sorted(set(own) ^ set(names)) or ["their order"]
        raise InputError(
            f"Fits 1 and {number} have different parameters ({first_few(differing)}), so they cannot be pooled."
        )
    kinds = {
        (m.model.title, m.model.event, m.model.options.cluster_weighting, m.correction is None, m.differences is None)
        for m in (first, other)
    }
    if len(kinds) > 1:
        raise InputError(f"Fits 1 and {number} come from different estimators or families, so they cannot be pooled.")
    if (other.resampling is None) != (first.resampling is None):
        raise InputError("Pool fits that are all resampled or all not. A pooled fit can be resampled afterwards.")


def pooled(members: Sequence[Estimate]) -> Fit:
    for number, member in enumerate(members, 1):
        _check_alike(members[0], member, number)
    return Fit(members)


def pool(fits: Iterable[Fit]) -> Fit:
    """Pool fits of one model to several imputations or plausible values, by Rubin's rules."""
    fits = [fits] if isinstance(fits, Fit) else list(fits)
    if len(fits) < 2 or not all(isinstance(fit, Fit) and fit.n_imputations == 1 for fit in fits):
        raise InputError("pool takes a list of at least two fits, none of them pooled already.")
    fit = pooled([fit._members[0] for fit in fits])
    models = {f"fit {number}": member.model for number, member in enumerate(fit._members, 1)}
    if problem := contrasts_that_differ({label: codings_of(model) for label, model in models.items()}):
        raise InputError(problem)
    warn_if_outcomes_differ(models)
    return fit
