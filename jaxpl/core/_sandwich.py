"""The design-based covariance H⁻¹ J H⁻¹."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxpl._arrays import Square

ByPsu = Float[np.ndarray, "psus parameters"]


class Strata(NamedTuple):
    stratum: Int[np.ndarray, " psus"]
    factors: Float[np.ndarray, " psus"]  # n_h/(n_h - 1), changed by the rule for lonely PSUs, and 0 outside the domain.

    @property
    def sizes(self) -> Int[np.ndarray, " psus"]:
        """n_h."""
        return np.bincount(self.stratum)[self.stratum]

    def means(self, totals: ByPsu) -> ByPsu:
        """T̄_h. A PSU that is alone in its stratum is set against all PSUs."""
        sums = sparse.csc_array((np.ones(len(totals)), self.stratum, np.arange(len(totals) + 1))) @ totals
        sizes = np.bincount(self.stratum)[:, None]
        return np.where(sizes > 1, sums / sizes.clip(1), sums.sum(0) / len(totals))[self.stratum]

    def variance(self, totals: ByPsu) -> Float[np.ndarray, "parameters parameters"]:
        """Σ_h n_h/(n_h - 1) Σ_a (T_a - T̄_h)(T_a - T̄_h)', with no finite-population correction."""
        deviations = self.means(totals)  # In place, for there may be a million PSUs.
        deviations -= totals
        deviations *= np.sqrt(self.factors)[:, None]
        return deviations.T @ deviations


def inverse(information: Float[np.ndarray, "*stack p p"], negligible: float = 1e-16) -> Float[np.ndarray, "*stack p p"]:
    """Whatever the parameters' units."""
    scales = np.sqrt(np.abs(np.diagonal(information, 0, -2, -1)))
    scales = np.where(scales > 0, scales, 1)
    outer = scales[..., :, None] * scales[..., None, :]
    return np.linalg.pinv(information / outer, rtol=negligible, hermitian=True) / outer


def influences(information: Square, scores: ByPsu) -> ByPsu:
    """H⁻¹ T_a: to first order, what each PSU adds to the estimates. Their `Strata.variance` is H⁻¹ J H⁻¹."""
    return scores @ inverse(np.asarray(information))
