"""Far values of a slope's covariate.

A far row's variance is the slope's times z², so it can favour a variance near 0 while all other rows favour another.
The likelihood then has several optima.
"""

import numpy as np

FAR = 6.0  # In standard deviations of the bulk.
_GLANCE = 5000


def _middle(values: np.ndarray) -> float:
    return float(np.partition(values, len(values) // 2)[len(values) // 2])


def _limits(column: np.ndarray) -> tuple[float, float] | None:
    """Of the bulk, if the rows beyond them hold most of Σ z⁴, which is the information at a variance of 0."""
    glance = column[:: 1 + len(column) // _GLANCE]
    centre = _middle(glance)
    gaps = np.abs(glance - centre)
    if not gaps.any():
        return None
    reach = FAR * 1.5 * _middle(gaps[gaps > 0])
    if max(column.max() - centre, centre - column.min()) <= 1.5 * reach:  # A skewed covariate gets this far.
        return None
    powers = np.square(((column - centre) / reach) ** 2)
    return (centre - reach, centre + reach) if powers[powers > 1].sum() > powers.sum() / 2 else None


def without_far_values(z: np.ndarray) -> np.ndarray | None:
    """Z with such values drawn in, or None if it has none."""
    limits = [_limits(column) for column in z.T]
    if not any(limits):
        return None
    return np.column_stack(
        [column if own is None else column.clip(*own) for column, own in zip(z.T, limits, strict=True)]
    )
