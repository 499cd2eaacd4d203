"""The strata and PSUs as the padded arrays that the sandwich takes."""

from typing import NamedTuple

import numpy as np

from jaxpl._arrays import pad_rows, round_up
from jaxpl._codes import compact
from jaxpl.core._design import Design, strata_of
from jaxpl.estimators._leverage import Leverage, leverage
from jaxpl.estimators._standardise import Data

# A PSU with less leverage changes its own error by less than this share, so its H_a need not be exact.
_NEGLIGIBLE_LEVERAGE = 2e-3
_MOST_ENTRIES = 2**22
_FEWEST_PSUS = 256


class PsuDesign(NamedTuple):
    design: Design
    slots: np.ndarray  # Each PSU's place among the chosen. The others share the last.
    present: np.ndarray  # The PSUs with a row in the likelihood.
    fragile: list[int]  # Parameters that rest on one PSU, or nearly.


def _most_chosen(n_parameters: int) -> int:
    return max(_MOST_ENTRIES // n_parameters**2, 30)


def _chosen(leverages: np.ndarray, n_parameters: int) -> np.ndarray:
    candidates = np.flatnonzero(leverages > _NEGLIGIBLE_LEVERAGE)
    largest_first = candidates[np.argsort(-leverages[candidates], kind="stable")]
    return np.sort(largest_first[: _most_chosen(n_parameters)])


def _n_slots(n_chosen: int, n_parameters: int) -> int:
    """One of a few numbers, so that the next model has the same, unless that would take too much memory."""
    most = _most_chosen(n_parameters)
    step = _FEWEST_PSUS if most >= _FEWEST_PSUS else 1
    return min(round_up(n_chosen + 1, _FEWEST_PSUS), (most // step + 1) * step)


def psu_design(data: Data, row_weights: np.ndarray | None, is_crossed: bool = False) -> PsuDesign:
    """`row_weights` is roughly what each row counts for in the likelihood.

    Without them no PSU's leverage is known, so any parameter may rest on one, and a small sample cannot be corrected.
    """
    psus = data.model.sample.psus
    reported = data.model.structure
    present = psus.holding(data.matrices.rows)
    n_padded = round_up(len(psus) + 2, _FEWEST_PSUS)
    unknown = Leverage(np.zeros(len(psus)), [], list(range(reported.n_parameters)))
    lever = unknown if row_weights is None else leverage(data, row_weights)

    chosen = _chosen(lever.of_psus, reported.n_parameters)
    n_slots = _n_slots(len(chosen), reported.n_parameters)
    slots = np.full(len(psus), n_slots - 1, np.int32)
    slots[chosen] = np.arange(len(chosen))

    places = np.arange(data.structure.n_parameters)
    design = Design(
        strata=strata_of(psus.stratum, psus.factors(present), n_padded),
        chosen=pad_rows(chosen.astype(np.int32), n_slots, n_padded - 1),
        chosen_strata=pad_rows(compact(psus.stratum[chosen]), n_slots, n_slots - 1),
        is_unsupported=np.isin(places, lever.unsupported),
        is_component=np.isin(places, places[reported.components]),
        is_fragile=np.isin(places, lever.fragile),
        n_rows=np.array(len(data.y)),
        n_crossed=np.array(present.sum()) if (is_crossed or data.model.sample.crossed) and present.sum() > 2 else None,
    )
    return PsuDesign(design, slots, present, lever.fragile)
