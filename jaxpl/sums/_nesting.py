"""The third level of a stagewise pseudolikelihood: the groups that hold the clusters."""

from __future__ import annotations

from dataclasses import dataclass, field

import jax
from jaxtyping import Float, Int

from jaxpl._arrays import Array, sum_by


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Nesting:
    """Padded with clusters and groups of weight 0."""

    group: Int[Array, " clusters"]
    share: Float[Array, " clusters"]  # A cluster's weight, given its group.
    weight: Float[Array, " groups"]
    member: Int[Array, " groups"]  # One of its clusters.
    columns: tuple[int, ...] = field(metadata={"static": True})  # Those of Z that have the groups' effects.

    def by_group(self, values: Float[Array, "clusters ..."]) -> Float[Array, "groups ..."]:
        """Σ_m W_m values_m."""
        weighted = values * self.share.reshape(-1, *[1] * (values.ndim - 1))
        return sum_by(self.group, weighted, len(self.weight))


def inner_columns(nesting: Nesting | None, count: int) -> tuple[int, ...]:
    """Those of Z that have the clusters' own effects."""
    return tuple(column for column in range(count) if nesting is None or column not in nesting.columns)
