"""A pair's covariance matrix depends on its rows through z alone. A basis stands for every row's z by a few nodes.

Any smooth f(z_j, z_k) is then Σ_ab φ_a(j) φ_b(k) f(node a, node b): exactly if the nodes are Z's distinct rows, and
by interpolation if Z has one continuous variable.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float, Int

from jaxpl._codes import combine, n_levels, per_level


class Basis(Protocol):
    """Sums are made with `functions`, and the first `len(z)` of those are turned into φ afterwards."""

    @property
    def z(self) -> Float[np.ndarray, "nodes z"]: ...

    @property
    def to_nodes(self) -> Float[np.ndarray, "nodes nodes"]:
        """φ = to_nodes @ functions."""

    @property
    def products(self) -> Float[np.ndarray, "nodes nodes functions"]:
        """The product of two of the first functions, in terms of them all."""

    @property
    def n_functions(self) -> int: ...

    def functions(self, rows: Int[np.ndarray, "..."], count: int) -> Float[np.ndarray, "count ..."]: ...


class Classes(NamedTuple):
    """φ_a says whether a row has the a-th distinct row of Z."""

    codes: np.ndarray
    z: np.ndarray

    @property
    def to_nodes(self) -> np.ndarray:
        return np.eye(len(self.z))

    @property
    def products(self) -> np.ndarray:
        return self.to_nodes[:, :, None] * self.to_nodes[:, None, :]

    @property
    def n_functions(self) -> int:
        return len(self.z)

    def functions(self, rows: np.ndarray, count: int) -> np.ndarray:
        return np.equal.outer(np.arange(count), self.codes.take(rows, mode="clip")).astype(float)


class Interpolation(NamedTuple):
    """φ_a is the Lagrange polynomial of the a-th Chebyshev node, in a coordinate that draws outliers in."""

    coordinate: np.ndarray  # Per row, in [-1, 1].
    z: np.ndarray

    @property
    def to_nodes(self) -> np.ndarray:
        size = len(self.z)
        return np.cos(np.outer(_angles(size), np.arange(size))) * np.where(np.arange(size), 2, 1) / size

    @property
    def products(self) -> np.ndarray:
        """T_a T_b = (T_(a+b) + T_|a-b|)/2."""
        (a, b), units = np.indices((len(self.z),) * 2), np.eye(self.n_functions)
        return (units[a + b] + units[abs(a - b)]) / 2

    @property
    def n_functions(self) -> int:
        return 2 * len(self.z) - 1

    def functions(self, rows: np.ndarray, count: int) -> np.ndarray:
        """T_(m+k) = 2 T_m T_k - T_(m-k) doubles the known degree m at each step."""
        polynomials = np.empty((count, *rows.shape))
        polynomials[0], polynomials[1] = 1, self.coordinate.take(rows, mode="clip")
        known = 1
        while (step := min(known, count - 1 - known)) > 0:
            following = polynomials[known + 1 : known + 1 + step]
            np.multiply(2 * polynomials[known], polynomials[1 : step + 1], out=following)
            following -= polynomials[known - 1 :: -1][:step]
            known += step
        return polynomials

    def smoother(self, dropped: int) -> Float[np.ndarray, "nodes nodes"]:
        """Takes a function's values at the nodes to those of its series without the last few terms."""
        kept = len(self.z) - dropped
        return np.cos(np.outer(_angles(len(self.z)), np.arange(kept))) @ self.to_nodes.T[:kept]


def _angles(size: int) -> np.ndarray:
    return np.pi * (np.arange(size) + 0.5) / size


def find_classes(raw_z: np.ndarray, z: np.ndarray, most: int) -> Classes | None:
    """`raw_z` is Z before it was standardised, which leaves equal values exactly equal."""
    codes = np.zeros(len(z), np.int32)
    for column in raw_z.T:
        if len(np.unique(column[:1000])) > most:
            return None
        if column.min() < column.max():
            codes = combine(codes, np.unique(column, return_inverse=True)[1])
        if n_levels(codes) > most:
            return None
    return Classes(codes, per_level(codes, z))


def find_interpolation(raw_z: np.ndarray, z: np.ndarray) -> Callable[[int], Interpolation] | None:
    """The basis for any number of nodes, if all columns of Z that vary are one variable."""
    variable, *others = [column for column in raw_z.T if column.min() < column.max()]
    if not all(np.array_equal(variable, column) for column in others):
        return None
    low, high, centre = variable.argmin(), variable.argmax(), np.median(variable[:: 1 + len(variable) // 2000])
    scale = 2 * np.abs(variable - centre).mean()
    drawn_in = np.arcsinh((variable - centre) / scale)
    middle, half = (drawn_in[high] + drawn_in[low]) / 2, (drawn_in[high] - drawn_in[low]) / 2
    coordinate = (drawn_in - middle) / half

    def with_nodes(size: int) -> Interpolation:
        nodes = centre + scale * np.sinh(middle + half * np.cos(_angles(size)))
        shares = (nodes - variable[low]) / (variable[high] - variable[low])
        return Interpolation(coordinate, z[low] + np.outer(shares, z[high] - z[low]))

    return with_nodes
