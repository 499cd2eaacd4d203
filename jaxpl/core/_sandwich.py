"""The design-based covariance H⁻¹ J H⁻ᵀ."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp

from jaxpl._arrays import Count, Square, Values, Vector, diagonal
from jaxpl.core._boundary import held_at_boundary
from jaxpl.core._design import Design
from jaxpl.core._matrices import inverse
from jaxpl.core._objective import Objective, mixing_of
from jaxpl.core._small_sample import Shares, jackknife_scores, shares_of_psus, sums_by_psu
from jaxpl.runtime._steps import light_kernel
from jaxpl.sums._interface import ByChosen, ByPsu, Information, PsuScores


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

    # What rests on one PSU has no design-based error. A variance of 0 is reported as a missing error.
    by_chance = jnp.abs(diagonal(inverse_information)) * by_psu.weights.sum() / design.n_rows
    is_void = design.is_fragile if is_jackknife else design.is_unsupported & (diagonal(covariance) < 1e-9 * by_chance)
    return Errors(jnp.where(is_void[:, None] | is_void[None, :], 0, covariance), inverse_information, influence)


def _for_bread(objective: Objective, information: Square, parameters: Vector) -> Square:
    if objective.has_expected_information:
        return information
    return held_at_boundary(information, parameters, objective.sums.structure)


@light_kernel
def _mixed(mixing: Square, by_psu: PsuScores, informations: tuple) -> tuple[PsuScores, tuple]:
    mixed = tuple(jnp.einsum("ij,...jk->...ik", mixing, own) for own in informations)
    return by_psu._replace(scores=by_psu.scores @ mixing.T), mixed


def _symmetrised(objective: Objective, by_psu: PsuScores, *informations: Values) -> tuple[PsuScores, tuple]:
    """The covariance is the same for any mixture of the equations, but the corrections read H as an information."""
    mixing = mixing_of(objective, informations[0])
    return (by_psu, informations) if mixing is None else _mixed(mixing, by_psu, informations)


@light_kernel
def _without_overlap(by_psu: PsuScores, whole: Square, matrices: ByChosen, n_units: Count) -> PsuScores:
    """A pair that spans two of m units is in the scores of both, so their deviations shrink by (m - 2)/(m - 1).

    How much of the likelihood does that shows in the excess of the units' informations over the whole.
    """
    shrunk = whole - (matrices.sum(0) - whole) / (n_units - 1)
    return by_psu._replace(scores=by_psu.scores @ (whole @ inverse(shrunk)).T)


def sandwich(
    objective: Objective, parameters: Vector, design: Design, units: Square, kind: Information, small_sample: bool
) -> Sandwich:
    """`units` maps the standardised `parameters` to those that are reported."""
    if not small_sample and design.n_crossed is None:
        by_psu = objective.sums.psu_scores(parameters, len(design.strata.stratum))
        by_psu, (information,) = _symmetrised(objective, by_psu, objective.information(parameters, kind))
        information = _for_bread(objective, information, parameters)
        return Sandwich(_errors(information, by_psu, design, units, False), by_psu, None)
    by_psu, whole, matrices = sums_by_psu(objective, parameters, design)
    has_other_bread = objective.has_expected_information and kind != "expected"
    information = objective.information(parameters, kind) if has_other_bread else whole
    by_psu, (whole, matrices, information) = _symmetrised(objective, by_psu, whole, matrices, information)
    scores = by_psu if design.n_crossed is None else _without_overlap(by_psu, whole, matrices, design.n_crossed)
    whole = _for_bread(objective, whole, parameters)
    shares = shares_of_psus(objective, whole, matrices, by_psu.weights, design) if small_sample else None
    if shares is not None:
        scores = scores._replace(scores=jackknife_scores(shares, scores.scores, design))
    return Sandwich(
        _errors(information if has_other_bread else whole, scores, design, units, small_sample), by_psu, shares
    )
