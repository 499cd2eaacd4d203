"""The independent units of a sample: its primary sampling units (PSUs), or clusters of them."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from jaxpl.storage._records import stored

LONELY_PSU_RULES = ("fail", "remove", "certainty", "adjust", "average")


@stored("psus")
@dataclass(frozen=True)
class Psus:
    """Numbered stratum by stratum. The methods that take `present`, a mask of PSUs, describe that domain."""

    of_row: np.ndarray
    stratum: np.ndarray
    lonely_psu: str
    columns: tuple[Hashable, ...]  # Those whose labels identify a PSU.

    def __len__(self) -> int:
        return len(self.stratum)

    @property
    def factor(self) -> tuple[Hashable, ...]:
        """The columns that a user would name for them."""
        return tuple(name for name in self.columns if name is not None)

    @property
    def name(self) -> str:
        return ":".join(map(str, self.factor)) or "rows"

    @property
    def per_stratum(self) -> np.ndarray:
        return np.bincount(self.stratum)

    @property
    def lonely(self) -> np.ndarray:
        return self.per_stratum[self.stratum] == 1

    def holding(self, rows: np.ndarray) -> np.ndarray:
        """Which PSUs have one of these rows."""
        return np.bincount(self.of_row[rows], minlength=len(self)) > 0

    def _strata(self, present: np.ndarray) -> np.ndarray:
        return np.bincount(self.stratum, present) > 0

    def df(self, present: np.ndarray) -> int:
        """PSUs less strata, as R survey's degf."""
        return int(present.sum() - self._strata(present).sum())

    def inflation(self, present: np.ndarray) -> float:
        """Under `"average"`, the domain's other strata stand in for its lonely ones."""
        sizes = self.per_stratum[self._strata(present)]
        return len(sizes) / max(int((sizes > 1).sum()), 1) if self.lonely_psu == "average" else 1.0

    def factors(self, present: np.ndarray) -> np.ndarray:
        """What each PSU's squared deviation counts for in a variance: n/(n - 1), with n from the whole design."""
        sizes = self.per_stratum
        factors = np.where(sizes > 1, sizes / np.maximum(sizes - 1, 1), self.lonely_psu == "adjust")
        return (self.inflation(present) * factors * self._strata(present))[self.stratum]
