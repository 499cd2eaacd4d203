"""How much each PSU matters, judged by weighted least squares, and the parameters that rest on one."""

from typing import NamedTuple

import numpy as np

from jaxpl.estimators._standardise import Data

# A parameter rests on a PSU without which it would keep less than this share of its information.
_LITTLE_LEFT = 0.15
_ROWS_PER_BLOCK = 8192


class Leverage(NamedTuple):
    of_psus: np.ndarray  # Their share of the weight, or the trace of their share of X'WX if that is larger.
    fragile: list[int]  # Parameters that rest on one PSU, or nearly,
    unsupported: list[int]  # and of those, the ones that do so wholly.


def _variances_of_one_psu(data: Data, psu: np.ndarray) -> list[int]:
    """Variances of effects that are seen twice in a group only within one PSU."""
    structure = data.model.structure

    def informative_psus(entry: int, rows: slice) -> int:
        """0, 1, or 2 for more."""
        codes = data.matrices.groups[structure.owners[entry]][rows]
        seen = data.raw_z[rows, structure.entries[0][entry]] != 0
        informative = psu[rows][seen & (np.bincount(codes, seen) > 1)[codes]]
        return 1 + int(informative.min() < informative.max()) if len(informative) else 0

    entries = np.flatnonzero(structure.on_diagonal).tolist()
    doubtful = [entry for entry in entries if informative_psus(entry, slice(_ROWS_PER_BLOCK)) < 2]
    return [structure.n_fixed + entry for entry in doubtful if informative_psus(entry, slice(None)) == 1]


def leverage(data: Data, weight: np.ndarray) -> Leverage:
    """`weight` is roughly what each row counts for in the likelihood."""
    psus = data.model.sample.psus
    fixed = data.model.structure.fixed
    x = data.x
    psu = data.psu
    blocks = [slice(start, start + _ROWS_PER_BLOCK) for start in range(0, len(x), _ROWS_PER_BLOCK)]
    values, vectors = np.linalg.eigh(sum((x[rows].T * weight[rows]) @ x[rows] for rows in blocks))
    root = vectors / np.sqrt(np.maximum(values, 1e-14 * values.max(initial=0)))
    lengths = np.concatenate([np.einsum("ij,ij->i", *[x[rows] @ root] * 2) for rows in blocks])
    traces = np.bincount(psu, weight * lengths, len(psus))
    directions = data.units.matrix[fixed, fixed] @ root
    left = np.ones(len(root))
    for heavy in np.flatnonzero(traces > 1 - _LITTLE_LEFT):
        own = x[psu == heavy] @ root
        rest, axes = np.linalg.eigh(np.eye(len(left)) - (own * weight[psu == heavy, None]).T @ own)
        loadings = (directions @ axes) ** 2
        left = np.minimum(left, loadings.sum(1) / (loadings @ (1 / np.maximum(rest, 1e-12))))
    lone = _variances_of_one_psu(data, psu)
    fragile, unsupported = ([*np.flatnonzero(left < limit).tolist(), *lone] for limit in (_LITTLE_LEFT, 1e-7))
    return Leverage(np.maximum(traces, np.bincount(psu, weight, len(psus)) / weight.sum()), fragile, unsupported)
