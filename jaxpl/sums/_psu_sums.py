"""Sums by PSU, over the pairs with a member in each, from sweeps over the rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse

from jaxpl.sums._basis import Basis
from jaxpl.sums._products import Term
from jaxpl.sums._rows import Rows
from jaxpl.sums._sweeps import Map, at_rows, partner_sums


class Piece(NamedTuple):
    """Row j's half of what a pair adds: functions(z_j, z_k) ⊗ own_j ⊗ partner_k. None stands for 1."""

    functions: Float[np.ndarray, "outputs cells"]
    own: Float[np.ndarray, "rows e"] | None = None
    partner: Float[np.ndarray, "rows f"] | None = None


def _width(values: np.ndarray | None) -> int:
    return 1 if values is None else values.shape[1]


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


def psu_sums(
    pieces: Sequence[Piece], rows: Rows, terms: Sequence[Term], basis: Basis, each: Map
) -> list[Float[np.ndarray, "psus outputs*e*f"]]:
    """Both halves of every pair with a member in each PSU, for each piece."""
    psu, nodes, n_patterns = np.asarray(rows.psu), len(basis.z), len(terms[0].inside)
    add = sparse.csc_array((np.ones(len(psu)), psu, np.arange(len(psu) + 1)))
    grids = [piece.functions[:, : n_patterns * nodes**2].reshape(-1, n_patterns, nodes, nodes) for piece in pieces]
    near = _swept(grids, [piece.partner for piece in pieces], rows, terms, basis, each)
    if rows.single_weight is not None:
        alone = at_rows(basis, np.vstack([piece.functions[:, -nodes:] for piece in pieces]), len(psu))
        parts = np.split(2 * np.asarray(rows.single_weight)[:, None] * alone, np.cumsum(list(map(len, grids)))[:-1], 1)
        for piece, sums, part in zip(pieces, near, parts, strict=True):
            if piece.partner is None:  # A row's copy is independent of it.
                sums += part[:, :, None]

    def total(sums: np.ndarray, values: np.ndarray | None, own_first: bool) -> np.ndarray:
        if values is not None:
            sums = sums[:, :, None] * values[:, None, :, None] if own_first else sums[..., None] * values[:, None, None]
        return add @ sums.reshape(len(psu), sums.size // len(psu))

    totals = list(each(lambda index: total(near[index], pieces[index].own, True), range(len(pieces))))
    if spanning := [term._replace(inside=0 * term.inside) for term in terms if term.across.any()]:
        # The other half of a pair whose second row is in another PSU.
        far = _swept([grid.swapaxes(2, 3) for grid in grids], [p.own for p in pieces], rows, spanning, basis, each)
        totals = [own + total(sums, p.partner, False) for own, sums, p in zip(totals, far, pieces, strict=True)]
    return totals
