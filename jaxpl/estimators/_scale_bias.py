"""Pair weights free of the bias that scaling by rows has in small groups of unequal weights.

A group's scale falls as its rows' weights rise, so a pair of heavy rows counts for too little. If the weights follow
the outcome, that is a bias of order 1/rows. A pair's scale should not depend on its own two rows, and to first order
that is one multiplier for each row.
"""

import numpy as np

from jaxpl._codes import combine
from jaxpl.estimators._weighted_pairs import WeightedPairs
from jaxpl.runtime._running import Runtime

_ROUNDING = 1e-9


def _multipliers(weight: np.ndarray, groups: np.ndarray, strata: np.ndarray) -> np.ndarray:
    """A stratum's total weight is fixed by the design, so only the differences within one count."""
    sizes, cells = np.bincount(groups), combine(groups, strata)
    excess = weight - (np.bincount(cells, weight) / np.bincount(cells))[cells]
    others = (sizes - 2) * np.bincount(groups, weight) / np.maximum(sizes, 1)
    return np.maximum(1 + excess * np.divide(1, others, out=np.zeros(len(sizes)), where=others > 0)[groups], 0)


def without_scale_bias(pairs: WeightedPairs, runtime: Runtime) -> list[WeightedPairs]:
    """One part of the likelihood for each factor that has pairs of its own, or nothing if there is no such bias."""
    rows, last = pairs.rows, pairs.data.model.sample.stages[-1]
    if rows.scales is None:
        return []
    weight, strata = np.asarray(rows.sampling_weight), last.cell[last.unit[pairs.data.matrices.rows]]
    multipliers = {
        factor: _multipliers(weight, link.clusters, strata)
        for factor, link in enumerate(pairs.pairing.links)
        if rows.scales[factor].any()
    }
    if all(np.abs(own - 1).max() < _ROUNDING for own in multipliers.values()):
        return []
    parts = []
    for factor, own in multipliers.items():
        scales = tuple(scale * (other == factor) for other, scale in enumerate(rows.scales))
        part = pairs.with_weights(rows._replace(weight=rows.weight * own, scales=scales, target_weight=weight))
        parts.append(part.with_weights(part.rows.topped_up(part.partner_weights(runtime).sum(1))))
    return parts
