"""Rules that are centred on one pair's own integrand, however sharp it is.

The integrands are log-concave. Each gets its own trapezoid rule, from its mode out to where it is negligible,
which is dearer than Gauss-Hermite but stays accurate for the one-sided shapes of rare outcomes and large variances.
"""

import functools
from collections.abc import Callable, Collection
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpl._arrays import Array, Pair, Scalar, Values, choose
from jaxpl.families._response import Observation, Response
from jaxpl.integrals._derivatives import Axes, Derivatives, density_ratios, score_and_curvature
from jaxpl.integrals._mode import Curvatures, Effects, find_mode
from jaxpl.integrals._table import Entry

OnNodes: TypeAlias = Float[Array, " nodes"]
BothRows: TypeAlias = tuple[Observation, Observation]
PairRatios: TypeAlias = tuple[Values, dict[Entry, Values]]  # log L, and derivatives of L over L.

_LOG_ROOT_TWO_PI = float(0.5 * np.log(2 * np.pi))


def _mode(derivatives: Callable[[Scalar], Pair], reach: Scalar, unit: float) -> Pair:
    """The mode of φ(u) f(u) and the curvature there, for one integral. `reach` bounds |∂η/∂u|."""

    def of_batch(u: Effects) -> tuple[Effects, Curvatures]:
        score, curvature = derivatives(u[0, 0])
        return score[None, None], curvature[None, None, None]

    centre, root = find_mode(of_batch, lambda step: jnp.abs(step[:, 0]) * reach, (1, 1), unit)
    return centre[0, 0], root[0, 0, 0] ** -2


def _grid(rise: Callable[[Values], Pair], curvature: Scalar, drop: float, nodes: int) -> tuple[OnNodes, Scalar]:
    """Offsets from the mode to where the log-integrand has fallen by `drop`, and their log spacing.

    `rise(offsets)` gives the log-integrand less its maximum, and its slope.
    """
    signs = jnp.array([-1, 1], curvature.dtype)
    farthest = float(np.sqrt(2 * drop))

    def improve(_: Scalar, state: tuple[Values, ...]) -> tuple[Values, ...]:
        distance, too_near, far_enough = state
        height, slope = rise(signs * distance)
        fall = jnp.maximum(-height, 1e-6)
        power = jnp.maximum(-signs * slope * distance / fall, 1)
        too_near = jnp.where(fall < drop, distance, too_near)
        # The fall is convex, so its tangent never stops short.
        far_enough = jnp.fmin(far_enough, distance * (1 + (drop / fall - 1) / power))
        # Newton's method on log(fall) against log(distance) is exact for a parabola, but can cycle around a wall.
        guess = distance * (drop / fall) ** (1 / power)
        bracketed = (too_near <= guess) & (guess <= far_enough)
        return jnp.where(bracketed, guess, (too_near + far_enough) / 2), too_near, far_enough

    bound = jnp.full(2, farthest, curvature.dtype)
    below, above = jax.lax.fori_loop(0, 6, improve, (bound * jax.lax.rsqrt(curvature), 0 * bound, bound))[2]
    spacing = (below + above) / (nodes - 1)
    return spacing * jnp.arange(nodes, dtype=curvature.dtype) - below, jnp.log(spacing) - _LOG_ROOT_TWO_PI


def _line(
    response: Response, nodes: int, terms: list[tuple[Observation, Scalar, Scalar]]
) -> tuple[Scalar, OnNodes, list[OnNodes]]:
    """log ∫ φ(u) Π f(y | η + loading u) du over terms (observation, η, loading); each node's share; and its η."""

    def derivatives(u: Values) -> Pair:
        each = [(loading, *score_and_curvature(response, row, eta + loading * u)) for row, eta, loading in terms]
        return sum((a * score for a, score, _ in each), 0 * u), sum((a * a * second for a, _, second in each), 0 * u)

    def height(u: Values) -> Values:
        return sum(response.log_integrand(row, eta + loading * u) for row, eta, loading in terms) - u * u / 2

    mode, curvature = _mode(derivatives, jnp.abs(jnp.stack([term[2] for term in terms])).max(), response.unit)
    peak = height(mode)
    offsets, log_spacing = _grid(
        lambda t: (height(mode + t) - peak, derivatives(mode + t)[0] - mode - t), curvature, response.drop, nodes
    )
    masses = jnp.exp(height(mode + offsets) - peak)
    etas = [eta + loading * (mode + offsets) for _, eta, loading in terms]
    return peak + log_spacing + jnp.log(masses.sum()), masses / masses.sum(), etas


