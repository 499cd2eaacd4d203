"""Sums of a tile's cells against the features of its rows. Sums across rows are always in float64."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpl._arrays import Array, Cells, RowFeatures, Scalar
from jaxpl.sums._chunks import ByGroup, Chunk, same, sides
from jaxpl.sums._pair_moments import Leg


def _outer(first: RowFeatures | None, second: RowFeatures | None) -> RowFeatures | None:
    """Row by row Kronecker product, where None stands for 1."""
    if first is None or second is None:
        return second if first is None else first
    if 1 in (first.shape[-1], second.shape[-1]):  # XLA is slow with a last axis of size 1.
        return first * second
    return (first[..., :, None] * second[..., None, :]).reshape(*first.shape[:-1], -1)


def to_left(cells: Cells, right: RowFeatures | None) -> RowFeatures:
    """Σ_k cells_jk right_k."""
    if right is None:
        return cells.sum(2)[..., None]
    if right.shape[-1] == 1:  # XLA's batched matrix-vector product is slow.
        return to_left(cells * right[:, None, :, 0], None)
    return jnp.einsum("tjk,tkf->tjf", cells, right, precision="highest")


def to_right(cells: Cells, left: RowFeatures | None) -> RowFeatures:
    """Σ_j cells_jk left_j."""
    if left is None:
        return cells.sum(1)[..., None]
    if left.shape[-1] == 1:
        return to_right(cells * left, None)
    return jnp.einsum("tjk,tjf->tkf", cells, left, precision="highest")


def _across_rows(first: RowFeatures | None, second: RowFeatures | None, output: str = "fg") -> Float[Array, "... f g"]:
    """Σ first ⊗ second over a chunk's rows, or with `output="tfg"` over each tile's."""
    assert first is not None and second is not None
    return jnp.einsum(f"tjf,tjg->{output}", first.astype(float), second.astype(float))


def cell_total(cells: Cells) -> Scalar:
    return cells.sum(2).astype(float).sum()


def loadings(chosen: list[Leg]) -> Float[np.ndarray, "features parameters"]:
    return np.vstack([leg.loading for leg in chosen])


def first_order(slopes: list[Cells], chosen: list[Leg], output: str = "fg") -> Float[Array, "... parameters"]:
    """Σ_jk Σ_legs slope_jk (the leg's derivative)."""
    parts = []
    for cells, leg in zip(slopes, chosen, strict=True):
        factors = (to_right(cells, None), leg.right) if leg.left is None else (leg.left, to_left(cells, leg.right))
        sums = _across_rows(*factors, output)
        parts.append(sums.reshape(*sums.shape[:-2], -1))
    return jnp.concatenate(parts, -1) @ loadings(chosen)


def second_order(cells: Cells, first: Leg, second: Leg) -> Float[Array, "f g"]:
    """Σ_jk cells_jk (first's features) ⊗ (second's features)."""
    if first.right is None and second.right is None:
        return _across_rows(_outer(first.left, to_left(cells, None)), second.left)
    if first.left is None and second.left is None:
        return _across_rows(_outer(first.right, to_right(cells, None)), second.right)
    left, right = _outer(first.left, second.left), _outer(first.right, second.right)
    widths = [1 if side is None else side.shape[-1] for side in (first.left, second.left, first.right, second.right)]
    sums = _across_rows(left, to_left(cells, right)).reshape(widths)
    return sums.transpose(0, 2, 1, 3).reshape(widths[0] * widths[2], -1)


def by_psu(chunk: Chunk, slopes: list[Cells], chosen: list[Leg]) -> ByGroup:
    """`first_order` for each PSU, over the pairs with a member in it."""
    layout = chunk.layout
    if not layout.mixes_psus:
        return ByGroup(sides(chunk.rows.psu)[0][:, 0], first_order(slopes, chosen, "tfg"), layout.n_psus)
    lefts, rights = [], []
    for cells, leg in zip(slopes, chosen, strict=True):
        # Both rows receive a pair that may span PSUs; otherwise whichever is cheaper does.
        if layout.spans_psus:
            cells = jnp.where(same(chunk.rows.psu), cells / 2, cells)
        if layout.spans_psus or leg.left is not None:
            lefts.append((_outer(leg.left, to_left(cells, leg.right)), leg))
        if layout.spans_psus or leg.left is None:
            rights.append((_outer(to_right(cells, leg.left), leg.right), leg))
    scores = [
        jnp.concatenate([features for features, _ in side if features is not None], -1).astype(float)
        @ loadings([leg for _, leg in side])
        for side in (lefts, rights)
        if side
    ]
    return ByGroup(chunk.rows.psu if rights else sides(chunk.rows.psu)[0], jnp.concatenate(scores), layout.n_psus)
