"""Corrections for few or unequal PSUs, from each PSU's share H_a of the information."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from jaxpl._arrays import Array, Square, Vector, sum_by, take
from jaxpl.core._design import Design, PerPsu
from jaxpl.runtime._steps import light_kernel
from jaxpl.search._cone import Cone
from jaxpl.search._quasi_newton import Evaluation
from jaxpl.sums._interface import ByChosen, ByPsu, Sums

# A PSU adds a square to a random effect's variance, so that error is estimated less well than a mean's.
# experiments/few_psus.py chose this share of the degrees of freedom.
SHARE_OF_DF = 0.5
_NO_INFORMATION_LEFT = 1e-6  # As a share of H.
_SOLVED_AT_A_TIME = 32  # They then stay in cache.


def completed(information: Square) -> Square:
    """With 1 on the diagonal for each parameter that has no information at all."""
    return information + (information == 0) * np.eye(len(information))


def inverse(information: Square) -> Square:
    """Whatever the parameters' units."""
    information = completed(information)
    scales = jnp.sqrt(jnp.abs(jnp.diagonal(information)))
    units = jnp.linalg.outer(scales, scales)
    return jnp.linalg.inv(information / units + 1e-15 * np.eye(len(scales))) / units


class Shares(NamedTuple):
    """H_a: in full for the PSUs that matter, and for the many others as a fraction of H."""

    whole: Square
    inverse: Square
    matrices: ByChosen
    fractions: PerPsu  # 0 for the chosen.


@light_kernel
def shares_of_psus(
    whole: Square, matrices: ByChosen, weights: PerPsu, design: Design, is_noisy: Bool[Array, " p"]
) -> Shares:
    """Where a parameter `is_noisy`, a PSU's share is that of its weight."""
    fractions = weights / weights.sum()
    in_proportion = take(fractions, design.chosen)[:, None, None] * whole[None]
    matrices = jnp.where((is_noisy[:, None] | is_noisy[None, :])[None], in_proportion, matrices)
    matrices = jnp.where((design.chosen < design.strata.n_psus)[:, None, None], matrices, 0)
    return Shares(completed(whole), inverse(whole), matrices, jnp.asarray(fractions).at[design.chosen].set(0))


def _solve_one(whole: Square, removed: Square, score: Vector) -> Vector:
    """A⁻¹T for A = H - removed, but with 0 along a direction in which A has nothing left.

    (A + εH)⁻¹ A (A + εH)⁻¹ does that smoothly, and a second step removes the bias that ε brings.
    """
    left = whole - removed
    solve = functools.partial(
        jax.scipy.linalg.lu_solve, jax.scipy.linalg.lu_factor(left + _NO_INFORMATION_LEFT * whole)
    )

    def step(residual: Vector) -> Vector:
        return solve(left @ solve(residual))

    first = step(score)
    return first + step(score - left @ first)


@light_kernel
def deletion_changes(shares: Shares, scores: ByPsu, design: Design) -> ByPsu:
    """(H - H_a)⁻¹ T_a: the estimates less those without each PSU."""
    in_proportion = scores @ shares.inverse.T / jnp.maximum(1 - shares.fractions, _NO_INFORMATION_LEFT)[:, None]
    chosen = shares.matrices, take(scores, design.chosen)
    at_a_time = math.gcd(len(design.chosen), _SOLVED_AT_A_TIME)
    in_full = jax.lax.map(lambda psu: _solve_one(shares.whole, *psu), chosen, batch_size=at_a_time)
    return jnp.asarray(in_proportion).at[design.chosen].set(in_full)


