"""What a family is told about a chunk's pairs: two means, two variances, a covariance, and ancillary parameters."""

from __future__ import annotations

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from jaxpl._arrays import Array, Cells, Values, take
from jaxpl.families._response import Observation

Tree = TypeVar("Tree")

# Positions in a pair's tuple of moments. Each ancillary parameter follows, for one row and then the other.
MEANS = (0, 1)
VARIANCES = (2, 3, 4)
ANCILLARY = 5


class RowMoments(NamedTuple):
    mean: Float[Array, "*blocks block"]
    variance: Float[Array, "*blocks block"]
    ancillary: tuple[Float[Array, "*blocks block"], ...]


def of_pairs(left: RowMoments, right: RowMoments, covariance: Cells) -> tuple[Values, ...]:
    """(mean_j, mean_k, v_j, v_k, c_jk, ancillary parameters...), in shapes that broadcast to the cells."""
    left = jax.tree.map(lambda values: values[..., :, None], left)
    right = jax.tree.map(lambda values: values[..., None, :], right)
    ancillary = (value for both in zip(left.ancillary, right.ancillary, strict=True) for value in both)
    return left.mean, right.mean, left.variance, right.variance, covariance, *ancillary


class Moments(NamedTuple):
    """Rows come in blocks. A tile sets the block `left` against the block `right`, and each of its cells is a pair."""

    y: Float[Array, "blocks block"]
    columns: tuple[Float[Array, "blocks block"], ...]
    rows: RowMoments
    left: Int[Array, " tiles"]
    right: Int[Array, " tiles"]
    covariance: Cells
    counts: Bool[Array, "tiles left right"]  # False for padding.
    difference_weight: Cells | None
    association: Cells | None = None  # Each cell's weight in the variances' equations, if that is another.

    @property
    def observations(self) -> Observation:
        return Observation(self.y, self.columns, self.rows.ancillary)

    def without_differences(self) -> Moments:
        return self._replace(difference_weight=None)

    def of_left(self, values: Tree) -> Tree:
        """Values by row, in a shape that broadcasts to the cells."""
        return jax.tree.map(lambda by_tile: by_tile[:, :, None], take(values, self.left))

    def of_right(self, values: Tree) -> Tree:
        return jax.tree.map(lambda by_tile: by_tile[:, None, :], take(values, self.right))

    def of_pairs(self) -> tuple[Values, ...]:
        return of_pairs(take(self.rows, self.left), take(self.rows, self.right), self.covariance)

    def values(self) -> tuple[Cells, ...]:
        """With one entry for every cell."""
        return tuple(jnp.broadcast_to(values, self.covariance.shape) for values in self.of_pairs())
