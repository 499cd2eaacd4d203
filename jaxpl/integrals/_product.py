"""A pair's integral when several predictors have random intercepts: a product of Gauss-Hermite rules.

The rule lies along the axes on which a row's density changes most and least, and each axis has the nodes that it needs.
Two rows that share every factor have the same effects, and so the same nodes. For the others, Mehler's formula holds
in several dimensions:

    L_jk = Σ_mn a_m(j) Γ_mn a_n(k),    Γ_mn = E[h_m(u_j) h_n(u_k)],

where a_m(j) is a Hermite coefficient of row j's density, and Γ follows from the correlation of u_j and u_k.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxpl import _limits, _tuning
from jaxpl._arrays import Array, Count, Square, Values, pad_rows, round_up, take
from jaxpl.families._response import Response
from jaxpl.integrals._derivatives import Axes, density_ratios, shifted
from jaxpl.integrals._integral import Difficulty, Integrand, PairIntegral
from jaxpl.integrals._series import Integrals, near_nodes, radius
from jaxpl.integrals._table import Entry, IntegralTable, Moments, entries, row_derivatives
from jaxpl.runtime._steps import fold, kernel, light_kernel
from jaxpl.search._quasi_newton import Status

_AT_A_TIME = 64  # Nodes. So one kernel serves a rule of any size.
_FINER = 1.25  # A check has so many times the nodes on each axis.

OnNodes = list[Float[Array, "blocks block nodes"]]  # One for each derivative of the density.


@functools.cache
def product_rule(counts: tuple[int, ...]) -> tuple[Float[np.ndarray, "nodes axes"], Float[np.ndarray, " nodes"]]:
    """For a standard normal, without the far corners."""
    lines, masses = zip(*map(near_nodes, counts), strict=True)
    nodes = np.stack(np.meshgrid(*lines, indexing="ij"), -1).reshape(-1, len(counts))
    is_near = np.linalg.norm(nodes, axis=1) < radius(max(counts))
    return nodes[is_near], functools.reduce(np.outer, masses).ravel()[is_near]


class _Basis(NamedTuple):
    """Products of Hermite polynomials, from the lowest degrees up."""

    degrees: Int[np.ndarray, "terms axes"]
    lower: Int[np.ndarray, "terms axes"]  # The term with one degree less on each axis. Any, if it has none.
    values: Float[np.ndarray, "nodes terms"]  # Times the root of each node's mass.


@functools.cache
def _basis(counts: tuple[int, ...], most: int) -> _Basis:
    """The terms that the rule resolves: those whose degrees, as shares of their axes' nodes, add up to less than 1."""
    degrees = np.indices(counts).reshape(len(counts), -1).T
    shares = degrees @ (1 / np.array(counts))
    degrees = degrees[np.argsort(shares, kind="stable")[: min(round_up(int((shares < 1).sum()), 32), most)]]
    places = np.zeros(counts, np.int32)
    places[*degrees.T] = np.arange(len(degrees))
    lower = np.column_stack([places[*np.maximum(degrees - unit, 0).T] for unit in np.eye(len(counts), dtype=int)])
    nodes, masses = product_rule(counts)
    polynomials = [np.ones_like(nodes), nodes]
    for n in range(2, degrees.max() + 1):
        polynomials.append((nodes * polynomials[-1] - np.sqrt(n - 1) * polynomials[-2]) / np.sqrt(n))
    by_axis = np.stack(polynomials, -1)
    values = math.prod(by_axis[:, axis, degrees[:, axis]] for axis in range(len(counts)))
    return _Basis(degrees, lower, np.sqrt(masses)[:, None] * values)


def principal_axes(covariance: Any, metric: Any) -> tuple[Any, Any]:
    """Of the effects in units of the sharpness, which is metric'metric: the variances, largest first, and the axes."""
    values, vectors = covariance.__array_namespace__().linalg.eigh(metric @ covariance @ metric.T)
    return values[::-1], vectors[:, ::-1]


@light_kernel
def _standardised(covariances: Values, metric: Square, patterns: Values) -> tuple[Square, Sequence[Square]]:
    """The root that takes u to the effects; and for each pattern, the correlation of two rows' u."""
    values, vectors = principal_axes(covariances.sum(0), metric)
    is_positive = values > 1e-12
    scales = jnp.sqrt(jnp.where(is_positive, values, 1))
    inverse = (is_positive / scales)[:, None] * vectors.T @ metric
    root = jnp.linalg.solve(metric, vectors * (is_positive * scales)[None])
    return root, [inverse @ shared @ inverse.T for shared in jnp.tensordot(patterns, covariances, 1)]


