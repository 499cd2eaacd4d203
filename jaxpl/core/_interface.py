"""The likelihood and its derivatives as pure functions of pair arrays, in the data's own units."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxpl._arrays import Array, PerRow, RowCodes, Scalar, Square, Vector, sum_by, transformable
from jaxpl._errors import InputError, check_choice
from jaxpl._structure import Entries
from jaxpl.core._objective import Profile
from jaxpl.core._pairs import Pairs, checked_vector
from jaxpl.core._sandwich import kinds_of_information
from jaxpl.families._gaussian import observations_in_pair
from jaxpl.pairs._arrays import Rows
from jaxpl.pairs._probabilities import with_stage_probabilities
from jaxpl.runtime._steps import program_of_kernels
from jaxpl.sums._interface import Information
from jaxpl.sums.tiles._cells import by_entry, cell_information, logliks
from jaxpl.sums.tiles._chunks import TileChunk

_ROUNDING = 1e-9  # A singular covariance matrix may seem so far from being one.


class PairTerms(NamedTuple):
    """One chunk's pairs along the first axis. Entries of weight 0 are padding."""

    first: Int[Array, " pairs"]
    second: Int[Array, " pairs"]
    weight: Float[Array, " pairs"]
    loglik: Float[Array, " pairs"]
    score: Float[Array, "pairs parameters"]
    information: Float[Array, "pairs parameters parameters"] | None
    first_psu: Int[Array, " pairs"] | None = None
    second_psu: Int[Array, " pairs"] | None = None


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
    a PSU and by r_j r_k across PSUs. So a pair counts a change that its two rows share only once. For a later stage's
    probabilities, which both rows feel, the gradient is half the truth: use `with_probabilities`.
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
def with_offset(pairs: Pairs, offset: PerRow) -> Pairs:
    """Add one value for each row to the linear predictor, or to the first of several. It can be any JAX function's."""
    offset = checked_vector(offset, pairs.n_rows, "offset")
    padded = jnp.pad(offset, (0, len(pairs.pair_sums.rows.y) - pairs.n_rows), "edge")

    def moved(rows: Rows) -> Rows:
        if pairs.sums.is_linear:
            return rows._replace(y=rows.y - padded / pairs.units.y_scale)
        return rows._replace(offset=padded if rows.offset is None else rows.offset + padded)

    if pairs.sums.is_linear:
        pairs = replace(pairs, linear_offset=offset if pairs.linear_offset is None else pairs.linear_offset + offset)
    return pairs.with_sums(lambda sums: replace(sums, rows=moved(sums.rows)))


@program_of_kernels()
def with_probabilities(pairs: Pairs, by_stage: Sequence[PerRow]) -> Pairs:
    """The same sample, drawn with other probabilities. Weights and pair probabilities follow, and are differentiable.

    by_stage: for each stage, each row's probability of its unit given its parent. A unit takes the mean of its rows'.
    """
    if not pairs.draws or pairs.crossed:
        raise InputError(
            "Probabilities cannot be changed for a panel, two-way errors, known pair probabilities, relmat, "
            "pairs='all' or cluster_weighting='units'."
        )
    if len(by_stage) != len(pairs.draws):
        raise InputError(f"The design has {len(pairs.draws)} stages, but by_stage has {len(by_stage)} arrays.")
    sums = pairs.on_tiles
    padding = 0, len(sums.rows.y) - pairs.n_rows
    padded = [jnp.pad(checked_vector(each, pairs.n_rows, "Each stage's probabilities"), padding) for each in by_stage]
    return replace(pairs, sums=sums.with_weights(with_stage_probabilities(sums.weights, pairs.draws, padded)))


@program_of_kernels()
def loglik(pairs: Pairs, parameters: Vector) -> Scalar:
    """The weighted pairwise log-likelihood Σ w ℓ_jk. It is -∞ unless every covariance matrix is a possible one."""
    at = pairs.standardised(parameters)
    structure = pairs.sums.structure
    value, observations = pairs.exact.loglik(at)
    variances = jnp.linalg.eigvalsh(structure.matrix(jax.lax.stop_gradient(at)[structure.components]))
    is_possible = variances.min(initial=0) >= -_ROUNDING * (1 + variances.max(initial=0))
    return jnp.where(is_possible, value - observations * jnp.log(pairs.units.y_scale), -np.inf)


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
def pair_terms(pairs: Pairs, parameters: Vector, chunk: int, information: Information | None = "observed") -> PairTerms:
    """Each pair's unweighted log-likelihood, score and information, for one of `pairs.n_chunks`.

    information: `"observed"`, `"expected"`, or None for the scores alone, which is much less work.
    """
    if isinstance(chunk, int | np.integer) and not 0 <= chunk < pairs.n_chunks:
        raise InputError(f"chunk must be from 0 to {pairs.n_chunks - 1}, not {chunk}.")
    if information is not None:
        check_choice("information", information, kinds_of_information(pairs.sums))
    return _pair_terms(
        pairs, checked_vector(parameters, pairs.structure.n_parameters, "parameters"), chunk, information
    )


def _expected_by_pair(pairs: Pairs, made: TileChunk, parameters: Vector) -> Float[Array, "pairs parameters parameters"]:
    sums = pairs.on_tiles
    at = pairs.standardised(parameters)
    moments = sums.moments(made, at)._replace(association=None)
    (cells,) = cell_information(sums.source(made, at, "expected"), moments, 1.0 * made.pairs.counts, "expected", None)
    slopes = jax.jacfwd(lambda moved: sums.moments(made, pairs.standardised(moved)).values())(parameters)
    half = sum(
        (values / (1 + (first == second)))[..., None, None] * slopes[first][..., :, None] * slopes[second][..., None, :]
        for (first, second), values in by_entry(cells).items()
    )
    return jnp.reshape(half + jnp.swapaxes(half, -1, -2), (-1, len(parameters), len(parameters)))


@functools.partial(jax.jit, static_argnums=3)
def _pair_terms(pairs: Pairs, parameters: Vector, chunk: int, kind: Information | None) -> PairTerms:
    sums = pairs.on_tiles
    made = sums.chunks.one(chunk)

    def by_pair(at: Vector) -> Float[Array, " pairs"]:
        moments = sums.moments(made, pairs.standardised(at))
        found = logliks(sums.source(made, pairs.standardised(at)), moments, moments.values())
        return (found - observations_in_pair(moments.difference_weight) * jnp.log(pairs.units.y_scale)).ravel()

    def of_both(values: RowCodes) -> list[Array]:
        return [side.ravel() for side in jnp.broadcast_arrays(made.pairs.of_left(values), made.pairs.of_right(values))]

    scores = jax.jacfwd(by_pair)
    found = None
    if kind is not None:
        found = -jax.jacfwd(scores)(parameters) if kind == "observed" else _expected_by_pair(pairs, made, parameters)
    first, second = of_both(made.positions)
    return PairTerms(
        first,
        second,
        made.pairs.weight.ravel(),
        by_pair(parameters),
        scores(parameters),
        found,
        *of_both(made.rows.psu),
    )
