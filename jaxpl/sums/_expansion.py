"""An integral over normal effects, with exact derivatives in their covariance V.

With b = Λu, a derivative in Λ fails where V is singular. But changing V by δ has the effect of the operator
exp(½ Σ δ_ab ∂²/∂b_a∂b_b) on the integrand. So the nodes are held fixed, and that operator's first terms stand in for V:
autodiff then gives the exact scores and information, on the boundary too.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxpl._arrays import Array, Values

Axes: TypeAlias = tuple[int, ...]  # A derivative in the effects of these columns of Z.
Derivatives: TypeAlias = dict[Axes, Values]


def all_axes(columns: Iterable[int], highest: int) -> list[Axes]:
    listed = list(columns)
    return [axes for count in range(1, highest + 1) for axes in itertools.combinations_with_replacement(listed, count)]


def _partitions(items: Axes) -> list[list[Axes]]:
    if not items:
        return [[]]
    first = items[0]
    found = []
    for rest in _partitions(items[1:]):
        found += [[(first,), *rest], *([*rest[:i], (first, *part), *rest[i + 1 :]] for i, part in enumerate(rest))]
    return found


def _distinct_partitions(axes: Axes) -> Counter[tuple[Axes, ...]]:
    """With how often each occurs: where an axis repeats, many give the same term."""
    return Counter(tuple(sorted(tuple(sorted(part)) for part in parts)) for parts in _partitions(axes))


def _product(derivatives: Derivatives, parts: tuple[Axes, ...], factor: int) -> Values | int:
    return math.prod((derivatives[part] for part in parts), start=factor)


def _moment(cumulants: Derivatives, axes: Axes) -> Values | int:
    """That derivative of a function over the function, from those of its logarithm."""
    return sum(_product(cumulants, parts, count) for parts, count in _distinct_partitions(axes).items())


def cumulant(moments: Derivatives, axes: Axes) -> Values:
    """The reverse."""
    terms = (
        _product(moments, parts, count * (-1) ** (len(parts) - 1) * math.factorial(len(parts) - 1))
        for parts, count in _distinct_partitions(axes).items()
    )
    return functools.reduce(jnp.add, map(jnp.asarray, terms))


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
            * _moment(self.fixed if power == order else self.moving, sum(entries, axes))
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