@kernel
def _mehler(correlation: Square, degrees: Values, lower: Values) -> Float[Array, "terms terms"]:
    """Γ, a degree at a time: √n_d Γ_mn = Σ_e √m_e ρ_ed Γ_(m-e)(n-d), for any axis d on which n has a degree."""
    size, n_axes = degrees.shape
    axis = degrees.argmax(1)
    parents = lower[np.arange(size), axis]
    factors = correlation[:, axis] / jnp.sqrt(jnp.maximum(degrees.max(1), 1))[None]
    first = jnp.zeros((size, size)).at[0, 0].set(1)

    def raised(_: Count, known: Values) -> Values:
        of_parents = known[:, parents]
        terms = (jnp.sqrt(degrees[:, e, None]) * factors[e][None] * of_parents[lower[:, e]] for e in range(n_axes))
        return jnp.where(jnp.any(degrees, 1)[None], sum(terms, first), first)

    return jax.lax.fori_loop(0, degrees.sum(1).max(), raised, first)


@kernel
def _on_nodes(
    response: Response, order: int, root: Square, nodes: Values, root_masses: Values, moments: Moments
) -> list[Values]:
    """Each row's density at some of the nodes, and its derivatives."""
    row, eta = jax.tree.map(lambda values: values[..., None], (moments.observations, moments.rows.mean))
    needed = row_derivatives(response.n_ancillary, order, response.random_axes)
    logs, ratios = density_ratios(response, *shifted(response, row, eta, (root @ nodes.T)[:, None, None]), needed)
    density = jnp.exp(logs) * root_masses[None, None]
    return [jnp.where(density > 0, density * ratio, 0) for ratio in ratios.values()]


@kernel
def _products(response: Response, order: int, left: OnNodes, right: OnNodes, sides: tuple[Values, Values]) -> Integrals:
    """Each entry of a table, as a sum over the last axis. Derivatives with the same partners share a matrix product."""
    needed = entries(response.n_ancillary, order, response.random_axes)
    derivatives = row_derivatives(response.n_ancillary, order, response.random_axes)
    groups: dict[tuple[Axes, ...], list[Axes]] = {}
    for axes in derivatives:
        groups.setdefault(tuple(second for first, second in needed if first == axes), []).append(axes)
    block = left[0].shape[1]
    parts = []
    found: list[Entry] = []
    for seconds, firsts in groups.items():
        # Each block is laid out for the product before the tiles copy it.
        rows = take(jnp.hstack([left[derivatives.index(axes)] for axes in firsts]), sides[0])
        columns = take(jnp.dstack([right[derivatives.index(axes)].swapaxes(1, 2) for axes in seconds]), sides[1])
        products = (rows @ columns).reshape(len(rows), len(firsts), block, len(seconds), block).transpose(1, 3, 0, 2, 4)
        parts.append(products.reshape(-1, *products.shape[2:]))
        found += itertools.product(firsts, seconds)
    return take(jnp.concatenate(parts), np.array(list(map(found.index, needed))))


@kernel
def _zeros(response: Response, order: int, moments: Moments, n_terms: int) -> tuple[Integrals, OnNodes]:
    about = response.n_ancillary, order, response.random_axes
    coefficients: OnNodes = [jnp.zeros((*moments.y.shape, n_terms)) for _ in row_derivatives(*about)]
    return jnp.zeros((len(entries(*about)), *moments.covariance.shape)), coefficients


@functools.partial(kernel, updates_first=True)
def _add_nodes(
    sums: tuple[Integrals, OnNodes],
    response: Response,
    order: int,
    densities: list[Values],
    basis: Values,
    sides: tuple[Values, Values],
) -> tuple[Integrals, OnNodes]:
    """To the integrals of the pairs that share every factor, and to each row's coefficients."""
    coefficients = [so_far + values @ basis for so_far, values in zip(sums[1], densities, strict=True)]
    return sums[0] + _products(response, order, densities, densities, sides), coefficients


@functools.partial(kernel, updates_first=True)
def _with_pattern(
    integrals: Integrals,
    response: Response,
    order: int,
    coefficients: OnNodes,
    mehler: Values,
    pattern: Values,
    moments: Moments,
) -> Integrals:
    assert moments.intercepts is not None
    kept = [values[..., : len(mehler)] for values in coefficients]
    found = _products(response, order, [values @ mehler for values in kept], kept, (moments.left, moments.right))
    has_pattern = functools.reduce(jnp.logical_and, map(jnp.equal, moments.intercepts.shared, pattern))
    return jnp.where(has_pattern[None], found, integrals)


