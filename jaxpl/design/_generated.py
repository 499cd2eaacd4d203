"""Replicate weights made from a design. They are generated on demand, one multiplier per PSU."""

import copy
from numbers import Integral

import numpy as np
import pandas as pd

from jaxpl import _limits
from jaxpl._errors import DesignError, InputError, check_choice, either, option
from jaxpl.design._replication import Ratios, Replicates, Replication, check_rho
from jaxpl.design._sample import Psus, Sample
from jaxpl.storage._records import stored


@stored("design replicates")
class DesignReplicates(Replicates):
    """The result of `SurveyDesign.replicates`."""

    def __init__(
        self, psus: Psus, weight: pd.Series, method: str, n: int | None, seed: int | None, rho: float | None
    ) -> None:
        check_choice("method", method, ["jackknife", "bootstrap", "brr", "fay"], either("method", "--replicates"))
        if n is not None and (not isinstance(n, Integral) or n < 2 or method == "jackknife"):
            raise InputError(
                f"{_count_option()} must be a whole number of at least 2. The jackknife takes none: it has one per PSU."
            )
        if seed is not None and (not isinstance(seed, Integral) or seed < 0):
            raise InputError(f"{option('seed')} must be a non-negative whole number, not {seed!r}.")
        self.method, self._psus, self._weight = method, psus, weight
        self._entropy = np.random.SeedSequence(seed).entropy
        self._rho = check_rho(0.5 if rho is None and method == "fay" else rho, method)
        self._sizes = psus.per_stratum[psus.stratum]
        # PSUs are numbered stratum by stratum, so this is the first of each one's stratum.
        self._first = np.searchsorted(psus.stratum, psus.stratum)
        self._varied = np.flatnonzero(~psus.lonely)
        self._count = len(self._varied) if method == "jackknife" else self._n_replicates(n)
        _limits.check_limit(self._count, _limits.REPLICATES, "Too many replicates", "Use a smaller bootstrap.")
        inflation = psus.inflation(np.ones(len(psus), bool))
        if method == "jackknife":
            self.scale, rscales = inflation, 1 - 1 / self._sizes[self._varied]
        else:
            self.scale, rscales = inflation / (self._count * (1 - self._rho) ** 2), np.ones(self._count)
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
            raise InputError(
                f"Balanced half-samples of this design need {_count_option()} to be a power of two, at least {least}."
            )
        return int(n or least)

    def _psu_ratios(self, index: int) -> np.ndarray:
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

    def _replication(self, sample: Sample, rows: np.ndarray) -> Replication:
        psus, made = sample.psus, self
        if not np.array_equal(sample.stages[0].unit, self._psus.of_row):
            raise DesignError("These replicates were made from a design with other rows or PSUs than the fit's.")
        has_other_units = bool(sample.crossed)
        if sample.is_clustered and self.method in ("brr", "fay") and psus.per_stratum.max() > 2:
            has_other_units, psus = True, self._psus  # The clusters cannot be halved.
        elif sample.is_clustered:  # The same method, on the fit's own independent units.
            n, rho = self._count if self.method == "bootstrap" else None, self._rho if self.method == "fay" else None
            made = DesignReplicates(psus, self._weight, self.method, n, None, rho)
            made._entropy = self._entropy
        psu = psus.of_row[rows]
        in_domain = made._psus.inflation(psus.holding(rows)) / made._psus.inflation(np.ones(len(psus), bool))

        def ratios(index: int) -> Ratios:
            ratio = made._psu_ratios(index)[psu]
            return Ratios(ratio, ratio)

        return Replication(self, in_domain * made.scale * made.rscales, ratios, sample.with_psus(psus), has_other_units)

    def for_rows(self, sample: Sample, rows: np.ndarray) -> "DesignReplicates":
        stored = copy.copy(self)
        stored._weight = pd.Series([], dtype=float)  # Only `to_frame` reads it.
        return stored

    def to_frame(self) -> pd.DataFrame:
        """The replicate weights in full: one row per row of the data, one column per replicate."""
        advice = "resample() takes the replicates as they are, without this frame."
        cells = len(self) * len(self._weight)
        _limits.check_limit(cells, _limits.REPLICATE_FRAME_CELLS, "Too many rows times replicates", advice)
        ratios = np.column_stack([self._psu_ratios(index) for index in range(len(self))])
        return pd.DataFrame(ratios[self._psus.of_row] * self._weight.to_numpy()[:, None], self._weight.index)


def _count_option() -> str:
    return either("n", "--n-replicates")
