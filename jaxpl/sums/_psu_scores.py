"""A linear model's scores by PSU, in one sweep over the rows.

Row j's half of a pair's score is a sum of terms f(z_j, z_k) r_j^i r_k^l, times x_j for β. Its partners enter only
through their cell's totals of α_n r^l. For the variances so does row j itself, if the cell lies within one PSU.

A product of two sums over a cell includes each row with itself. Those `selves` are taken out as one more term of the
weights' series, whose factor is Σ_n α_n².
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxpl._codes import is_nested, n_levels
from jaxpl.sums._basis import Basis
from jaxpl.sums._products import Batch, Term
from jaxpl.sums._rows import Rows
from jaxpl.sums._sweeps import Map, at_rows, pieces_of

ByPsu = tuple[Int[np.ndarray, " entries"], Float[np.ndarray, "entries outputs"]]


class Halves(NamedTuple):
    """Row j's half of a pair's score, as functions at the pairs of nodes."""

    own_mean: Float[np.ndarray, "1 ..."]  # Of x_j r_j,
    other_mean: Float[np.ndarray, "1 ..."]  # and of x_j r_k.
    counts: Float[np.ndarray, "outputs ..."]  # Of 1,
    squares: Float[np.ndarray, "outputs ..."]  # of r_j²,
    products: Float[np.ndarray, "outputs ..."]  # and of r_j r_k.


class _Piece(NamedTuple):
    rows: Int[np.ndarray, "cells size"]
    functions: Float[np.ndarray, "cells functions size"]
    factors: Float[np.ndarray, "3 terms+1 cells size"]  # Times 1, r and r².


def _summed(parts: Iterable[np.ndarray]) -> np.ndarray:
    return functools.reduce(operator.iadd, parts)


def _by_row(
    series: Float[np.ndarray, "cells i n outputs a"],
    factors: Float[np.ndarray, "i n cells size"],
    functions: np.ndarray,
) -> Float[np.ndarray, "cells outputs size"]:
    """Σ_ina series × factor_in(j) × function_a(j), for each row j."""
    values = series.reshape(len(series), -1, series.shape[-1]) @ functions[:, : series.shape[-1]]
    return np.einsum("cinos,incs->cos", values.reshape(*series.shape[:-1], -1), factors)


def _against(
    grids: Float[np.ndarray, "patterns b outputs a"],
    multipliers: Float[np.ndarray, "patterns cells"],
    totals: Float[np.ndarray, "cells n b"],
) -> Float[np.ndarray, "cells n outputs a"]:
    """Series in the first row of a pair, with the second summed over its cell."""
    used, (cells, count, nodes), outputs = multipliers.any(1), totals.shape, grids.shape[2]
    weighted = (multipliers[used].T[:, None, :, None] * totals[:, :, None]).reshape(cells * count, used.sum() * nodes)
    return (weighted @ grids[used].reshape(-1, outputs * nodes)).reshape(cells, count, outputs, nodes)


def _by_runs(psu: np.ndarray, values: np.ndarray) -> ByPsu:
    """Neighbours in one PSU are added up."""
    starts = np.flatnonzero(np.diff(psu, prepend=-1))
    return psu[starts], np.add.reduceat(values, starts)


class _Sweep:
    def __init__(self, halves: Halves, rows: Rows, residuals: np.ndarray, basis: Basis, n_patterns: int) -> None:
        self._x, self._psu, self._weight = np.ascontiguousarray(rows.x), np.asarray(rows.psu), np.asarray(rows.weight)
        self._residuals, self._basis, self._nodes = residuals, basis, len(basis.z)
        shape = n_patterns, self._nodes, self._nodes
        grids = (part[:, : np.prod(shape)].reshape(-1, *shape) for part in halves)
        own_mean, other_mean, counts, squares, products = (basis.to_nodes.T @ grid @ basis.to_nodes for grid in grids)
        # Arranged for `_against`, by the power of r in the totals that they meet.
        self._for_ones = np.concatenate([own_mean, counts, squares]).transpose(1, 3, 0, 2).copy()
        self._for_residuals = np.concatenate([other_mean, products]).transpose(1, 3, 0, 2).copy()
        on_itself = own_mean + other_mean, np.stack([counts, squares + products])
        self._mean_selves, self._variance_selves = (-np.tensordot(part, basis.products) for part in on_itself)

    def _piece(self, term: Term, rows: np.ndarray, count: int) -> _Piece:
        factors, r = np.empty((3, count + 1, *rows.shape)), self._residuals.take(rows, mode="clip")
        factors[0, :-1] = alpha = term.factors(self._weight, rows, count)
        np.einsum("ncs,ncs->cs", alpha, alpha, out=factors[0, -1])
        np.multiply(np.multiply(factors[0], r, out=factors[1]), r, out=factors[2])
        return _Piece(rows, self._basis.functions(rows, self._basis.n_functions).swapaxes(0, 1), factors)

    def _swept(self, term: Term, batch: Batch) -> tuple[list[_Piece], Float[np.ndarray, "cells 3 terms+1 functions"]]:
        pieces = [self._piece(term, rows, term.n_factors(batch)) for rows in pieces_of(batch.rows)]
        totals = _summed(
            factors.reshape(-1, *rows.shape).swapaxes(0, 1) @ functions.swapaxes(1, 2)
            for rows, functions, factors in pieces
        )
        return pieces, totals.reshape(len(totals), 3, -1, totals.shape[-1])

    def _own_halves(
        self, totals: np.ndarray, multipliers: np.ndarray, of_selves: np.ndarray
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """Series in row j: for what multiplies its x, and for the variances' terms in 1, r_j and r_j²."""
        partners, size = totals[:, :, :-1, : self._nodes], self._for_residuals.shape[2]
        ones = _against(self._for_ones, multipliers, partners[:, 0])
        residuals = _against(self._for_residuals, multipliers, partners[:, 1])
        means = np.zeros((len(totals), 2, totals.shape[2], 1, totals.shape[3]))
        means[:, 0, :-1, :, : self._nodes], means[:, 1, :-1, :, : self._nodes] = residuals[:, :, :1], ones[:, :, :1]
        means[:, 1, -1, 0] = of_selves.T @ self._mean_selves[0]
        return means, [ones[:, :, 1:size], residuals[:, :, 1:], ones[:, :, size:]]

    def within_psus(self, term: Term, batch: Batch) -> list[ByPsu]:
        """A pair across PSUs counts in both. Here both its halves come to one PSU, so that it counts twice there."""
        multipliers = term.inside[:, batch.cells] + 2 * term.across[:, batch.cells]
        pieces, totals = self._swept(term, batch)
        of_x, by_power = self._own_halves(totals, multipliers, multipliers)
        means = _summed(
            _by_row(of_x, factors[:2], functions) @ self._x.take(rows, 0, mode="clip")
            for rows, functions, factors in pieces
        )
        variances = np.einsum("pc,cim,iopm->co", multipliers, totals[:, ::2, -1], self._variance_selves)
        for power, series in enumerate(by_power):
            variances += np.einsum("cnoa,cna->co", series, totals[:, power, :-1, : self._nodes])
        return [(self._psu[batch.rows[:, 0]], np.hstack([means[:, 0], variances]))]

    def _other_halves(self, pieces: Sequence[_Piece], totals: np.ndarray, across: np.ndarray) -> np.ndarray:
        """[cells, 1 or r_k, terms, β and variances, nodes]: series in row k for its partners' halves."""
        nodes, size, (cells, _, count, _) = self._nodes, self._for_residuals.shape[2], totals[:, :, :-1].shape
        partners, ones, residuals = (
            totals[:, :, :-1, :nodes],
            self._for_ones.swapaxes(1, 3),
            self._for_residuals.swapaxes(1, 3),
        )

        def totals_of_x(piece: _Piece) -> np.ndarray:
            x = np.moveaxis(self._x.take(piece.rows, 0, mode="clip"), 2, 0).copy()
            columns = (piece.factors[:2, :-1, None] * x).reshape(2 * count * len(x), *piece.rows.shape)
            return columns.swapaxes(0, 1) @ piece.functions[:, :nodes].swapaxes(1, 2)

        of_x, n_fixed = _summed(map(totals_of_x, pieces)), self._x.shape[1]
        of_x = of_x.reshape(cells, 2, count * n_fixed, nodes)
        series = np.empty((cells, 2, count, n_fixed + size - 1, nodes))
        for power, grids in enumerate((ones, residuals)):
            means = _against(grids[:, :, :1], across, of_x[:, 1 - power])
            series[:, power, :, :n_fixed] = means.reshape(cells, count, n_fixed, nodes)
            series[:, power, :, n_fixed:] = _against(grids[:, :, 1:size], across, partners[:, power])
        series[:, 0, :, n_fixed:] += _against(ones[:, :, size:], across, partners[:, 2])
        return series

    def across_psus(self, term: Term, batch: Batch) -> list[ByPsu]:
        """For cells that span PSUs. Each row takes its own halves, and the other halves of its pairs across PSUs."""
        inside, across, n_fixed = term.inside[:, batch.cells], term.across[:, batch.cells], self._x.shape[1]
        pieces, totals = self._swept(term, batch)
        of_x, (*lower, squares) = self._own_halves(totals, inside + across, inside + 2 * across)
        series, found = self._other_halves(pieces, totals, across), []
        series[:, :, :, n_fixed:] += np.stack(lower, 1)
        selves = np.einsum("pc,iopm->ciom", inside + 2 * across, self._variance_selves)[:, :, None]
        for rows, functions, factors in pieces:
            sums = _by_row(series, factors[:2, :-1], functions)
            sums[:, :n_fixed] += _by_row(of_x, factors[:2], functions) * self._x.take(rows, 0, mode="clip").swapaxes(
                1, 2
            )
            sums[:, n_fixed:] += _by_row(squares[:, None], factors[2:, :-1], functions)
            sums[:, n_fixed:] += _by_row(selves, factors[::2, -1:], functions)
            found.append(
                _by_runs(self._psu.take(rows, mode="clip").ravel(), sums.swapaxes(1, 2).reshape(rows.size, -1))
            )
        return found


