"""What the errors need to know of the survey design, and the variance of a total over its PSUs."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpl._arrays import Array, Count, Square, Values, in_float64, pad_rows, sum_by, take
from jaxpl.sums._interface import ByPsu

PerPsu = Float[Array, " psus"]


class Strata(NamedTuple):
    """PSUs that are padding come last, in a stratum of their own."""

    stratum: Int[Array, " psus"]
    sizes: PerPsu  # n_h
    factors: PerPsu  # n_h/(n_h - 1), changed by the rule for lonely PSUs, and 0 outside the domain.
    n_psus: Count

    def totals(self, values: Values) -> Values:
        """For each PSU, the sum over its stratum."""
        return take(sum_by(self.stratum, values, len(self.stratum)), self.stratum)

    @in_float64
    @jax.jit
    def means(self, totals: ByPsu) -> ByPsu:
        """T̄_h. A PSU that is alone in its stratum is set against all PSUs."""
        sizes = self.sizes[:, None]
        return jnp.where(sizes > 1, self.totals(totals) / sizes, totals.sum(0, keepdims=True) / self.n_psus)

    @in_float64
    @jax.jit
    def variance(self, totals: ByPsu) -> Square:
        """Σ_h n_h/(n_h - 1) Σ_a (T_a - T̄_h)(T_a - T̄_h)', with no finite-population correction."""
        deviations = (totals - self.means(totals)) * jnp.sqrt(self.factors)[:, None]
        return deviations.T @ deviations


def strata_of(stratum: np.ndarray, factors: np.ndarray, size: int) -> Strata:
    """Padded to this size."""
    padded = pad_rows(stratum.astype(np.int32), size, size - 1)
    return Strata(padded, np.bincount(padded)[padded].astype(float), pad_rows(factors, size), np.array(len(stratum)))


class Design(NamedTuple):
    """The masks follow the parameters as they are reported."""

    strata: Strata
    chosen: Int[Array, " chosen"]  # The PSUs with enough leverage to need their own information. The last is padding.
    chosen_strata: Int[Array, " chosen"]  # Their strata, numbered afresh.
    is_unsupported: Bool[Array, " parameters"]  # It rests wholly on one PSU.
    is_component: Bool[Array, " parameters"]
    is_fragile: Bool[Array, " parameters"]  # It rests on one PSU, or nearly.
    n_rows: Count
    n_crossed: Count | None = None  # How many of these units have rows, if they are crossed with others.
