"""Where each parameter sits: the shape of a model, free of data."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from jaxpl._arrays import Array, RowFeatures, semidefinite_cholesky
from jaxpl.storage._records import stored

Entries: TypeAlias = Float[Array, " components"]


@lru_cache(64)
def lower_triangles(sizes: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Row and column of each entry of the diagonal blocks' lower triangles, column by column."""
    starts = np.cumsum((0, *sizes))
    entries = [
        (start + row, start + column)
        for start, size in zip(starts, sizes, strict=False)
        for column in range(size)
        for row in range(column, size)
    ]
    rows, columns = np.array(entries, int).reshape(-1, 2).T
    return rows, columns


@lru_cache(16)
def symmetric_basis(sizes: tuple[int, ...]) -> np.ndarray:
    """For each entry of `lower_triangles`, the symmetric 0/1 matrix that marks it."""
    rows, columns = lower_triangles(sizes)
    basis = np.zeros((len(rows), sum(sizes), sum(sizes)))
    basis[np.arange(len(rows)), rows, columns] = basis[np.arange(len(rows)), columns, rows] = 1
    return basis


@stored("structure")
@dataclass(frozen=True)
class Structure:
    """The layout of the parameter vector: β, each term's covariance entries, σ², a family's or residuals' own.

    Term t has `sizes[t]` consecutive columns of Z and belongs to grouping factor `factors[t]`.
    """

    n_fixed: int
    sizes: tuple[int, ...]
    factors: tuple[int, ...]
    has_residual: bool = True
    n_extra: int = 0
    # If several linear predictors have random terms: for each column of Z, which of those it is in.
    predictors: tuple[int, ...] = ()

    @cached_property
    def basis(self) -> np.ndarray:
        return symmetric_basis(self.sizes)

    @cached_property
    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        return lower_triangles(self.sizes)

    @property
    def n_factors(self) -> int:
        """Those with random effects. One that only has correlated residuals comes after them."""
        return max(self.factors, default=-1) + 1

    @property
    def n_parameters(self) -> int:
        return self.variances.stop + self.n_extra

    @property
    def fixed(self) -> slice:
        return slice(0, self.n_fixed)

    @property
    def components(self) -> slice:
        return slice(self.n_fixed, self.n_fixed + len(self.basis))

    @property
    def variances(self) -> slice:
        """The components, then σ² if there is one."""
        return slice(self.n_fixed, self.components.stop + self.has_residual)

    @property
    def extras(self) -> slice:
        return slice(self.variances.stop, self.n_parameters)

    @property
    def term_columns(self) -> list[slice]:
        stops = np.cumsum(self.sizes).tolist()
        return [slice(stop - size, stop) for stop, size in zip(stops, self.sizes, strict=True)]

    @property
    def column_owners(self) -> np.ndarray:
        """The grouping factor of each column of Z."""
        return np.repeat(np.array(self.factors, int), np.array(self.sizes, int))

    @property
    def in_predictors(self) -> Float[np.ndarray, "predictors z"]:
        """Marks the columns of Z in each predictor that has any."""
        owners = np.array(self.predictors or (0,) * sum(self.sizes), int)
        return 1.0 * (owners == np.arange(owners.max(initial=0) + 1)[:, None])

    def by_factor(self, components: Entries) -> Float[Array, "factors predictors predictors"]:
        """The covariance of each factor's intercepts in those predictors."""
        marks = self.in_predictors[None] * (self.column_owners == np.arange(self.n_factors)[:, None])[:, None]
        return marks @ self.matrix(components)[None] @ marks.swapaxes(1, 2)

    def factor_columns(self, factor: int) -> list[int]:
        """The columns of Z that belong to one grouping factor."""
        return np.flatnonzero(self.column_owners == factor).tolist()

    @property
    def owners(self) -> np.ndarray:
        """The grouping factor of each component."""
        return self.column_owners[self.entries[0]]

    @property
    def is_component(self) -> np.ndarray:
        """Which of all the parameters are entries of the random effects' covariances."""
        places = np.arange(self.n_parameters)
        return (places >= self.components.start) & (places < self.components.stop)

    @property
    def on_diagonal(self) -> np.ndarray:
        """Which components are variances."""
        return np.equal(*self.entries)

    @property
    def variance_places(self) -> np.ndarray:
        """Where the variances are among the parameters, σ² included."""
        return self.n_fixed + np.flatnonzero(np.append(self.on_diagonal, [True] * self.has_residual))

    def covariance_features(self, left: RowFeatures, right: RowFeatures) -> RowFeatures:
        """∂(left' V right)/∂components, for rows of Z."""
        rows, columns = self.entries
        off_diagonal = (rows != columns).reshape((1,) * (left.ndim - 1) + (-1,))
        return left[..., rows] * right[..., columns] + off_diagonal * left[..., columns] * right[..., rows]

    def matrix(self, components: Entries) -> Float[Array, "z z"]:
        """The block-diagonal covariance matrix with these entries."""
        return (components[:, None, None] * self.basis.astype(components.dtype)).sum(0)

    def components_of(self, theta: Entries) -> Entries:
        """The entries of LL', from those of L."""
        factor = self.matrix(theta) * np.tri(sum(self.sizes))
        return (factor @ factor.T)[self.entries]

    def theta_of(self, components: Entries) -> Entries:
        """The entries of the Cholesky factor L, with a zero column wherever the rank falls short."""
        return semidefinite_cholesky(self.matrix(components), 1e-13)[self.entries]
