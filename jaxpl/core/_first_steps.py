"""Where each replicate's search should start: one Newton step for all of them at once, from the PSUs' own sums."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxpl._arrays import Array, Square, Vector, take
from jaxpl.core._design import Design, PerPsu
from jaxpl.core._small_sample import completed, inverse
from jaxpl.runtime._steps import light_kernel
from jaxpl.search._cone import Cone, symmetrising
from jaxpl.sums._interface import ByChosen, PsuScores

_LEAST_KEPT = 0.05  # Of the information, in any direction. With less, a replicate may not identify the model.


class FirstSteps(NamedTuple):
    starts: Float[Array, "replicates parameters"]
    informations: Float[Array, "replicates parameters parameters"]  # Roughly.
    is_trusted: Bool[Array, " replicates"]  # Any other starts at the estimates, and must find its own information.


@light_kernel
def first_steps(
    parameters: Vector,
    psu_sums: tuple[PsuScores, Square, ByChosen],
    changes: Float[Array, "replicates psus"],
    design: Design,
    cone: Cone,
    by_association: bool,
) -> FirstSteps:
    """`changes` are the relative changes in the PSUs' weights."""
    by_psu, padded, matrices = psu_sums
    mixing = symmetrising(padded, cone) if by_association else np.eye(len(padded))
    whole = completed(padded)
    balance = cone.balance(whole)
    fractions = jnp.asarray(by_psu.weights / by_psu.weights.sum()).at[design.chosen].set(0)

    def step(change: PerPsu) -> FirstSteps:
        change_in_information = jnp.tensordot(take(change, design.chosen), matrices, 1) + change @ fractions * padded
        information = whole + change_in_information
        spare = mixing @ (information - _LEAST_KEPT * whole)
        is_trusted = jnp.isfinite(jnp.linalg.cholesky(spare / jnp.linalg.outer(balance, balance))).all()
        covariance = inverse(jnp.where(is_trusted, information, np.eye(len(whole))))
        target = parameters + covariance @ (change @ by_psu.scores)
        start = cone.nearest_to_estimate(target, covariance, balance)
        return FirstSteps(jnp.where(is_trusted, start, parameters), padded + change_in_information, is_trusted)

    return jax.vmap(step)(changes)
