"""The weighted pairwise likelihood estimator: pairs, search, sandwich.

The pair log-likelihood is in `families/_gaussian.py`, its profile in `core/_profile.py`, and the sandwich in
`core/_sandwich.py`.
"""

from dataclasses import replace

import numpy as np

from jaxpl.estimators._conclusion import conclude
from jaxpl.estimators._difference_weights import automatic_differences
from jaxpl.estimators._maximum import Maximum, maximise
from jaxpl.estimators._pair_ways import PairWays
from jaxpl.estimators._weighted_pairs import WeightedPairs, weighted_pairs
from jaxpl.pairs._pairing import find_pairs
from jaxpl.results._estimate import Estimate
from jaxpl.results._model import Model
from jaxpl.runtime._running import Runtime, watched


def pair_ways(pairs: WeightedPairs, runtime: Runtime) -> PairWays:
    if pairs.data.model.response is None:
        return PairWays(pairs, runtime)
    from jaxpl.estimators._quadrature_ways import QuadratureWays

    return QuadratureWays(pairs, runtime)


def maximise_pairwise(problem: PairWays) -> Maximum:
    """Maximise Σ w_jk (ℓ_jk + c ℓ_(j-k)) + Σ u_j ℓ_j. In the paper's estimator w_jk = 1/π_jk, and c = u_j = 0."""
    maximum = maximise(problem)
    if problem.data.model.options.difference_weight != "auto":
        return maximum
    correlations = problem.sums(maximum.summation).correlations(maximum.parameters)
    problem.differences = automatic_differences(problem.pairs, np.asarray(correlations), problem.runtime)
    return maximise(problem, after=maximum)


def estimate_pairwise(model: Model) -> Estimate:
    pairing = find_pairs(model.frame, model.sample, model.options)
    with watched(f"Fitting {pairing.most_pairs:,} pairs", model.options) as runtime:
        problem = pair_ways(weighted_pairs(model, runtime, pairing), runtime)
        maximum = maximise_pairwise(problem)
        estimate = conclude(problem, maximum)
        problem.warn_if_inaccurate(maximum, estimate.covariance, estimate.inverse_information)
    if problem.differences is None:
        return estimate
    return replace(estimate, differences=dict(zip(model.factor_names, problem.differences.tolist(), strict=True)))
