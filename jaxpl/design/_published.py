"""Replicate weights that came with a survey."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxpl import _limits
from jaxpl._columns import aligned, as_frame
from jaxpl._errors import DesignError, DesignWarning, InputError, check_choice, either, option, warn
from jaxpl._storage import stored
from jaxpl.design._read_stages import design_numbers
from jaxpl.design._replication import Replicates, Replication, check_rho
from jaxpl.design._sample import Sample

METHODS = ("fay", "brr", "bootstrap", "sdr", "jk1", "jk2", "jackknife")
_ROWS_COMPARED = 20_000


@stored("replicate weights")
class ReplicateWeights(Replicates):
    """A survey's own replicate weights: full weights, one row per row of the design's data. Some may be negative.

    The variance is `scale * Σ rscales (replicate - centre)²`. For R replicates, `method` sets `scale` to
    1/(R(1 - rho)²) for `"fay"` (PISA: rho=0.5), 1/R for `"brr"` and `"bootstrap"`, 4/R for successive
    differences, `"sdr"`, (R - 1)/R for the unstratified `"jk1"`, and 1 for the paired `"jk2"`. The stratified
    `"jackknife"` needs `rscales`, (n_h - 1)/n_h for each replicate. An explicit `scale` overrides the method's.
    """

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

    def _replication(self, sample: Sample, rows: np.ndarray) -> Replication:
        order = np.arange(self._weights.shape[1])
        if len(order) != len(sample.weight):
            raise DesignError(
                f"The replicate weights have {len(order):,} rows, but the design's data have {len(sample.weight):,}. "
                "They must cover the whole design, also for a subset, and nothing else."
            )
        if self._index is not None:
            order = aligned(pd.Series(order, self._index), sample.frame.index, "the replicate weights").to_numpy()

        def ratios_in(near: np.ndarray) -> Callable[[int], np.ndarray]:
            own, weight, step = order[near], sample.weight[near], max(len(near) // _ROWS_COMPARED, 1)
            _warn_unless_full_weights(self._weights[:, own[::step]] / weight[::step])
            return lambda index: self._weights[index, own] / weight

        return self._from_row_ratios(sample, rows, ratios_in)


def _warn_unless_full_weights(ratios: np.ndarray) -> None:
    typical = ratios.mean(0)
    middle = max(np.median(typical), 1e-300)
    chance = 1.5 * np.median(ratios.std(0)) / middle / np.sqrt(len(ratios))
    if np.median(np.abs(typical - middle)) / middle > max(0.05, chance):
        warn(
            "The replicate weights do not average to the design's total weights. They must be full weights, "
            "not multipliers, for the same rows in the same order.",
            DesignWarning,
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
