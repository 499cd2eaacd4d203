"""The likelihood and its derivatives as pure functions of pair arrays, in the data's own units."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpl._errors import InputError, check_choice
from jaxpl.core import _kernels, _pairs
from jaxpl.core._arrays import Array, transformable
from jaxpl.core._family import GAUSSIAN
from jaxpl.core._moments import moments, over_pairs
from jaxpl.core._objective import Profile, objective_of
from jaxpl.core._pairs import Pairs


class PairTerms(NamedTuple):
    """One chunk's pairs along the first axis. Entries of weight 0 are padding."""

    first: Array
    second: Array
    weight: Array
    loglik: Array
    score: Array
    information: Array


def _vector(values: Array, length: int, name: str) -> Array:
    values = jnp.asarray(values, float)
    if values.shape != (length,):
        raise InputError(f"{name} must be a vector of length {length}, not of shape {values.shape}.")
    return values


def _parameters(pairs: Pairs, parameters: Array) -> Array:
    return _vector(parameters, pairs.structure.n_parameters, "parameters")


def _per_row(pairs: Pairs, values: Array, name: str) -> Array:
    return _vector(values, pairs.model.n_rows, name)


@transformable
@jax.jit
def with_outcome(pairs: Pairs, y: Array) -> Pairs:
    """The same pairs with another outcome, one value per row."""
    y = _per_row(pairs, y, "y")
    return pairs.with_rows(y=jnp.pad(y, (0, len(pairs.rows.y) - len(y)), mode="edge"))


@transformable
@jax.jit
def reweight(pairs: Pairs, ratios: Array) -> Pairs:
    """Multiply each row's weight by a ratio r, as a replicate does.

    With t a PSU's new total weight over its old one, a pair's weight is multiplied by r_j r_k / t within
    a PSU and by r_j r_k across PSUs.
    """
    rows: _pairs.Rows = jax.tree.map(jnp.asarray, pairs.rows)
    ratios = jnp.pad(_per_row(pairs, ratios, "ratios"), (0, len(rows.y) - pairs.model.n_rows))
    new, old = (
        jax.ops.segment_sum(weight, rows.psu, pairs.model.n_psus)
        for weight in (ratios * rows.sampling_weight, rows.sampling_weight)
    )
    return _pairs.scale_weights(pairs, ratios, (new / jnp.where(old > 0, old, 1))[rows.psu])


@transformable
@jax.jit
def loglik(pairs: Pairs, parameters: Array) -> Array:
    """The weighted pairwise log-likelihood Σ w ℓ_jk."""
    return pairs.total(_kernels.loglik, _parameters(pairs, parameters))


@transformable
@jax.jit
def profile_deviance(pairs: Pairs, theta: Array) -> Array:
    """d(θ) = 2N log(2πσ²(θ)) + Σ w log|Ξ| for a linear model, with β and σ² profiled out."""
    if pairs.model.family != GAUSSIAN:
        raise InputError("Only a linear model has a profile deviance; use loglik for other families.")
    structure = pairs.structure
    point = structure.components_of(_vector(theta, len(structure.basis), "theta"))
    parameters, count = Profile(structure).profile(pairs.total, point)
    return -2 * pairs.total(_kernels.loglik, parameters) - count


@transformable
@jax.jit
def psu_scores(pairs: Pairs, parameters: Array) -> Array:
    """T_a = Σ w U_jk over the pairs with a member in PSU a, shaped [PSUs, parameters]."""
    return pairs.total(_kernels.psu_scores, _parameters(pairs, parameters))[1]


@transformable
def information(pairs: Pairs, parameters: Array, kind: str = "observed") -> Array:
    """H = Σ w I_jk, `"observed"` or `"expected"`."""
    check_choice("kind", kind, ["observed", "expected"] if pairs.model.family.expected_loglik else ["observed"])
    return _information(pairs, parameters, kind)


@functools.partial(jax.jit, static_argnums=2)
def _information(pairs: Pairs, parameters: Array, kind: str) -> Array:
    return objective_of(pairs.model).information(pairs.total, _parameters(pairs, parameters), kind)


@transformable
def pair_terms(pairs: Pairs, parameters: Array, chunk: int) -> PairTerms:
    """Each pair's unweighted log-likelihood, score and observed information, for one of `pairs.n_chunks`."""
    if isinstance(chunk, int | np.integer) and not 0 <= chunk < pairs.n_chunks:
        raise InputError(f"chunk must be from 0 to {pairs.n_chunks - 1}, not {chunk}.")
    return _pair_terms(pairs, parameters, chunk)


@jax.jit
def _pair_terms(pairs: Pairs, parameters: Array, chunk: Array) -> PairTerms:
    gathered, parameters = pairs.chunk(chunk), _parameters(pairs, parameters)

    def cells(at: Array) -> Array:
        return over_pairs(_kernels.pair_function(gathered), gathered, moments(gathered, at)).ravel()

    rows = jnp.asarray(pairs.blocks)[jnp.concatenate([jnp.asarray(side)[chunk] for side in pairs.tiles[:2]])]
    first, second = jnp.broadcast_arrays(_pairs.as_left(rows), _pairs.as_right(rows))
    score = jax.jacfwd(cells)
    values = cells(parameters), score(parameters), -jax.jacfwd(score)(parameters)
    return PairTerms(first.ravel(), second.ravel(), gathered.weight.ravel(), *values)
