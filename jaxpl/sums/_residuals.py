"""Residuals with unequal variances, σ² exp(d'γ), and with correlations within a group.

A pair needs only two variances and a covariance, so no matrix is ever inverted.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np

from jaxpl._arrays import Values, Vector
from jaxpl._storage import stored
from jaxpl.families._correlation import Correlation
from jaxpl.families._snapshot import snapshot

Kind = Literal["ar1", "positive ar1", "exponential", "unstructured", "own"]
Columns = Sequence[Values]
# Parameters are searched without bounds, and these give what is reported.
BOUNDED: dict[str, Callable[[Values], Values]] = {"atanh": jnp.tanh, "logit": jax.nn.sigmoid, "log": jnp.exp}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Row:
    """One row's columns, by name or by position."""

    names: Sequence[str] = field(metadata={"static": True})
    values: Columns

    def __getitem__(self, key: str | int) -> Values:
        return self.values[self.names.index(key) if isinstance(key, str) else key]

    def __iter__(self) -> Iterator[Values]:
        return iter(self.values)

    def __sub__(self, other: _Row) -> Values:
        return jnp.stack(self.values) - jnp.stack(other.values)


@stored("residuals")
@dataclass(frozen=True)
class Residuals:
    """A row's further columns are those of d, and then the correlation's. The parameters are in the same order."""

    n_dispersion: int
    kind: Kind | None = None
    factor: int = 0  # Whose groups have correlated residuals.
    n_levels: int = 0  # Of an unstructured correlation.
    own: Correlation | None = None
    real_pair: tuple[tuple[float, ...], ...] = ()  # An own function meets it in place of cells that are no pairs.

    def frozen(self) -> Residuals:
        """With a `Snapshot` in place of a function that a user wrote."""
        if self.own is None:
            return self
        row = _Row(self.own.columns, (np.zeros(()),) * len(self.own.columns))
        return replace(
            self, own=replace(self.own, function=snapshot(self.own.function, (row, row), self.own.parameters))
        )

    def deviations(self, columns: Columns, parameters: Vector) -> Values | float:
        """exp(d'γ/2)."""
        terms = [columns[place] * parameters[place] for place in range(self.n_dispersion)]
        return jnp.exp(sum(terms[1:], terms[0]) / 2) if terms else 1.0

    def correlations(self, first: Columns, second: Columns, is_pair: Values, parameters: Vector) -> Values:
        """The two rows' columns broadcast against each other. It is 0 where they are no pair."""
        first, second = first[self.n_dispersion :], second[self.n_dispersion :]
        own = parameters[self.n_dispersion :]
        if self.kind == "own":
            found = self._of_own(first, second, is_pair, own)
        elif self.kind == "unstructured":
            low, high = jnp.minimum(first[0], second[0]), jnp.maximum(first[0], second[0])
            place = low * (2 * self.n_levels - low - 3) / 2 + high - 1
            found = jnp.tanh(own)[jnp.where(is_pair, place, 0).astype(int)]
        else:
            distance = jnp.sqrt(sum((one - other) ** 2 for one, other in zip(first, second, strict=True)))
            found = self._at_distance(distance, own[0])
        return jnp.where(is_pair, found, 0)

    def _at_distance(self, distance: Values, parameter: Values) -> Values:
        if self.kind == "exponential":
            return jnp.exp(-distance * jnp.exp(-parameter))
        if self.kind == "positive ar1":
            return jnp.exp(distance * jax.nn.log_sigmoid(parameter))
        rho = jnp.tanh(parameter)
        sign = jnp.where((rho < 0) & (distance % 2 == 1), -1, 1)
        return sign * jnp.exp(distance * jnp.log(jnp.abs(rho)))

    def _of_own(self, first: Columns, second: Columns, is_pair: Values, parameters: Vector) -> Values:
        own = self.own
        assert own is not None
        count = len(own.columns)

        def of_pair(*values: Values) -> Values:
            rows = _Row(own.columns, values[:count]), _Row(own.columns, values[count:])
            return jnp.reshape(own.function(*rows, **dict(zip(own.parameters, parameters, strict=True))), ())

        real = sum(self.real_pair, ())
        cells = [jnp.where(is_pair, given, other) for given, other in zip([*first, *second], real, strict=True)]
        return jnp.vectorize(of_pair)(*cells)
