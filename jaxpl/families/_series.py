"""A pair's integral as a Hermite series, whatever the family and the random effects.

With s_j the standard deviation of row j's random part, ρ_jk the correlation of two rows' random parts, h_n the
orthonormal Hermite polynomials and u standard normal, Mehler's formula is

    L_jk = Σ_n ρ_jkⁿ a_n(j) a_n(k),    a_n(j) = E[f(y_j | η_j + s_j u) h_n(u)].

A row's coefficients are its density on Gauss-Hermite nodes times one fixed matrix. If all rows share one effect, ρ is 1
and the series is the Gauss-Hermite rule itself, so the densities serve as they are.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import special

from jaxpl._arrays import Array, Cells, Values, pad_rows, take
from jaxpl.families._moments import Moments
from jaxpl.families._response import Response
from jaxpl.families._tables import entries, row_derivatives
from jaxpl.runtime._steps import driver, hot_kernel, kernel

TERMS_AT_A_TIME = 16  # So one kernel sums a series of any length.

PerNode = Float[Array, " nodes"]
Densities = list[Float[Array, "blocks nodes block"]]
Terms = Float[Array, "derivatives blocks terms block"]
Alone = Float[Array, "derivatives blocks block"]  # Each row's own likelihood, and its derivatives.
Integrals = Float[Array, "entries tiles left right"]


class Series(NamedTuple):
    nodes: Float[np.ndarray, " nodes"]
    root_masses: Float[np.ndarray, " nodes"]
    polynomials: Float[np.ndarray, "nodes terms"] | None  # √mass h_n. None if ρ is 1.


def _near_nodes(length: int) -> tuple[np.ndarray, np.ndarray]:
    """A sharp integrand needs close nodes, not far ones. The radius still grows, so that a finer rule tests it too."""
    nodes, masses = special.roots_hermitenorm(length)
    is_near = np.abs(nodes) < 5.5 + 0.4 * np.log2(length)
    return nodes[is_near], masses[is_near] / masses.sum()


@functools.cache
def hermite_series(length: int, is_shared: bool, is_coarse: bool = False) -> Series:
    """The coarse one has three quarters of the terms, in arrays of the same shapes, and serves as a check."""
    size = -(-len(_near_nodes(length)[0]) // TERMS_AT_A_TIME) * TERMS_AT_A_TIME
    used = length * 3 // 4 if is_coarse else length
    nodes, masses = (pad_rows(values, size) for values in _near_nodes(used))
    if is_shared:
        return Series(nodes, np.sqrt(masses), None)
    polynomials = np.zeros((length, size))
    polynomials[0] = np.sqrt(masses)
    for n in range(1, used):
        polynomials[n] = (nodes * polynomials[n - 1] - np.sqrt(n - 1) * polynomials[n - 2]) / np.sqrt(n)
    return Series(nodes, np.sqrt(masses), polynomials.T.copy())


@hot_kernel
def _on_nodes(response: Response, order: int, nodes: PerNode, root_masses: PerNode, moments: Moments) -> Densities:
    """Each row's density at some of the nodes, and its derivatives."""
    row, eta = jax.tree.map(lambda values: values[:, None, :], (moments.observations, moments.rows.mean))
    steps = _deviations(moments)[:, None, :] * nodes[None, :, None]
    density = response.density(row, eta, steps) * root_masses[None, :, None]
    ratios = (response.ratio(row, eta + steps, derivative) for derivative in row_derivatives(response.n_own, order))
    return [jnp.where(density > 0, density * ratio, 0) for ratio in ratios]


def _deviations(moments: Moments) -> Float[Array, "blocks block"]:
    return jnp.sqrt(jnp.maximum(moments.rows.variance, 0))


