"""Standardise X, Z and y, so that units of measurement and origins do not matter."""

from typing import NamedTuple

import numpy as np

from jaxpl.core._arrays import Array, namespace
from jaxpl.core._structure import Structure

_BLOCK_ROWS = 256


class Units(NamedTuple):
    """The affine map from standardised parameters to those of the data as given."""

    matrix: Array
    shift: Array
    y_scale: Array
    z_map: Array  # Standardised Z is Z @ z_map.

    def restore(self, parameters: Array) -> Array:
        return parameters @ self.matrix.T + self.shift.reshape((1,) * (parameters.ndim - 1) + (-1,))


def triangular_factor(columns: Array) -> Array:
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

    x_map: Array
    z_map: Array
    y_fit: Array
    y_scale: Array

    def apply(self, y: Array, x: Array, z: Array) -> tuple[Array, Array, Array]:
        x = x @ self.x_map
        return (y - x @ self.y_fit) / self.y_scale, x, z @ self.z_map

    def units(self, structure: Structure) -> Units:
        xp, rest = namespace(self.x_map, self.y_scale), structure.n_parameters - structure.n_fixed
        rotated = xp.einsum("ia,mab,jb->ijm", self.z_map, structure.basis, self.z_map)[structure.entries]
        blocks = [self.y_scale * self.x_map, self.y_scale**2 * rotated]
        blocks += [self.y_scale**2 * np.eye(int(structure.has_residual)), np.eye(structure.n_extra)]
        shift = xp.concatenate([self.x_map @ self.y_fit, np.zeros(rest)])
        return Units(_block_diagonal(blocks), shift, self.y_scale, self.z_map)


def _block_diagonal(blocks: list[Array]) -> Array:
    xp, stops = namespace(*blocks), np.cumsum([len(block) for block in blocks]).tolist()
    return xp.concatenate(
        [
            xp.pad(block, ((0, 0), (stop - len(block), stops[-1] - stop)))
            for block, stop in zip(blocks, stops, strict=True)
        ]
    )


def standardiser(structure: Structure, xy_factor: Array, z: Array, n_rows: Array, linear: bool) -> Standardiser:
    """Build the maps from the triangular factor of [X y]. Only a linear model's y may be changed."""
    xp = namespace(xy_factor, z)
    root = xp.sqrt(n_rows)
    z_maps = [root * xp.linalg.inv(triangular_factor(z[:, columns])) for columns in structure.term_columns]
    y_fit = xy_factor[:-1, -1] / root if linear else np.zeros(structure.n_fixed)
    y_scale = xy_factor[-1, -1] / root if linear else np.float64(1)
    return Standardiser(root * xp.linalg.inv(xy_factor[:-1, :-1]), _block_diagonal(z_maps), y_fit, y_scale)
