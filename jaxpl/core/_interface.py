"""The likelihood and its derivatives as pure functions of pair arrays, in the data's own units."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxpl._arrays import Array, PerRow, Scalar, Square, Vector, sum_by, transformable
from jaxpl._errors import InputError, check_choice
from jaxpl._structure import Entries
from jaxpl.core._objective import Profile
from jaxpl.core._pairs import Pairs, checked_vector
from jaxpl.core._sandwich import kinds_of_information
from jaxpl.families._gaussian import observations_in_pair
from jaxpl.runtime._steps import program_of_kernels
from jaxpl.sums._interface import Information
from jaxpl.sums.tiles._cells import logliks


class PairTerms(NamedTuple):
    """One chunk's pairs along the first axis. Entries of weight 0 are padding."""

    first: Int[Array, " pairs"]
    second: Int[Array, " pairs"]
    weight: Float[Array, " pairs"]
    loglik: Float[Array, " pairs"]
    score: Float[Array, "pairs parameters"]
    information: Float[Array, "pairs parameters parameters"]


def _per_unit(pairs: Pairs) -> Float[Array, "standardised parameters"]:
    """The standardised parameters' derivatives in the others."""
    return pairs.units.inverse[:, : pairs.structure.n_parameters]


@program_of_kernels()
def with_outcome(pairs: Pairs, y: PerRow) -> Pairs:
    """The same pairs with another outcome, one value per row."""
    n_rows = pairs.n_rows
    y = checked_vector(y, n_rows, "y")
    units = pairs.units
    if pairs.sums.is_linear:
        # X is orthonormal on average. The estimates do not depend on the standardising, so nor do their derivatives.
        x = pairs.pair_sums.rows.x[:n_rows]
        y = y if pairs.linear_offset is None else y - pairs.linear_offset
        y_fit = jax.lax.stop_gradient(y @ x / n_rows)
        y -= x @ y_fit
        y_scale = jax.lax.stop_gradient(jnp.where(y.any(), jnp.sqrt(y @ y / n_rows), 1))
        y /= y_scale
        units = units._replace(y_fit=jnp.zeros_like(units.y_fit).at[: len(y_fit)].set(y_fit), y_scale=y_scale)
    padded = jnp.pad(y, (0, len(pairs.pair_sums.rows.y) - n_rows), "edge")
    return replace(pairs.with_sums(lambda sums: replace(sums, rows=sums.rows._replace(y=padded))), units=units)


@program_of_kernels()
def reweight(pairs: Pairs, ratios: PerRow) -> Pairs:
    """Multiply each row's weight by a ratio r, as a replicate does.

    With t a PSU's new total weight over its old one, a pair's weight is multiplied by r_j r_k / t within
    a PSU and by r_j r_k across PSUs.
    """
    if pairs.crossed:
        raise InputError("Replicates vary one set of units. Make the pair arrays without a two-way cluster.")
    psu = pairs.pair_sums.rows.psu
    ratios = jnp.pad(checked_vector(ratios, pairs.n_rows, "ratios"), (0, len(psu) - pairs.n_rows))
    n_psus = len(pairs.design.strata.stratum)
    new = sum_by(psu, pairs.pair_sums.weights.sampling * ratios, n_psus)
    old = sum_by(psu, pairs.pair_sums.weights.sampling, n_psus)
    of_psus = new / jnp.where(old != 0, old, 1)
    return replace(pairs, sums=pairs.sums.reweighted(ratios, of_psus[psu]))


@program_of_kernels()
def loglik(pairs: Pairs, parameters: Vector) -> Scalar:
    """The weighted pairwise log-likelihood Σ w ℓ_jk."""
    value, observations = pairs.exact.loglik(pairs.standardised(parameters))
    return value - observations * jnp.log(pairs.units.y_scale)


@program_of_kernels()
def profile_deviance(pairs: Pairs, theta: Entries) -> Scalar:
    """d(θ) = 2N log(2πσ²(θ)) + Σ w log|Ξ| for a linear model, with β and σ² profiled out."""
    if not pairs.sums.is_linear:
        raise InputError("Only a linear model has a profile deviance; use loglik for other families.")
    structure = pairs.structure
    if structure.n_extra:
        raise InputError("With a dispersion or a correlation, θ does not determine the deviance. Use loglik.")
    components = structure.components_of(checked_vector(theta, len(structure.basis), "theta"))
    sums = pairs.exact
    profile = Profile(sums.for_search(), pairs.is_padding)
    point = profile.point_of(pairs.standardised(jnp.concatenate([np.zeros(structure.n_fixed), components, np.ones(1)])))
    value, observations = sums.loglik(profile.profile(point))
    return observations * (2 * jnp.log(pairs.units.y_scale) - 1) - 2 * value


@program_of_kernels()
def psu_scores(pairs: Pairs, parameters: Vector) -> Float[Array, "psus parameters"]:
    """T_a = Σ w U_jk over the pairs with a member in PSU a."""
    by_psu = pairs.exact.psu_scores(pairs.standardised(parameters), len(pairs.design.strata.stratum))
    return by_psu.scores[: pairs.n_psus] @ _per_unit(pairs)


@program_of_kernels("kind")
def information(pairs: Pairs, parameters: Vector, kind: Information = "observed") -> Square:
    """H = Σ w I_jk, `"observed"` or `"expected"`."""
    check_choice("kind", kind, kinds_of_information(pairs.sums))
    return _per_unit(pairs).T @ pairs.exact.information(pairs.standardised(parameters), kind) @ _per_unit(pairs)


@transformable
def pair_terms(pairs: Pairs, parameters: Vector, chunk: int) -> PairTerms:
    """Each pair's unweighted log-likelihood, score and observed information, for one of `pairs.n_chunks`."""
    if isinstance(chunk, int | np.integer) and not 0 <= chunk < pairs.n_chunks:
        raise InputError(f"chunk must be from 0 to {pairs.n_chunks - 1}, not {chunk}.")
    return _pair_terms(pairs, checked_vector(parameters, pairs.structure.n_parameters, "parameters"), chunk)


@jax.jit
def _pair_terms(pairs: Pairs, parameters: Vector, chunk: int) -> PairTerms:
    sums = pairs.on_tiles
    made = sums.chunks.one(chunk)

    def by_pair(at: Vector) -> Float[Array, " pairs"]:
        moments = sums.moments(made, pairs.standardised(at))
        found = logliks(sums.source(made, pairs.standardised(at)), moments, moments.values())
        return (found - observations_in_pair(moments.difference_weight) * jnp.log(pairs.units.y_scale)).ravel()

    first, second = jnp.broadcast_arrays(made.pairs.of_left(made.positions), made.pairs.of_right(made.positions))
    scores = jax.jacfwd(by_pair)
    return PairTerms(
        first=first.ravel(),
        second=second.ravel(),
        weight=made.pairs.weight.ravel(),
        loglik=by_pair(parameters),
        score=scores(parameters),
        information=-jax.jacfwd(scores)(parameters),
    )
