"""Fit a model: as asked, or as a variant of one that has been fitted."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxpl import core
from jaxpl._errors import InputError, already_warned
from jaxpl.estimators._estimate import Estimate
from jaxpl.estimators._maximum import maximise
from jaxpl.estimators._prepare import paired, prepare, prepare_pairs, with_crossed_units
from jaxpl.estimators._report import report, warn_unless_converged
from jaxpl.models._model import Model
from jaxpl.runtime._progress import progress_bar
from jaxpl.runtime._steps import stepping, warm_up


def estimate(model: Model) -> Estimate:
    options = model.options
    errors: dict[str, Any] = {
        "information": model.information,
        "small_sample": options.small_sample,
        "full_output": True,
    }
    pairing = None
    if model.method == "pairwise":
        model, pairing = paired(model)
    title = "Fitting" if pairing is None else f"Fitting {pairing.most_pairs:,} pairs"
    with progress_bar(title, options.progress) as tally, stepping(options.devices, tally):
        data, pairs = prepare(model) if pairing is None else prepare_pairs(model, pairing)
        with warm_up():
            copied = replace(pairs, sums=replace(pairs.pair_sums))
            core.covariance(copied, core.fit(copied, full_output=True), **errors)
        maximum = maximise(data, pairs)
        warn_unless_converged(maximum)
        pairs = with_crossed_units(maximum.data, maximum.pairs)
        sandwiches = core.covariance(pairs, maximum.optimum, **errors)
        return report(maximum._replace(pairs=pairs), sandwiches, tally)


def refit(model: Model) -> Estimate:
    """For a variant of a model that has been fitted, and has given its warnings."""
    with already_warned():
        return estimate(model)


def corrected(members: Sequence[Estimate], weighted: bool = True) -> list[Estimate]:
    """The same fits with the corrections for few PSUs, and with or without the weights."""
    found = []
    for member in members:
        model = member.refittable.with_options(small_sample=True)
        if not weighted:
            found.append(refit(replace(model, sample=model.sample.unweighted())))
        else:
            found.append(refit(model) if member.correction is None else member)
        if found[-1].optimiser.status != "converged":
            raise InputError(f"This test needs fits that converge. {found[-1].optimiser.message}")
    return found


def point_estimates(model: Model) -> tuple[list[str], np.ndarray, bool]:
    """The parameters' names and estimates, and whether they converged. No sandwich is made unless they need it."""
    if model.options.small_sample:
        found = estimate(model)
        return found.model.parameter_names, found.parameters, found.optimiser.status == "converged"
    with stepping(model.options.devices):
        maximum = maximise(*prepare(model))
    return maximum.data.model.parameter_names, maximum.data.restored(maximum.optimum.parameters), maximum.has_converged