def _of_single_rows(halves: Halves, rows: Rows, residuals: np.ndarray, basis: Basis, each: Map) -> ByPsu:
    """A row's copy is independent of it, so the terms in r_k give nothing."""
    functions = np.vstack([halves.own_mean, halves.counts, halves.squares])[:, -len(basis.z) :]
    values, r = at_rows(basis, functions, 2 * np.asarray(rows.single_weight), each), residuals[:, None]
    mean, counts, squares = np.split(values, [1, 1 + len(halves.counts)], 1)
    return np.asarray(rows.psu), np.hstack([mean * r * np.asarray(rows.x), counts + squares * r**2])


def psu_scores(
    halves: Halves, rows: Rows, residuals: np.ndarray, terms: Sequence[Term], basis: Basis, each: Map
) -> Float[np.ndarray, "psus fixed+outputs"]:
    """Both halves of every pair with a member in each PSU."""
    sweep, psu, tasks = _Sweep(halves, rows, residuals, basis, len(terms[0].inside)), np.asarray(rows.psu), []
    for term in terms:
        spans = term.across.any() and not is_nested(term.partition.codes, psu)
        tasks += [(sweep.across_psus if spans else sweep.within_psus, term, batch) for batch in term.partition.batches]
    scores = np.zeros((n_levels(psu), rows.x.shape[1] + len(halves.counts)))

    def add(psus: np.ndarray, sums: np.ndarray) -> None:
        places = psus[:, None].astype(np.intp) * sums.shape[1] + np.arange(sums.shape[1])
        np.add.at(scores.ravel(), places.ravel(), sums.ravel())  # Quick only in one dimension.

    for found in each(lambda task: task[0](*task[1:]), tasks):
        for part in found:
            add(*part)
    if rows.single_weight is not None:
        add(*_by_runs(*_of_single_rows(halves, rows, residuals, basis, each)))
    return scores
