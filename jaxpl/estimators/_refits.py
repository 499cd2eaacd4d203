"""Fit a model by its own method: as asked, or as a variant of one that has been fitted."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxpl._errors import InputError, already_warned
from jaxpl.estimators._maximum import Problem, maximise
from jaxpl.estimators._pair_problem import PairProblem, pair_problem, paired
from jaxpl.estimators._pairwise import estimate_pairwise, maximise_pairwise
from jaxpl.estimators._stagewise import cluster_problem, estimate_stagewise
from jaxpl.pairs._pairing import find_pairs
from jaxpl.results._estimate import Estimate
from jaxpl.results._model import Model
from jaxpl.runtime._steps import stepping
from jaxpl.search._quasi_newton import Status


def estimate(model: Model) -> Estimate:
    return estimate_pairwise(model) if model.method == "pairwise" else estimate_stagewise(model)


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


def problem_of(model: Model) -> Problem:
    """Of a model that has been fitted."""
    if model.method == "pairwise":
        return pair_problem(model, find_pairs(model.frame, model.sample, model.options))
    return cluster_problem(model)


def point_estimates(model: Model) -> tuple[list[str], np.ndarray, bool]:
    """The parameters' names and estimates, and whether they converged. No sandwich is made unless they need it."""
    if model.options.small_sample:
        found = estimate(model)
        return found.model.parameter_names, found.parameters, found.optimiser.status == "converged"
    with stepping(model.options.devices):
        problem = pair_problem(*paired(model)) if model.method == "pairwise" else cluster_problem(model)
        maximum = maximise_pairwise(problem)[1] if isinstance(problem, PairProblem) else maximise(problem)
    data = problem.data
    return data.model.parameter_names, data.restored(maximum.parameters), maximum.status == Status.CONVERGED
