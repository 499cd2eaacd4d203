"""Whether an approximate way to sum is accurate enough at an optimum. An error above 1 is too large."""

import jax.numpy as jnp
import numpy as np

from jaxpl._arrays import Count, Scalar, Square, Vector, diagonal, outer
from jaxpl.core._profile import Profile
from jaxpl.runtime._steps import light_kernel
from jaxpl.search._cone import eigh
from jaxpl.search._quasi_newton import Evaluation
from jaxpl.sums._interface import Totals
from jaxpl.sums._row_sums import RowSums

# An approximation may move an estimate by this many standard errors, with errors as small as independent rows'.
_TOLERATED_SHIFT = 3e-4
_TOLERATED_IN_INFORMATION = 1e-4
_TOLERATED_IN_INTEGRALS = 3e-4
_FEW_ROWS = 10_000


@light_kernel
def score_error(at: Evaluation, other: Totals, information: Square, n_rows: Count, mixing: Square | None) -> Scalar:
    """How far a Newton step with the other score would move the estimates, over the tolerated shift."""
    change = other.gradient - at.scores
    if mixing is not None:
        change, information = mixing @ change, mixing @ information
    values, vectors = eigh(information)
    sizes = jnp.maximum(jnp.abs(values), 1e-14 * jnp.abs(values).max())
    squares = (change @ vectors) ** 2 @ (1 / sizes)
    shift = jnp.sqrt(squares / at.observations * jnp.maximum(n_rows, _FEW_ROWS))
    return jnp.where(jnp.isfinite(shift + other.loglik), shift / _TOLERATED_SHIFT, np.inf)


def _change(information: Square, other: Square, unused: Vector) -> Scalar:
    scales = jnp.sqrt(jnp.abs(diagonal(information)) + unused)
    change = jnp.abs((other - information) / outer(scales, scales)).max()
    return jnp.where(jnp.isnan(change), np.inf, change)


@light_kernel
def information_error(information: Square, other: Square, unused: Vector) -> Scalar:
    """Of a quadrature. The information takes higher derivatives than the score, and so needs closer nodes."""
    return _change(information, other, unused) / _TOLERATED_IN_INTEGRALS


@light_kernel
def _largest(errors: list[Scalar], information: Square, others: list[Square], unused: Vector) -> Scalar:
    changes = [_change(information, other, unused) / _TOLERATED_IN_INFORMATION for other in others]
    return jnp.stack([*errors, *changes]).max()


def interpolation_error(sums: RowSums, unused: Vector, at: Evaluation, n_rows: Count) -> Scalar:
    """What the series' last terms change in the estimates and the information.

    The terms beyond those are smaller still, so this overstates the error.
    """
    coarser = list(sums.coarser())
    if not coarser:
        return np.zeros(())
    parameters = at.parameters
    information = Profile(sums, unused).information(parameters, "expected")
    errors = [score_error(at, other.gradient(parameters), information, n_rows, None) for other in coarser]
    informations = [Profile(other, unused).information(parameters, "expected") for other in coarser]  # type: ignore[arg-type]
    return _largest(errors, information, informations, unused)
