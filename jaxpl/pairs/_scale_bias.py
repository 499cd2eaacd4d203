"""Pair weights free of the bias that scaling by rows has in small groups of unequal weights.

A group's scale falls as its rows' weights rise, so a pair of heavy rows counts for too little. If the weights follow
the outcome, that is a bias of order 1/rows. A pair's scale should not depend on its own two rows, and to first order
that is one multiplier for each row.
"""

import numpy as np

from jaxpl._codes import combine
from jaxpl.pairs._pairing import Pairing
from jaxpl.sums._rows import Weights

_ROUNDING = 1e-9


def _multipliers(weight: np.ndarray, groups: np.ndarray, strata: np.ndarray) -> np.ndarray:
    """A stratum's total weight is fixed by the design, so only the differences within one count."""
    sizes = np.bincount(groups)
    cells = combine(groups, strata)
    excess = weight - (np.bincount(cells, weight) / np.bincount(cells))[cells]
    others = (sizes - 2) * np.bincount(groups, weight) / np.maximum(sizes, 1)
    return np.maximum(1 + excess * np.divide(1, others, out=np.zeros(len(sizes)), where=others > 0)[groups], 0)


def unbiasing(weights: Weights, pairing: Pairing, strata: np.ndarray) -> tuple[np.ndarray | None, ...]:
    """The multipliers for each factor that has pairs of its own, or nothing if there is no such bias."""
    assert weights.scales is not None
    multipliers = tuple(
        _multipliers(np.asarray(weights.sampling), link.clusters, strata) if scales.any() else None
        for link, scales in zip(pairing.links, weights.scales, strict=True)
    )
    return () if all(own is None or np.abs(own - 1).max() < _ROUNDING for own in multipliers) else multipliers
