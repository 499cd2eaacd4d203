"""An integral over normal effects, with exact derivatives in their covariance V.

With b = Λu, a derivative in Λ fails where V is singular. But changing V by δ has the effect of the operator
exp(½ Σ δ_ab ∂²/∂b_a∂b_b) on the integrand. So the nodes are held fixed, and that operator's first terms stand in for V:
autodiff then gives the exact scores and information, on the boundary too.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxpl._arrays import Array, Values
from jaxpl.integrals._derivatives import Axes, Derivatives, cumulant, moment


def all_axes(columns: Iterable[int], highest: int) -> list[Axes]:
    """The derivatives in the effects of these columns of Z."""
    listed = list(columns)
    return [axes for count in range(1, highest + 1) for axes in itertools.combinations_with_replacement(listed, count)]


class Expansion(NamedTuple):
    """Right in the parameters' derivatives up to `order`."""

    order: int
    logs: Float[Array, "integrals nodes"]  # Of the integrand times the nodes' masses.
    # The log integrand's derivatives. In a term of the highest order they need not follow the parameters.
    moving: Derivatives
    fixed: Derivatives
    changes: Derivatives  # ½ δ_ab + ½ δ_ba.

    @property
    def _peak(self) -> Values:
        return jax.lax.stop_gradient(self.logs.max(1, keepdims=True))

    def _integral(self, axes: Axes, order: int) -> Float[Array, " integrals"]:
        """Of that derivative of the integrand, over exp(peak)."""
        operator = sum(
            math.prod(self.changes[entry] for entry in entries)
            * moment(self.fixed if power == order else self.moving, sum(entries, axes))
            / math.factorial(power)
            for power in range(order + 1)
            for entries in itertools.product(self.changes, repeat=power)
        )
        return (jnp.exp(self.logs - self._peak) * operator).sum(1)

    def log_integral(self) -> Float[Array, " integrals"]:
        return self._peak[:, 0] + jnp.log(self._integral((), self.order))

    def derivatives(self, columns: Axes) -> Derivatives:
        """Of the log integral, in other effects than those integrated over, for an expansion at the next level."""
        whole = self._integral((), self.order)
        wanted = all_axes(columns, 2 * self.order)
        moments = {axes: self._integral(axes, self.order - (len(axes) + 1) // 2) / whole for axes in wanted}
        return {axes: cumulant(moments, axes) for axes in wanted}
