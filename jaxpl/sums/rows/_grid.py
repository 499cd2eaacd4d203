"""Nodes that stand for the rows of a generalised model, whose pair likelihood depends on each row's y, η and z.

It is smooth in η, so Chebyshev nodes in η serve for each value of y. Large counts are interpolated too, in log y. The
nodes span the rows' η at the parameters in hand, so a search cannot leave their range.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpl._arrays import Array, Scalar, Values, Vector, pytree, static, take
from jaxpl.families._response import Response
from jaxpl.pairs._arrays import Rows
from jaxpl.runtime._steps import kernel
from jaxpl.sums.rows._bases import (
    OnBlocks,
    Smoother,
    chebyshev_nodes,
    lagrange_polynomials,
    product_basis,
    without_last_terms,
)
from jaxpl.sums.rows._chunks import BlockRows, RowChunk

_EXACT_COUNTS = 4  # From this count on, the likelihood is smooth enough in log y.
# Nodes are spaced evenly in asinh(η / this). A likelihood bends near 0 and is nearly straight far out.
_BEND = 3.0
_LEAST_HALF_RANGE = 0.05  # So that a constant η still has derivatives.


class Ranges(NamedTuple):
    """Of asinh(η / _BEND) in each class of y; and of log y, if that is interpolated."""

    middle: Float[Array, " classes"]
    half: Float[Array, " classes"]
    half_of_logs: Scalar


class Smoothers(NamedTuple):
    of_outcome: Smoother
    of_z: Smoother
    of_eta: Smoother

    def one_by_one(self, with_z: bool) -> list[Smoothers]:
        """Those in y and η alone, and that in z alone."""
        whole = Smoothers(*(np.eye(len(each)) for each in self))
        return [self._replace(of_z=whole.of_z), whole._replace(of_z=self.of_z)][: 1 + with_z]


@pytree
class Grid:
    """Its nodes are [y, z, η], in one list."""

    z: Float[Array, "nodes z"]
    n_exact: int = static()  # The first values of y.
    n_interpolated: int = static()  # Nodes for all the larger ones.
    n_eta: int = static()

    @property
    def n_outcomes(self) -> int:
        return self.n_exact + self.n_interpolated

    @property
    def size(self) -> int:
        return self.n_outcomes * self.n_eta * len(self.z)

    @property
    def of_any_outcome(self) -> Grid:
        """For what does not depend on y, as an expected information does not."""
        return replace(self, n_exact=1, n_interpolated=0)

    def _is_in_class(self, y: Values) -> Values:
        """Along a new second axis. The interpolated values make one class."""
        classes = np.arange(self.n_exact + (self.n_interpolated > 0)).reshape(1, -1, *[1] * (y.ndim - 1))
        return jnp.minimum(y, classes.size - 1)[:, None] == classes

    @kernel
    def ranges(self, rows: Rows, parameters: Vector) -> Ranges:
        eta = (rows.x @ parameters[: rows.x.shape[1]] + (0 if rows.offset is None else rows.offset))[:, None]
        is_member = self._is_in_class(rows.y)
        ends = jnp.where(is_member, eta, np.inf).min(0), jnp.where(is_member, eta, -np.inf).max(0)
        low, high = (jnp.arcsinh(jnp.where(is_member.any(0), end, 0) / _BEND) for end in ends)
        half_of_logs = jnp.log(jnp.maximum(rows.y.max() / self.n_exact, 2)) / 2
        return jax.lax.stop_gradient(
            Ranges((high + low) / 2, jnp.maximum((high - low) / 2, _LEAST_HALF_RANGE), half_of_logs)
        )

    @kernel
    def _features(self, rows: BlockRows, ranges: Ranges, parameters: Vector) -> tuple[OnBlocks, OnBlocks]:
        x = rows.columns[:, 1:-1]
        y = rows.columns[:, -1]
        eta = (x * parameters[None, : x.shape[1], None]).sum(1) + (0 if rows.offset is None else rows.offset)
        is_member = self._is_in_class(y)
        middle, half = ((is_member * values[None, :, None]).sum(1) for values in (ranges.middle, ranges.half))
        of_eta = lagrange_polynomials((jnp.arcsinh(eta / _BEND) - middle) / half, self.n_eta)
        of_outcome = is_member[:, : self.n_exact].astype(float)
        if self.n_interpolated:
            coordinate = jnp.log(jnp.maximum(y / self.n_exact, 1)) / ranges.half_of_logs - 1
            of_large = is_member[:, -1:] * lagrange_polynomials(coordinate, self.n_interpolated)
            of_outcome = jnp.concatenate([of_outcome, of_large], 1)
        return of_eta, product_basis(of_outcome, rows.functions)

    def with_features(self, chunk: RowChunk, ranges: Ranges, parameters: Vector) -> RowChunk:
        """In place of the functions of z alone."""
        functions, multipliers = self._features(chunk.rows, ranges, parameters)
        return chunk._replace(rows=chunk.rows._replace(functions=functions, multipliers=multipliers))

    def as_rows(self, ranges: Ranges) -> Rows:
        """The nodes, as rows that have no X, and η for an offset."""
        large = self.n_exact * jnp.exp(ranges.half_of_logs * (1 + chebyshev_nodes(self.n_interpolated)))
        outcome, z, place = np.indices((self.n_outcomes, len(self.z), self.n_eta)).reshape(3, -1)
        classes = np.minimum(outcome, self.n_exact)
        eta = _BEND * jnp.sinh(ranges.middle[classes] + ranges.half[classes] * chebyshev_nodes(self.n_eta)[place])
        y = jnp.append(np.arange(self.n_exact), large)[outcome]
        return Rows(y, np.zeros((self.size, 0)), take(self.z, z), outcome, outcome, eta)

    def smoothers(self, of_z: Sequence[Smoother]) -> Smoothers:
        """`of_z` are those of the basis in z, which has none if it is exact."""
        of_outcome = np.eye(self.n_outcomes)
        if self.n_interpolated:
            of_outcome[self.n_exact :, self.n_exact :] = without_last_terms(self.n_interpolated, 1)
        return Smoothers(of_outcome, of_z[-1] if of_z else np.eye(len(self.z)), without_last_terms(self.n_eta, 2))


def grid_for(response: Response, z: np.ndarray, n_eta: int) -> Grid | None:
    """None unless the outcome is discrete, and all that the density reads of a row."""
    if response.columns or response.predictors:
        return None
    if response.outcome == "count":
        return Grid(z, _EXACT_COUNTS, 2 * n_eta // 3, n_eta)
    n_exact = {"binary": 2, "nominal": 2, "ordered": len(response.parameters) + 1}.get(response.outcome)
    return None if n_exact is None else Grid(z, n_exact, 0, n_eta)
