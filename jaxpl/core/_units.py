"""The method works on standardised data, so that units of measurement and origins do not matter."""

from typing import NamedTuple

from jaxpl._arrays import Scalar, Square, Vector


class Units(NamedTuple):
    """The affine map from standardised parameters to those of the data as given.

    X may be padded with columns of zeros. Their coefficients follow β when standardised, and else come last of all.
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
