"""Replicate weights made from a design. They are generated on demand, one multiplier per PSU."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from numbers import Integral, Real

import numpy as np
import pandas as pd

from jaxpl import _limits
from jaxpl._errors import DesignError, InputError, check_choice
from jaxpl.design._variance import Psus


class Replicates(ABC):
    """A set of replicates. The variance of an estimate is `scale * Σ rscales (replicate - centre)²`."""

    method: str
    scale: float
    rscales: np.ndarray
    _by_psu: bool

    def __len__(self) -> int:
        return len(self.rscales)

    def __repr__(self) -> str:
        return f"<{len(self):,} {self.method} replicates>"

    @abstractmethod
    def _for_design(self, psu: np.ndarray, weight: pd.Series) -> "Replicates":
        """These replicates, checked against a design's PSUs and weights and ready to give ratios."""

    @abstractmethod
    def _ratios(self, indices: Sequence[int]) -> np.ndarray:
        """Replicate weight over sampling weight, shaped [replicates, PSUs or rows]."""


def check_rho(rho: object) -> float:
    if not isinstance(rho, Real) or not 0 <= float(rho) < 1:
        raise InputError(f"Fay's method needs rho, at least 0 and below 1 (PISA uses 0.5), not {rho!r}.")
    return float(rho)


class DesignReplicates(Replicates):
    """The result of `SurveyDesign.replicates`."""

    _by_psu = True

    def __init__(
        self,
        psus: Psus,
        psu: np.ndarray,
        weight: pd.Series,
        method: str,
        n: int | None,
        seed: int | None,
        rho: float | None,
    ) -> None:
        check_choice("method", method, ["jackknife", "bootstrap", "brr", "fay"])
        if rho is not None and method != "fay":
            raise InputError(f"rho belongs to method 'fay', not {method!r}.")
        if n is not None and (not isinstance(n, Integral) or n < 2 or method == "jackknife"):
            raise InputError("n must be a whole number of at least 2. The jackknife takes none: it has one per PSU.")
        if seed is not None and (not isinstance(seed, Integral) or seed < 0):
            raise InputError(f"seed must be a non-negative whole number, not {seed!r}.")
        self.method, self._psus, self._psu, self._weight = method, psus, psu, weight
        self._entropy = np.random.SeedSequence(seed).entropy
        self._rho = check_rho(0.5 if rho is None else rho) if method == "fay" else 0.0
        self._sizes = psus.per_stratum[psus.stratum]
        # PSUs are numbered stratum by stratum, so this is each one's place within its stratum.
        self._first = np.searchsorted(psus.stratum, psus.stratum)
        self._varied = np.flatnonzero(~psus.lonely)
        self._count = len(self._varied) if method == "jackknife" else self._n_replicates(n)
        _limits.check_limit(self._count, _limits.REPLICATES, "Too many replicates", "Use a smaller bootstrap.")
        if method == "jackknife":
            self.scale, rscales = psus.inflation, 1 - 1 / self._sizes[self._varied]
        else:
            self.scale, rscales = psus.inflation / (self._count * (1 - self._rho) ** 2), np.ones(self._count)
        # "adjust" adds one replicate per lonely PSU, which moves a total by that PSU's distance from the mean.
        self._adjusted = np.flatnonzero(psus.lonely & (psus.lonely_psu == "adjust"))
        self.rscales = np.append(rscales, np.full(len(self._adjusted), 1 / self.scale))

    def _n_replicates(self, n: int | None) -> int:
        if self.method == "bootstrap":
            return 500 if n is None else int(n)
        if self._sizes.max() > 2:
            raise DesignError(
                f"{self.method!r} needs two PSUs in each stratum, but one has {self._sizes.max()}. "
                "Use 'jackknife' or 'bootstrap', or pair the PSUs into variance strata."
            )
        least = 1 << (len(self._varied) // 2).bit_length()
        if n is not None and (n < least or n & (n - 1)):
            raise InputError(f"Balanced half-samples of this design need n to be a power of two, at least {least}.")
        return int(n or least)

    def _one(self, index: int) -> np.ndarray:
        ratios, stratum, varied = np.ones(len(self._psus)), self._psus.stratum, self._varied
        sizes = self._sizes[varied]
        if index >= self._count:
            ratios += 1 / len(ratios)
            ratios[self._adjusted[index - self._count]] -= 1
        elif self.method == "jackknife":
            ratios[stratum == stratum[varied[index]]] = sizes[index] / (sizes[index] - 1)
            ratios[varied[index]] = 0
        elif self.method == "bootstrap":  # Rao and Wu: n - 1 draws from a stratum's n PSUs.
            generator = np.random.default_rng(np.random.SeedSequence(self._entropy, spawn_key=(index,)))
            drawing = varied != self._first[varied]
            drawn = self._first[varied][drawing] + generator.integers(sizes[drawing])
            ratios[varied] = np.bincount(drawn, minlength=len(ratios))[varied] * sizes / (sizes - 1)
        else:  # Row `index` of Sylvester's Hadamard matrix, without its constant column.
            place = np.arange(len(varied))
            chosen = (np.bitwise_count((place // 2 + 1) & index) + place) % 2 == 0
            ratios[varied] = np.where(chosen, 2 - self._rho, self._rho)
        return ratios

    def _for_design(self, psu: np.ndarray, weight: pd.Series) -> Replicates:
        if not np.array_equal(psu, self._psu):
            raise DesignError("These replicates were made from a design with other rows or PSUs than the fit's.")
        return self

    def _ratios(self, indices: Sequence[int]) -> np.ndarray:
        return np.stack([self._one(int(index)) for index in indices])

    def to_frame(self) -> pd.DataFrame:
        """The replicate weights in full: one row per row of the data, one column per replicate."""
        weights = self._ratios(range(len(self)))[:, self._psu].T * self._weight.to_numpy()[:, None]
        return pd.DataFrame(weights, self._weight.index)
