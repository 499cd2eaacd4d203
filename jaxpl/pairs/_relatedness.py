"""Read and check a relatedness matrix."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from jaxpl._errors import InputError, first_few

# Larger sets of relatives are checked pair by pair only: their eigenvalues would take minutes.
_LARGEST_CHECKED = 3000


def connected_blocks(matrix: Any, largest: int | None = None) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """A sparse symmetric matrix's diagonal blocks, stacked by size, each stack with its indices [blocks, size]."""
    label = csgraph.connected_components(matrix, directed=False)[1]
    sizes = np.bincount(label)[label]
    order = np.lexsort((label, sizes))
    entries = sparse.coo_array(matrix)
    place = np.empty(len(order), np.int64)
    for size in np.unique(sizes[sizes <= (largest or len(sizes))]):
        members = order[sizes[order] == size]
        place[members] = np.arange(len(members))
        inside = sizes[entries.row] == size
        stack = np.zeros((len(members), size))
        stack[place[entries.row[inside]], place[entries.col[inside]] % size] = entries.data[inside]
        yield members.reshape(-1, size), stack.reshape(-1, size, size)


def _labelled(matrix: Any, name: str, all_levels: pd.Index) -> tuple[Any, pd.Index]:
    if isinstance(matrix, pd.DataFrame):
        labels = matrix.index
        as_text = pd.Index(matrix.columns.map(str))
        if not labels.is_unique or len(labels) != matrix.shape[1] or not labels.map(str).isin(as_text).all():
            raise InputError(f"relmat[{name!r}] must have the same labels, once each, on its rows and columns.")
        return matrix.to_numpy()[:, as_text.get_indexer(labels.map(str))], labels
    if isinstance(matrix, tuple) and len(matrix) == 2:
        labels = pd.Index(matrix[1])
        if not labels.is_unique:
            raise InputError(f"relmat[{name!r}] has repeated labels: {first_few(labels[labels.duplicated()])}.")
        return matrix[0], labels
    return matrix, all_levels


def read_relatedness(matrix: Any, name: str, levels: pd.Index, all_levels: pd.Index) -> sparse.csr_array:
    """The matrix among `levels`. One without labels follows `all_levels`, the data's sorted levels."""
    values, labels = _labelled(matrix, name, all_levels)
    try:
        related = sparse.csr_array(values if sparse.issparse(values) else np.asarray(values, float), dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"relmat[{name!r}] must be a numeric matrix: {error}") from None
    if related.shape != (len(labels), len(labels)):
        raise InputError(
            f"relmat[{name!r}] has shape {related.shape}, but there are {len(labels):,} labels or levels. "
            "Pass a DataFrame labelled by level, or a tuple (matrix, labels)."
        )
    positions = labels.get_indexer(levels)
    if (positions < 0).any():
        raise InputError(
            f"relmat[{name!r}] lacks the levels {first_few([repr(level) for level in levels[positions < 0]])}. "
            f"Its labels are {first_few([repr(label) for label in labels[:4]], 3).split(' and ')[0]}, ..."
        )
    if not np.isfinite(related.data).all():
        raise InputError(f"relmat[{name!r}] has missing or infinite entries. Use 0 for unrelated levels.")
    gaps = sparse.coo_array(abs(related - related.T) > 1e-8 * abs(related).max())
    if gaps.nnz:
        raise InputError(
            f"relmat[{name!r}] is not symmetric: see {labels[gaps.row[0]]!r} and {labels[gaps.col[0]]!r}. "
            "Both triangles must be filled in."
        )
    related = related[positions][:, positions]
    related = sparse.csr_array((related + related.T) / 2)
    related.eliminate_zeros()
    _check_covariance(related, name, levels)
    return related


def _check_covariance(related: sparse.csr_array, name: str, levels: pd.Index) -> None:
    diagonal = related.diagonal()
    entries = related.tocoo()
    if (diagonal <= 0).any():
        raise InputError(f"relmat[{name!r}] needs a positive diagonal, but see {first_few(levels[diagonal <= 0])}.")
    offending = [entries.row[entries.data**2 > diagonal[entries.row] * diagonal[entries.col] * (1 + 1e-8)]]
    for members, blocks in connected_blocks(related, _LARGEST_CHECKED):
        values = np.linalg.eigvalsh(blocks)
        offending.append(members[values[:, 0] < -1e-6 * values[:, -1]].ravel())
    if len(bad := np.unique(np.concatenate(offending))):
        raise InputError(
            f"relmat[{name!r}] is not positive semi-definite among {first_few(levels[bad])}, "
            "so it cannot be a covariance matrix."
        )
