"""Search many linear models at once, from their statistics: every outcome in each of several replicates."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from jaxpl._arrays import Array, Count, Vector
from jaxpl.core._objective import search
from jaxpl.core._profile import Profile
from jaxpl.runtime._steps import light_kernel
from jaxpl.search._quasi_newton import Settings
from jaxpl.sums._statistics import Products, Statistics, of_columns


class Members(NamedTuple):
    """Models that differ only in their outcomes."""

    columns: Int[Array, "members columns"]  # Each one's [X y], among the columns of the statistics.
    starts: Float[Array, "members parameters"]
    differences: Float[Array, "members factors"] | None


@light_kernel
def search_batch(
    model: Statistics, replicates: list[Products], members: Members, unused: Vector, settings: Settings
) -> tuple[Float[Array, "replicates members parameters"], Int[Array, "replicates members"]]:
    """The parameters and the statuses."""
    is_used = jnp.append(1 - unused[model.structure.fixed], 1)

    def fitted(products: Products, member: Members) -> tuple[Vector, Count]:
        own = replace(model, sums=of_columns(products, member.columns, is_used), differences=member.differences)
        found = search(Profile(own, unused), member.starts, settings)  # type: ignore[arg-type]
        return found.best.parameters, found.status

    stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *replicates)
    return jax.vmap(jax.vmap(fitted, (None, 0)), (0, None))(stacked, members)
