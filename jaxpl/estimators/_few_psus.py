"""Apply the corrections for few or unequal PSUs at a maximum."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from jaxpl._errors import DesignWarning, warn
from jaxpl.core._objective import parameter_cone
from jaxpl.core._profile import Profile
from jaxpl.core._sandwich import Strata, inverse
from jaxpl.core._small_sample import Shares, degrees_of_freedom, deletion_changes, jackknife_scores
from jaxpl.estimators._maximum import Maximum, Problem
from jaxpl.estimators._standardise import Data
from jaxpl.sums._interface import LinearSums

# A PSU with less leverage changes its own error by less than this share, so its H_a need not be exact.
_NEGLIGIBLE_LEVERAGE = 2e-3
_MOST_ENTRIES = 2**22
# A PSU adds a square to a random effect's variance, so that error is estimated less well than a mean's.
# experiments/few_psus.py chose this share of the degrees of freedom.
SHARE_OF_DF = 0.5


class Corrected(NamedTuple):
    scores: np.ndarray
    parameters: np.ndarray
    unbounded: np.ndarray
    df: np.ndarray


def _shares(data: Data, maximum: Maximum, weights: np.ndarray, leverage: np.ndarray) -> Shares:
    parameters, size = maximum.parameters, data.structure.n_parameters
    whole = maximum.objective.information(parameters, "expected" if data.model.has_expected_information else "observed")
    largest = np.argsort(-leverage, kind="stable")[: max(_MOST_ENTRIES // size**2, 30)]
    chosen = np.sort(largest[leverage[largest] > _NEGLIGIBLE_LEVERAGE])
    matrices = maximum.objective.sums.psu_information(parameters, chosen) if len(chosen) else np.zeros((0, size, size))
    fractions = weights / weights.sum()
    if not data.model.has_expected_information:
        # A PSU's observed information on a variance grows with its own effect. That is noise, not leverage.
        is_variance = np.isin(np.arange(size), np.arange(size)[data.structure.variances])
        matrices = np.where(is_variance | is_variance[:, None], fractions[chosen, None, None] * whole, matrices)
    fractions[chosen] = 0
    return Shares(np.asarray(whole), chosen, (matrices + matrices.swapaxes(1, 2)) / 2, fractions)


def _variance_scores(problem: Problem, maximum: Maximum, changes: np.ndarray) -> np.ndarray:
    """With one of each product's two residuals taken at the β fitted without its PSU, as REML does in effect."""
    data, parameters, sums = problem.data, maximum.parameters, cast(LinearSums, maximum.objective.sums)
    psu = data.model.sample.psus.of_row[data.matrices.rows]
    shift = np.einsum("ij,ij->i", data.matrices.x, changes[psu, data.structure.fixed])
    # The scores are quadratic in the residuals, so this difference is exactly the term that is linear in the shift.
    above, below = (sums.with_outcome(data.y + sign * shift).variance_gradient(parameters)[1] for sign in (1, -1))
    parts = cast(Sequence[LinearSums], problem.unbiased_parts(maximum.summation)) or [sums]
    return np.asarray(sum(part.variance_gradient(parameters)[1] for part in parts) + (above - below) / 4)


def correct(
    problem: Problem, maximum: Maximum, scores: np.ndarray, weights: np.ndarray, strata: Strata, leverage: np.ndarray
) -> Corrected:
    data, objective, parameters = problem.data, maximum.objective, maximum.parameters
    shares = _shares(data, maximum, weights, leverage)
    if isinstance(objective, Profile):
        gradient = np.zeros(len(parameters))
        gradient[data.structure.variances] = _variance_scores(problem, maximum, deletion_changes(shares, scores))
    else:
        gradient = np.asarray(objective.sums.gradient(parameters)[1])
    unbounded = parameters + inverse(shares.whole) @ gradient
    if isinstance(objective, Profile):
        cone = parameter_cone(data.structure)
        balance = cone.balance(shares.whole)
        nearest = cone.nearest(unbounded * balance, inverse(shares.whole) * np.outer(balance, balance)) / balance
        if nearest[-1] > 0:  # A model with σ² = 0 has no θ and no predictions.
            parameters = np.asarray(nearest)
        else:
            warn(
                "The small-sample correction would take the residual variance to 0, so the variances are left "
                "uncorrected. There are too few PSUs for this model.",
                DesignWarning,
            )
    df, components = np.array(degrees_of_freedom(shares, weights, strata, data.units.matrix)), data.structure.components
    df[components] = np.maximum(SHARE_OF_DF * df[components], np.minimum(df[components], 1))
    return Corrected(jackknife_scores(shares, scores, strata), parameters, unbounded, df)
