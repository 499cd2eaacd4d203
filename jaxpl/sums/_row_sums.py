"""A linear model's sums at a cost that follows the rows, not the pairs.

The Gaussian pair log-likelihood is linear in 1, r_j², r_k² and r_j r_k, with coefficients that depend on (z_j, z_k).
So one sweep reduces the data to those products' sums for each pair of a basis's nodes, and the search needs only
the coefficients there. A second sweep gives the scores by PSU.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxpl._arrays import PerRow, Scalar, Square, Vector
from jaxpl._structure import Structure
from jaxpl.sums._basis import Basis, Classes
from jaxpl.sums._interface import Information, PsuScores
from jaxpl.sums._node_pairs import Coefficients, Evaluator, NodePairs
from jaxpl.sums._products import Term, scaled_within_psus
from jaxpl.sums._psu_scores import Halves, psu_scores
from jaxpl.sums._psu_sums import Piece, psu_sums
from jaxpl.sums._rows import Rows
from jaxpl.sums._sweeps import Map, Moments, pair_moments, partner_sums, row_moments

_VALUES_PER_SWEEP = 2**24
_DIVISION_ERROR = 5e-16


class Statistics(NamedTuple):
    """What multiplies the three coefficients at each pair of nodes, as quadratic forms in [X y]."""

    counts: Float[np.ndarray, " cells"]
    squares: Float[np.ndarray, "cells columns columns"]
    products: Float[np.ndarray, "cells columns columns"]


def pattern_weights(terms: Sequence[Term], weight: np.ndarray, each: Map) -> Float[np.ndarray, "rows patterns"]:
    """Each row's Σ_k w_jk, over the pairs of each pattern."""
    count, constant = len(terms[0].inside), Classes(np.zeros(1, int), np.ones((1, 1)))
    return partner_sums(terms, constant, weight, np.eye(count)[..., None, None], np.ones((1, 1)), [0] * count, each)


