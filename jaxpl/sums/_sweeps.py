"""The two sweeps over the rows from which row sums are made. Both are batched matrix products in NumPy."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from jaxpl.sums._basis import Basis
from jaxpl.sums._products import ROWS_PER_BATCH, Batch, Term

Map: TypeAlias = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]

_PRODUCTS_PER_PIECE = 2**21


class Moments(NamedTuple):
    """Sums over ordered pairs of w_jk φ_a(j) φ_b(k) times products of u = (1, the rows' columns)."""

    own: Float[np.ndarray, "patterns nodes nodes u u"]  # u_j u_j'
    cross: Float[np.ndarray, "patterns nodes nodes u u"]  # u_j u_k'


class CellSums(NamedTuple):
    """For a batch's cells: Σ_j α_n(j) function(j) u_j u_j', and the same with Σ_n α_n(j)², as upper triangles."""

    first: Float[np.ndarray, "cells terms nodes triangle"]
    selves: Float[np.ndarray, "cells functions triangle"]


def pieces_of(rows: np.ndarray, width: int = 1) -> Iterator[np.ndarray]:
    """A large cell is taken a piece at a time."""
    step = max(min(ROWS_PER_BATCH, _PRODUCTS_PER_PIECE // width) // len(rows), 32)
    return (rows[:, start : start + step] for start in range(0, rows.shape[1], step))


def _totals(parts: Iterable[list[np.ndarray]]) -> list[np.ndarray]:
    """Adds each list's arrays into the first list's."""
    return functools.reduce(lambda totals, more: list(map(operator.iadd, totals, more)), parts)


def _triangle(columns: Float[np.ndarray, "u rows"], rows: np.ndarray) -> Float[np.ndarray, "triangle ..."]:
    """The upper triangle of uu'. Its first entries are u itself."""
    width = len(columns)
    products = np.empty((width * (width + 1) // 2, *rows.shape))
    u, start = columns.take(rows, 1, products[:width], "clip"), width
    for i in range(1, width):
        np.multiply(u[i], u[i:], out=products[start : start + width - i])
        start += width - i
    return products


def _unfolded(triangles: np.ndarray, width: int) -> np.ndarray:
    places = np.zeros((width, width), int)
    places[np.triu_indices(width)] = np.arange(triangles.shape[-1])
    return triangles[..., np.maximum(places, places.T)]


def _row_features(term: Term, basis: Basis, weight: np.ndarray, rows: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """[cells, terms × nodes, size] and [cells, functions, size]: what the two kinds of `CellSums` multiply by."""
    factors, functions = term.factors(weight, rows, count), basis.functions(rows, basis.n_functions)
    first = (factors[:, None] * functions[None, : len(basis.z)]).reshape(-1, *rows.shape)
    functions *= (factors * factors).sum(0)
    return first.transpose(1, 0, 2), functions.transpose(1, 0, 2)


def cell_sums(
    term: Term, batch: Batch, basis: Basis, weight: np.ndarray, columns: np.ndarray, pooled: bool = False
) -> CellSums:
    """`pooled` sums `selves` over the cells, which is quicker, and enough if they have the same multipliers."""
    count = term.n_factors(batch)

    def of_piece(rows: np.ndarray) -> list[np.ndarray]:
        products, (features, own) = _triangle(columns, rows), _row_features(term, basis, weight, rows, count)
        by_cell = products.transpose(1, 2, 0)
        selves = own.swapaxes(0, 1).reshape(1, -1, rows.size) @ products.reshape(-1, rows.size).T if pooled else None
        return [features @ by_cell, own @ by_cell if selves is None else selves]

    first, selves = _totals(map(of_piece, pieces_of(batch.rows, len(columns) ** 2 // 2)))
    return CellSums(first.reshape(len(first), -1, len(basis.z), first.shape[-1]), selves)


def _contracted(sums: CellSums, multipliers: Float[np.ndarray, "patterns cells"], width: int) -> list[np.ndarray]:
    cells, count, nodes, _ = sums.first.shape
    whole, linear = sums.first.reshape(cells * count, -1), sums.first[..., :width].reshape(cells * count, -1)
    own, cross = np.zeros((len(multipliers), nodes, whole.shape[1])), np.zeros((len(multipliers), *[nodes * width] * 2))
    for pattern in np.flatnonzero(multipliers.any(1)):
        # NumPy halves the work of a matrix times its own transpose.
        plain = (multipliers[pattern] == 1).all()
        weighted = linear if plain else linear * np.repeat(multipliers[pattern], count)[:, None]
        own[pattern], cross[pattern] = np.ascontiguousarray(weighted[:, ::width]).T @ whole, weighted.T @ linear
    return [own, cross, multipliers[:, : len(sums.selves)] @ sums.selves.reshape(len(sums.selves), -1)]


def tasks_of(terms: Sequence[Term]) -> list[tuple[Term, Batch]]:
    return [(term, batch) for term in terms for batch in term.partition.batches]


def pair_moments(
    terms: Sequence[Term],
    basis: Basis,
    weight: np.ndarray,
    columns: np.ndarray,
    each: Map,
    kept: list[CellSums] | None = None,
) -> Moments:
    """`kept` holds the `cell_sums` of every task, if only the multipliers have changed since they were made."""
    tasks, width, nodes = tasks_of(terms), len(columns), len(basis.z)

    def add(index: int) -> list[np.ndarray]:
        term, batch = tasks[index]
        multipliers = term.inside[:, batch.cells] + term.across[:, batch.cells]
        alike = bool((multipliers == multipliers[:, :1]).all())
        sums = cell_sums(term, batch, basis, weight, columns, alike) if kept is None else kept[index]
        return _contracted(sums, multipliers, width)

    own, cross, selves = _totals(each(add, range(len(tasks))))
    # A product of two sums over a cell includes each row with itself.
    selves = basis.products.reshape(nodes**2, -1) @ selves.reshape(len(own), basis.n_functions, -1)
    selves = _unfolded(selves.reshape(len(own), nodes, nodes, -1), width)
    own = _unfolded(own.reshape(len(own), nodes, nodes, -1), width).transpose(0, 2, 1, 3, 4)
    cross = cross.reshape(len(own), nodes, width, nodes, width).transpose(0, 1, 3, 2, 4)
    return Moments(*(on_both_sides(basis.to_nodes, sums - selves) for sums in (own, cross)))


def on_both_sides(matrix: np.ndarray, grids: Float[np.ndarray, "stack nodes nodes ..."]) -> np.ndarray:
    """matrix @ grid @ matrix'."""
    stack, nodes = grids.shape[:2]
    half = matrix @ grids.reshape(stack, nodes, -1)
    return (matrix @ half.reshape(stack * nodes, nodes, -1)).reshape(grids.shape)


def _over_rows(
    use: Callable[[np.ndarray, np.ndarray], np.ndarray], basis: Basis, weight: np.ndarray, width: int, each: Map
) -> Iterable[np.ndarray]:
    """`use` takes some rows, and their weighted functions."""
    pieces = [rows for (rows,) in pieces_of(np.arange(len(weight))[None], width)]
    return each(lambda rows: use(rows, basis.functions(rows, len(basis.z)) * weight[rows]), pieces)


def row_moments(basis: Basis, weight: np.ndarray, columns: np.ndarray, each: Map) -> Float[np.ndarray, "nodes u u"]:
    """Σ_j weight_j φ_a(j) u_j u_j'."""
    parts = _over_rows(lambda rows, own: own @ _triangle(columns, rows).T, basis, weight, len(columns) ** 2 // 2, each)
    return _unfolded(basis.to_nodes @ sum(parts), len(columns))


def at_rows(
    basis: Basis, values: Float[np.ndarray, "outputs nodes"], weight: np.ndarray, each: Map
) -> Float[np.ndarray, "rows outputs"]:
    """Weighted functions of z, from their values at the nodes."""
    series = (values @ basis.to_nodes).T
    return np.vstack(list(_over_rows(lambda _, own: own.T @ series, basis, weight, 1, each)))


def partner_sums(
    terms: Sequence[Term],
    basis: Basis,
    weight: np.ndarray,
    functions: Float[np.ndarray, "outputs patterns nodes nodes"],
    values: Float[np.ndarray, "rows columns"],
    sources: Sequence[int],
    each: Map,
) -> Float[np.ndarray, "rows outputs"]:
    """For each row j and output: Σ_k w_jk function(z_j, z_k) values[k, source]."""
    (count, n_patterns, nodes, _), sums = functions.shape, np.zeros((len(weight) + 1, len(functions)))
    series, values = basis.to_nodes.T @ functions @ basis.to_nodes, np.ascontiguousarray(values)
    on_itself = series.reshape(count, n_patterns, -1) @ basis.products.reshape(nodes**2, -1)
    on_itself = on_itself.transpose(1, 2, 0).reshape(n_patterns, -1)

    def add(task: tuple[Term, Batch]) -> None:
        term, batch = task
        multipliers, n_cells = term.inside[:, batch.cells] + term.across[:, batch.cells], len(batch.cells)
        pieces = [
            (rows, *_row_features(term, basis, weight, rows, term.n_factors(batch)), values.take(rows, 0, mode="clip"))
            for rows in pieces_of(batch.rows)
        ]
        (totals,) = _totals([features @ own] for _, features, _, own in pieces)
        totals = totals.reshape(-1, nodes, totals.shape[-1]).T[sources]
        spread = np.zeros_like(totals)
        for pattern in np.flatnonzero(multipliers.any(1)):
            spread += series[:, pattern] @ totals * np.repeat(multipliers[pattern], totals.shape[-1] // n_cells)
        spread = np.ascontiguousarray(spread.T).reshape(n_cells, -1, count)
        selves = (multipliers.T @ on_itself).reshape(n_cells, -1, count)
        for rows, features, squares, own in pieces:
            added, with_itself = features.swapaxes(1, 2) @ spread, squares.swapaxes(1, 2) @ selves
            with_itself *= own.take(sources, -1)
            added -= with_itself
            if term is not terms[0]:
                added += sums.take(rows, 0)
            sums[rows] = added

    for term in terms:  # One term's batches have no row in common, so they can run side by side.
        list(each(add, tasks_of([term])))
    return sums[:-1]
