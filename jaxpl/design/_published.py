"""Replicate weights that came with a survey."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxpl import _limits
from jaxpl._columns import aligned, as_frame
from jaxpl._errors import DesignError, InputError, check_choice, either, option
from jaxpl.design._replication import Replicates, Replication, check_rho, in_psus_of
from jaxpl.design._sample import Sample
from jaxpl.design._sampling_stages import design_numbers
from jaxpl.storage._records import stored

METHODS = ("fay", "brr", "bootstrap", "sdr", "jk1", "jk2", "jackknife")
_ROWS_COMPARED = 20_000
_FEWEST_TO_JUDGE = 8  # Replicates.
_MOST_MISMATCH = 1.6
_CLEAR_Z = 5.0


def _are_unrelated(mean_ratios: np.ndarray, weight: np.ndarray, n_psus: int) -> bool:
    """If replicates' means do not follow the weights, their ratios to them fall as the weights rise."""
    logs = np.log([weight, np.maximum(mean_ratios, 1e-3 * np.abs(mean_ratios).max(initial=1e-300))])
    (of_weights, covariance), (_, of_ratios) = np.cov(logs)
    is_clear = covariance**2 * n_psus > _CLEAR_Z**2 * of_weights * of_ratios
    return bool(is_clear and covariance < -0.5 * of_weights and of_weights > 1e-4)