@light_kernel
def _lost_in_jackknife(shares: Shares, scores: ByPsu, design: Design) -> tuple[Shares, ByPsu]:
    """Deleting a PSU and raising the rest of its stratum takes n_h/(n_h - 1) (H_a - H̄_h) from the information."""
    strata = design.strata
    raised = strata.sizes / jnp.maximum(strata.sizes - 1, 1)
    averaged = (strata.sizes > 1) / strata.sizes
    fractions = raised * (shares.fractions - averaged * strata.totals(shares.fractions))

    def of_chosen(values: PerPsu) -> ByChosen:
        return take(values, design.chosen)[:, None, None]

    totals = take(sum_by(design.chosen_strata, shares.matrices, len(design.chosen)), design.chosen_strata)
    matrices = of_chosen(raised) * (shares.matrices - of_chosen(averaged) * totals)
    matrices += of_chosen(fractions) * shares.whole[None]
    return shares._replace(matrices=matrices, fractions=fractions), scores - strata.means(scores)


@light_kernel
def _as_scores(changes: ByPsu, whole: Square, scores: ByPsu, deviations: ByPsu) -> ByPsu:
    return scores - deviations + changes @ whole.T


def jackknife_scores(shares: Shares, scores: ByPsu, design: Design) -> ByPsu:
    """Scores whose sandwich is the stratified jackknife, with one Newton step in place of each refit."""
    lost, deviations = _lost_in_jackknife(shares, scores, design)
    return _as_scores(deletion_changes(lost, deviations, design), shares.whole, scores, deviations)


@light_kernel
def degrees_of_freedom(shares: Shares, weights: PerPsu, design: Design, units: Square) -> Vector:
    """Satterthwaite's, for each parameter, if a PSU's influence has variance s_a = weight_a (H⁻¹ H_a H⁻¹)_kk."""
    strata = design.strata
    sizes = strata.sizes[:, None]
    bread = units @ shares.inverse
    spreads = jnp.linalg.outer(shares.fractions, jnp.abs((bread @ shares.whole * bread).sum(1)))
    spreads = jnp.asarray(spreads).at[design.chosen].set(jnp.abs((shares.matrices @ bread.T * bread.T[None]).sum(1)))
    # With a factor n/(n - 1), centring within a stratum leaves each PSU's variance as it is.
    spreads *= (weights / weights.max() * strata.factors)[:, None] * jnp.where(sizes > 1, 1 - 1 / sizes, 1)
    spreads /= jnp.maximum(spreads.sum(0, keepdims=True), 1e-300)

    # The sum of squared eigenvalues of the quadratic form, stratum by stratum.
    others = (strata.totals(spreads) - spreads) / jnp.maximum(sizes - 1, 1) ** 2
    df = 1 / jnp.maximum((spreads * (spreads + others)).sum(0), 1e-300)
    return jnp.where(design.is_component, jnp.maximum(SHARE_OF_DF * df, jnp.minimum(df, 1)), df)


@light_kernel
def _newton_step(parameters: Vector, plain: list[Vector], shifted: list[Vector], inverse: Square, first: int) -> Vector:
    """The scores are quadratic in the residuals, so this difference is exactly the term that is linear in the shift."""
    scores = sum(plain) + ((shifted[0] - shifted[1]) / 4 if shifted else 0)
    return parameters + inverse @ (scores * (np.arange(len(parameters)) >= first))


def without_bias(sums: Sums, at: Evaluation, shares: Shares, scores: ByPsu, design: Design) -> Vector:
    """One Newton step from the maximum, with variances free to be negative.

    A linear model's variances lose their downward bias, as in REML: in their scores, one of each product's two
    residuals is taken at the β fitted without its PSU.
    """
    if not sums.is_linear:
        return _newton_step(at.parameters, [at.scores], [], shares.inverse, 0)
    changes = deletion_changes(shares, scores, design)
    plain = sums.unbiased_gradients(at.parameters, len(changes)) or [at.scores]
    shifted = [sums.shifted_gradient(at.parameters, changes, sign) for sign in (1.0, -1.0)]
    return _newton_step(at.parameters, plain, shifted, shares.inverse, sums.structure.n_fixed)


@light_kernel
def bounded(unbounded: Vector, whole: Square, inverse: Square, cone: Cone) -> Vector:
    return cone.nearest_to_estimate(unbounded, inverse, cone.balance(whole))
