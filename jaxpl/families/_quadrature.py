"""Rules that are centred on one pair's own integrand, however sharp it is.

The integrands are log-concave. Each gets its own trapezoid rule, from its mode out to where it is negligible,
which is dearer than Gauss-Hermite but stays accurate for the one-sided shapes of rare outcomes and large variances.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpl._arrays import Array, Pair, Scalar, Truth, Values, choose
from jaxpl.families._response import Derivative, Observation, Response
from jaxpl.families._tables import Entry

OnNodes: TypeAlias = Float[Array, " nodes"]
Rows: TypeAlias = tuple[Observation, Observation]
Ratios: TypeAlias = tuple[Values, dict[Entry, Values]]  # log L, and derivatives of L over L.
Rule: TypeAlias = Callable[[Response, int, list[Entry], Rows, Pair, Pair, Scalar], Ratios]

_LOG_ROOT_TWO_PI = float(0.5 * np.log(2 * np.pi))
_NODE_COUNTS = (32, 48, 64, 96, 128, 192, 256, 384)
_NODES_AT_A_TIME = 2**13


def nodes_for(response: Response, deviation: float) -> int:
    """Enough nodes for random effects with up to this standard deviation, from a short list of counts."""
    base, per_unit = response.nodes
    return next((count for count in _NODE_COUNTS if count >= base + per_unit * deviation), _NODE_COUNTS[-1])


def _mode(slopes: Callable[[Scalar], Pair], reach: Scalar) -> Pair:
    """The mode of φ(u) f(u) and the curvature there. `reach` bounds |∂η/∂u|, to keep Newton steps safe."""

    def improve(state: tuple[Scalar, ...]) -> tuple[Scalar, ...]:
        u, _, last, count, trust = state
        slope, bend = slopes(u)
        step = (slope - u) / (1 + bend)
        # Steps that keep overshooting a sharp mode are shortened.
        trust = jnp.where(step * last < 0, 0.7 * trust, trust)
        return u + step / jnp.maximum(1, jnp.abs(step) * reach / trust), 1 + bend, step, count + 1, trust

    def unsettled(state: tuple[Scalar, ...]) -> Truth:
        _, curvature, step, count, _ = state
        return (step * step * curvature > 1e-6) & (count < 200)

    one = jnp.ones_like(reach)
    start: tuple[Array, ...] = 0 * one, one, one, jnp.int32(0), 1.5 * one
    u, curvature, *_ = jax.lax.while_loop(unsettled, improve, start)
    return u, curvature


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


class _Line(NamedTuple):
    log_integral: Scalar
    shares: OnNodes
    etas: list[OnNodes]


def _line(response: Response, nodes: int, terms: list[tuple[Observation, Scalar, Scalar]]) -> _Line:
    """∫ φ(u) Π f(y | η + loading u) du over terms (observation, η, loading)."""

    def slopes(u: Values) -> Pair:
        each = [(response.slopes(row, eta + loading * u), loading) for row, eta, loading in terms]
        return sum((a * slope for (slope, _), a in each), 0 * u), sum((a * a * bend for (_, bend), a in each), 0 * u)

    mode, curvature = _mode(slopes, jnp.abs(jnp.stack([loading for _, _, loading in terms])).max() / response.unit)
    centred = [(row, eta + loading * mode, loading) for row, eta, loading in terms]

    def height(offset: Values) -> Values:
        logs = sum(response.log_density(row, eta, loading * offset) for row, eta, loading in centred)
        return logs - offset * (mode + offset / 2)

    peak = height(jnp.zeros_like(mode))
    offsets, log_spacing = _grid(
        lambda t: (height(t) - peak, slopes(mode + t)[0] - mode - t), curvature, response.drop, nodes
    )
    masses = jnp.exp(height(offsets) - peak)
    base = sum(response.log_base(row, eta) for row, eta, _ in centred) + peak - mode * mode / 2 + log_spacing
    return _Line(base + jnp.log(masses.sum()), masses / masses.sum(), [eta + a * offsets for _, eta, a in centred])


def row_ratios(response: Response, needed: list[Entry], side: int, row: Observation, eta: OnNodes) -> dict:
    return {derivative: response.ratio(row, eta, derivative) for derivative in sorted({e[side] for e in needed})}


def row_alone(
    response: Response, nodes: int, needed: list[Entry], side: int, row: Observation, mean: Scalar, deviation: Scalar
) -> tuple[Scalar, dict[Derivative, Scalar]]:
    """One row's own integral, and its derivatives over it."""
    log_integral, shares, (eta,) = _line(response, nodes, [(row, mean, deviation)])
    return log_integral, {
        key: (shares * ratio).sum() for key, ratio in row_ratios(response, needed, side, row, eta).items()
    }


def _deviations(variances: Pair) -> Pair:
    return jnp.sqrt(jnp.maximum(variances[0], 0)), jnp.sqrt(jnp.maximum(variances[1], 0))


def loadings(variances: Pair, covariance: Values) -> tuple[Values, Values, Values]:
    """Of the first row on a standard normal effect; of the second on that; and of the second on another."""
    own = _deviations(variances)[0]
    carried = covariance / jnp.where(own > 0, own, 1)
    return own, carried, jnp.sqrt(jnp.maximum(variances[1] - carried * carried, 0))


