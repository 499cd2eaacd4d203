"""A pair's covariance matrix depends on its rows through z alone. A basis stands for every row's z by a few nodes.

Any smooth f(z) is then Σ_a φ_a(z) f(node a): exactly if the nodes are Z's distinct rows, and by interpolation if Z has
one continuous variable within each class of its discrete ones. For several, see `_landmarks.py`.
"""

from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpl import _tuning
from jaxpl._arrays import Array, PerRow, RowCodes, pad_rows, pytree, static, take
from jaxpl._codes import combine, n_levels, per_level

_MOST_CLASSES = 32
_MOST_CLASSES_OF_LINES = 12
_MOST_VALUES_OF_DISCRETE = 4
OnBlocks: TypeAlias = Float[Array, "blocks functions block"]
# It takes a function's values at the nodes to those of a coarser approximation. How much that changes is the check.
Smoother: TypeAlias = Float[Array, "functions functions"]


def _angles(n_nodes: int) -> Float[np.ndarray, " nodes"]:
    return np.pi * (np.arange(n_nodes) + 0.5) / n_nodes


def chebyshev_nodes(n_nodes: int) -> Float[np.ndarray, " nodes"]:
    return np.cos(_angles(n_nodes))


def lagrange_polynomials(coordinate: Float[Array, "blocks block"], n_nodes: int) -> OnBlocks:
    """On Chebyshev nodes in [-1, 1], by the barycentric formula."""
    gaps = coordinate[:, None] - chebyshev_nodes(n_nodes)[None, :, None]
    weights = (-1) ** np.arange(n_nodes) * np.sin(_angles(n_nodes))
    terms = weights[None, :, None] / jnp.where(gaps != 0, gaps, 1e-100)
    return terms * (1 / terms.sum(1, keepdims=True))


def without_last_terms(n_nodes: int, dropped: int) -> Smoother:
    """Of the Chebyshev series."""
    cosines = np.cos(np.outer(_angles(n_nodes), np.arange(n_nodes - dropped)))
    return (2 * cosines @ cosines.T - 1) / n_nodes


def product_basis(first: OnBlocks, second: OnBlocks) -> OnBlocks:
    return (first[:, :, None] * second[:, None]).reshape(len(first), -1, first.shape[2])


@pytree
class Lagrange:
    """A row's class, times the Lagrange polynomials of one continuous variable on Chebyshev nodes."""

    classes: RowCodes
    coordinate: PerRow  # In [-1, 1].
    n_classes: int = static()
    n_nodes: int = static()

    @property
    def is_approximate(self) -> bool:
        return self.n_nodes > 1

    @property
    def smoothers(self) -> tuple[Smoother, ...]:
        """Without the series' last term, and without two, since an even or an odd function lacks every other."""
        counts = (1, 2) if self.is_approximate else ()
        return tuple(np.kron(np.eye(self.n_classes), without_last_terms(self.n_nodes, count)) for count in counts)

    def functions(self, index: RowCodes) -> OnBlocks:
        is_member = take(self.classes, index)[:, None] == np.arange(self.n_classes)[None, :, None]
        if self.n_nodes == 1:
            return is_member.astype(float)
        return product_basis(is_member, lagrange_polynomials(take(self.coordinate, index), self.n_nodes))


class Tabulated(NamedTuple):
    """Functions that are too dear to work out in every pass."""

    values: Float[Array, "rows functions"]
    smoothers: tuple[Smoother, ...]

    @property
    def is_approximate(self) -> bool:
        return True

    def functions(self, index: RowCodes) -> OnBlocks:
        return take(self.values, index).swapaxes(1, 2)


Basis: TypeAlias = Lagrange | Tabulated


class _Line(NamedTuple):
    """One class's rows of Z, along a coordinate in [-1, 1] that draws outliers in."""

    origin: Float[np.ndarray, " z"]
    direction: Float[np.ndarray, " z"]
    middle: float = 0.0
    half: float = 0.0

    def at(self, coordinates: np.ndarray) -> Float[np.ndarray, "nodes z"]:
        return self.origin + np.outer(np.sinh(self.middle + self.half * coordinates), self.direction)


