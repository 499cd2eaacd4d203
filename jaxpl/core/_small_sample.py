"""Corrections to the sandwich for few or unequal PSUs, from each PSU's share H_a of the information."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxpl._arrays import Square, Vector
from jaxpl.core._sandwich import ByPsu, Strata, inverse

_NO_INFORMATION_LEFT = 1e-8


class Shares(NamedTuple):
    """H_a: in full for the PSUs that matter, and for the many others as a fraction of H."""

    whole: Float[np.ndarray, "p p"]
    chosen: Int[np.ndarray, " chosen"]
    matrices: Float[np.ndarray, "chosen p p"]
    fractions: Float[np.ndarray, " psus"]  # 0 for the chosen.

    def solve(
        self, removed: Float[np.ndarray, "chosen p p"], fractions: Float[np.ndarray, " psus"], scores: ByPsu
    ) -> ByPsu:
        """(H - what is removed)⁻¹ T_a. A direction that rests on one PSU alone is left out."""
        values, vectors = np.linalg.eigh(self.whole)
        root = vectors / np.sqrt(np.maximum(np.abs(values), 1e-16 * np.abs(values).max()))
        whitened = scores @ root
        solved = whitened * np.sign(values) / np.maximum(1 - fractions, _NO_INFORMATION_LEFT)[:, None]
        left, axes = np.linalg.eigh(root.T @ (self.whole - removed) @ root)
        inverses = np.divide(1, left, out=np.zeros_like(left), where=np.abs(left) > _NO_INFORMATION_LEFT)
        solved[self.chosen] = np.einsum(
            "aij,aj->ai", axes, inverses * np.einsum("ai,aij->aj", whitened[self.chosen], axes)
        )
        return solved @ root.T


def deletion_changes(shares: Shares, scores: ByPsu) -> ByPsu:
    """(H - H_a)⁻¹ T_a: the estimates less those without each PSU."""
    return shares.solve(shares.matrices, shares.fractions, scores)


def jackknife_scores(shares: Shares, scores: ByPsu, strata: Strata) -> ByPsu:
    """Scores whose sandwich is the stratified jackknife, with one Newton step in place of each refit.

    Deleting a PSU and raising the rest of its stratum leaves the information H - n_h/(n_h - 1) (H_a - H̄_h).
    """
    sizes, stratum = strata.sizes, strata.stratum
    raised, shared = sizes / np.maximum(sizes - 1, 1), (sizes > 1) / sizes
    fractions = raised * (shares.fractions - shared * np.bincount(stratum, shares.fractions)[stratum])
    places = np.unique(stratum[shares.chosen], return_inverse=True)[1]
    totals = np.zeros((places.max(initial=-1) + 1, *shares.whole.shape))
    np.add.at(totals, places, shares.matrices)
    own = (values[shares.chosen, None, None] for values in (raised, shared, fractions))
    removed = next(own) * (shares.matrices - next(own) * totals[places]) + next(own) * shares.whole
    means = strata.means(scores)
    return means + shares.solve(removed, fractions, scores - means) @ shares.whole


def degrees_of_freedom(shares: Shares, weights: Float[np.ndarray, " psus"], strata: Strata, units: Square) -> Vector:
    """Satterthwaite's, for each parameter, if a PSU's influence has variance s_a = weight_a (H⁻¹ H_a H⁻¹)_kk."""
    rows = np.asarray(units) @ inverse(shares.whole)
    spreads = np.outer(shares.fractions, np.abs(np.einsum("ki,ij,kj->k", rows, shares.whole, rows)))
    spreads[shares.chosen] = np.abs(((rows @ shares.matrices) * rows).sum(-1))
    sizes = strata.sizes[:, None]
    # With a factor n/(n - 1), centring within a stratum leaves each PSU's variance as it is.
    spreads *= (weights / weights.max() * strata.factors)[:, None] * np.where(sizes > 1, 1 - 1 / sizes, 1)
    spreads /= np.maximum(spreads.sum(0), 1e-300)
    # The sum of squared eigenvalues of the quadratic form, stratum by stratum.
    squares = (
        spreads**2 + spreads * (sizes * strata.means(spreads) - spreads) * (sizes > 1) / np.maximum(sizes - 1, 1) ** 2
    )
    return 1 / np.maximum(squares.sum(0), 1e-300)