def one_effect(
    response: Response, nodes: int, needed: list[Entry], rows: Rows, means: Pair, variances: Pair, covariance: Scalar
) -> Ratios:
    """For a singular covariance matrix: the two rows share a single random effect."""
    first, second = _deviations(variances)
    signed = first, jnp.where(covariance < 0, -second, second)
    log_integral, shares, etas = _line(response, nodes, list(zip(rows, means, signed, strict=True)))
    left, right = (row_ratios(response, needed, side, rows[side], etas[side]) for side in (0, 1))
    return log_integral, {entry: (shares * left[entry[0]] * right[entry[1]]).sum() for entry in needed}


def one_effect_or_none(
    response: Response, nodes: int, needed: list[Entry], rows: Rows, means: Pair, variances: Pair, covariance: Scalar
) -> Ratios:
    """The same, but for rows that may also be independent."""
    (first, left), (second, right) = (
        row_alone(response, nodes, needed, side, rows[side], means[side], _deviations(variances)[side])
        for side in (0, 1)
    )
    apart: Ratios = first + second, {entry: left[entry[0]] * right[entry[1]] for entry in needed}
    return choose(covariance == 0, apart, one_effect(response, nodes, needed, rows, means, variances, covariance))


def probit_effects(
    response: Response, nodes: int, needed: list[Entry], rows: Rows, means: Pair, variances: Pair, covariance: Scalar
) -> Ratios:
    """For one probit trial a row, whose unshared effects merge with the latent errors and leave one integral."""
    totals = [1 + variance for variance in variances]
    correlation = covariance * jax.lax.rsqrt(totals[0] * totals[1])
    unshared = 1 - jnp.abs(correlation)
    scales = [jax.lax.rsqrt(total * unshared) for total in totals]
    shared = jnp.abs(correlation) / unshared
    first, second = (row._replace(own=tuple(v * s for v in row.own)) for row, s in zip(rows, scales, strict=True))
    scaled = means[0] * scales[0], means[1] * scales[1]
    log_integral, table = one_effect(response, nodes, needed, (first, second), scaled, (shared, shared), correlation)
    orders = {entry: [derivative.eta + len(derivative.own) for derivative in entry] for entry in needed}
    return log_integral, {entry: table[entry] * scales[0] ** a * scales[1] ** b for entry, (a, b) in orders.items()}


def two_effects(
    response: Response, nodes: int, needed: list[Entry], rows: Rows, means: Pair, variances: Pair, covariance: Scalar
) -> Ratios:
    """For any covariance matrix: an outer integral over the first row's effect, and the second's given it."""
    own, carried, rest = loadings(variances, covariance)
    (first, second) = rows
    (first_mean, second_mean) = means

    def profile(u: Scalar) -> tuple[Scalar, Scalar, Scalar]:
        """The log-integrand maximised over the inner effect, with its slopes but for φ(u)'s."""
        first_eta = first_mean + own * u
        centre = second_mean + carried * u

        def inner_slopes(e: Scalar) -> Pair:
            slope, bend = response.slopes(second, centre + rest * e)
            return rest * slope, rest * rest * bend

        inner = _mode(inner_slopes, rest / response.unit)[0]
        both = (first, first_eta), (second, centre + rest * inner)
        logs = sum(response.log_base(row, eta) + response.log_density(row, eta, 0.0) for row, eta in both)
        (first_slope, first_bend), (second_slope, second_bend) = (response.slopes(*row) for row in both)
        bend = own * own * first_bend + carried * carried * second_bend / (1 + rest * rest * second_bend)
        return logs - (u * u + inner * inner) / 2, own * first_slope + carried * second_slope, bend

    mode, curvature = _mode(lambda u: profile(u)[1:], jnp.maximum(own, jnp.abs(carried)) / response.unit)
    peak = profile(mode)[0]

    def rise(offsets: Values) -> Pair:
        heights, slopes, _ = jax.vmap(profile)(mode + offsets)
        return heights - peak, slopes - mode - offsets

    offsets, log_spacing = _grid(rise, curvature, response.drop, nodes)
    centres = second_mean + carried * (mode + offsets)
    inner_logs, right = jax.vmap(lambda centre: row_alone(response, nodes, needed, 1, second, centre, rest))(centres)
    first_eta = first_mean + own * mode
    logs = inner_logs + response.log_density(first, first_eta, own * offsets) - offsets * (mode + offsets / 2)
    base = response.log_base(first, first_eta) - mode * mode / 2 + log_spacing
    left = row_ratios(response, needed, 0, first, first_eta + own * offsets)
    shares = jax.nn.softmax(logs)
    return base + jax.nn.logsumexp(logs), {e: (shares * left[e[0]] * right[e[1]]).sum() for e in needed}


class Trapezoids(NamedTuple):
    """One of the rules above, for a vector of pairs."""

    rule: Rule
    nodes: int  # In each dimension.

    @property
    def pairs_at_a_time(self) -> int:
        return max(_NODES_AT_A_TIME // (self.nodes**2 if self.rule is two_effects else self.nodes), 4)

    def __call__(
        self, response: Response, needed: list[Entry], rows: Rows, means: Pair, variances: Pair, covariance: Values
    ) -> Ratios:
        return jax.vmap(functools.partial(self.rule, response, self.nodes, needed))(rows, means, variances, covariance)


def rule_for(response: Response, single_effect: bool, independent_rows: bool) -> Rule:
    """The cheapest rule for a model with one random effect or more, whose pairs may include independent rows."""
    if single_effect and not independent_rows:
        return one_effect
    if response.link == "probit" and response.outcome in ("binary", "ordered"):
        return probit_effects
    return one_effect_or_none if single_effect else two_effects
