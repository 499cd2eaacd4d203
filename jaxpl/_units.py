"""The method works on standardised data, so that units of measurement and origins do not matter."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import linalg

from jaxpl._arrays import Scalar, Square, Vector
from jaxpl._structure import Structure


class Units(NamedTuple):
    """The affine map from standardised parameters to those of the data as given.

    X may be padded with columns of zeros. Their coefficients follow the real ones if standardised, or else come last.
    """

    maps: Square  # If the outcome were left as it is.
    inverse_maps: Square
    y_fit: Vector  # The coefficients that were taken out of a linear model's outcome,
    y_scale: Scalar  # and what the rest was divided by.
    powers: Vector  # Of that scale, in each parameter's unit.

    @property
    def matrix(self) -> Square:
        return self.maps * (self.y_scale**self.powers)[None, :]

    @property
    def inverse(self) -> Square:
        return self.inverse_maps / (self.y_scale**self.powers)[:, None]

    def restore(self, parameters: Vector) -> Vector:
        return self.matrix @ parameters + self.maps @ self.y_fit

    def standardise(self, parameters: Vector) -> Vector:
        """They need not be padded."""
        return (self.inverse_maps[:, : len(parameters)] @ parameters - self.y_fit) / self.y_scale**self.powers


def triangular_factor(columns: Float[np.ndarray, "rows width"]) -> Float[np.ndarray, "width width"]:
    """The square R of a QR decomposition, with a non-negative diagonal."""
    width = columns.shape[1]
    factor = np.asarray(np.linalg.qr(np.concatenate([columns, np.zeros((width, width))]), "r"))
    return factor * np.where(np.diagonal(factor) < 0, -1, 1)[:, None]


class Standardiser(NamedTuple):
    """Maps that make X, and each term's Z, orthonormal on average, and y a unit least-squares residual."""

    x_map: Float[np.ndarray, "fixed fixed"]
    z_map: Float[np.ndarray, "z z"]
    y_fit: Float[np.ndarray, " fixed"]
    y_scale: float
    x_centre: Float[np.ndarray, " fixed"] | None = None  # Thresholds, which stand in for an intercept, absorb this.

    def of_x(self, x: np.ndarray, span: slice, width: int) -> np.ndarray:
        """One predictor's columns, with zeros up to this width."""
        block = self.x_map[span, span]
        return (x if self.x_centre is None else x - self.x_centre)[:, span] @ (block @ np.eye(len(block), width))

    def units(self, structure: Structure, padded: Structure, places: np.ndarray, is_linear: bool) -> Units:
        """`places` are those of the parameters among the padded ones."""

        def of_components(z_map: np.ndarray) -> np.ndarray:
            return np.einsum("ia,mab,jb->ijm", z_map, structure.basis, z_map)[structure.entries]

        rest = np.eye(structure.has_residual + structure.n_extra)
        maps = linalg.block_diag(self.x_map, of_components(self.z_map), rest)
        inverse = linalg.block_diag(np.linalg.inv(self.x_map), of_components(np.linalg.inv(self.z_map)), rest)
        if self.x_centre is not None:
            maps[structure.extras, structure.fixed] = self.x_centre @ self.x_map
            inverse[structure.extras, structure.fixed] = -self.x_centre
        size = padded.n_parameters
        reported = np.eye(size, structure.n_parameters)
        standardised = np.eye(size)[places]
        counts = padded.n_fixed, size - padded.n_fixed - padded.n_extra, padded.n_extra
        return Units(
            maps=reported @ maps @ standardised,
            inverse_maps=standardised.T @ inverse @ reported.T,
            y_fit=self.y_fit @ standardised[structure.fixed],
            y_scale=np.array(self.y_scale),
            powers=np.repeat([1.0, 2.0, 0.0], counts) * is_linear,
        )


def standardiser(
    structure: Structure, xy_factor: np.ndarray, z_factor: np.ndarray, n_rows: int, is_linear: bool
) -> Standardiser:
    """The maps, from the triangular factors of [X y] and of Z. Only a linear model's y may be changed."""
    root = np.sqrt(n_rows)
    z_maps = [root * np.linalg.inv(triangular_factor(z_factor[:, columns])) for columns in structure.term_columns]
    return Standardiser(
        x_map=root * np.linalg.inv(xy_factor[:-1, :-1]),
        z_map=linalg.block_diag(np.zeros((0, 0)), *z_maps),
        y_fit=xy_factor[:-1, -1] / root if is_linear else np.zeros(structure.n_fixed),
        y_scale=xy_factor[-1, -1] / root if is_linear else 1.0,
    )
