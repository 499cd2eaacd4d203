"""Products of matrices with a row for each observation, on the host.

They are taken in blocks that stay in cache. BLAS also leaves so small a product to one thread: its other threads would
spin for a tenth of a second afterwards, on the cores that the first kernels need.
"""

import numpy as np

_PRODUCTS_IN_A_BLOCK = 2**17
_FEWEST_ROWS = 512


def _blocks(n_rows: int, products_in_a_row: int) -> list[slice]:
    step = max(_PRODUCTS_IN_A_BLOCK // max(products_in_a_row, 16), _FEWEST_ROWS)
    return [slice(start, start + step) for start in range(0, n_rows, step)]


def times(rows: np.ndarray, other: np.ndarray) -> np.ndarray:
    """rows @ other."""
    product = np.empty((len(rows), *other.shape[1:]))
    for block in _blocks(len(rows), other.size):
        np.matmul(rows[block], other, out=product[block])
    return product


def cross_products(left: np.ndarray, right: np.ndarray, weight: np.ndarray | None = None) -> np.ndarray:
    """left' W right."""
    total = np.zeros((left.shape[1], right.shape[1]))
    for block in _blocks(len(left), total.size):
        total += (left[block].T if weight is None else left[block].T * weight[block]) @ right[block]
    return total
