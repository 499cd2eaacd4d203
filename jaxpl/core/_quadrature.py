"""Integrals of one pair's outcome densities over its two normal random effects.

The integrands are log-concave. Each gets its own trapezoid rule, from its mode out to where it is negligible,
which unlike Gauss-Hermite stays accurate for the one-sided shapes of rare outcomes and large variances.
Every function returns log L and the table m[a][b] = ∂ᵃ⁺ᵇL / ∂η_jᵃ ∂η_kᵇ / L for a + b ≤ order.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxpl.core._arrays import Array, Pair
from jaxpl.core._responses import Response

Table = list[list[Array]]
_LOG_ROOT_TWO_PI = float(0.5 * np.log(2 * np.pi))


def _mode(slopes: Callable[[Array], Pair], reach: Array) -> Pair:
    """The mode of φ(u) f(u) and the curvature there. `reach` bounds |∂η/∂u|, to keep Newton steps safe."""

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        u, _, _, count = state
        slope, bend = slopes(u)
        step = (slope - u) / (1 + bend)
        return u + step / jnp.maximum(1, jnp.abs(step) * reach / 1.5), 1 + bend, step, count + 1

    def unsettled(state: tuple[Array, ...]) -> Array:
        _, curvature, step, count = state
        return (step * step * curvature > 1e-6) & (count < 200)

    one = jnp.ones_like(reach)
    return jax.lax.while_loop(unsettled, improve, (0 * one, one, one, jnp.int32(0)))[:2]


def _grid(rise: Callable[[Array], Pair], curvature: Array, drop: float, nodes: int) -> Pair:
    """Offsets from the mode to where the log-integrand has fallen by `drop`, and their log spacing.

    `rise(offsets)` gives the log-integrand less its maximum, and its slope.
    """
    signs, farthest = jnp.array([-1, 1], curvature.dtype), float(np.sqrt(2 * drop))

    def improve(_: Array, distance: Array) -> Array:
        # Newton's method on log(fall) against log(distance): exact for a parabola, tame on a steep wall.
        height, slope = rise(signs * distance)
        fall = jnp.maximum(-height, 1e-6)
        power = jnp.maximum(-signs * slope * distance / fall, 1)
        return jnp.minimum(distance * (drop / fall) ** (1 / power), farthest)

    below, above = jax.lax.fori_loop(0, 5, improve, jnp.full(2, farthest) * jax.lax.rsqrt(curvature))
    spacing = (below + above) / (nodes - 1)
    return spacing * jnp.arange(nodes, dtype=curvature.dtype) - below, jnp.log(spacing) - _LOG_ROOT_TWO_PI


def _line(response: Response, nodes: int, terms: list[tuple[Array, Array, Array]]) -> tuple[Array, Array, list]:
    """∫ φ(u) Π f(y | η + loading u) du over terms (y, η, loading): its log, node shares and each term's η."""

    def slopes(u: Array) -> Pair:
        each = [(response.slopes(y, eta + loading * u), loading) for y, eta, loading in terms]
        return sum(a * first for (first, _), a in each), sum(a * a * second for (_, second), a in each)

    mode, curvature = _mode(slopes, jnp.abs(jnp.stack([loading for _, _, loading in terms])).max())
    centred = [(y, eta + loading * mode, loading) for y, eta, loading in terms]

    def height(offset: Array) -> Array:
        logs = sum(response.log_density(y, eta, loading * offset) for y, eta, loading in centred)
        return logs - offset * (mode + offset / 2)

    peak = height(jnp.zeros_like(mode))
    offsets, log_spacing = _grid(
        lambda t: (height(t) - peak, slopes(mode + t)[0] - mode - t), curvature, response.drop, nodes
    )
    masses = jnp.exp(height(offsets) - peak)
    base = sum(response.log_base(y, eta) for y, eta, _ in centred) + peak - mode * mode / 2 + log_spacing
    return base + jnp.log(masses.sum()), masses / masses.sum(), [eta + a * offsets for _, eta, a in centred]


def _table(shares: Array, first: list[Array], second: list[Array], order: int) -> Table:
    return [[(shares * first[a] * second[b]).sum() for b in range(order + 1 - a)] for a in range(order + 1)]


