"""A pair's integral as a Hermite series, whatever the family and the random effects.

With s_j the standard deviation of row j's random part, ρ_jk the correlation of two rows' random parts, h_n the
orthonormal Hermite polynomials and u standard normal, Mehler's formula is

    L_jk = Σ_n ρ_jkⁿ a_n(j) a_n(k),    a_n(j) = E[f(y_j | η_j + s_j u) h_n(u)].

A row's coefficients are its density on Gauss-Hermite nodes times one fixed matrix. If all rows share one effect, ρ is 1
and the Gauss-Hermite rule itself has that form, so the densities serve as they are.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import special

from jaxpl._arrays import Array, Cells, Values, pad_rows, take
from jaxpl.families._response import Response
from jaxpl.integrals._derivatives import density_ratios
from jaxpl.integrals._table import Alone, IntegralTable, Moments, entries, row_derivatives
from jaxpl.runtime._steps import driver, fold, kernel

_AT_A_TIME = 16  # Nodes, or terms. So one kernel sums a series of any length.
_FEWEST_TO_LEAN = 96
_LEANING_STEP = 1.8
_FARTHER_ABOVE = 1.3  # One outlying count can put its pairs far out, and nodes are few there.

PerNode = Float[Array, " nodes"]
Densities = list[Float[Array, "nodes rows"]]
Polynomials = Float[Array, "terms nodes"]  # √mass h_n
Terms = Float[Array, "terms derivatives*rows"]
Integrals = Float[Array, "entries tiles left right"]


class HermiteSeries(NamedTuple):
    nodes: Float[np.ndarray, " nodes"]
    root_masses: Float[np.ndarray, " nodes"]
    polynomials: Polynomials | None  # None if ρ is 1.


def radius(count: int) -> float:
    """A sharp integrand needs close nodes, not far ones. The radius still grows, so that a finer rule tests it too."""
    return 5.5 + 0.4 * np.log2(count)


def near_nodes(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, masses = special.roots_hermitenorm(count)
    is_near = np.abs(nodes) < radius(count)
    return nodes[is_near], masses[is_near] / masses.sum()


def _leaning_nodes(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The trapezoid rule in t, for u = 2 + 2 sinh t. It serves as well as so many of Gauss-Hermite's nodes."""
    low, high = np.arcsinh(np.array([-1, _FARTHER_ABOVE]) * radius(count) / 2 - 1)
    places = np.arange(low, high, _LEANING_STEP / np.sqrt(count))
    nodes = 2 + 2 * np.sinh(places)
    masses = np.cosh(places) * np.exp(-(nodes**2) / 2)
    return nodes, masses / masses.sum()


