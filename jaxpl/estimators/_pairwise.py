"""The weighted pairwise likelihood estimator: pairs, search, sandwich.

The search minimises `core/_profile.py`. That sums the pair log-likelihood of `families/_gaussian.py`, by row sums in
`sums/_statistics.py` or pair by pair in `sums/_tiles.py`.
"""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from jaxpl.estimators._approach import approached
from jaxpl.estimators._conclusion import conclude
from jaxpl.estimators._difference_weights import automatic_differences
from jaxpl.estimators._maximum import Maximum, maximise
from jaxpl.estimators._pair_problem import PairProblem, pair_problem, paired
from jaxpl.estimators._rehearsal import rehearse
from jaxpl.results._estimate import Estimate
from jaxpl.results._model import Model
from jaxpl.runtime._progress import progress_bar
from jaxpl.runtime._steps import stepping
from jaxpl.search._quasi_newton import Status
from jaxpl.sums._row_sums import RowSums
from jaxpl.sums._tiles import TileSums

_NO_ROOT = (
    "The association within pairs does not settle the variances, so they come from the whole likelihood, which is "
    "more sensitive to the form of the mean. A slope's covariate may need a curve."
)


def maximise_pairwise(problem: PairProblem) -> tuple[PairProblem, Maximum]:
    """Maximise Σ w_jk (ℓ_jk + c ℓ_(j-k)) + Σ u_j ℓ_j. In the paper's estimator w_jk = 1/π_jk, and c = u_j = 0.

    A categorical outcome's variances solve the equations of Σ w_jk (ℓ_jk - ℓ_j - ℓ_k) instead, if those have a root.
    The problem comes back with what was used.
    """
    found = _with_differences(problem)
    model = problem.data.model
    if not model.by_association or found[1].status == Status.CONVERGED:
        return found
    model = replace(model, by_association=False, notes=(*model.notes, _NO_ROOT))
    other = _with_differences(pair_problem(model, problem.pairing, problem.ways.layouts.room))
    return other if other[1].status == Status.CONVERGED else found


def _with_differences(problem: PairProblem) -> tuple[PairProblem, Maximum]:
    problem = approached(problem)
    if problem.data.model.options.difference_weight != "auto":
        return problem, maximise(problem)
    maximum = maximise(problem, is_pilot=True)
    if maximum.objective.by_association and maximum.status != Status.CONVERGED:
        return problem, maximum
    sums = maximum.objective.sums
    assert isinstance(sums, RowSums | TileSums)
    correlations = np.asarray(sums.correlations(maximum.parameters))
    differences = automatic_differences(problem.pairing, problem.partner_weights(), correlations)
    if not problem.data.model.is_linear:  # A binary outcome's c is ρ(m - 2)/(1 + ρ).
        differences /= 2
    problem = replace(problem, differences=differences)
    objective = maximum.objective._replace(sums=cast(Any, replace(sums, differences=differences)))
    return problem, maximise(problem, after=maximum._replace(objective=objective))


def estimate_pairwise(model: Model) -> Estimate:
    options = model.options
    model, pairing = paired(model)
    with (
        progress_bar(f"Fitting {pairing.most_pairs:,} pairs", options.progress) as tally,
        stepping(options.devices, tally),
    ):
        problem = pair_problem(model, pairing)
        rehearse(problem)
        problem, maximum = maximise_pairwise(problem)
        estimate = conclude(problem, maximum, tally)
        problem.ways.warn_if_inaccurate(maximum, estimate.covariance, estimate.inverse_information)
    if problem.differences is None:
        return estimate
    return replace(estimate, differences=dict(zip(model.factor_names, problem.differences.tolist(), strict=True)))
