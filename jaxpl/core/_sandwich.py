"""The design-based covariance H⁻¹ J H⁻¹."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp

from jaxpl._arrays import Square, Vector, diagonal
from jaxpl.core._boundary import held_at_boundary
from jaxpl.core._design import Design
from jaxpl.core._matrices import inverse
from jaxpl.core._objective import Objective
from jaxpl.core._small_sample import Shares, jackknife_scores, shares_of_psus, sums_by_psu
from jaxpl.runtime._steps import light_kernel
from jaxpl.sums._interface import ByPsu, Information, PsuScores


class Errors(NamedTuple):
    """In the units in which the parameters are reported."""

    covariance: Square
    inverse_information: Square
    influence: ByPsu  # H⁻¹ T_a: to first order, what each PSU adds to the estimates.


class Sandwich(NamedTuple):
    errors: Errors
    by_psu: PsuScores
    shares: Shares | None  # Only for a small sample.


@light_kernel
def _errors(information: Square, by_psu: PsuScores, design: Design, units: Square, is_jackknife: bool) -> Errors:
    bread = units @ inverse(information)
    influence = by_psu.scores @ bread.T
    covariance = design.strata.variance(influence)
    inverse_information = bread @ units.T

    # What rests wholly on one PSU has no design-based error. A variance of 0 is reported as a missing error.
    by_chance = jnp.abs(diagonal(inverse_information)) * by_psu.weights.sum() / design.n_rows
    is_void = design.is_unsupported & (is_jackknife | (diagonal(covariance) < 1e-9 * by_chance))
    return Errors(jnp.where(is_void[:, None] | is_void[None, :], 0, covariance), inverse_information, influence)


def _for_bread(objective: Objective, information: Square, parameters: Vector) -> Square:
    if objective.has_expected_information:
        return information
    return held_at_boundary(information, parameters, objective.sums.structure)


def sandwich(
    objective: Objective, parameters: Vector, design: Design, units: Square, kind: Information, small_sample: bool
) -> Sandwich:
    """`units` maps the standardised `parameters` to those that are reported."""
    if not small_sample:
        by_psu = objective.sums.psu_scores(parameters, len(design.strata.stratum))
        information = _for_bread(objective, objective.information(parameters, kind), parameters)
        return Sandwich(_errors(information, by_psu, design, units, False), by_psu, None)

    by_psu, whole, matrices = sums_by_psu(objective, parameters, design)
    information = whole = _for_bread(objective, whole, parameters)
    if objective.has_expected_information and kind != "expected":
        information = objective.information(parameters, kind)
    shares = shares_of_psus(objective, whole, matrices, by_psu.weights, design)
    corrected = by_psu._replace(scores=jackknife_scores(shares, by_psu.scores, design))
    return Sandwich(_errors(information, corrected, design, units, True), by_psu, shares)
