"""The survey design as the errors need it, and the variance of a total over its PSUs or over crossed units."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpl._arrays import Array, Count, Square, Values, in_float64, pad_rows, sum_by, take
from jaxpl.sums._interface import ByPsu

PerPsu = Float[Array, " psus"]


class Strata(NamedTuple):
    """PSUs that are padding come last, in a stratum of their own."""

    stratum: Int[Array, " psus"]
    sizes: PerPsu  # n_h
    factors: PerPsu  # n_h/(n_h - 1), changed by the rule for lonely PSUs, and 0 outside the domain.
    n_psus: Count

    def totals(self, values: Values) -> Values:
        """For each PSU, the sum over its stratum."""
        return take(sum_by(self.stratum, values, len(self.stratum)), self.stratum)

    @in_float64
    @jax.jit
    def means(self, totals: ByPsu) -> ByPsu:
        """T̄_h. A PSU that is alone in its stratum is set against all PSUs."""
        sizes = self.sizes[:, None]
        return jnp.where(sizes > 1, self.totals(totals) / sizes, totals.sum(0, keepdims=True) / self.n_psus)

    @in_float64
    @jax.jit
    def variance(self, totals: ByPsu) -> Square:
        """Σ_h n_h/(n_h - 1) Σ_a (T_a - T̄_h)(T_a - T̄_h)', with no finite-population correction."""
        deviations = (totals - self.means(totals)) * jnp.sqrt(self.factors)[:, None]
        return deviations.T @ deviations


def strata_of(stratum: np.ndarray, factors: np.ndarray, size: int) -> Strata:
    """Padded to this size."""
    padded = pad_rows(stratum.astype(np.int32), size, size - 1)
    return Strata(padded, np.bincount(padded)[padded].astype(float), pad_rows(factors, size), np.array(len(stratum)))


class Design(NamedTuple):
    """The masks follow the parameters as they are reported."""

    strata: Strata
    chosen: Int[Array, " chosen"]  # The PSUs with enough leverage to need their own information. The last is padding.
    chosen_strata: Int[Array, " chosen"]  # Their strata, numbered afresh.
    is_unsupported: Bool[Array, " parameters"]  # It rests wholly on one PSU.
    is_component: Bool[Array, " parameters"]
    is_fragile: Bool[Array, " parameters"]  # It rests on one PSU, or nearly.
    n_rows: Count
    n_crossed: Count | None = None  # How many of these units have rows, if they are crossed with others.


@in_float64
@jax.jit
def clipped(part: Square, both: Square, most: float) -> Square:
    """`part`, but in no direction negative or more than this share of `both`."""
    scales = jnp.sqrt(jnp.where(jnp.diagonal(both) > 0, jnp.diagonal(both), 1))
    values, vectors = jnp.linalg.eigh(both / jnp.linalg.outer(scales, scales))
    is_resolved = values > 1e-13 * values.max()
    roots = jnp.sqrt(jnp.where(is_resolved, values, 1))
    whitener = vectors * (is_resolved / roots)[None, :] / scales[:, None]
    shares, axes = jnp.linalg.eigh(whitener.T @ part @ whitener)
    directions = scales[:, None] * (vectors * (is_resolved * roots)[None, :]) @ axes
    return (directions * jnp.clip(shares, 0, most)[None, :]) @ directions.T


@in_float64
@jax.jit
def two_way(first: Square, second: Square, cells: Square) -> Square:
    """V_a + V_b - V_ab, kept positive semi-definite, and with no variance below either factor's own."""
    both = first + second
    least = jnp.maximum(jnp.diagonal(first), jnp.diagonal(second))

    def raised(place: Count, covariance: Square) -> Square:
        """Along the parameter's own correlations. The diagonal alone would inflate contrasts of collinear ones."""
        direction = both[place] / jnp.where(least[place] > 0, both[place, place], 1)
        return covariance + jnp.maximum(least[place] - covariance[place, place], 0) * jnp.linalg.outer(
            direction, direction
        )

    counted_twice = clipped(cells, both, 0.5)
    covariance = jax.lax.fori_loop(0, len(both), raised, both - counted_twice)
    is_void = (jnp.diagonal(first) == 0) | (jnp.diagonal(second) == 0)  # It rests on one level of either.
    return jnp.where(is_void[:, None] | is_void[None, :], 0, covariance)


def combined(covariances: Sequence[Square]) -> Square:
    """Over one set of units; or over a, b, ab, c, ac, bc, abc and so on, where ab are the cells of a and b."""
    if len(covariances) == 1:
        return covariances[0]
    middle = len(covariances) // 2
    return two_way(combined(covariances[:middle]), covariances[middle], combined(covariances[middle + 1 :]))
