"""Residuals with unequal variances, σ² exp(d'γ), and with correlations within a group.

A pair needs only two variances and a covariance, so no matrix is ever inverted.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np

from jaxpl._arrays import Scalar, Values, Vector, pytree, static
from jaxpl._errors import InputError
from jaxpl.families._family import snapshot
from jaxpl.storage._records import stored


@stored("correlation")
@dataclass(frozen=True)
class Correlation:
    """The correlation of two rows' residuals within a group, for `lmm(..., correlation=)`.

    function: `f(first, second, **parameters)`, a JAX function of two rows. Each row gives its `columns` by name or by
        position, as in `first["age"]`. It must be symmetric in the two.
    group: the column that holds the groups, or several whose combinations do.
    parameters: names and starting values of its parameters, which are unbounded.

    A pickled fit refers to the function by name, so it must be importable, and not a lambda.
    """

    name: str
    function: Callable[..., Scalar]
    _: KW_ONLY
    columns: Sequence[str]
    group: str | Sequence[str]
    parameters: Mapping[str, float] = field(hash=False)

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError("A Correlation takes a name and then a function of two rows.")
        if not isinstance(self.parameters, Mapping) or not np.isfinite(list(self.parameters.values())).all():
            raise InputError("parameters must map each name to a starting value, as in {'log_range': 0.0}.")
        for name in ("columns", "group"):
            given = getattr(self, name)
            object.__setattr__(self, name, (given,) if isinstance(given, str) else tuple(given))
        object.__setattr__(self, "parameters", dict(self.parameters))


CorrelationKind = Literal["ar1", "positive ar1", "exponential", "unstructured", "own"]
RowColumns = Sequence[Values]
# Parameters are searched without bounds, and these give what is reported.
BOUNDED: dict[str, Callable[[Values], Values]] = {"atanh": jnp.tanh, "logit": jax.nn.sigmoid, "log": jnp.exp}


@pytree
class _Row:
    """One row's columns, by name or by position."""

    names: Sequence[str] = static()
    values: RowColumns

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
    kind: CorrelationKind | None = None
    factor: int = 0  # Whose groups have correlated residuals.
    n_levels: int = 0  # Of an unstructured correlation.
    custom: Correlation | None = None
    real_pair: tuple[tuple[float, ...], ...] = ()  # A user's function meets it in place of cells that are no pairs.

    def frozen(self) -> Residuals:
        """With a `Snapshot` in place of a function that a user wrote."""
        if self.custom is None:
            return self
        row = _Row(self.custom.columns, (np.zeros(()),) * len(self.custom.columns))
        return replace(
            self,
            custom=replace(self.custom, function=snapshot(self.custom.function, (row, row), self.custom.parameters)),
        )

    def deviations(self, columns: RowColumns, parameters: Vector) -> Values | float:
        """exp(d'γ/2)."""
        terms = [columns[place] * parameters[place] for place in range(self.n_dispersion)]
        return jnp.exp(sum(terms[1:], terms[0]) / 2) if terms else 1.0

    def correlations(self, first: RowColumns, second: RowColumns, is_pair: Values, parameters: Vector) -> Values:
        """The two rows' columns broadcast against each other. It is 0 where they are no pair."""
        first, second = first[self.n_dispersion :], second[self.n_dispersion :]
        searched = parameters[self.n_dispersion :]
        if self.kind == "own":
            found = self._of_custom(first, second, is_pair, searched)
        elif self.kind == "unstructured":
            low, high = jnp.minimum(first[0], second[0]), jnp.maximum(first[0], second[0])
            place = low * (2 * self.n_levels - low - 3) / 2 + high - 1
            found = jnp.tanh(searched)[jnp.where(is_pair, place, 0).astype(int)]
        else:
            distance = jnp.sqrt(sum((one - other) ** 2 for one, other in zip(first, second, strict=True)))
            found = self._at_distance(distance, searched[0])
        return jnp.where(is_pair, found, 0)

    def _at_distance(self, distance: Values, parameter: Values) -> Values:
        if self.kind == "exponential":
            return jnp.exp(-distance * jnp.exp(-parameter))
        if self.kind == "positive ar1":
            return jnp.exp(distance * jax.nn.log_sigmoid(parameter))
        rho = jnp.tanh(parameter)
        sign = jnp.where((rho < 0) & (distance % 2 == 1), -1, 1)
        return sign * jnp.exp(distance * jnp.log(jnp.abs(rho)))

    def _of_custom(self, first: RowColumns, second: RowColumns, is_pair: Values, parameters: Vector) -> Values:
        custom = self.custom
        assert custom is not None
        count = len(custom.columns)

        def of_pair(*values: Values) -> Values:
            rows = _Row(custom.columns, values[:count]), _Row(custom.columns, values[count:])
            return jnp.reshape(custom.function(*rows, **dict(zip(custom.parameters, parameters, strict=True))), ())

        real = sum(self.real_pair, ())
        cells = [jnp.where(is_pair, given, other) for given, other in zip([*first, *second], real, strict=True)]
        return jnp.vectorize(of_pair)(*cells)
