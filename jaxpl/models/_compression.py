"""Decide whether a linear model's pairs fall into few enough classes to compress."""

import itertools

import numpy as np

from jaxpl._codes import combine, is_nested, n_levels
from jaxpl.core._classes import Patterns
from jaxpl.models._pairing import Pairing

# A compressing pass costs about this many ordinary ones, at most; a fit takes about as many.
_MOST_KINDS = 16
_MOST_STAND_INS = 2**14


def _row_classes(z: np.ndarray, most: int) -> np.ndarray | None:
    classes = np.zeros(len(z), np.int32)
    for column in z.T:
        if column.min() == column.max():
            continue
        if len(np.unique(column[:1000])) > most:
            return None
        classes = combine(classes, np.unique(column, return_inverse=True)[1])
        if n_levels(classes) > most:
            return None
    return classes


def find_classes(z: np.ndarray, pairing: Pairing, n_fixed: int) -> tuple[np.ndarray, Patterns] | None:
    """Each paired row's class and the patterns of shared factors, or None if compression would not pay."""
    links = pairing.links
    if len(links) > 4 or any(link.relatedness is not None for link in links):
        return None
    nested = [
        (i, j) for i, j in itertools.permutations(range(len(links)), 2) if is_nested(links[i].codes, links[j].codes)
    ]
    patterns = tuple(
        pattern
        for pattern in itertools.product((True, False), repeat=len(links))
        if any(pattern) and all(pattern[outer] for inner, outer in nested if pattern[inner])
    )
    classes = _row_classes(z if pairing.used is None else z[pairing.used], _MOST_KINDS // len(patterns))
    if classes is None:
        return None
    stand_ins = len(patterns) * n_levels(classes) ** 2 * 2 * (n_fixed + 1)
    return (classes, patterns) if stand_ins <= min(pairing.n_plain_pairs // 4, _MOST_STAND_INS) else None
