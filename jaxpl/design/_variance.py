"""The design-based variance of a total, from its primary sampling units (PSUs)."""

from dataclasses import dataclass

import numpy as np

LONELY_PSU_RULES = ("fail", "remove", "certainty", "adjust", "average")


@dataclass(frozen=True)
class Psus:
    """The stratum of each PSU, and what to do with a stratum that has only one."""

    stratum: np.ndarray
    lonely_psu: str = "fail"

    def __len__(self) -> int:
        return len(self.stratum)

    @property
    def per_stratum(self) -> np.ndarray:
        return np.bincount(self.stratum)

    @property
    def df(self) -> int:
        return len(self) - len(self.per_stratum)

    @property
    def lonely(self) -> np.ndarray:
        return self.per_stratum[self.stratum] == 1

    @property
    def inflation(self) -> float:
        """Under `"average"`, the other strata stand in for the lonely ones."""
        sizes = self.per_stratum
        return len(sizes) / np.count_nonzero(sizes > 1) if self.lonely_psu == "average" else 1.0

    def variance(self, totals: np.ndarray) -> np.ndarray:
        """Σ_h n_h/(n_h - 1) Σ_a (T_a - T̄_h)(T_a - T̄_h)', with no finite-population correction."""
        sizes = self.per_stratum
        means = np.column_stack([np.bincount(self.stratum, values) for values in totals.T]) / sizes[:, None]
        if self.lonely_psu == "adjust":
            means[sizes == 1] = totals.mean(0)
        deviations = (totals - means[self.stratum]) * np.sqrt(sizes / np.maximum(sizes - 1, 1))[self.stratum, None]
        return self.inflation * deviations.T @ deviations