def row_alone(
    response: Response, nodes: int, wanted: Collection[Axes], row: Observation, mean: Scalar, deviation: Scalar
) -> tuple[Scalar, Derivatives]:
    """One row's own integral, and its derivatives over it."""
    log_integral, shares, (eta,) = _line(response, nodes, [(row, mean, deviation)])
    ratios = density_ratios(response, row, eta, wanted)[1]
    return log_integral, {axes: (shares * ratio).sum() for axes, ratio in ratios.items()}


def _deviations(variances: Pair) -> Pair:
    return jnp.sqrt(jnp.maximum(variances[0], 0)), jnp.sqrt(jnp.maximum(variances[1], 0))


def loadings(variances: Pair, covariance: Values) -> tuple[Values, Values, Values]:
    """Of the first row on a standard normal effect; of the second on that; and of the second on another."""
    first = _deviations(variances)[0]
    carried = covariance / jnp.where(first > 0, first, 1)
    return first, carried, jnp.sqrt(jnp.maximum(variances[1] - carried * carried, 0))


def one_effect(
    response: Response,
    nodes: int,
    needed: list[Entry],
    rows: BothRows,
    means: Pair,
    variances: Pair,
    covariance: Scalar,
) -> PairRatios:
    """For two rows that share a single random effect, or are independent."""
    wanted = {first for first, _ in needed}
    deviations = _deviations(variances)
    signed = deviations[0], jnp.where(covariance < 0, -deviations[1], deviations[1])
    log_integral, shares, etas = _line(response, nodes, list(zip(rows, means, signed, strict=True)))
    left, right = (density_ratios(response, row, eta, wanted)[1] for row, eta in zip(rows, etas, strict=True))
    together = log_integral, {(j, k): (shares * left[j] * right[k]).sum() for j, k in needed}
    (first, left), (second, right) = map(functools.partial(row_alone, response, nodes, wanted), rows, means, deviations)
    return choose(covariance == 0, (first + second, {(j, k): left[j] * right[k] for j, k in needed}), together)


def two_effects(
    response: Response,
    nodes: int,
    needed: list[Entry],
    rows: BothRows,
    means: Pair,
    variances: Pair,
    covariance: Scalar,
) -> PairRatios:
    """For any covariance matrix: an outer integral over the first row's effect, and the second's given it."""
    loading, carried, rest = loadings(variances, covariance)
    wanted = {first for first, _ in needed}

    def profile(u: Scalar) -> tuple[Scalar, Scalar, Scalar]:
        """The log-integrand maximised over the inner effect, with its derivatives but for φ(u)'s."""
        centre = means[1] + carried * u

        def inner_derivatives(e: Scalar) -> Pair:
            score, curvature = score_and_curvature(response, rows[1], centre + rest * e)
            return rest * score, rest * rest * curvature

        inner = _mode(inner_derivatives, rest, response.unit)[0]
        etas = means[0] + loading * u, centre + rest * inner
        logs = sum(map(response.log_integrand, rows, etas))
        scores, curvatures = zip(*map(functools.partial(score_and_curvature, response), rows, etas), strict=True)
        curvature = loading**2 * curvatures[0] + carried**2 * curvatures[1] / (1 + rest**2 * curvatures[1])
        return logs - (u * u + inner * inner) / 2, loading * scores[0] + carried * scores[1], curvature

    mode, curvature = _mode(lambda u: profile(u)[1:], jnp.maximum(loading, jnp.abs(carried)), response.unit)
    peak = profile(mode)[0]

    def rise(offsets: Values) -> Pair:
        heights, scores, _ = jax.vmap(profile)(mode + offsets)
        return heights - peak, scores - mode - offsets

    offsets, log_spacing = _grid(rise, curvature, response.drop, nodes)
    u = mode + offsets
    inner_logs, right = jax.vmap(lambda at: row_alone(response, nodes, wanted, rows[1], at, rest))(
        means[1] + carried * u
    )
    logs, left = density_ratios(response, rows[0], means[0] + loading * u, wanted)
    logs += inner_logs - u * u / 2
    shares = jax.nn.softmax(logs)
    return log_spacing + jax.nn.logsumexp(logs), {(j, k): (shares * left[j] * right[k]).sum() for j, k in needed}
