"""Sums by PSU, over the pairs with a member in each, from sweeps over the rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse

from jaxpl._codes import n_levels
from jaxpl.sums._basis import Basis
from jaxpl.sums._products import Term
from jaxpl.sums._rows import Rows
from jaxpl.sums._sweeps import Map, at_rows, partner_sums


class Piece(NamedTuple):
    """Row j's half of what a pair adds: functions(z_j, z_k) ⊗ first_j ⊗ second_j. None stands for 1."""

    functions: Float[np.ndarray, "outputs cells"]
    first: Float[np.ndarray, "rows e"] | None = None
    second: Float[np.ndarray, "rows f"] | None = None
    crossed: bool = False  # With second_k, the partner's, in place of second_j.


def _width(values: np.ndarray | None) -> int:
    return 1 if values is None else values.shape[1]


def _flat(values: np.ndarray) -> np.ndarray:
    return values.reshape(len(values), values.size // len(values))


def _outer(first: np.ndarray | None, second: np.ndarray | None) -> np.ndarray | None:
    return first if first is None or second is None else _flat(first[:, :, None] * second[:, None])


def _swept(
    grids: Sequence[np.ndarray],
    partners: Sequence[np.ndarray | None],
    rows: Rows,
    terms: Sequence[Term],
    basis: Basis,
    each: Map,
) -> list[Float[np.ndarray, "rows outputs f"]]:
    """Σ_k w_jk grid(z_j, z_k) partner_k for each piece, in one sweep."""
    distinct = {id(values): np.ones((len(rows.y), 1)) if values is None else values for values in partners}
    starts = dict(zip(distinct, np.cumsum([0, *map(_width, distinct.values())]), strict=False))
    widths = list(map(_width, partners))
    functions = np.concatenate([np.repeat(grid, width, 0) for grid, width in zip(grids, widths, strict=True)])
    sources = [
        starts[id(values)] + column
        for grid, values in zip(grids, partners, strict=True)
        for column in np.tile(np.arange(_width(values)), len(grid))
    ]
    sums = partner_sums(
        terms, basis, np.asarray(rows.weight), functions, np.hstack(list(distinct.values())), sources, each
    )
    sizes = [len(grid) * width for grid, width in zip(grids, widths, strict=True)]
    parts = np.split(sums, np.cumsum(sizes)[:-1], 1)
    return [part.reshape(len(part), len(grid), width) for part, grid, width in zip(parts, grids, widths, strict=True)]


def _by_psu(
    psu: np.ndarray, first: Float[np.ndarray, "rows e"] | None, second: Float[np.ndarray, "rows f"]
) -> Float[np.ndarray, "psus e f"]:
    """Σ first_j ⊗ second_j. Each column of the narrower one weights a sparse sum, so no product is stored."""
    first = np.ones((len(psu), 1)) if first is None else first
    if first.shape[1] > second.shape[1]:
        return _by_psu(psu, second, first).swapaxes(1, 2)
    starts, second = np.arange(len(psu) + 1, dtype=psu.dtype), np.ascontiguousarray(second)
    sums = np.empty((n_levels(psu), first.shape[1], second.shape[1]))
    for index, column in enumerate(first.T):
        sums[:, index] = sparse.csc_array((column.copy(), psu, starts), (len(sums), len(psu))) @ second
    return sums


def psu_sums(
    pieces: Sequence[Piece], rows: Rows, terms: Sequence[Term], basis: Basis, each: Map
) -> list[Float[np.ndarray, "psus outputs*e*f"]]:
    """Both halves of every pair with a member in each PSU, for each piece."""
    psu, nodes, n_patterns = np.asarray(rows.psu), len(basis.z), len(terms[0].inside)
    grids = [piece.functions[:, : n_patterns * nodes**2].reshape(-1, n_patterns, nodes, nodes) for piece in pieces]
    near = _swept(grids, [piece.second if piece.crossed else None for piece in pieces], rows, terms, basis, each)
    if rows.single_weight is not None:  # A row's copy is independent of it, so crossed pieces get nothing.
        plain = [index for index, piece in enumerate(pieces) if not piece.crossed]
        functions = np.vstack([pieces[index].functions[:, -nodes:] for index in plain])
        alone = at_rows(basis, functions, 2 * np.asarray(rows.single_weight), each)
        for index, part in zip(plain, np.split(alone, np.cumsum([len(grids[i]) for i in plain]), 1), strict=False):
            near[index] += part[:, :, None]
    far = None
    if spanning := [term._replace(inside=0 * term.inside) for term in terms if term.across.any()]:
        # The other half of a pair whose second row is in another PSU.
        own = [piece.first if piece.crossed else _outer(piece.first, piece.second) for piece in pieces]
        far = _swept([grid.swapaxes(2, 3) for grid in grids], own, rows, spanning, basis, each)

    def total(index: int) -> np.ndarray:
        (functions, first, second, crossed), sums = pieces[index], near[index]
        sums = sums if crossed or second is None else sums * second[:, None]
        found = _by_psu(psu, first, _flat(sums)).reshape(n_levels(psu), _width(first), len(functions), _width(second))
        halves = _flat(found.swapaxes(1, 2))
        if far is None:
            return halves
        return halves + _flat(_by_psu(psu, second if crossed else None, _flat(far[index])).swapaxes(1, 2))

    return list(each(total, range(len(pieces))))
