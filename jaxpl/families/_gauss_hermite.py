"""A Gauss-Hermite rule around each pair's mode.

The sharper a row's density, the nearer its integrand is to a normal one. So this rule needs few nodes just where the
Hermite series fails. Everything here works on a vector of pairs, and one compiled loop serves any number of nodes.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from jaxpl._arrays import Array, Count, Pair, Truth, Values, pad_rows, take
from jaxpl.families._quadrature import Ratios, Rows, loadings, row_ratios
from jaxpl.families._response import Response
from jaxpl.families._tables import Entry, entries

_MOST_NODES = 256
_FEWEST_NODES = 8
_TOLERATED_WITH_FEWEST = 4e-4  # In log L, between a rule and the next, which is hundreds of times closer.
_LOOSER_IN_SLOPES = 25
_NEWTON_STEPS = 100
_PAIRS_AT_A_TIME = 128
_NODES_AT_A_TIME = 8
_BEYOND_THE_ENDS = 12  # In x² + y². Nodes farther out weigh much less than those at the ends of the axes.
_RULES = 6
_NEGLIGIBLE_LOADING = 1e-6  # As a share of the other one. Rounding leaves 1e-8 where two rows share all their effects.


class _Mode(NamedTuple):
    """The first row has the effect u, and the second has u and e. The curvature there gives the rest."""

    u: Values
    e: Values
    u_spread: Values
    e_spread: Values  # Given u,
    e_slope: Values  # with which its mean moves so.


class _Newton(NamedTuple):
    mode: _Mode
    moves: Pair  # Of the two η, in the last step.
    trust: Values
    unsettled: Truth
    steps: Count


def _find_mode(response: Response, rows: Rows, means: Pair, own: Values, carried: Values, rest: Values) -> _Mode:
    def improve(state: _Newton) -> _Newton:
        u = state.mode.u
        e = state.mode.e
        first_slope, first_bend = response.slopes(rows[0], means[0] + own * u)
        second_slope, second_bend = response.slopes(rows[1], means[1] + carried * u + rest * e)
        e_variance = 1 / (1 + rest * rest * second_bend)
        u_variance = 1 / (1 + own * own * first_bend + carried * carried * second_bend * e_variance)
        e_slope = -carried * rest * second_bend * e_variance
        in_e = rest * second_slope - e
        in_u = own * first_slope + carried * second_slope - u + e_slope * in_e
        u_step = u_variance * in_u
        e_step = e_variance * in_e + e_slope * u_step

        # Steps that keep overshooting a sharp mode are shortened.
        moves = own * u_step, carried * u_step + rest * e_step
        trust = jnp.where(moves[0] * state.moves[0] + moves[1] * state.moves[1] < 0, 0.7 * state.trust, state.trust)
        length = jnp.minimum(1, trust / jnp.maximum(jnp.abs(moves[0]), jnp.abs(moves[1])))
        mode = _Mode(u + length * u_step, e + length * e_step, jnp.sqrt(u_variance), jnp.sqrt(e_variance), e_slope)
        is_far = u_variance * in_u * in_u + e_variance * in_e * in_e > 1e-6
        return _Newton(mode, moves, trust, is_far.any() & (state.steps < _NEWTON_STEPS), state.steps + 1)

    zeros = jnp.zeros_like(own)
    start = _Newton(_Mode(*[zeros] * 5), (zeros, zeros), zeros + 1.5 * response.unit, np.array(True), np.array(0))
    return jax.lax.while_loop(lambda state: state.unsettled, improve, start).mode


def _summed(term: Callable[[Count], dict[Any, Values]], first: Count, stop: Count, zeros: dict[Any, Values]) -> Any:
    return jax.lax.fori_loop(first, stop, lambda node, sums: jax.tree.map(jnp.add, sums, term(node)), zeros)


class _Centred(NamedTuple):
    """Pairs, with a first axis for the nodes to come. The rows' η are those at the mode."""

    rows: Rows
    etas: Pair
    loadings: tuple[Values, Values, Values]
    mode: _Mode
    peaks: Pair  # Of the two log-densities.


def _centred(response: Response, rows: Rows, means: Pair, variances: Pair, covariance: Values) -> _Centred:
    rows, means, variances, covariance = jax.tree.map(lambda values: values[None], (rows, means, variances, covariance))
    own, carried, rest = loadings(variances, covariance)
    mode = _find_mode(response, rows, means, own, carried, rest)
    etas = means[0] + own * mode.u, means[1] + carried * mode.u + rest * mode.e
    peaks = response.log_density(rows[0], etas[0], 0.0), response.log_density(rows[1], etas[1], 0.0)
    return _Centred(rows, etas, (own, carried, rest), mode, peaks)


class _Rule(NamedTuple):
    """A product rule without its corners. The outer nodes are taken in groups, so that a few pairs fill a step."""

    nodes: Float[Array, "2 nodes"]  # And the logarithms of their masses over exp(-x²/2).
    left_out: Int[Array, " groups"]  # Of the inner nodes, at each end.
    size: Count