@dataclass(frozen=True)
class ProductIntegral(PairIntegral):
    counts: tuple[int, ...] = ()  # Of nodes, on each axis.
    metric: tuple[tuple[float, ...], ...] = ()
    patterns: tuple[tuple[bool, ...], ...] = ()  # Those that share some of the factors, but not all.
    is_fixed: bool = False  # The user chose the nodes.

    rounding = 1e-7

    @property
    def description(self) -> str:
        series = ", and its Hermite series" if self.patterns else ""
        return f"a product of {' × '.join(map(str, self.counts))} Gauss-Hermite nodes{series}"

    @property
    def is_last_resort(self) -> bool:
        return self.is_fixed or _size(_times(self.counts, _FINER)) > _tuning.MOST_PRODUCT_NODES

    @property
    def safest(self) -> PairIntegral:
        return self

    def _with_counts(self, counts: tuple[int, ...]) -> ProductIntegral:
        """As far as they are allowed."""
        while _size(counts) > _tuning.MOST_PRODUCT_NODES:
            counts = tuple(max(int(count / 1.1), 3) for count in counts)
        return replace(self, size=max(counts), counts=counts)

    def _needed(self, covariance: np.ndarray) -> tuple[int, ...]:
        base, per_unit = _tuning.PRODUCT_NODES
        variances = principal_axes(covariance, np.array(self.metric))[0].clip(0, 1e4)
        return tuple(np.ceil(base + 2 * np.sqrt(variances) + per_unit * variances).astype(int).tolist())

    def table(self, moments: Moments, order: int) -> IntegralTable:
        assert moments.intercepts is not None
        about = self.response, order
        counts = _times(self.counts, _FINER) if self.is_check else self.counts
        n_factors = len(moments.intercepts.shared)
        patterns = np.array(self.patterns, bool).reshape(-1, n_factors)
        root, correlations = _standardised(moments.intercepts.covariances, np.array(self.metric), 1.0 * patterns)
        basis = _basis(counts, _tuning.MOST_PRODUCT_TERMS * (1 + self.is_check) if self.patterns else 1)
        nodes, masses = product_rule(counts)
        padded = [
            pad_rows(values, -(-len(nodes) // _AT_A_TIME) * _AT_A_TIME)
            for values in (nodes, np.sqrt(masses), basis.values)
        ]
        groups = list(zip(*(np.split(values, len(values) // _AT_A_TIME) for values in padded), strict=True))

        def add_nodes(sums: tuple[Integrals, OnNodes], group: tuple[Values, ...]) -> tuple[Integrals, OnNodes]:
            densities = _on_nodes(*about, root, group[0], group[1], moments)
            return _add_nodes(sums, *about, densities, group[2], (moments.left, moments.right))

        integrals, coefficients = fold(add_nodes, _zeros(*about, moments, len(basis.degrees)), groups)
        for pattern, correlation in zip(patterns, correlations, strict=True):
            mehler = _mehler(correlation, basis.degrees, basis.lower)
            integrals = _with_pattern(integrals, *about, coefficients, mehler, pattern, moments)
        return IntegralTable(
            _with_pattern(integrals, *about, coefficients, np.ones((1, 1)), np.zeros(n_factors, bool), moments)
        )

    def doubts_information(self, difficulty: Difficulty) -> bool:
        return bool(np.diag(difficulty.covariance).max() > _tuning.WIDE_VARIANCE_FOR_A_PRODUCT)

    def refined(self, difficulty: Difficulty, status: Status, error: float) -> PairIntegral | None:
        if error <= 1 or self.is_last_resort or status == Status.UNBOUNDED:
            return None
        grown = _times(self.counts, _FINER ** (1 + (error > _tuning.FAR_OFF)))
        return self._with_counts(tuple(map(max, grown, self._needed(difficulty.covariance))))

    def with_margin(self, difficulty: Difficulty) -> PairIntegral:
        return self if self.is_last_resort else self._with_counts(_times(self.counts, _FINER))


def _times(counts: tuple[int, ...], factor: float) -> tuple[int, ...]:
    return tuple(math.ceil(factor * count) for count in counts)


def _size(counts: tuple[int, ...]) -> float:
    """Roughly the nodes that are near enough to be kept."""
    return math.prod(min(count, 5 * count**0.5) for count in counts)


def product_integral(
    integrand: Integrand, difficulty: Difficulty, patterns: Sequence[tuple[bool, ...]], nodes: int | None
) -> ProductIntegral:
    """For a search that starts at this difficulty; or with the `nodes` that the user chose for each axis."""
    metric = tuple(map(tuple, np.linalg.cholesky(difficulty.sharpnesses).T.tolist()))
    partial = tuple(pattern for pattern in patterns if not all(pattern))
    integral = ProductIntegral(integrand, 0, metric=metric, patterns=partial, is_fixed=bool(nodes))
    counts = (
        (nodes,) * len(metric) if nodes else integral._needed(_tuning.WIDENED_FOR_A_PRODUCT * difficulty.covariance)
    )
    if nodes:
        _limits.check_limit(int(_size(counts)), _tuning.MOST_PRODUCT_NODES, "Too many nodes for these random effects")
    return integral._with_counts(counts)
