"""Replicate weights that came with a survey."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxpl import _limits
from jaxpl._columns import aligned, as_frame
from jaxpl._errors import DesignError, DesignWarning, InputError, check_choice, warn
from jaxpl.design._replicates import Replicates, check_rho
from jaxpl.design._stages import design_numbers


class ReplicateWeights(Replicates):
    """A survey's own replicate weights: full weights, one row per row of the design's data.

    The variance is `scale * Σ rscales (replicate - centre)²`. For R replicates, `method` sets `scale` to
    1/(R(1 - rho)²) for `"fay"` (PISA: rho=0.5), 1/R for `"brr"` and `"bootstrap"`, (R - 1)/R for the
    unstratified `"jk1"`, and 1 for the paired `"jk2"`. The stratified `"jackknife"` needs `rscales`,
    (n_h - 1)/n_h for each replicate. An explicit `scale` overrides the method's.
    """

    _by_psu = False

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
        self._by_position = not isinstance(table, pd.DataFrame)
        columns = [design_numbers(frame, name, "The replicate weight") for name in frame.columns]
        self._table = pd.DataFrame(np.column_stack(columns), frame.index)
        self.method = method or "supplied"
        method = "fay" if method is None and rho is not None else method
        default = _method_scale(method, count, rho, scale is not None or rscales is not None)
        try:
            self.scale = default if scale is None else float(scale)
            self.rscales = np.array(np.broadcast_to(1.0 if rscales is None else rscales, count), float)
        except (TypeError, ValueError):
            raise InputError(f"scale must be a number, and rscales one number or {count}.") from None
        if not (0 < self.scale < np.inf and np.isfinite(self.rscales).all() and self.rscales.min() >= 0):
            raise InputError("scale must be positive and rscales non-negative, and both finite.")

    def _for_design(self, psu: np.ndarray, weight: pd.Series) -> Replicates:
        """A copy that holds ratios to these sampling weights, in their order."""
        table = self._table if self._by_position else aligned(self._table, weight.index, "the replicate weights")
        if len(table) != len(weight):
            raise DesignError(
                f"The replicate weights have {len(table):,} rows, but the design's data have {len(weight):,}. "
                "They must cover the whole design, also for a subset."
            )
        sampled = weight.to_numpy() > 0
        ratios = np.zeros(table.shape)
        ratios[sampled] = table.to_numpy()[sampled] / weight.to_numpy()[sampled, None]
        typical = ratios[sampled].mean(1)
        spread = np.median(np.abs(typical - np.median(typical))) / max(np.median(typical), 1e-300)
        if spread > max(0.05, 1.5 * np.median(ratios[sampled].std(1)) / np.median(typical) / np.sqrt(len(self))):
            warn(
                "The replicate weights do not average to the design's total weights. They must be full weights, "
                "not multipliers, for the same rows in the same order.",
                DesignWarning,
            )
        relative = copy.copy(self)
        relative._table = pd.DataFrame(ratios)
        return relative

    def _ratios(self, indices: Sequence[int]) -> np.ndarray:
        return self._table.to_numpy()[:, list(indices)].T


def _method_scale(method: str | None, count: int, rho: float | None, has_factors: bool) -> float:
    if method is not None:
        check_choice("method", method, ["fay", "brr", "bootstrap", "jk1", "jk2", "jackknife"])
    if method == "fay":
        return 1 / (count * (1 - check_rho(rho)) ** 2)
    if rho is not None:
        raise InputError(f"rho belongs to method 'fay', not {method!r}.")
    if method in (None, "jackknife") and not has_factors:
        raise InputError(
            "The replicates' variance formula is not determined. Give method='fay' with rho, 'brr', 'bootstrap', "
            "'jk1' (unstratified jackknife) or 'jk2' (paired jackknife), or give scale or rscales."
        )
    return {"brr": 1 / count, "bootstrap": 1 / count, "jk1": 1 - 1 / count}.get(method or "", 1.0)