def _integrals(response: Response, needed: list[Entry], pairs: _Centred, rule: _Rule) -> Float[Array, "entries pairs"]:
    """Over the integrand at its mode, and over the spreads."""
    rows, etas, (own, carried, rest), mode, peaks = pairs
    # A lone inner node, at 0, then integrates what does not vary.
    is_singular = (rest <= _NEGLIGIBLE_LOADING * jnp.abs(carried)).all()
    inner = jnp.where(is_singular, 0, rule.nodes)
    outer = rule.nodes.reshape(2, -1, _NODES_AT_A_TIME)
    zeros = jnp.zeros((_NODES_AT_A_TIME, own.size))

    def at_first_nodes(group: Count) -> dict[Entry, Values]:
        x, log_weight = (take(values, group)[:, None] for values in outer)
        left_out = take(rule.left_out, group)
        u_offset = mode.u_spread * x
        first_height = response.log_density(rows[0], etas[0], own * u_offset) - peaks[0]
        first_height += log_weight - u_offset * (mode.u + u_offset / 2)

        def at_second_node(node: Count) -> dict[Any, Values]:
            x, log_weight = (take(values, node) for values in inner)
            e_offset = mode.e_slope * u_offset + mode.e_spread * x
            step = carried * u_offset + rest * e_offset
            height = response.log_density(rows[1], etas[1], step) - peaks[1]
            mass = jnp.exp(first_height + height + log_weight - e_offset * (mode.e + e_offset / 2))
            ratios = row_ratios(response, needed, 1, rows[1], etas[1] + step)
            return {derivative: jnp.where(mass > 0, mass * ratio, 0) for derivative, ratio in ratios.items()}

        span = jnp.where(is_singular, 0, left_out), jnp.where(is_singular, 1, rule.size - left_out)
        right = _summed(at_second_node, *span, {entry[1]: zeros for entry in needed})
        left = row_ratios(response, needed, 0, rows[0], etas[0] + own * u_offset)
        return {(j, k): jnp.where(right[k] != 0, left[j] * right[k], 0) for j, k in needed}

    by_node = _summed(at_first_nodes, np.array(0), -(-rule.size // _NODES_AT_A_TIME), dict.fromkeys(needed, zeros))
    return jnp.stack([by_node[entry] for entry in needed]).sum(1)


def _gaps(response: Response, needed: list[Entry], both: Float[Array, "2 entries pairs"]) -> Float[Array, " pairs"]:
    """In log L, and in its derivatives in the means and variances, since any one of them can agree by chance."""
    gaps = jnp.abs(both[0, 0] / both[1, 0] - 1)
    coarse, fine = both / both[:, :1]
    for place, (first, second) in enumerate(needed):
        if (first, second) in entries(0, 1):
            size = jnp.abs(fine[place]) + response.unit ** -(first.eta + second.eta)
            gaps = jnp.maximum(gaps, jnp.abs(fine[place] - coarse[place]) / (_LOOSER_IN_SLOPES * size))
    return gaps


class Ladder(NamedTuple):
    """Rules that each have twice the nodes of the last. A pair climbs until two in a row agree."""

    rules: _Rule  # With a further first axis.
    height: Count  # Its rungs, each of which is a rule and the next.
    tolerance: float

    @property
    def pairs_at_a_time(self) -> int:
        return _PAIRS_AT_A_TIME

    def at(
        self,
        rung: Count,
        response: Response,
        needed: list[Entry],
        rows: Rows,
        means: Pair,
        variances: Pair,
        covariance: Values,
    ) -> tuple[Ratios, Bool[Array, " pairs"]]:
        """By the finer of a rung's rules; and whether the two agree."""
        pairs = _centred(response, rows, means, variances, covariance)
        rules = take(self.rules, rung + np.arange(2))
        both = jax.lax.map(functools.partial(_integrals, response, needed, pairs), rules)
        # The information on a variance weighs a pair by the square of its own.
        tolerances = self.tolerance / jnp.maximum((variances[0] + variances[1]) / (2 * response.unit**2), 1) ** 2
        agrees = _gaps(response, needed, both) < tolerances

        mode = pairs.mode
        whole = both[1, 0]
        peak = sum(pairs.peaks) + sum(map(response.log_base, pairs.rows, pairs.etas))
        loglik = peak - (mode.u**2 + mode.e**2) / 2 + jnp.log(whole[None] * mode.u_spread * mode.e_spread)
        return (loglik[0], dict(zip(needed, both[1] / whole[None], strict=True))), agrees


def _rule(count: int) -> _Rule:
    nodes, masses = special.roots_hermitenorm(count)
    log_weights = np.log(masses / masses.sum()) + nodes**2 / 2
    is_corner = nodes[:, None] ** 2 + nodes[None, :] ** 2 > nodes[-1] ** 2 + _BEYOND_THE_ENDS
    return _Rule(
        nodes=np.stack([pad_rows(nodes, _MOST_NODES), pad_rows(log_weights, _MOST_NODES, -np.inf)]),
        left_out=pad_rows(is_corner.sum(1) // 2, _MOST_NODES, count).reshape(-1, _NODES_AT_A_TIME).min(1),
        size=np.array(count),
    )


@functools.cache
def ladder_from(count: int) -> Ladder:
    counts = np.minimum(count * 2 ** np.arange(_RULES), _MOST_NODES)
    rules = jax.tree.map(lambda *parts: np.stack(parts), *map(_rule, counts))
    height = np.array((counts < 0.7 * _MOST_NODES).sum())  # A last, short step would tell nothing.
    return Ladder(rules, height, _TOLERATED_WITH_FEWEST * (_FEWEST_NODES / count) ** 6)
