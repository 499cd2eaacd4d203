"""A pair's covariance matrix depends on its rows through z alone. A basis stands for every row's z by a few nodes.

Any smooth f(z_j, z_k) is then Σ_ab φ_a(j) φ_b(k) f(node a, node b): exactly if the nodes are Z's distinct rows, and
by interpolation if Z has one continuous variable within each class of its discrete ones. For several, see
`_landmarks.py`.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpl._arrays import pad_rows
from jaxpl._codes import combine, n_levels, per_level
from jaxpl._structure import Structure
from jaxpl.sums._bases import Lagrange
from jaxpl.sums._rows import Pattern
from jaxpl.sums._statistics import NodePairs

_MOST_CLASSES = 32
_MOST_CLASSES_OF_LINES = 12
_MOST_VALUES_OF_DISCRETE = 4
_GLANCE = 1000  # So many rows usually show that a column is continuous.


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
        return basis, np.vstack([line.at(np.cos(basis.angles)) for line in self.lines])


def _has_few_values(column: np.ndarray, most: int) -> bool:
    return len(np.unique(column[:_GLANCE])) <= most and len(np.unique(column)) <= most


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


def node_pairs(
    structure: Structure, z: np.ndarray, patterns: Sequence[Pattern], finest_first: Sequence[int], singles: bool
) -> NodePairs:
    """Cells are [pattern, node, node], and then, for rows on their own, each node with an independent copy."""
    pattern, left, right = np.indices((len(patterns), len(z), len(z))).reshape(3, -1)
    shared = np.array(patterns)[pattern]
    if singles:
        left = np.append(left, np.arange(len(z)))
        right = np.append(right, np.arange(len(z)))
        shared = np.pad(shared, ((0, len(z)), (0, 0)))
    features = np.zeros((3, len(left), len(structure.basis) + 1))
    features[0, :, :-1] = structure.covariance_features(z, z)[left]
    features[1, :, :-1] = structure.covariance_features(z, z)[right]
    features[2, :, :-1] = structure.covariance_features(z[left], z[right]) * shared[:, structure.owners]
    features[:2, :, -1] = 1
    finest = np.array(finest_first)[shared[:, finest_first].argmax(1)]
    return NodePairs(features, np.eye(len(finest_first))[finest] * shared.any(1, keepdims=True))