class Bases(NamedTuple):
    """The basis for any number of nodes in each class."""

    classes: np.ndarray
    coordinate: np.ndarray
    lines: list[_Line]

    def with_nodes(self, n_nodes: int, n_rows: int) -> tuple[Lagrange, Float[np.ndarray, "nodes z"]]:
        """Padded to `n_rows`; and z at each node."""
        basis = Lagrange(pad_rows(self.classes, n_rows), pad_rows(self.coordinate, n_rows), len(self.lines), n_nodes)
        return basis, np.vstack([line.at(chebyshev_nodes(n_nodes)) for line in self.lines])


def _has_few_values(column: np.ndarray, most: int) -> bool:
    return len(np.unique(column[: _tuning.SUBSAMPLE_ROWS])) <= most and len(np.unique(column)) <= most


def _classes(columns: Iterable[np.ndarray], n_rows: int) -> np.ndarray:
    codes = np.zeros(n_rows, np.int32)
    for column in columns:
        codes = combine(codes, np.searchsorted(np.unique(column), column))
    return codes


def _varying(raw_z: np.ndarray) -> list[np.ndarray]:
    return [column for column in raw_z.T if column.min() < column.max()]


def find_classes(raw_z: np.ndarray, z: np.ndarray) -> Bases | None:
    """`raw_z` is Z before it was standardised, which leaves equal values exactly equal."""
    columns = _varying(raw_z)
    if not all(_has_few_values(column, _MOST_CLASSES) for column in columns):
        return None
    codes = _classes(columns, len(z))
    if n_levels(codes) > _MOST_CLASSES:
        return None
    return Bases(codes, np.zeros(len(z)), [_Line(row, 0 * row) for row in per_level(codes, z)])


def _line(columns: list[np.ndarray], z: np.ndarray) -> tuple[_Line, np.ndarray] | None:
    """With each row's coordinate. None unless all the continuous columns are linear in one of them."""
    variable, *others = [column for column in columns if column.min() < column.max()] or [np.zeros(len(z))]
    low = variable.argmin()
    high = variable.argmax()
    if low == high:
        return _Line(z[0], 0 * z[0]), variable
    span = variable[high] - variable[low]
    for column in others:
        rise = column[high] - column[low]
        if np.abs(column - column[low] - (variable - variable[low]) * (rise / span)).max() > 1e-13 * abs(rise):
            return None
    centre = np.median(variable[:: 1 + len(variable) // 2000])
    scale = 2 * np.abs(variable - centre).mean()
    drawn_in = np.arcsinh((variable - centre) / scale)
    middle = (drawn_in[high] + drawn_in[low]) / 2
    half = (drawn_in[high] - drawn_in[low]) / 2
    slope = (z[high] - z[low]) / span
    return _Line(z[low] + (centre - variable[low]) * slope, scale * slope, middle, half), (drawn_in - middle) / half


def find_lines(raw_z: np.ndarray, z: np.ndarray) -> Bases | None:
    """For one continuous variable, alone or with factors and its interactions with them."""
    discrete: list[np.ndarray] = []
    continuous: list[np.ndarray] = []
    for column in _varying(raw_z):
        (discrete if _has_few_values(column, _MOST_VALUES_OF_DISCRETE) else continuous).append(column)
    codes = _classes(discrete, len(z))
    if not continuous or n_levels(codes) > _MOST_CLASSES_OF_LINES:
        return None
    lines = []
    coordinate = np.zeros(len(z))
    for code in range(n_levels(codes)):
        rows = codes == code if discrete else slice(None)
        found = _line([column[rows] for column in continuous], z[rows])
        if found is None:
            return None
        lines.append(found[0])
        coordinate[rows] = found[1]
    return Bases(codes, coordinate, lines)