def _in_groups(terms: Terms) -> Sequence[Terms]:
    return jnp.split(terms, terms.shape[2] // TERMS_AT_A_TIME, 2)


@kernel
def _coefficients(densities: list[Densities], series: Series, moments: Moments) -> tuple[Sequence[Terms], Alone, Cells]:
    """Each row's a_n; its own integrals; and each cell's ρ."""
    terms = jnp.concatenate([jnp.stack(group) for group in densities], 2)
    terms = jnp.einsum("dbqj,qn->dbnj", terms, series.polynomials)
    deviation = _deviations(moments)
    scale = jnp.where(deviation > 0, 1 / deviation, 0)
    correlation = jnp.clip(moments.covariance * moments.of_left(scale) * moments.of_right(scale), -1, 1)
    return _in_groups(terms), terms[:, :, 0], correlation


def _on_sides(values: Float[Array, "derivatives blocks ..."], moments: Moments, n_own: int, order: int) -> list[Values]:
    """For each entry of a table, the derivative that it takes of each tile's left rows, and of its right ones."""
    derivatives = row_derivatives(n_own, order)
    places = np.array([list(map(derivatives.index, entry)) for entry in entries(n_own, order)], np.int32)
    listed = values.reshape(-1, *values.shape[2:])
    return [
        take(listed, places[:, side, None] * values.shape[1] + blocks[None, :])
        for side, blocks in enumerate((moments.left, moments.right))
    ]


@kernel
def _add_terms(
    higher: Integrals | None, terms: Terms, correlation: Cells | None, moments: Moments, n_own: int, order: int
) -> Integrals:
    """Horner's rule, from the sum of the higher terms."""
    left, right = _on_sides(terms, moments, n_own, order)
    for n in reversed(range(TERMS_AT_A_TIME)):
        term = left[:, :, n, :, None] * right[:, :, n, None, :]
        higher = term if higher is None else term + (higher if correlation is None else higher * correlation[None])
    assert higher is not None
    return higher


@kernel
def _add_nodes(
    integrals: Integrals | None,
    alone: Alone | None,
    densities: Densities,
    root_masses: PerNode,
    moments: Moments,
    n_own: int,
    order: int,
    is_last: bool,
) -> tuple[Integrals, Alone | None]:
    """For a shared effect. Given `alone`, the rows' own integrals are summed too, and serve independent rows."""
    terms = jax.lax.optimization_barrier(jnp.stack(densities))  # Or XLA would make the stack anew in every cell.
    for group in _in_groups(terms):
        integrals = _add_terms(integrals, group, None, moments, n_own, order)
    assert integrals is not None
    if alone is None:
        return integrals, None
    alone += (terms * root_masses[None, None, :, None]).sum(2)
    if not is_last:
        return integrals, alone
    left, right = _on_sides(alone, moments, n_own, order)
    return jnp.where(moments.covariance[None] == 0, left[..., :, None] * right[..., None, :], integrals), alone


def series_integrals(
    response: Response, order: int, series: Series, moments: Moments, needs_alone: bool
) -> tuple[Integrals, Alone | None]:
    # A driver takes the nodes a few at a time, so that a longer series need not compile the family again.
    size = len(series.nodes) if driver() is None else TERMS_AT_A_TIME
    by_group = list(zip(series.nodes.reshape(-1, size), series.root_masses.reshape(-1, size), strict=True))
    n_own = response.n_own
    integrals = None
    alone: Alone | None = None
    if series.polynomials is None:
        if needs_alone:
            alone = np.zeros((len(row_derivatives(n_own, order)), *moments.y.shape))
        for count, (nodes, root_masses) in enumerate(by_group, 1):
            densities = _on_nodes(response, order, nodes, root_masses, moments)
            is_last = needs_alone and count == len(by_group)
            integrals, alone = _add_nodes(integrals, alone, densities, root_masses, moments, n_own, order, is_last)
    else:
        groups, alone, rho = _coefficients(
            [_on_nodes(response, order, *own, moments) for own in by_group], series, moments
        )
        for terms in reversed(groups):
            integrals = _add_terms(integrals, terms, rho, moments, n_own, order)
    assert integrals is not None
    return integrals, alone
