"""Corrections to the sandwich for few or unequal PSUs, from each PSU's share H_a of the information."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from jaxpl._arrays import Array, Square, Vector, outer, sum_by, take
from jaxpl.core._design import Design, PerPsu
from jaxpl.core._matrices import completed, inverse
from jaxpl.core._objective import Objective
from jaxpl.runtime._steps import light_kernel
from jaxpl.sums._interface import ByChosen, ByPsu, Information, PsuScores
from jaxpl.sums._tiles import TileSums

# A PSU adds a square to a random effect's variance, so that error is estimated less well than a mean's.
# experiments/few_psus.py chose this share of the degrees of freedom.
SHARE_OF_DF = 0.5
_NO_INFORMATION_LEFT = 1e-6  # As a share of H.
_SOLVED_AT_A_TIME = 32  # They then stay in cache.


class Shares(NamedTuple):
    """H_a: in full for the PSUs that matter, and for the many others as a fraction of H."""

    whole: Square
    inverse: Square
    matrices: ByChosen
    fractions: PerPsu  # 0 for the chosen.


@light_kernel
def _shares(whole: Square, matrices: ByChosen, weights: PerPsu, design: Design, is_noisy: Bool[Array, " p"]) -> Shares:
    fractions = weights / weights.sum()
    in_proportion = take(fractions, design.chosen)[:, None, None] * whole[None]
    matrices = jnp.where((is_noisy[:, None] | is_noisy[None, :])[None], in_proportion, matrices)
    matrices = jnp.where((design.chosen < design.strata.n_psus)[:, None, None], matrices, 0)
    return Shares(completed(whole), inverse(whole), matrices, jnp.asarray(fractions).at[design.chosen].set(0))


@light_kernel
def _added_up(matrices: ByChosen) -> Square:
    return matrices.sum(0)


def sums_by_psu(objective: Objective, parameters: Vector, design: Design) -> tuple[PsuScores, Square, ByChosen]:
    """The T_a, H and the H_a. The informations are the expected ones, if the family has those."""
    sums = objective.sums
    by_psu, matrices = sums.psu_sums(parameters, len(design.strata.stratum), design.chosen)
    # This saves a pass. The last matrix is that of all the PSUs that were not chosen.
    if isinstance(sums, TileSums) and not sums.way.spans_psus:
        return by_psu, _added_up(matrices), matrices
    kind: Information = "expected" if objective.has_expected_information else "observed"
    return by_psu, objective.information(parameters, kind), matrices


def shares_of_psus(objective: Objective, whole: Square, matrices: ByChosen, weights: PerPsu, design: Design) -> Shares:
    # A PSU's observed information on a variance grows with its own effect. That is noise, not leverage.
    is_noisy = np.zeros(len(whole), bool)
    is_noisy[objective.sums.structure.variances] = not objective.has_expected_information
    return _shares(whole, matrices, weights, design, is_noisy)


def _solve_one(whole: Square, removed: Square, score: Vector) -> Vector:
    """A⁻¹T for A = H - removed, but with 0 along a direction in which A has nothing left.

    (A + εH)⁻¹ A (A + εH)⁻¹ does that smoothly, and a second step removes the bias that ε brings.
    """
    left = whole - removed
    factors, _, order = jax.lax.linalg.lu(left + _NO_INFORMATION_LEFT * whole)

    def solve(vector: Vector) -> Vector:
        """`lu_solve` would work the order out again each time."""
        half = jax.scipy.linalg.solve_triangular(factors, take(vector, order), lower=True, unit_diagonal=True)
        return jax.scipy.linalg.solve_triangular(factors, half)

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
    in_full = jax.lax.map(lambda own: _solve_one(shares.whole, *own), chosen, batch_size=at_a_time)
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
    spreads = outer(shares.fractions, jnp.abs((bread @ shares.whole * bread).sum(1)))
    spreads = jnp.asarray(spreads).at[design.chosen].set(jnp.abs((shares.matrices @ bread.T * bread.T[None]).sum(1)))
    # With a factor n/(n - 1), centring within a stratum leaves each PSU's variance as it is.
    spreads *= (weights / weights.max() * strata.factors)[:, None] * jnp.where(sizes > 1, 1 - 1 / sizes, 1)
    spreads /= jnp.maximum(spreads.sum(0, keepdims=True), 1e-300)

    # The sum of squared eigenvalues of the quadratic form, stratum by stratum.
    others = (strata.totals(spreads) - spreads) / jnp.maximum(sizes - 1, 1) ** 2
    df = 1 / jnp.maximum((spreads * (spreads + others)).sum(0), 1e-300)
    return jnp.where(design.is_component, jnp.maximum(SHARE_OF_DF * df, jnp.minimum(df, 1)), df)
