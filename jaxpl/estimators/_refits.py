"""Fit a model by its own method: as asked, or as a variant of one that has been fitted."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxpl._errors import InputError, already_warned
from jaxpl.estimators._conclusion import restored
from jaxpl.estimators._maximum import Problem, maximise
from jaxpl.estimators._pair_ways import PairWays
from jaxpl.estimators._pairwise import estimate_pairwise, maximise_pairwise, pair_ways
from jaxpl.estimators._weighted_pairs import weighted_pairs
from jaxpl.results._estimate import Estimate
from jaxpl.results._model import Model
from jaxpl.runtime._running import Runtime
from jaxpl.runtime._threads import numerics
from jaxpl.search._quasi_newton import Status

MANY_FITS = 20


def estimate(model: Model) -> Estimate:
    with numerics():
        if model.method == "pairwise":
            return estimate_pairwise(model)
        from jaxpl.estimators._stagewise import estimate_stagewise

        return estimate_stagewise(model)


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


def problem_of(model: Model, runtime: Runtime) -> Problem:
    if model.method == "pairwise":
        return pair_ways(weighted_pairs(model, runtime), runtime)
    from jaxpl.estimators._stagewise import ClusterWays

    return ClusterWays(model, runtime)


def point_estimates(model: Model) -> tuple[list[str], np.ndarray, bool]:
    """The parameters' names and estimates, and whether they converged. No sandwich is made unless they need it."""
    if model.options.small_sample:
        found = estimate(model)
        return found.model.parameter_names, found.parameters, found.optimiser.status == "converged"
    with numerics():
        problem = problem_of(model, Runtime(model.options.devices, n_fits=MANY_FITS))
        maximum = maximise_pairwise(problem) if isinstance(problem, PairWays) else maximise(problem)
    return (
        problem.data.model.parameter_names,
        restored(problem.data, maximum.parameters),
        maximum.status == Status.CONVERGED,
    )
