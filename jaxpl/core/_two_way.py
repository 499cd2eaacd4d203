"""The covariance when the levels of crossed factors are all samples."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from jaxpl._arrays import Count, Square, in_float64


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
