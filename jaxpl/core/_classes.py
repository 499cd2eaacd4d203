"""Compression of a linear model's pairs when Z has few distinct rows.

Pairs with the same two rows of Z and the same shared factors have one Ξ, so such a class enters the
likelihood only through Σ w uu', with u the two rows' [X y]. That matrix is also the sum over a few made-up
pairs, its scaled eigenvectors. The ordinary kernels then run on those, whatever the number of real pairs.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpl.core._arrays import Array
from jaxpl.core._kernels import across_rows, to_left, to_right
from jaxpl.core._pairs import ByGroup, Chunk, Kernel, Model, Pairs, Rows, Tiles

Patterns = tuple[tuple[bool, ...], ...]


def _partner_sums(
    chunk: Chunk, n_classes: int, pattern: tuple[bool, ...], alone: bool
) -> tuple[Array, Array]:
    """Per row and class of partner: for left rows [u Σw, Σ w u_partner, Σw], and for right rows u Σw."""
    weight = chunk.weight
    for link, shared in () if alone else zip(chunk.links, pattern, strict=True):
        weight = weight * (link if shared else 1 - link)
    left_class, right_class = (
        jax.nn.one_hot(rows.z_class, n_classes, dtype=weight.dtype) for rows in (chunk.left, chunk.right)
    )
    left, right = (_columns(rows)[..., None, :] for rows in (chunk.left, chunk.right))
    partners = right_class[..., None] * right
    partners = to_left(weight, partners.reshape(*weight.shape[:2], -1)).reshape(partners.shape)
    own = left[..., :-1] * partners[..., -1:]
    return jnp.concatenate([own, partners], -1), right[..., :-1] * to_right(weight, left_class)[..., None]


def _columns(rows: Rows) -> Array:
    return jnp.concatenate([rows.x, rows.y[..., None], jnp.ones_like(rows.y)[..., None]], -1)


@functools.cache
def _kernel(n_classes: int, patterns: Patterns, by_psu: bool) -> Kernel:
    def reduce(rows: Any, sums: Array, n_psus: int) -> Any:
        """Shaped [own class, own column, pattern × partner's class × partner sums]."""
        columns, sums = _columns(rows), sums.reshape(*sums.shape[:2], -1)
        if by_psu:
            products = columns[..., :, None] * sums[..., None, :]
            return ByGroup(rows.psu * n_classes + rows.z_class, products, n_psus * n_classes)
        marked = jax.nn.one_hot(rows.z_class, n_classes, dtype=sums.dtype)[..., None] * columns[..., None, :]
        return across_rows(marked.reshape(*sums.shape[:2], -1), sums)

    @jax.jit
    def class_sums(chunk: Chunk) -> tuple[Any, ...]:
        sides = zip(*(_partner_sums(chunk, n_classes, p, len(patterns) == 1) for p in patterns), strict=True)
        return tuple(
            reduce(rows, jnp.stack(sums, 2), chunk.model.n_psus)
            for rows, sums in zip((chunk.left, chunk.right), sides, strict=True)
        )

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
            np.column_stack([0 * apart, apart]).ravel().astype(np.int32)
            for apart in ~np.array(patterns)[pattern].T
        )
        numbers = np.arange(2 * len(left), dtype=np.int32)
        zeros = np.zeros((len(numbers), self._width))
        rows = Rows(
            zeros[:, -1], zeros[:, :-1], z[np.column_stack([left, right]).ravel()], groups, zeros[:, -1]
        )
        compressed = Model(model.structure, model.family, factor_order=tuple(range(len(groups))))
        self.template = Pairs(
            rows, numbers[:, None], Tiles(numbers[None, 0::2], numbers[None, 1::2]), compressed
        )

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
