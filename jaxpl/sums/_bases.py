"""The functions φ_a by which a few nodes stand for every row's z: f(z) = Σ_a φ_a(z) f(node a), for any smooth f."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpl._arrays import Array, PerRow, RowCodes, take

OnBlocks: TypeAlias = Float[Array, "blocks functions block"]
# It takes a function's values at the nodes to those of a coarser approximation. How much that changes is the check.
Smoother: TypeAlias = Float[Array, "functions functions"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Lagrange:
    """A row's class, times the Lagrange polynomials of one continuous variable on Chebyshev nodes."""

    classes: RowCodes
    coordinate: PerRow  # In [-1, 1].
    n_classes: int = field(metadata={"static": True})
    n_nodes: int = field(metadata={"static": True})

    @property
    def angles(self) -> Float[np.ndarray, " nodes"]:
        return np.pi * (np.arange(self.n_nodes) + 0.5) / self.n_nodes

    @property
    def smoothers(self) -> tuple[Smoother, ...]:
        """Without the series' last term, and without two, since an even or an odd function lacks every other."""

        def without(dropped: int) -> Smoother:
            cosines = np.cos(np.outer(self.angles, np.arange(self.n_nodes - dropped)))
            return np.kron(np.eye(self.n_classes), (2 * cosines @ cosines.T - 1) / self.n_nodes)

        return (without(1), without(2)) if self.n_nodes > 1 else ()

    def functions(self, index: RowCodes) -> OnBlocks:
        """By the barycentric formula."""
        is_member = take(self.classes, index)[:, None] == np.arange(self.n_classes)[None, :, None]
        if self.n_nodes == 1:
            return is_member.astype(float)
        gaps = take(self.coordinate, index)[:, None] - np.cos(self.angles)[None, :, None]
        weights = (-1) ** np.arange(self.n_nodes) * np.sin(self.angles)
        terms = weights[None, :, None] / jnp.where(gaps != 0, gaps, 1e-200)
        lagrange = terms * (1 / terms.sum(1, keepdims=True))
        return (is_member[:, :, None] * lagrange[:, None]).reshape(len(gaps), -1, gaps.shape[2])


class Tabulated(NamedTuple):
    """Functions that are too dear to work out in every sweep."""

    values: Float[Array, "rows functions"]
    smoothers: tuple[Smoother, ...]

    def functions(self, index: RowCodes) -> OnBlocks:
        return take(self.values, index).swapaxes(1, 2)


Basis: TypeAlias = Lagrange | Tabulated
