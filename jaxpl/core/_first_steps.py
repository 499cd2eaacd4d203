"""Where each replicate's search should start: one Newton step for all of them at once, from the PSUs' own sums."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxpl._arrays import Array, Square, Vector, outer, take
from jaxpl.core._design import Design, PerPsu
from jaxpl.core._matrices import completed, inverse
from jaxpl.core._objective import Objective, mixing_of, parameter_cone
from jaxpl.core._small_sample import sums_by_psu
from jaxpl.runtime._steps import light_kernel
from jaxpl.search._cone import Cone
from jaxpl.sums._interface import ByChosen, PsuScores

_LEAST_KEPT = 0.05  # Of the information, in any direction. With less, a replicate may not identify the model.


class Linearised(NamedTuple):
    parameters: Vector
    whole: Square
    by_psu: PsuScores
    matrices: ByChosen


class FirstSteps(NamedTuple):
    starts: Float[Array, "replicates parameters"]
    informations: Float[Array, "replicates parameters parameters"]  # Roughly.
    is_trusted: Bool[Array, " replicates"]  # Any other starts at the estimates, and must find its own information.


def linearised(objective: Objective, parameters: Vector, design: Design) -> Linearised:
    by_psu, whole, matrices = sums_by_psu(objective, parameters, design)
    return Linearised(parameters, whole, by_psu, matrices)


@light_kernel
def _first_steps(
    at: Linearised, changes: Float[Array, "replicates psus"], design: Design, cone: Cone, mixing: Square | None
) -> FirstSteps:
    whole = completed(at.whole)
    balance = cone.balance(whole)
    fractions = jnp.asarray(at.by_psu.weights / at.by_psu.weights.sum()).at[design.chosen].set(0)

    def step(change: PerPsu) -> FirstSteps:
        change_in_information = (
            jnp.tensordot(take(change, design.chosen), at.matrices, 1) + change @ fractions * at.whole
        )
        information = whole + change_in_information
        spare = information - _LEAST_KEPT * whole
        spare = spare if mixing is None else mixing @ spare
        is_trusted = jnp.isfinite(jnp.linalg.cholesky(spare / outer(balance, balance))).all()
        covariance = inverse(jnp.where(is_trusted, information, np.eye(len(whole))))
        target = at.parameters + covariance @ (change @ at.by_psu.scores)
        start = cone.nearest_to_estimate(target, covariance, balance)
        return FirstSteps(jnp.where(is_trusted, start, at.parameters), at.whole + change_in_information, is_trusted)

    return jax.vmap(step)(changes)


def first_steps(
    objective: Objective, at: Linearised, changes: Float[Array, "replicates psus"], design: Design
) -> FirstSteps:
    """`changes` are the relative changes in the PSUs' weights."""
    return _first_steps(at, changes, design, parameter_cone(objective.sums.structure), mixing_of(objective, at.whole))
