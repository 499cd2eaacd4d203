"""The likelihood, its derivatives and its sandwich as pure functions of pair arrays, in the data's own units."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxpl._arrays import Array, PerRow, Scalar, Square, Vector, sum_by, transformable
from jaxpl._errors import InputError, check_choice
from jaxpl._structure import Entries
from jaxpl.core._pairs import Crossing, Pairs
from jaxpl.core._profile import Profile
from jaxpl.core._sandwich import sandwich
from jaxpl.core._two_way import combined
from jaxpl.families._gaussian import GAUSSIAN, observations_in_pair
from jaxpl.sums._cells import cell_logliks, has_expected_information
from jaxpl.sums._interface import Information
from jaxpl.sums._ways import reweighted


class PairTerms(NamedTuple):
    """One chunk's pairs along the first axis. Entries of weight 0 are padding."""

    first: Int[Array, " pairs"]
    second: Int[Array, " pairs"]
    weight: Float[Array, " pairs"]
    loglik: Float[Array, " pairs"]
    score: Float[Array, "pairs parameters"]
    information: Float[Array, "pairs parameters parameters"]


def _vector(values: Float[Array, " length"], length: int, name: str) -> Float[Array, " length"]:
    values = jnp.asarray(values, float)
    if values.shape != (length,):
        raise InputError(f"{name} must be a vector of length {length}, not of shape {values.shape}.")
    return values


def standardised(pairs: Pairs, parameters: Vector) -> Vector:
    return pairs.rows.units.standardise(_vector(parameters, pairs.structure.n_parameters, "parameters"))


def _per_unit(pairs: Pairs) -> Float[Array, "standardised parameters"]:
    """The standardised parameters' derivatives in the others."""
    return pairs.rows.units.inverse[:, : pairs.structure.n_parameters]


def _kinds_of_information(pairs: Pairs) -> list[Information]:
    return ["expected", "observed"] if has_expected_information(pairs.likelihood) else ["observed"]


@transformable
@jax.jit
def with_outcome(pairs: Pairs, y: PerRow) -> Pairs:
    """The same pairs with another outcome, one value per row."""
    n_rows = pairs.model.n_rows
    y = _vector(y, n_rows, "y")
    units = pairs.rows.units
    if pairs.likelihood == GAUSSIAN:
        # X is orthonormal on average. The estimates do not depend on the standardising, so nor do their derivatives.
        x = pairs.rows.data.x[:n_rows]
        y = y if pairs.rows.linear_offset is None else y - pairs.rows.linear_offset
        y_fit = jax.lax.stop_gradient(y @ x / n_rows)
        y -= x @ y_fit
        y_scale = jax.lax.stop_gradient(jnp.where(y.any(), jnp.sqrt(y @ y / n_rows), 1))
        y /= y_scale
        units = units._replace(y_fit=jnp.zeros_like(units.y_fit).at[: len(y_fit)].set(y_fit), y_scale=y_scale)
    padded = jnp.pad(y, (0, len(pairs.rows.data.y) - n_rows), "edge")
    return pairs.with_rows(data=pairs.rows.data._replace(y=padded), units=units)


@transformable
@jax.jit
def reweight(pairs: Pairs, ratios: PerRow) -> Pairs:
    """Multiply each row's weight by a ratio r, as a replicate does.

    With t a PSU's new total weight over its old one, a pair's weight is multiplied by r_j r_k / t within
    a PSU and by r_j r_k across PSUs.
    """
    if pairs.rows.crossings:
        raise InputError("Replicates vary one set of units. Make the pair arrays without a two-way cluster.")
    psu = pairs.rows.data.psu
    ratios = jnp.pad(_vector(ratios, pairs.model.n_rows, "ratios"), (0, len(psu) - pairs.model.n_rows))
    n_psus = len(pairs.rows.design.strata.stratum)
    new = sum_by(psu, pairs.rows.weights.sampling * ratios, n_psus)
    old = sum_by(psu, pairs.rows.weights.sampling, n_psus)
    of_psus = new / jnp.where(old != 0, old, 1)
    return pairs.with_rows(
        weights=reweighted(pairs.quickest, pairs.rows.data, pairs.rows.weights, ratios, of_psus[psu])
    )


@transformable
@jax.jit
def loglik(pairs: Pairs, parameters: Vector) -> Scalar:
    """The weighted pairwise log-likelihood Σ w ℓ_jk."""
    value, observations = pairs.sums(pairs.exact).loglik(standardised(pairs, parameters))
    return value - observations * jnp.log(pairs.rows.units.y_scale)