@stored("replicate weights")
class ReplicateWeights(Replicates):
    """A survey's own replicate weights: full weights, one row per row of the design's data. Some may be negative.

    The variance is `scale * Σ rscales (replicate - centre)²`. For R replicates, `method` sets `scale` to
    1/(R(1 - rho)²) for `"fay"` (PISA: rho=0.5), 1/R for `"brr"` and `"bootstrap"`, 4/R for successive
    differences, `"sdr"`, (R - 1)/R for the unstratified `"jk1"`, and 1 for the paired `"jk2"`. The stratified
    `"jackknife"` needs `rscales`, (n_h - 1)/n_h for each replicate. An explicit `scale` overrides the method's.
    """

    # Pickles of format 2 lack these.
    _is_scaled_by_method = False
    _held: np.ndarray | None = None  # In a pickled fit: which of the design's rows have their weights kept.

    def __init__(
        self,
        table: Any,
        *,
        method: str | None = None,
        rho: float | None = None,
        scale: float | None = None,
        rscales: Any = None,
    ) -> None:
        frame = pd.DataFrame(table) if isinstance(table, np.ndarray) else as_frame(table, "table")
        count = frame.shape[1]
        _limits.check_limit(count, _limits.REPLICATES, "Too many replicates")
        if count < 2:
            raise InputError(f"Replicate weights need at least two columns, but the table has {count}.")
        self._index = frame.index if isinstance(table, pd.DataFrame) else None
        self._weights = np.array([design_numbers(frame, name, "The replicate weight", True) for name in frame.columns])
        self.method = method or "supplied"
        self._is_scaled_by_method = scale is None and rscales is None
        method = "fay" if method is None and rho is not None else method
        default = _method_scale(method, count, rho, scale is not None or rscales is not None)
        try:
            self.scale = default if scale is None else float(scale)
            self.rscales = np.array(np.broadcast_to(1.0 if rscales is None else rscales, count), float)
        except (TypeError, ValueError):
            raise InputError(f"{option('scale')} must be a number, and {option('rscales')} one or {count}.") from None
        if not (0 < self.scale < np.inf and np.isfinite(self.rscales).all() and self.rscales.min() >= 0):
            raise InputError(
                f"{option('scale')} must be positive and {option('rscales')} non-negative, and both finite."
            )

    def _places(self, sample: Sample, rows: np.ndarray) -> np.ndarray:
        """Where each of the design's rows is among the weights."""
        if self._held is not None:
            return np.cumsum(self._held) - 1
        order = np.arange(self._weights.shape[1])
        if len(order) != len(sample.weight):
            raise DesignError(
                f"The replicate weights have {len(order):,} rows, but the design's data have {len(sample.weight):,}. "
                "They must cover the whole design, also for a subset, and nothing else."
            )
        if self._index is None or (
            sample.held_rows is not None and self._index[rows].equals(sample.at(rows, ()).index)
        ):
            return order
        if sample.held_rows is not None:
            raise DesignError("A pickled fit needs the replicate weights in the order of the design's rows.")
        return aligned(pd.Series(order, self._index), sample.frame.index, "the replicate weights").to_numpy()

    def _replication(self, sample: Sample, rows: np.ndarray) -> Replication:
        places = self._places(sample, rows)

        def ratios_in(near: np.ndarray) -> Callable[[int], np.ndarray]:
            positions, weight = places[near], sample.weight[near]
            return lambda index: self._weights[index, positions] / weight

        return self._from_row_ratios(sample, rows, ratios_in)

    def for_rows(self, sample: Sample, rows: np.ndarray) -> "ReplicateWeights":
        stored = copy.copy(self)
        stored._index, stored._held = None, in_psus_of(sample, rows)
        stored._weights = self._weights[:, self._places(sample, rows)[stored._held]]
        return stored

    def _check(self, sample: Sample, rows: np.ndarray) -> None:
        near = np.flatnonzero(in_psus_of(sample, rows))
        near = near[:: 1 + len(near) // _ROWS_COMPARED]
        ratios = self._weights[:, self._places(sample, rows)[near]] / sample.weight[near]
        typical = ratios.mean(0)
        middle = max(np.median(typical), 1e-300)
        chance = 1.5 * np.median(ratios.std(0)) / middle / np.sqrt(len(ratios))
        are_off = np.median(np.abs(typical - middle)) / middle > max(0.05, chance)
        if are_off or _are_unrelated(typical, sample.weight[near], len(np.unique(sample.stages[0].unit[near]))):
            raise DesignError(
                "The replicate weights do not average to the design's total weights. They must be full weights, not "
                f"multipliers, for the same rows in the same order. If they are, give {option('allow', 'replicates')}."
            )
        if self._is_scaled_by_method:
            self._check_method(ratios / middle)

    def _check_method(self, ratios: np.ndarray) -> None:
        """Under any method's own formula, a row's ratio has a variance of 1, unless it was drawn with certainty."""
        variances = self.scale * self.rscales @ (ratios - ratios.mean(0)) ** 2
        found = np.median(variances[variances > 0.01 * variances.max()]) if variances.any() else 0
        if len(ratios) >= _FEWEST_TO_JUDGE and not 1 / _MOST_MISMATCH < found < _MOST_MISMATCH:
            low, high = np.quantile(ratios, [0.001, 0.999])
            raise DesignError(
                f"These replicate weights do not have the pattern of {self.method!r}: they run from {low:.2g} to "
                f"{high:.2g} times the weights, and its formula would give {found:.2g} times the right variance. "
                f"Check the method and {option('rho')}, or give the agency's {option('scale')}. If the method is "
                f"right, give {option('allow', 'replicates')}."
            )


def _method_scale(method: str | None, count: int, rho: float | None, has_factors: bool) -> float:
    argument = either("method", "--replicates")
    if method is not None:
        check_choice("method", method, METHODS, argument)
    shrunk = (1 - check_rho(rho, method)) ** 2
    if method in (None, "jackknife") and not has_factors:
        raise InputError(
            f"The replicates' variance formula is not determined. Give {argument}: 'fay' with {option('rho')}, 'brr', "
            "'bootstrap', 'sdr', 'jk1' (unstratified jackknife) or 'jk2' (paired jackknife). Or give "
            f"{option('scale')} or {option('rscales')}."
        )
    scales = {"sdr": 4 / count, "jk1": 1 - 1 / count} | dict.fromkeys(("fay", "brr", "bootstrap"), 1 / count / shrunk)
    return scales.get(method or "", 1.0)


@stored("zone replicates")
class ZoneReplicates(Replicates):
    """The paired jackknife: one half of a zone is doubled and the other dropped, and then perhaps the reverse."""

    def __init__(self, zone: np.ndarray, half: np.ndarray, both_halves: bool) -> None:
        self._zone, self._half, self._n_zones = zone, half, int(zone.max()) + 1
        self.method, self.scale = "paired jackknife", 0.5 if both_halves else 1.0
        self.rscales = np.ones(self._n_zones * (1 + both_halves))

    def _replication(self, sample: Sample, rows: np.ndarray) -> Replication:
        def ratios_in(near: np.ndarray) -> Callable[[int], np.ndarray]:
            zone, half, count = self._zone[near], self._half[near], self._n_zones
            return lambda index: np.where(zone == index % count, 2.0 * (half == (index < count)), 1.0)

        return self._from_row_ratios(sample, rows, ratios_in)
