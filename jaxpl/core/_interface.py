"""The likelihood and its derivatives as pure functions of pair arrays, in the data's own units."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxpl._arrays import Array, PerRow, Scalar, Square, Vector, transformable
from jaxpl._errors import InputError, check_choice
from jaxpl._structure import Entries
from jaxpl.core._fit import objective_of
from jaxpl.core._profile import Profile
from jaxpl.families._gaussian import GAUSSIAN
from jaxpl.sums import _tile_kernels
from jaxpl.sums._chunks import as_left, as_right
from jaxpl.sums._interface import Information
from jaxpl.sums._tiles import Pairs, TileSums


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


def _parameters(pairs: Pairs, parameters: Vector) -> Vector:
    return _vector(parameters, pairs.structure.n_parameters, "parameters")


@transformable
@jax.jit
def with_outcome(pairs: Pairs, y: PerRow) -> Pairs:
    """The same pairs with another outcome, one value per row."""
    return TileSums(pairs).with_outcome(_vector(y, pairs.layout.n_rows, "y")).pairs


@transformable
@jax.jit
def reweight(pairs: Pairs, ratios: PerRow) -> Pairs:
    """Multiply each row's weight by a ratio r, as a replicate does.

    With t a PSU's new total weight over its old one, a pair's weight is multiplied by r_j r_k / t within
    a PSU and by r_j r_k across PSUs.
    """
    rows, ratios = pairs.rows, pairs.padded(_vector(ratios, pairs.layout.n_rows, "ratios"))
    new, old = (
        jax.ops.segment_sum(weight, rows.psu, pairs.layout.n_psus)
        for weight in (ratios * rows.sampling_weight, rows.sampling_weight)
    )
    return TileSums(pairs).reweighted(ratios, (new / jnp.where(old != 0, old, 1))[rows.psu]).pairs


@transformable
@jax.jit
def loglik(pairs: Pairs, parameters: Vector) -> Scalar:
    """The weighted pairwise log-likelihood Σ w ℓ_jk."""
    return pairs.total(_tile_kernels.loglik, _parameters(pairs, parameters))


@transformable
@jax.jit
def profile_deviance(pairs: Pairs, theta: Entries) -> Scalar:
    """d(θ) = 2N log(2πσ²(θ)) + Σ w log|Ξ| for a linear model, with β and σ² profiled out."""
    if pairs.layout.likelihood != GAUSSIAN:
        raise InputError("Only a linear model has a profile deviance; use loglik for other families.")
    point = pairs.structure.components_of(_vector(theta, len(pairs.structure.basis), "theta"))
    parameters, observations = Profile(TileSums(pairs)).profile(point)
    return -2 * pairs.total(_tile_kernels.loglik, parameters) - observations


@transformable
@jax.jit
def psu_scores(pairs: Pairs, parameters: Vector) -> Float[Array, "psus parameters"]:
    """T_a = Σ w U_jk over the pairs with a member in PSU a."""
    return TileSums(pairs).psu_scores(_parameters(pairs, parameters)).scores


@transformable
def information(pairs: Pairs, parameters: Vector, kind: Information = "observed") -> Square:
    """H = Σ w I_jk, `"observed"` or `"expected"`."""
    has_expected = _tile_kernels.has_expected_information(pairs.layout.likelihood)
    check_choice("kind", kind, ["observed", "expected"] if has_expected else ["observed"])
    return _information(pairs, parameters, kind)


@functools.partial(jax.jit, static_argnums=2)
def _information(pairs: Pairs, parameters: Vector, kind: Information) -> Square:
    return objective_of(pairs).information(_parameters(pairs, parameters), kind)


@transformable
def pair_terms(pairs: Pairs, parameters: Vector, chunk: int) -> PairTerms:
    """Each pair's unweighted log-likelihood, score and observed information, for one of `pairs.n_chunks`."""
    if isinstance(chunk, int | np.integer) and not 0 <= chunk < pairs.n_chunks:
        raise InputError(f"chunk must be from 0 to {pairs.n_chunks - 1}, not {chunk}.")
    return _pair_terms(pairs, parameters, chunk)


@jax.jit
def _pair_terms(pairs: Pairs, parameters: Vector, chunk: int) -> PairTerms:
    gathered, parameters = pairs.chunk(chunk), _parameters(pairs, parameters)

    def cells(at: Vector) -> Float[Array, " pairs"]:
        return _tile_kernels.cell_logliks(gathered, at).ravel()

    first, second = jnp.broadcast_arrays(as_left(gathered.index), as_right(gathered.index))
    score = jax.jacfwd(cells)
    values = cells(parameters), score(parameters), -jax.jacfwd(score)(parameters)
    return PairTerms(first.ravel(), second.ravel(), gathered.weight.ravel(), *values)