class RowSums:
    rounding = 2e-14

    def __init__(
        self, rows: Rows, terms: Sequence[Term], basis: Basis, nodes: NodePairs, evaluate: Evaluator, each: Map
    ) -> None:
        self.rows, self.terms, self.basis, self.nodes, self.each = rows, terms, basis, nodes, each
        self.structure: Structure = nodes.structure
        self._evaluate: Evaluator = evaluate
        # Shared with copies: those of the first point, where every replicate starts, and those of the latest.
        self._known: list[tuple[np.ndarray, Coefficients]] = []

    def changed(self, **attributes: object) -> RowSums:
        """A copy that keeps the statistics only if the rows and their weights stay."""
        sums = copy.copy(self)
        if attributes.keys() & {"rows", "terms"}:
            vars(sums).pop("statistics", None)
        vars(sums).update(attributes, _known=[] if "nodes" in attributes else self._known)
        return sums

    def columns(self, outcomes: Sequence[PerRow]) -> Float[np.ndarray, "u rows"]:
        """1, X and the outcomes. An intercept serves as the 1."""
        x = np.asarray(self.rows.x).T
        has_intercept = len(x) and np.abs(x[0] - 1).max() < 1e-13
        # In C order: `take` would copy any other array whole, for every batch.
        return np.array([np.ones(len(self.rows.y)), *(x[1:] if has_intercept else x), *outcomes], order="C")

    def statistics_of(self, moments: Moments, singles: np.ndarray | None, columns: Sequence[int]) -> Statistics:
        """From sums over ordered pairs, which count every pair twice."""
        own, cross = (sums.reshape(-1, *sums.shape[-2:]) for sums in moments)
        if singles is not None:
            own, cross = np.concatenate([own, singles]), np.concatenate([cross, 0 * singles])
        squares, products = (sums.take(columns, 1).take(columns, 2) for sums in (own, cross))
        return Statistics(own[:, 0, 0] / 2, squares, (products + products.swapaxes(1, 2)) / 4)

    def single_moments(self, columns: np.ndarray) -> np.ndarray | None:
        weight = self.rows.single_weight
        return None if weight is None else row_moments(self.basis, 2 * np.asarray(weight), columns, self.each)

    def _swept(self, columns: np.ndarray, n_kept: int) -> Statistics:
        moments = pair_moments(self.terms, self.basis, np.asarray(self.rows.weight), columns, self.each)
        return self.statistics_of(moments, self.single_moments(columns), range(-n_kept, 0))

    @cached_property
    def statistics(self) -> Statistics:
        return self._swept(self.columns([self.rows.y]), self.structure.n_fixed + 1)

    def coefficients(self, parameters: Vector) -> Coefficients:
        variances = np.asarray(parameters[self.structure.variances])
        relative = variances / variances[-1]
        for known, coefficients in self._known:
            if (abs(known - relative) <= _DIVISION_ERROR * abs(known)).all():
                return self.nodes.rescaled(coefficients, variances[-1])
        self._known[1:] = [(relative, coefficients := self.nodes.coefficients(relative, self._evaluate))]
        return self.nodes.rescaled(coefficients, variances[-1])

    def _contrast(self, parameters: Vector) -> np.ndarray:
        """What turns [X y] into residuals."""
        return np.append(-parameters[self.structure.fixed], 1)

    def _residuals(self, parameters: Vector) -> np.ndarray:
        return np.asarray(self.rows.y) - np.asarray(self.rows.x) @ np.asarray(parameters[self.structure.fixed])

    def _at(self, parameters: Vector) -> Float[np.ndarray, "3 cells"]:
        if "statistics" not in vars(self):  # For one value of β, a sweep of the residuals alone is enough.
            r = self._residuals(parameters)
            return np.array([sums.ravel() for sums in self._swept(np.array([np.ones(len(r)), r]), 1)])
        (counts, *forms), contrast = self.statistics, self._contrast(parameters)
        return np.array(
            [counts, *(form.reshape(len(form), -1) @ np.outer(contrast, contrast).ravel() for form in forms)]
        )

    def gram(self, parameters: Vector) -> tuple[Float[np.ndarray, "columns columns"], Scalar]:
        (counts, *forms), values = self.statistics, self.coefficients(parameters).values
        halves = [own @ form.reshape(len(form), -1) for own, form in zip(values[1:], forms, strict=True)]
        return -2 * (halves[0] + halves[1]).reshape(forms[0].shape[1:]), counts @ (2 + self.nodes.difference_weights)

    def variance_gradient(self, parameters: Vector) -> tuple[Scalar, Float[np.ndarray, " variances"]]:
        coefficients, at = self.coefficients(parameters), self._at(parameters)
        slopes = (coefficients.slopes * at).sum(1).ravel()
        return (coefficients.values * at).sum(), slopes @ self.nodes.features.reshape(len(slopes), -1)

    def gradient(self, parameters: Vector) -> tuple[Scalar, Vector, Scalar]:
        (gram, observations), (loglik, slopes) = self.gram(parameters), self.variance_gradient(parameters)
        return loglik, np.append(gram[:-1] @ self._contrast(parameters), slopes), observations

    def _variance_curvature(self, bends: np.ndarray) -> Float[np.ndarray, "variances variances"]:
        features = self.nodes.features
        half = np.einsum("abc,bcv->acv", bends, features)
        return -features.reshape(-1, features.shape[-1]).T @ half.reshape(-1, features.shape[-1])

    def variance_information(self, parameters: Vector) -> Float[np.ndarray, "variances variances"]:
        return self._variance_curvature(self.statistics.counts * self.coefficients(parameters).bends)

    def information(self, parameters: Vector, kind: Information) -> Square:
        fixed = self.gram(parameters)[0][:-1, :-1]
        cross = np.zeros((len(fixed), len(parameters) - len(fixed)))
        if kind == "expected":
            return np.block([[fixed, cross], [cross.T, self.variance_information(parameters)]])
        slopes, contrast = self.nodes.chained(self.coefficients(parameters).slopes), self._contrast(parameters)
        for form, own in zip(self.statistics[1:], slopes[1:], strict=True):
            cross += 2 * (own @ (form[:, :-1] @ contrast)).T
        variances = np.asarray(parameters[self.structure.variances])
        bends = self.nodes.observed_bends(variances, self._at(parameters), self._evaluate)
        return np.block([[fixed, cross], [cross.T, self._variance_curvature(bends)]])

    def _by_psu(self, pieces: Sequence[Piece]) -> list[np.ndarray]:
        return psu_sums(pieces, self.rows, self.terms, self.basis, self.each)

    def psu_scores(self, parameters: Vector) -> PsuScores:
        """Each row takes its half of a pair's score: its own mean's part, and half of what both rows share."""
        coefficients = self.coefficients(parameters)
        values, slopes = coefficients.values[:, None], self.nodes.chained(coefficients.slopes)
        slopes = np.pad(slopes, ((0, 0), (0, 1), (0, 0)))
        slopes[0, -1] = 1  # One more output, which sums the weights.
        halves = Halves(-2 * values[1], -values[2], slopes[0] / 2, slopes[1], slopes[2] / 2)
        sums = psu_scores(halves, self.rows, self._residuals(parameters), self.terms, self.basis, self.each)
        return PsuScores(sums[:, :-1], sums[:, -1])

    def psu_information(self, parameters: Vector, psus: Int[np.ndarray, " chosen"]) -> Float[np.ndarray, "chosen p p"]:
        x, coefficients, features = np.asarray(self.rows.x), self.coefficients(parameters), self.nodes.features
        cells = -np.einsum("acv,abc,bcw->vwc", features, coefficients.bends, features, optimize=True)
        grid = cells[..., : self.nodes.n_paired].reshape(*cells.shape[:2], -1, *[len(self.basis.z)] * 2)
        grid[:] = (grid + grid.swapaxes(-1, -2)) / 2  # The expected squares were all put on the first row.
        cells[..., : self.nodes.n_paired] = grid.reshape(*cells.shape[:2], -1)
        information, (n_rows, width) = np.zeros((len(psus), *[len(parameters)] * 2)), x.shape
        for rows in np.array_split(np.arange(len(cells)), -(-(len(cells) ** 2) * n_rows // _VALUES_PER_SWEEP)):
            if len(rows):
                (sums,) = self._by_psu([Piece(cells[rows].reshape(-1, cells.shape[-1]) / 2)])
                information[:, width + rows, width:] = sums[psus].reshape(len(psus), len(rows), -1)
        step, values = max(_VALUES_PER_SWEEP // max(x.size, 1), 1), coefficients.values[:, None]
        for first in range(0, width, step):
            moved = x[:, first : first + step]
            own, cross = self._by_psu([Piece(-2 * values[1], x, moved), Piece(-values[2], x, moved, crossed=True)])
            information[:, :width, first : first + moved.shape[1]] = (own + cross)[psus].reshape(len(psus), width, -1)
        return information

    def correlations(self, parameters: Vector) -> Float[np.ndarray, "2 factors"]:
        """Σ w and Σ w ρ_jk, over the pairs for which each factor is the finest that they share."""
        first, second, covariance = self.nodes.features @ parameters[self.structure.variances]
        counts = self.statistics.counts
        return np.array([counts, counts * covariance / np.sqrt(first * second)]) @ self.nodes.finest

    def with_outcome(self, y: PerRow) -> RowSums:
        return self.changed(rows=self.rows._replace(y=y))

    def with_differences(self, differences: Float[np.ndarray, " factors"]) -> RowSums:
        return self.changed(nodes=self.nodes._replace(difference_weights=self.nodes.finest @ differences))

    def reweighted(self, row_ratios: PerRow, psu_ratios: PerRow) -> RowSums:
        rows, shared = self.rows.reweighted(row_ratios), np.asarray(psu_ratios)
        terms = scaled_within_psus(self.terms, 1 / np.where(shared != 0, shared, 1))
        if rows.target_weight is not None:
            rows = rows.topped_up(pattern_weights(terms, np.asarray(rows.weight), self.each).sum(1))
        return self.changed(rows=rows, terms=terms)
