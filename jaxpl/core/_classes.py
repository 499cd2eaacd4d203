"""Compression of a linear model's pairs when Z has few distinct rows.

Pairs with the same two rows of Z and the same shared factors have one Ξ, so such a class enters the
likelihood only through Σ w uu', with u the two rows' [X y]. That matrix is also the sum over a few made-up
pairs, its scaled eigenvectors. The ordinary kernels then run on those, whatever the number of real pairs.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpl.core._arrays import Array, Pair
from jaxpl.core._kernels import across_rows, to_left, to_right
from jaxpl.core._pairs import ByGroup, Chunk, Kernel, Model, Pairs, Rows, Tiles, sides

Patterns = tuple[tuple[bool, ...], ...]


def _pattern_weights(chunk: Chunk, patterns: Patterns) -> list[Array]:
    if len(patterns) == 1:
        return [chunk.weight]
    return [
        math.prod(
            (link if shared else 1 - link for link, shared in zip(chunk.links, pattern, strict=True)),
            start=chunk.weight,
        )
        for pattern in patterns
    ]


def _partner_sums(weight: Array, member: Array, columns: Array) -> Pair:
    """Per row and class of partner: for left rows [u Σw, Σ w u_partner, Σw], and for right rows u Σw."""
    (left_class, right_class), (left, right) = sides(member), sides(columns[..., None, :])
    partners = right_class[..., None] * right
    partners = to_left(weight, partners.reshape(*weight.shape[:2], -1)).reshape(partners.shape)
    own = left[..., :-1] * partners[..., -1:]
    return jnp.concatenate([own, partners], -1), right[..., :-1] * to_right(weight, left_class)[..., None]


@functools.cache
def _kernel(n_classes: int, patterns: Patterns, by_psu: bool) -> Kernel:
    @jax.jit
    def class_sums(chunk: Chunk) -> list[Any]:
        """For each side: [own class, own column of (X, y, 1), pattern × partner's class × partner sums]."""
        rows: Any = chunk.rows
        member = jax.nn.one_hot(rows.z_class, n_classes, dtype=rows.y.dtype)
        columns = jnp.concatenate([rows.x, rows.y[..., None], jnp.ones_like(rows.y)[..., None]], -1)
        by_side = zip(
            *(_partner_sums(weight, member, columns) for weight in _pattern_weights(chunk, patterns)), strict=True
        )
        sums = [jnp.stack(parts, 2).reshape(*chunk.weight.shape[:2], -1) for parts in by_side]
        if by_psu:
            groups, count = sides(rows.psu * n_classes + rows.z_class), chunk.model.n_psus * n_classes
            products = (own[..., :, None] * side[..., None, :] for own, side in zip(sides(columns), sums, strict=True))
            return [ByGroup(*both, count) for both in zip(groups, products, strict=True)]
        marked = (member[..., None] * columns[..., None, :]).reshape(*rows.y.shape, -1)
        return [across_rows(*both) for both in zip(sides(marked), sums, strict=True)]

    return class_sums


class Classes:
    """`z` holds the distinct rows of Z, and `patterns` the combinations of factors that a pair can share."""

    def __init__(self, model: Model, z: np.ndarray, patterns: Patterns) -> None:
        self.kernel, self.psu_kernel = (_kernel(len(z), patterns, by_psu) for by_psu in (False, True))
        self._width = model.structure.n_fixed + 1
        self._shape = len(z), self._width + 1, len(patterns), len(z), -1
        # Rows 2i and 2i + 1 are made-up pair i.
        pattern, left, right, _ = np.indices((len(patterns), len(z), len(z), 2 * self._width)).reshape(4, -1)
        groups = tuple(
            np.column_stack([0 * apart, apart]).ravel().astype(np.int32) for apart in ~np.array(patterns)[pattern].T
        )
        numbers = np.arange(2 * len(left), dtype=np.int32)
        zeros = np.zeros((len(numbers), self._width))
        rows = Rows(zeros[:, -1], zeros[:, :-1], z[np.column_stack([left, right]).ravel()], groups, zeros[:, -1])
        compressed = Model(model.structure, model.family, factor_order=tuple(range(len(groups))))
        self.template = Pairs(rows, numbers[:, None], Tiles(numbers[None, 0::2], numbers[None, 1::2]), compressed)

    def stand_ins(self, left_sums: np.ndarray, right_sums: np.ndarray) -> Pairs:
        """Made-up pairs with the same likelihood as the real ones, from the kernel's sums."""
        width = self._width
        left = left_sums.reshape(self._shape).transpose(2, 0, 3, 1, 4)
        right = right_sums.reshape(self._shape).transpose(2, 3, 0, 1, 4)
        products = np.zeros((*left.shape[:3], 2 * width, 2 * width))
        products[..., :width, :], products[..., width:, width:] = left[..., :-1, :-1], right[..., :-1, :]
        values, vectors = np.linalg.eigh(products.reshape(-1, 2 * width, 2 * width), "U")
        weights = left[..., -1, -1].reshape(-1, 1) / (2 * width)
        lengths = np.sqrt(np.maximum(values, 0) / np.where(weights > 0, weights, 1))
        columns = (vectors * lengths[:, None, :]).swapaxes(1, 2).reshape(-1, width)
        return self.template.with_rows(
            y=columns[:, -1], x=columns[:, :-1], weight=np.repeat(np.sqrt(weights), 4 * width)
        )