@functools.cache
def hermite_series(n_nodes: int, n_terms: int | None, is_coarse: bool, may_lean: bool = False) -> HermiteSeries:
    """The coarse one has three quarters of the nodes and terms, in arrays of the same shapes, and serves as a check.

    A long rule for a shared effect `may_lean` towards high effects, if only those make an integrand sharp.
    """
    rule = _leaning_nodes if may_lean and n_nodes >= _FEWEST_TO_LEAN else near_nodes
    size = -(-len(rule(n_nodes)[0]) // _AT_A_TIME) * _AT_A_TIME
    share = 0.75 if is_coarse else 1
    nodes, masses = (pad_rows(values, size) for values in rule(int(share * n_nodes)))
    if n_terms is None:
        return HermiteSeries(nodes, np.sqrt(masses), None)
    polynomials = np.zeros((n_terms, size))
    polynomials[0] = np.sqrt(masses)
    for n in range(1, int(share * n_terms)):
        polynomials[n] = (nodes * polynomials[n - 1] - np.sqrt(n - 1) * polynomials[n - 2]) / np.sqrt(n)
    return HermiteSeries(nodes, np.sqrt(masses), polynomials)


def _deviations(moments: Moments) -> Float[Array, "blocks block"]:
    return jnp.sqrt(jnp.maximum(moments.rows.variance, 0))


@kernel
def _on_nodes(response: Response, order: int, nodes: PerNode, root_masses: PerNode, moments: Moments) -> Densities:
    """Each row's density at some of the nodes, and its derivatives."""
    by_row = moments.observations, moments.rows.mean, _deviations(moments)
    row, eta, deviation = jax.tree.map(lambda values: values.reshape(1, -1), by_row)
    needed = row_derivatives(response.n_ancillary, order)
    logs, ratios = density_ratios(response, row, eta + deviation * nodes[:, None], needed)
    density = jnp.exp(logs) * root_masses[:, None]
    return [jnp.where(density > 0, density * ratio, 0) for ratio in ratios.values()]


def _in_groups(terms: Terms) -> Sequence[Terms]:
    return jnp.split(terms, len(terms) // _AT_A_TIME)


def _on_sides(
    values: Float[Array, "derivatives*blocks ..."], moments: Moments, n_ancillary: int, order: int
) -> list[Values]:
    """For each entry of a table, the derivative that it takes of each tile's left rows, and of its right ones."""
    derivatives = row_derivatives(n_ancillary, order)
    places = np.array([list(map(derivatives.index, entry)) for entry in entries(n_ancillary, order)], np.int32)
    return [
        take(values, places[:, side, None] * len(moments.y) + blocks[None, :])
        for side, blocks in enumerate((moments.left, moments.right))
    ]


def _no_integrals(moments: Moments, n_ancillary: int, order: int) -> Integrals:
    return jnp.zeros((len(entries(n_ancillary, order)), *moments.covariance.shape))


@kernel
def _coefficients(
    densities: list[Densities], polynomials: Polynomials, moments: Moments, n_ancillary: int, order: int
) -> tuple[Sequence[Terms], Alone, Cells, Integrals]:
    """Each row's a_n; its own integrals; each cell's ρ; and zeros to add the terms to."""
    terms = polynomials @ jnp.vstack([jnp.hstack(group) for group in densities])
    deviation = _deviations(moments)
    scale = jnp.where(deviation > 0, 1 / deviation, 0)
    correlation = jnp.clip(moments.covariance * moments.of_left(scale) * moments.of_right(scale), -1, 1)
    zeros = _no_integrals(moments, n_ancillary, order)
    return _in_groups(terms), terms[0].reshape(-1, *moments.y.shape), correlation, zeros


@functools.partial(kernel, updates_first=True)
def _add_terms(
    higher: Integrals, terms: Terms, correlation: Cells | None, moments: Moments, n_ancillary: int, order: int
) -> Integrals:
    """Horner's rule, from the sum of the higher terms. With two terms a step, fewer sums wait for each other."""
    by_block = terms.reshape(_AT_A_TIME, -1, moments.y.shape[1]).swapaxes(0, 1)
    left, right = _on_sides(by_block, moments, n_ancillary, order)
    rho = 1.0 if correlation is None else correlation[None]
    for n in reversed(range(0, _AT_A_TIME, 2)):
        even, odd = (left[:, :, m, :, None] * right[:, :, m, None, :] for m in (n, n + 1))
        higher = even + rho * odd + rho**2 * higher
    return higher


@kernel
def _zeros(moments: Moments, n_ancillary: int, order: int) -> tuple[Integrals, Alone]:
    alone = jnp.zeros((len(row_derivatives(n_ancillary, order)), *moments.y.shape))
    return _no_integrals(moments, n_ancillary, order), alone


@functools.partial(kernel, updates_first=True)
def _add_nodes(
    sums: tuple[Integrals, Alone],
    densities: Densities,
    root_masses: PerNode,
    moments: Moments,
    n_ancillary: int,
    order: int,
) -> tuple[Integrals, Alone]:
    terms = jnp.hstack(densities)
    integrals = _add_terms(sums[0], terms, None, moments, n_ancillary, order)
    return integrals, sums[1] + (root_masses @ terms).reshape(sums[1].shape)


@functools.partial(kernel, updates_first=True)
def _with_independent_rows(
    integrals: Integrals, alone: Alone, moments: Moments, n_ancillary: int, order: int
) -> Integrals:
    """Their integral is a product."""
    left, right = _on_sides(alone.reshape(-1, alone.shape[2]), moments, n_ancillary, order)
    return jnp.where(moments.covariance[None] == 0, left[..., :, None] * right[..., None, :], integrals)


def series_integrals(
    response: Response, order: int, series: HermiteSeries, moments: Moments, has_singles: bool
) -> IntegralTable:
    about = moments, response.n_ancillary, order
    # Stepping takes the nodes a few at a time, so that a longer series need not compile the family again.
    size = _AT_A_TIME if series.polynomials is None or driver() else len(series.nodes)
    by_group = list(zip(series.nodes.reshape(-1, size), series.root_masses.reshape(-1, size), strict=True))

    def add_nodes(sums: tuple[Integrals, Alone], group: tuple[PerNode, PerNode]) -> tuple[Integrals, Alone]:
        return _add_nodes(sums, _on_nodes(response, order, *group, moments), group[1], *about)

    if series.polynomials is None:
        integrals, alone = fold(add_nodes, _zeros(*about), by_group)
        return IntegralTable(
            _with_independent_rows(integrals, alone, *about) if has_singles else integrals, None, alone
        )
    densities = [_on_nodes(response, order, *group, moments) for group in by_group]
    groups, alone, rho, zeros = _coefficients(densities, series.polynomials, *about)
    return IntegralTable(
        fold(lambda higher, terms: _add_terms(higher, terms, rho, *about), zeros, groups[::-1]), None, alone
    )
