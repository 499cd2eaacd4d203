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
from jaxtyping import Float, Int
from scipy import special

from jaxpl._arrays import Array, Cells, pad_rows, take
from jaxpl.families._moments import Moments
from jaxpl.families._response import Response
from jaxpl.families._tables import entries, row_derivatives
from jaxpl.runtime._steps import driver, kernel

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


@kernel
def _on_nodes(response: Response, order: int, nodes: PerNode, root_masses: PerNode, moments: Moments) -> Densities:
    """Each row's density at some of the nodes, and its derivatives."""
    row, eta = jax.tree.map(lambda values: values[:, None, :], (moments.observations, moments.rows.mean))
    steps = _deviations(moments)[:, None, :] * nodes[None, :, None]
    density = response.density(row, eta, steps) * root_masses[None, :, None]
    ratios = (response.ratio(row, eta + steps, derivative) for derivative in row_derivatives(response.n_own, order))
    return [jnp.where(density > 0, density * ratio, 0) for ratio in ratios]


def _deviations(moments: Moments) -> Float[Array, "blocks block"]:
    return jnp.sqrt(jnp.maximum(moments.rows.variance, 0))


@kernel
def _coefficients(
    densities: list[Densities], series: Series, moments: Moments
) -> tuple[Sequence[Terms], Alone, Cells | None]:
    """Each row's a_n; its own integrals; and each cell's ρ."""
    terms = jnp.concatenate([jnp.stack(group) for group in densities], 2)
    if series.polynomials is None:
        alone = (terms * series.root_masses[None, None, :, None]).sum(2)
        return jnp.split(terms, terms.shape[2] // TERMS_AT_A_TIME, 2), alone, None
    terms = jnp.einsum("dbqj,qn->dbnj", terms, series.polynomials)
    deviation = _deviations(moments)
    scale = jnp.where(deviation > 0, 1 / deviation, 0)
    correlation = jnp.clip(moments.covariance * moments.of_left(scale) * moments.of_right(scale), -1, 1)
    return jnp.split(terms, terms.shape[2] // TERMS_AT_A_TIME, 2), terms[:, :, 0], correlation


def _by_entry(
    values: Float[Array, "derivatives blocks ..."], n_own: int, order: int, side: int, blocks: Int[Array, " tiles"]
) -> Float[Array, "entries tiles ..."]:
    """For each entry of a table, the derivative that it takes of the rows on one side of each tile."""
    derivatives = row_derivatives(n_own, order)
    places = np.array([derivatives.index(entry[side]) for entry in entries(n_own, order)], np.int32)
    return take(values.reshape(-1, *values.shape[2:]), places[:, None] * values.shape[1] + blocks[None, :])


@kernel
def _add_terms(
    higher: Integrals | None,
    terms: Terms,
    correlation: Cells | None,
    moments: Moments,
    alone: Alone | None,
    n_own: int,
    order: int,
) -> Integrals:
    """Horner's rule, from the sum of the higher terms. With `alone`, rows without covariance are taken apart."""

    def on_sides(values: Float[Array, "derivatives blocks ..."]) -> list[Float[Array, "entries tiles ..."]]:
        return [_by_entry(values, n_own, order, *side) for side in enumerate((moments.left, moments.right))]

    left, right = on_sides(terms)
    for n in reversed(range(TERMS_AT_A_TIME)):
        term = left[:, :, n, :, None] * right[:, :, n, None, :]
        higher = term if higher is None else term + (higher if correlation is None else higher * correlation[None])
    assert higher is not None
    if alone is None:
        return higher
    left, right = on_sides(alone)
    return jnp.where(moments.covariance[None] == 0, left[..., :, None] * right[..., None, :], higher)


def series_integrals(
    response: Response, order: int, series: Series, moments: Moments, has_independent_rows: bool
) -> tuple[Integrals, Alone]:
    # A driver takes the nodes a few at a time, so that a longer series need not compile the family again.
    size = len(series.nodes) if driver() is None else TERMS_AT_A_TIME
    by_group = zip(series.nodes.reshape(-1, size), series.root_masses.reshape(-1, size), strict=True)
    densities = [_on_nodes(response, order, *own, moments) for own in by_group]
    groups, alone, correlation = _coefficients(densities, series, moments)
    apart = alone if correlation is None and has_independent_rows else None
    integrals = None
    for terms in reversed(groups[1:]):
        integrals = _add_terms(integrals, terms, correlation, moments, None, response.n_own, order)
    return _add_terms(integrals, groups[0], correlation, moments, apart, response.n_own, order), alone
