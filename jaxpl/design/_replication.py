"""What every set of replicate weights gives."""

from abc import ABCMeta, abstractmethod
from collections.abc import Callable
from numbers import Real
from typing import NamedTuple

import numpy as np

from jaxpl._errors import InputError, option
from jaxpl.design._sample import Sample

_REPLICATES_LOOKED_AT = 20
_MOSTLY_BETWEEN_PSUS = 0.6


class Ratios(NamedTuple):
    """One replicate's weights over the sampling weights, for each of a model's rows."""

    row: np.ndarray  # r_j
    psu: np.ndarray  # t: the same ratio for the total of the row's PSU.


class Replication(NamedTuple):
    """Replicates made ready for some rows of a sample. A variance is Σ factors (replicate - centre)²."""

    replicates: "Replicates"
    factors: np.ndarray
    ratios: Callable[[int], Ratios]
    sample: Sample  # With the units that they vary.
    is_partial: bool = False  # They hold fixed some of what the model takes to be sampled.


class Replicates(metaclass=ABCMeta):  # With ABC as a base, an old pickle's record could not turn into one.
    """A set of replicates. The variance of an estimate is `scale * Σ rscales (replicate - centre)²`."""

    method: str
    scale: float
    rscales: np.ndarray

    def __len__(self) -> int:
        return len(self.rscales)

    def __repr__(self) -> str:
        return f"<{len(self):,} {self.method} replicates>"

    @abstractmethod
    def _replication(self, sample: Sample, rows: np.ndarray) -> Replication: ...

    def _check(self, sample: Sample, rows: np.ndarray) -> None:  # noqa: B027
        """Refuse weights that cannot be this sample's."""

    def for_rows(self, sample: Sample, rows: np.ndarray) -> "Replicates":
        """What a stored fit of these rows needs of them."""
        return self

    def _from_row_ratios(
        self, sample: Sample, rows: np.ndarray, ratios_in: Callable[[np.ndarray], Callable[[int], np.ndarray]]
    ) -> Replication:
        """For weights that may vary within PSUs. Only the PSUs that hold one of `rows` are looked at."""
        has_other_units = sample.is_clustered or bool(sample.crossed)
        sample = sample.with_design_psus()
        psus = sample.psus
        near = np.flatnonzero(in_psus_of(sample, rows))
        psu, weight, place, ratio_of = (
            psus.of_row[near],
            sample.weight[near],
            np.searchsorted(near, rows),
            ratios_in(near),
        )
        totals = np.bincount(psu, weight)[psu[place]]

        def ratios(index: int) -> Ratios:
            ratio = ratio_of(index)
            return Ratios(ratio[place], np.bincount(psu, ratio * weight)[psu[place]] / totals)

        made = Replication(self, self.scale * self.rscales, ratios, sample)
        return made._replace(is_partial=has_other_units or _hold_psus_fixed(made, sample, rows))


def in_psus_of(sample: Sample, rows: np.ndarray) -> np.ndarray:
    """Which rows have a weight, and were drawn in one PSU with one of these."""
    unit = sample.stages[0].unit
    return np.isin(unit, unit[rows]) & (sample.weight > 0)


def _hold_psus_fixed(made: Replication, sample: Sample, rows: np.ndarray) -> bool:
    """Where every school is taken, an agency varies classes or pupils, and each school's total stays as it is."""
    weight = sample.weight[rows]
    count = len(made.factors)
    changes = np.zeros(2)
    for index in range(0, count, 1 + count // _REPLICATES_LOOKED_AT):
        changes += [weight @ (ratios - 1) ** 2 for ratios in made.ratios(index)]
    return bool(changes[1] < _MOSTLY_BETWEEN_PSUS * changes[0])


def replication(replicates: object, sample: Sample, rows: np.ndarray, is_checked: bool = False) -> Replication:
    """Make replicates ready for a sample's rows. None means the survey's own."""
    if replicates is None and sample.replicates is None:
        raise InputError("This design has no replicate weights of its own. Pass design.replicates(...) or your own.")
    replicates = sample.replicates if replicates is None else replicates
    if not isinstance(replicates, Replicates):
        raise InputError(
            f"resample takes design.replicates(...) or ReplicateWeights(...), not {type(replicates).__name__}."
        )
    if is_checked:
        replicates._check(sample, rows)
    return replicates._replication(sample, rows)


def check_rho(rho: object, method: str | None) -> float:
    if method != "fay":
        if rho is not None:
            raise InputError(f"{option('rho')} belongs to method 'fay', not {method!r}.")
        return 0.0
    if not isinstance(rho, Real) or not 0 <= float(rho) < 1:
        raise InputError(f"Fay's method needs {option('rho')}, at least 0 and below 1 (PISA uses 0.5), not {rho!r}.")
    return float(rho)
