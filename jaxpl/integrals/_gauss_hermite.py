"""A Gauss-Hermite rule around each pair's mode.

The sharper a row's density, the nearer its integrand is to a normal one. So this rule needs few nodes just where the
Hermite series fails. Everything here works on a vector of pairs, and one compiled loop serves any number of nodes.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from jaxpl._arrays import Array, Count, Pair, Values, pad_rows, take
from jaxpl.families._response import Response
from jaxpl.integrals._derivatives import density_ratios, score_and_curvature
from jaxpl.integrals._mode import Curvatures, Effects, find_mode
from jaxpl.integrals._table import Entry, entries
from jaxpl.integrals._trapezoids import BothRows, PairRatios, loadings

_MOST_NODES = 256
_FEWEST_NODES = 8
_TOLERATED_WITH_FEWEST = 4e-4  # In log L, between a rule and the next, which is hundreds of times closer.
_LOOSER_IN_SLOPES = 25
_NODES_AT_A_TIME = 8
_BEYOND_THE_ENDS = 12  # In x² + y². Nodes farther out weigh much less than those at the ends of the axes.
_RULES = 6
_NEGLIGIBLE_LOADING = 1e-6  # As a share of the other one. Rounding leaves 1e-8 where two rows share all their effects.


def _summed(term: Callable[[Count], dict[Any, Values]], first: Count, stop: Count, zeros: dict[Any, Values]) -> Any:
    return jax.lax.fori_loop(first, stop, lambda node, sums: jax.tree.map(jnp.add, sums, term(node)), zeros)


class _Centred(NamedTuple):
    """Pairs, with a first axis for the nodes to come. The first row has the effect u, and the second has u and e."""

    rows: BothRows
    etas: Pair  # At the mode.
    loadings: tuple[Values, Values, Values]
    mode: Pair  # u and e.
    root: tuple[Values, Values, Values]  # The lower triangle of their spread there.
    peaks: Pair  # Of the two log-densities.


def _centred(response: Response, rows: BothRows, means: Pair, variances: Pair, covariance: Values) -> _Centred:
    first, carried, rest = loadings(variances, covariance)
    matrix = jnp.array([[first, carried], [0 * first, rest]]).T

    def moves(effects: Effects) -> Values:
        return (matrix * effects[:, None]).sum(2)

    def derivatives(effects: Effects) -> tuple[Effects, Curvatures]:
        each = map(functools.partial(score_and_curvature, response), rows, jnp.stack(means) + moves(effects).T)
        scores, curvatures = (jnp.stack(both, 1)[..., None] for both in zip(*each, strict=True))
        return (scores * matrix).sum(1), ((curvatures * matrix)[..., None] * matrix[:, :, None]).sum(1)

    centre, root = find_mode(derivatives, lambda step: jnp.abs(moves(step)).max(1), (len(first), 2), response.unit)
    etas = tuple(jnp.stack(means) + moves(centre).T)
    peaks = tuple(map(response.log_integrand, rows, etas))
    found = rows, etas, (first, carried, rest), tuple(centre.T), (root[:, 0, 0], root[:, 1, 0], root[:, 1, 1]), peaks
    return _Centred(*jax.tree.map(lambda values: values[None], found))


class _Rule(NamedTuple):
    """A product rule without its corners. The outer nodes are taken in groups, so that a few pairs fill a step."""

    nodes: Float[Array, "2 nodes"]  # And the logarithms of their masses over exp(-x²/2).
    left_out: Int[Array, " groups"]  # Of the inner nodes, at each end.
    size: Count


def _integrals(response: Response, needed: list[Entry], pairs: _Centred, rule: _Rule) -> Float[Array, "entries pairs"]:
    """Over the integrand at its mode, and over the spreads."""
    rows, etas, (first, carried, rest), (u, e), (u_spread, e_with_u, e_spread), peaks = pairs
    # A lone inner node, at 0, then integrates what does not vary.
    is_singular = (rest <= _NEGLIGIBLE_LOADING * jnp.abs(carried)).all()
    inner = jnp.where(is_singular, 0, rule.nodes)
    outer = rule.nodes.reshape(2, -1, _NODES_AT_A_TIME)
    zeros = jnp.zeros((_NODES_AT_A_TIME, first.size))

    def at_first_nodes(group: Count) -> dict[Entry, Values]:
        x, log_weight = (take(values, group)[:, None] for values in outer)
        left_out = take(rule.left_out, group)
        u_offset = u_spread * x
        e_shift = e_with_u * x
        logs, left = density_ratios(response, rows[0], etas[0] + first * u_offset, {entry[0] for entry in needed})
        first_height = logs - peaks[0] + log_weight - u_offset * (u + u_offset / 2)

        def at_second_node(node: Count) -> dict[Any, Values]:
            x, log_weight = (take(values, node) for values in inner)
            e_offset = e_shift + e_spread * x
            eta = etas[1] + (carried * u_offset + rest * e_offset)
            logs, ratios = density_ratios(response, rows[1], eta, {entry[1] for entry in needed})
            mass = jnp.exp(first_height + (logs - peaks[1]) + log_weight - e_offset * (e + e_offset / 2))
            return {derivative: jnp.where(mass > 0, mass * ratio, 0) for derivative, ratio in ratios.items()}

        span = jnp.where(is_singular, 0, left_out), jnp.where(is_singular, 1, rule.size - left_out)
        right = _summed(at_second_node, *span, {entry[1]: zeros for entry in needed})
        return {(j, k): jnp.where(right[k] != 0, left[j] * right[k], 0) for j, k in needed}

    by_node = _summed(at_first_nodes, np.array(0), -(-rule.size // _NODES_AT_A_TIME), dict.fromkeys(needed, zeros))
    return jnp.stack([by_node[entry] for entry in needed]).sum(1)


def _gaps(response: Response, needed: list[Entry], both: Float[Array, "2 entries pairs"]) -> Float[Array, " pairs"]:
    """In log L, and in its derivatives in the means and variances, since any one of them can agree by chance."""
    gaps = jnp.abs(both[0, 0] / both[1, 0] - 1)
    coarse, fine = both / both[:, :1]
    for place, (first, second) in enumerate(needed):
        if (first, second) in entries(0, 1):
            size = jnp.abs(fine[place]) + response.unit ** -len(first + second)
            gaps = jnp.maximum(gaps, jnp.abs(fine[place] - coarse[place]) / (_LOOSER_IN_SLOPES * size))
    return gaps


class Ladder(NamedTuple):
    """Rules that each have twice the nodes of the last. A pair climbs until two in a row agree."""

    rules: _Rule  # With a further first axis.
    height: Count  # Its rungs, each of which is a rule and the next.
    tolerance: float

    def at(
        self,
        rung: Count,
        response: Response,
        needed: list[Entry],
        rows: BothRows,
        means: Pair,
        variances: Pair,
        covariance: Values,
    ) -> tuple[PairRatios, Bool[Array, " pairs"]]:
        """By the finer of a rung's rules; and whether the two agree."""
        pairs = _centred(response, rows, means, variances, covariance)
        rules = take(self.rules, rung + np.arange(2))
        both = jax.lax.map(functools.partial(_integrals, response, needed, pairs), rules)
        # The information on a variance weighs a pair by the square of its own.
        tolerances = self.tolerance / jnp.maximum((variances[0] + variances[1]) / (2 * response.unit**2), 1) ** 2
        agrees = _gaps(response, needed, both) < tolerances

        u, e = pairs.mode
        whole = both[1, 0]
        loglik = sum(pairs.peaks) - (u**2 + e**2) / 2 + jnp.log(whole[None] * pairs.root[0] * pairs.root[2])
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