def one_effect(
    response: Response, nodes: int, order: int, outcomes: Pair, means: Pair, variances: Pair, covariance: Array
) -> tuple[Array, Table]:
    """For a singular covariance matrix: the two rows share a single random effect."""
    first, second = (jnp.sqrt(jnp.maximum(variance, 0)) for variance in variances)
    loadings = first, jnp.where(covariance < 0, -second, second)
    log_integral, shares, etas = _line(response, nodes, list(zip(outcomes, means, loadings, strict=True)))
    left, right = (response.ratios(y, eta) for y, eta in zip(outcomes, etas, strict=True))
    return log_integral, _table(shares, left, right, order)


def probit_effects(
    response: Response, nodes: int, order: int, outcomes: Pair, means: Pair, variances: Pair, covariance: Array
) -> tuple[Array, Table]:
    """For the probit link, whose unshared effects merge with the latent errors and leave one integral."""
    totals = [1 + variance for variance in variances]
    correlation = covariance * jax.lax.rsqrt(totals[0] * totals[1])
    unshared = 1 - jnp.abs(correlation)
    scales = [jax.lax.rsqrt(total * unshared) for total in totals]
    shared = jnp.abs(correlation) / unshared
    scaled = means[0] * scales[0], means[1] * scales[1]
    log_integral, table = one_effect(response, nodes, order, outcomes, scaled, (shared, shared), correlation)
    return log_integral, [
        [entry * scales[0] ** a * scales[1] ** b for b, entry in enumerate(row)] for a, row in enumerate(table)
    ]


def two_effects(
    response: Response, nodes: int, order: int, outcomes: Pair, means: Pair, variances: Pair, covariance: Array
) -> tuple[Array, Table]:
    """For any covariance matrix: an outer integral over the first row's effect, and the second's given it."""
    own = jnp.sqrt(jnp.maximum(variances[0], 0))
    carried = covariance / jnp.where(own > 0, own, 1)
    rest = jnp.sqrt(jnp.maximum(variances[1] - carried * carried, 0))
    (first_y, second_y), (first_mean, second_mean) = outcomes, means

    def profile(u: Array) -> tuple[Array, Array, Array]:
        """The log-integrand maximised over the inner effect, with its slopes but for φ(u)'s."""
        first_eta, centre = first_mean + own * u, second_mean + carried * u

        def inner_slopes(e: Array) -> Pair:
            slope, bend = response.slopes(second_y, centre + rest * e)
            return rest * slope, rest * rest * bend

        inner = _mode(inner_slopes, rest)[0]
        both = (first_y, first_eta), (second_y, centre + rest * inner)
        logs = sum(response.log_base(y, eta) + response.log_density(y, eta, 0) for y, eta in both)
        (first_slope, first_bend), (second_slope, second_bend) = (response.slopes(*row) for row in both)
        bend = own * own * first_bend + carried * carried * second_bend / (1 + rest * rest * second_bend)
        return logs - (u * u + inner * inner) / 2, own * first_slope + carried * second_slope, bend

    mode, curvature = _mode(lambda u: profile(u)[1:], jnp.maximum(own, jnp.abs(carried)))
    peak = profile(mode)[0]

    def rise(offsets: Array) -> Pair:
        heights, slopes, _ = jax.vmap(profile)(mode + offsets)
        return heights - peak, slopes - mode - offsets

    def inner_integral(centre: Array) -> tuple[Array, list[Array]]:
        log_integral, shares, (eta,) = _line(response, nodes, [(second_y, centre, rest)])
        return log_integral, [(shares * ratio).sum() for ratio in response.ratios(second_y, eta)]

    offsets, log_spacing = _grid(rise, curvature, response.drop, nodes)
    inner_logs, right = jax.vmap(inner_integral)(second_mean + carried * (mode + offsets))
    first_eta = first_mean + own * mode
    logs = inner_logs + response.log_density(first_y, first_eta, own * offsets) - offsets * (mode + offsets / 2)
    base = response.log_base(first_y, first_eta) - mode * mode / 2 + log_spacing
    left = response.ratios(first_y, first_eta + own * offsets)
    return base + jax.nn.logsumexp(logs), _table(jax.nn.softmax(logs), left, right, order)
