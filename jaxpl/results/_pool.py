"""Combine fits to several imputations."""

from collections.abc import Iterable

from jaxpl._errors import InputError, first_few
from jaxpl.results._fit import Fit


def pool(fits: Iterable[Fit]) -> Fit:
    """Pool fits of one model to several imputations or plausible values, by Rubin's rules."""
    fits = [fits] if isinstance(fits, Fit) else list(fits)
    if len(fits) < 2 or not all(isinstance(fit, Fit) and fit.n_imputations == 1 for fit in fits):
        raise InputError("pool takes a list of at least two fits, none of them pooled already.")
    members = tuple(fit._members[0] for fit in fits)
    for number, (fit, member) in enumerate(zip(fits, members, strict=True), 1):
        if fit._names != fits[0]._names:
            differing = sorted(set(fit._names) ^ set(fits[0]._names)) or ["their order"]
            raise InputError(
                f"Fits 1 and {number} have different parameters ({first_few(differing)}), so they cannot be pooled."
            )
        if member.source.title != members[0].source.title:
            raise InputError(
                f"Fits 1 and {number} come from different estimators or families, so they cannot be pooled."
            )
        if (member.resampling is None) != (members[0].resampling is None):
            raise InputError("Pool fits that are all resampled or all not. A pooled fit can be resampled afterwards.")
    return Fit(members)
