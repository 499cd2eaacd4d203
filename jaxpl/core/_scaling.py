"""Standardise X, Z and y, so that units of measurement and origins do not matter."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpl._arrays import Array, PerRow, RowFeatures, Scalar, Square, Vector, namespace
from jaxpl._structure import Structure

_BLOCK_ROWS = 256


class Units(NamedTuple):
    """The affine map from standardised parameters to those of the data as given."""

    matrix: Square
    shift: Vector
    y_scale: Scalar

    def restore(self, parameters: Vector) -> Vector:
        return self.matrix @ parameters + self.shift

    def standardise(self, parameters: Vector) -> Vector:
        return namespace(self.matrix, parameters).linalg.solve(self.matrix, parameters - self.shift)


def triangular_factor(columns: Float[Array, "rows width"]) -> Float[Array, "width width"]:
    """The square R of a QR decomposition, with a non-negative diagonal."""
    xp, width = namespace(columns), columns.shape[1]
    rows = max(_BLOCK_ROWS, 8 * width)
    whole = len(columns) // rows
    # Decomposing cache-sized blocks first is several times faster on tall matrices.
    parts = [columns[whole * rows :], np.zeros((width, width))]
    if whole and width:
        parts.append(xp.linalg.qr(columns[: whole * rows].reshape(whole, rows, width), "r").reshape(-1, width))
    factor = xp.linalg.qr(xp.concatenate(parts), "r")
    return factor * xp.where(xp.diagonal(factor) < 0, -1, 1)[:, None]


class Standardiser(NamedTuple):
    """Maps that make X, and each term's Z, orthonormal on average, and y a unit least-squares residual."""

    x_map: Float[Array, "fixed fixed"]
    z_map: Float[Array, "z z"]
    y_fit: Float[Array, " fixed"]
    y_scale: Scalar
    x_centre: Float[Array, " fixed"] | None = None  # Thresholds, which stand in for an intercept, can absorb this.

    def apply(self, y: PerRow, x: RowFeatures, z: RowFeatures) -> tuple[PerRow, RowFeatures, RowFeatures]:
        x = (x if self.x_centre is None else x - self.x_centre) @ self.x_map
        return (y - x @ self.y_fit) / self.y_scale, x, z @ self.z_map

    def units(self, structure: Structure) -> Units:
        xp, rest = namespace(self.x_map, self.y_scale), structure.n_parameters - structure.n_fixed
        rotated = xp.einsum("ia,mab,jb->ijm", self.z_map, structure.basis, self.z_map)[structure.entries]
        blocks = [self.y_scale * self.x_map, self.y_scale**2 * rotated]
        blocks += [self.y_scale**2 * np.eye(int(structure.has_residual)), np.eye(structure.n_extra)]
        shift = xp.concatenate([self.x_map @ self.y_fit, np.zeros(rest)])
        matrix = _block_diagonal(blocks)
        if self.x_centre is not None:
            is_threshold = np.arange(structure.n_parameters) >= structure.extras.start
            matrix = matrix + xp.outer(is_threshold, xp.pad(self.x_centre @ self.x_map, (0, rest)))
        return Units(matrix, shift, self.y_scale)


def _block_diagonal(blocks: list[Float[Array, "_ _"]]) -> Square:
    xp, stops = namespace(*blocks), np.cumsum([len(block) for block in blocks]).tolist()
    return xp.concatenate(
        [
            xp.pad(block, ((0, 0), (stop - len(block), stops[-1] - stop)))
            for block, stop in zip(blocks, stops, strict=True)
        ]
    )


def standardiser(
    structure: Structure, xy_factor: Float[Array, "columns columns"], z: RowFeatures, n_rows: Scalar, linear: bool
) -> Standardiser:
    """The maps, from the triangular factor of [X y], and Z or its factor. Only a linear model's y may be changed."""
    xp = namespace(xy_factor, z)
    root = xp.sqrt(n_rows)
    z_maps = [root * xp.linalg.inv(triangular_factor(z[:, columns])) for columns in structure.term_columns]
    y_fit = xy_factor[:-1, -1] / root if linear else np.zeros(structure.n_fixed)
    y_scale = xy_factor[-1, -1] / root if linear else np.ones(())
    return Standardiser(root * xp.linalg.inv(xy_factor[:-1, :-1]), _block_diagonal(z_maps), y_fit, y_scale)
