"""When row sums pay, and whether their interpolation is accurate enough."""

import numpy as np

from jaxpl.estimators._maximum import shift_in_errors
from jaxpl.estimators._weighted_pairs import WeightedPairs
from jaxpl.sums._basis import Interpolation
from jaxpl.sums._row_sums import RowSums, Statistics
from jaxpl.sums._sweeps import on_both_sides

# Rough costs in nanoseconds, measured on one CPU core. Only their ratios matter.
_PER_FLOP, _PER_VALUE, _PER_CELL = 0.04, 1.0, 1500
_TILES_PER_PAIR, _TILES_PER_ROW_COLUMN, _TILES_TO_COMPILE = 250, 120, 3e8
_MOST_MOMENTS = 2**25
_TOLERATED_IN_INFORMATION = 1e-4


def is_cheaper_than_tiles(pairs: WeightedPairs, nodes: int) -> bool:
    """Row sums lose on very small clusters and very many columns, where they multiply much for few pairs."""
    width, n_rows = pairs.data.structure.n_fixed + 2, len(pairs.rows.y)

    def cost(sizes: np.ndarray, count: int = 1) -> float:
        per_row = (count + 2) * nodes * (width**2 * _PER_FLOP + 3 * _PER_VALUE) + width**2 * _PER_VALUE
        per_cell = count * (nodes * width) ** 2 * 3 * _PER_FLOP + (count + 2) * nodes * width**2 * _PER_VALUE
        return n_rows * per_row + np.count_nonzero(sizes > 1) * (per_cell + _PER_CELL)

    tiles = _TILES_PER_PAIR * pairs.pairing.most_pairs + _TILES_PER_ROW_COLUMN * n_rows * width + _TILES_TO_COMPILE
    too_large = len(pairs.pairing.patterns) * (nodes * width) ** 2 > _MOST_MOMENTS
    # The terms take time to make, so the cheapest that they could be is tried first.
    if too_large or cost(np.bincount(pairs.pairing.clusters[0])) >= tiles or pairs.terms is None:
        return False
    return sum(cost(t.partition.sizes, min(t.series.most_terms, 5) if t.series else 1) for t in pairs.terms) < tiles


def _coarser(sums: RowSums, dropped: int) -> RowSums:
    """The same sums with a shorter Chebyshev series, which needs no new sweep."""
    assert isinstance(sums.basis, Interpolation)
    smoother, paired = sums.basis.smoother(dropped).T, sums.nodes.n_paired

    def smoothed(values: np.ndarray) -> np.ndarray:
        grids = on_both_sides(smoother, values[:paired].reshape(-1, *smoother.shape, *values.shape[1:]))
        singles = [np.tensordot(smoother, values[paired:], 1)] if len(values) > paired else []
        return np.concatenate([grids.reshape(paired, *values.shape[1:]), *singles])

    return sums.changed(statistics=Statistics(*map(smoothed, sums.statistics)))


def interpolation_error(sums: RowSums, parameters: np.ndarray, strict: bool) -> float:
    """What the series' last terms change in the estimates and the information, over what is tolerated.

    The terms beyond those are smaller still, so this overstates the error.
    """
    (_, gradient, observations), errors = sums.gradient(parameters), []
    information = np.asarray(sums.information(parameters, "expected"))
    if not (np.diag(information) > 0).all():
        return np.inf
    scales = np.sqrt(np.outer(np.diag(information), np.diag(information)))
    for dropped in (1, 2):
        coarser = _coarser(sums, dropped)
        change = np.asarray(coarser.gradient(parameters)[1] - gradient)
        errors.append(shift_in_errors(change, information, float(observations), len(sums.rows.y)))
        errors.append(
            np.abs((coarser.information(parameters, "expected") - information) / scales).max()
            / _TOLERATED_IN_INFORMATION
        )
    return float(np.nan_to_num(np.max(errors), nan=np.inf)) * (1e3 if strict else 1)
