"""Remove the downward bias that few PSUs give a linear model's variances, as REML does."""

from __future__ import annotations

import numpy as np

from jaxpl._arrays import Square, Vector
from jaxpl.core._design import Design
from jaxpl.core._objective import Objective
from jaxpl.core._profile import Profile
from jaxpl.core._small_sample import Shares, deletion_changes
from jaxpl.runtime._steps import light_kernel
from jaxpl.search._cone import Cone
from jaxpl.search._quasi_newton import Evaluation
from jaxpl.sums._interface import ByPsu, LinearSums


@light_kernel
def _combined(plain: list[Vector], above: Vector, below: Vector, n_fixed: int) -> Vector:
    """The scores are quadratic in the residuals, so this difference is exactly the term that is linear in the shift."""
    return (sum(plain) + (above - below) / 4) * (np.arange(len(above)) >= n_fixed)


def _unbiased_scores(sums: LinearSums, at: Evaluation, changes: ByPsu) -> Vector:
    """The variances' scores, with one of each product's two residuals taken at the β fitted without its PSU."""
    plain = sums.unbiased_gradients(at.parameters, len(changes)) or [at.scores]
    above = sums.shifted_gradient(at.parameters, changes, 1.0)
    below = sums.shifted_gradient(at.parameters, changes, -1.0)
    return _combined(plain, above, below, sums.structure.n_fixed)


@light_kernel
def _newton_step(parameters: Vector, scores: Vector, inverse: Square) -> Vector:
    return parameters + inverse @ scores


def without_bias(objective: Objective, at: Evaluation, shares: Shares, scores: ByPsu, design: Design) -> Vector:
    """One Newton step from the maximum, with variances free to be negative. Only a linear model's loses its bias."""
    if not isinstance(objective, Profile):
        return _newton_step(at.parameters, at.scores, shares.inverse)
    unbiased_scores = _unbiased_scores(objective.sums, at, deletion_changes(shares, scores, design))
    return _newton_step(at.parameters, unbiased_scores, shares.inverse)


@light_kernel
def bounded(unbounded: Vector, whole: Square, inverse: Square, cone: Cone) -> Vector:
    return cone.nearest_to_estimate(unbounded, inverse, cone.balance(whole))
