"""The design-based covariance H⁻¹ J H⁻ᵀ."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpl._arrays import Count, Square, Vector
from jaxpl._errors import check_choice
from jaxpl._structure import Structure
from jaxpl.core._design import Design, combined
from jaxpl.core._pairs import Pairs
from jaxpl.core._small_sample import Shares, inverse, jackknife_scores, shares_of_psus
from jaxpl.runtime._steps import light_kernel, program_of_kernels
from jaxpl.search._cone import Cone, parameter_cone, symmetrising
from jaxpl.sums._interface import ByChosen, ByPsu, Information, Optimum, PsuScores, Sums

_AS_GOOD_AS_ZERO = 1e-8
_MOST_INFLATION = 2


def _off_the_boundary(parameters: Vector, structure: Structure) -> Square:
    """The projection on the directions that give variance to what has none."""
    values, vectors = jnp.linalg.eigh(structure.matrix(jax.lax.stop_gradient(parameters)[structure.components]))
    null = (vectors * (values < _AS_GOOD_AS_ZERO)[None, :]) @ vectors.T
    projection = jnp.einsum("ia,mab,bj->ijm", null, structure.basis, null)[structure.entries]
    return jnp.pad(projection, (structure.n_fixed, structure.n_parameters - structure.components.stop))


@light_kernel
def _held_at_boundary(information: Square, parameters: Vector, structure: Structure) -> Square:
    """The observed information without the terms between those directions and the others, if they swamp the errors.

    A variance of 0 is no stationary point, so the Hessian there can be nearly singular along a path that leaves the
    boundary. The estimates never take that path, but the full inverse would spread it over all their errors.
    """
    away = _off_the_boundary(parameters, structure)
    along = np.eye(len(away)) - away
    held = along.T @ information @ along + away.T @ information @ away
    inflation = jnp.diagonal(inverse(information)) / jnp.diagonal(inverse(held))
    return jnp.where(((inflation > 0) & (inflation < _MOST_INFLATION)).all(), information, held)


class Errors(NamedTuple):
    """In the units in which the parameters are reported."""

    covariance: Square
    inverse_information: Square
    influence: ByPsu  # H⁻¹ T_a: to first order, what each PSU adds to the estimates.


class Sandwich(NamedTuple):
    """Over one set of units."""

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
    by_chance = jnp.abs(jnp.diagonal(inverse_information)) * by_psu.weights.sum() / design.n_rows
    is_void = (
        design.is_fragile if is_jackknife else design.is_unsupported & (jnp.diagonal(covariance) < 1e-9 * by_chance)
    )
    return Errors(jnp.where(is_void[:, None] | is_void[None, :], 0, covariance), inverse_information, influence)


@light_kernel
def _without_overlap(by_psu: PsuScores, whole: Square, matrices: ByChosen, n_units: Count) -> PsuScores:
    """A pair that spans two of m units is in the scores of both, so their deviations shrink by (m - 2)/(m - 1).

    How much of the likelihood does that shows in the excess of the units' informations over the whole.
    """
    shrunk = whole - (matrices.sum(0) - whole) / (n_units - 1)
    return by_psu._replace(scores=by_psu.scores @ (whole @ inverse(shrunk)).T)


@light_kernel
def _symmetrised(by_psu: PsuScores, informations: tuple, cone: Cone) -> tuple[PsuScores, tuple]:
    """The covariance is the same for any mixture of the equations, but the corrections read H as an information."""
    mixing = symmetrising(informations[0], cone)
    mixed = jax.tree.map(lambda matrices: jnp.einsum("ij,...jk->...ik", mixing, matrices), informations)
    return by_psu._replace(scores=by_psu.scores @ mixing.T), mixed


def _sandwich(
    sums: Sums, design: Design, parameters: Vector, units: Square, kind: Information, small_sample: bool
) -> Sandwich:
    """`units` maps the standardised `parameters` to those that are reported."""
    n_psus = len(design.strata.stratum)
    matrices: Any = None
    if small_sample or design.n_crossed is not None:
        by_psu, whole, matrices = sums.psu_sums(parameters, n_psus, design.chosen)
        information = whole if kind == sums.usual_information else sums.information(parameters, kind)
    else:
        by_psu = sums.psu_scores(parameters, n_psus)
        whole = information = sums.information(parameters, kind)
    if sums.by_association:
        informations = whole, matrices, information
        by_psu, (whole, matrices, information) = _symmetrised(by_psu, informations, parameter_cone(sums.structure))
    scores = by_psu if design.n_crossed is None else _without_overlap(by_psu, whole, matrices, design.n_crossed)
    if not sums.has_expected_information:
        whole = information = _held_at_boundary(whole, parameters, sums.structure)
    shares = None
    if small_sample:
        # A PSU's observed information on a variance grows with its own effect. That is noise, not leverage.
        is_noisy = np.zeros(len(whole), bool)
        is_noisy[sums.structure.variances] = not sums.has_expected_information
        shares = shares_of_psus(whole, matrices, by_psu.weights, design, is_noisy)
        scores = scores._replace(scores=jackknife_scores(shares, scores.scores, design))
    return Sandwich(_errors(information, scores, design, units, small_sample), by_psu, shares)


def kinds_of_information(sums: Sums) -> list[Information]:
    return ["expected", "observed"] if sums.has_expected_information else ["observed"]


@program_of_kernels("information", "small_sample", "full_output")
def covariance(
    pairs: Pairs,
    parameters: Vector | Optimum,
    *,
    information: Information | None = None,
    small_sample: bool = False,
    full_output: bool = False,
) -> Any:
    """The design's sandwich H⁻¹ J H⁻¹ at the estimates, as `fit.vcov("all")` gives it.

    information: `"observed"` or `"expected"`. By default expected, if the family has that.
    small_sample: correct for few or unequal PSUs, by a jackknife without refits.
    full_output: return its parts instead: for the PSUs, and then for any crossed units.
    """
    kind = pairs.sums.usual_information if information is None else information
    check_choice("information", kind, kinds_of_information(pairs.sums))
    at = parameters.search.best.parameters if isinstance(parameters, Optimum) else pairs.standardised(parameters)
    sandwiches = [
        _sandwich(sums, design, at, pairs.units.matrix, kind, bool(small_sample))
        for sums, design in [(pairs.sums, pairs.design), *pairs.crossed]
    ]
    size = pairs.structure.n_parameters
    return sandwiches if full_output else combined([each.errors.covariance[:size, :size] for each in sandwiches])