@transformable
@jax.jit
def profile_deviance(pairs: Pairs, theta: Entries) -> Scalar:
    """d(θ) = 2N log(2πσ²(θ)) + Σ w log|Ξ| for a linear model, with β and σ² profiled out."""
    if pairs.likelihood != GAUSSIAN:
        raise InputError("Only a linear model has a profile deviance; use loglik for other families.")
    structure = pairs.structure
    if structure.n_extra:
        raise InputError("With a dispersion or a correlation, θ does not determine the deviance. Use loglik.")
    components = structure.components_of(_vector(theta, len(structure.basis), "theta"))
    sums = pairs.sums(pairs.exact)
    profile = Profile(sums, pairs.rows.unused)
    point = profile.point_of(
        standardised(pairs, jnp.concatenate([np.zeros(structure.n_fixed), components, np.ones(1)]))
    )
    value, observations = sums.loglik(profile.profile(point))
    return observations * (2 * jnp.log(pairs.rows.units.y_scale) - 1) - 2 * value


@transformable
@jax.jit
def psu_scores(pairs: Pairs, parameters: Vector) -> Float[Array, "psus parameters"]:
    """T_a = Σ w U_jk over the pairs with a member in PSU a."""
    by_psu = pairs.sums(pairs.exact).psu_scores(standardised(pairs, parameters), len(pairs.rows.design.strata.stratum))
    return by_psu.scores[: pairs.model.n_psus] @ _per_unit(pairs)


@transformable
def information(pairs: Pairs, parameters: Vector, kind: Information = "observed") -> Square:
    """H = Σ w I_jk, `"observed"` or `"expected"`."""
    check_choice("kind", kind, _kinds_of_information(pairs))
    return _information(pairs, parameters, kind)


@functools.partial(jax.jit, static_argnums=2)
def _information(pairs: Pairs, parameters: Vector, kind: Information) -> Square:
    found = pairs.objective(pairs.exact).information(standardised(pairs, parameters), kind)
    return _per_unit(pairs).T @ found @ _per_unit(pairs)


@transformable
def covariance(
    pairs: Pairs, parameters: Vector, *, information: Information | None = None, small_sample: bool = False
) -> Square:
    """The design's sandwich H⁻¹ J H⁻¹ at the estimates, as `fit.vcov("all")` gives it.

    information: `"observed"` or `"expected"`. By default expected, if the family has that.
    small_sample: correct for few or unequal PSUs, by a jackknife without refits.
    """
    kinds = _kinds_of_information(pairs)
    information = kinds[0] if information is None else information
    check_choice("information", information, kinds)
    return _covariance(pairs, parameters, information, bool(small_sample))


@functools.partial(jax.jit, static_argnums=(2, 3))
def _covariance(pairs: Pairs, parameters: Vector, kind: Information, small_sample: bool) -> Square:
    rows = pairs.rows
    size = pairs.structure.n_parameters

    def over(units: Crossing) -> Square:
        objective = pairs.with_rows(data=rows.data._replace(psu=units.psu, slot=units.slot)).objective(units.way)
        found = sandwich(
            objective, standardised(pairs, parameters), units.design, rows.units.matrix, kind, small_sample
        )
        return found.errors.covariance[:size, :size]

    psus = Crossing(rows.data.psu, rows.data.slot, rows.design, pairs.quickest)
    return combined([over(units) for units in (psus, *rows.crossings)])


@transformable
def pair_terms(pairs: Pairs, parameters: Vector, chunk: int) -> PairTerms:
    """Each pair's unweighted log-likelihood, score and observed information, for one of `pairs.n_chunks`."""
    if isinstance(chunk, int | np.integer) and not 0 <= chunk < pairs.n_chunks:
        raise InputError(f"chunk must be from 0 to {pairs.n_chunks - 1}, not {chunk}.")
    return _pair_terms(pairs, _vector(parameters, pairs.structure.n_parameters, "parameters"), chunk)


@jax.jit
def _pair_terms(pairs: Pairs, parameters: Vector, chunk: int) -> PairTerms:
    sums = pairs.sums(pairs.tiling)
    made = sums.chunks.one(chunk)

    def logliks(at: Vector) -> Float[Array, " pairs"]:
        moments = sums.moments(made, standardised(pairs, at))
        observations = observations_in_pair(moments.difference_weight)
        return (cell_logliks(sums.likelihood, moments) - observations * jnp.log(pairs.rows.units.y_scale)).ravel()

    first, second = jnp.broadcast_arrays(made.pairs.of_left(made.positions), made.pairs.of_right(made.positions))
    scores = jax.jacfwd(logliks)
    return PairTerms(
        first=first.ravel(),
        second=second.ravel(),
        weight=made.pairs.weight.ravel(),
        loglik=logliks(parameters),
        score=scores(parameters),
        information=-jax.jacfwd(scores)(parameters),
    )
