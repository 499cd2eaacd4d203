"""Least squares on the residuals' products r_j r_k, whose means are linear in the variance components.

It needs no fit, so it gives their starting values, and roughly the information that some rows have on them.
"""

import itertools

import numpy as np

from jaxpl._codes import combine, compact
from jaxpl.models._data import Data


class ProductRegression:
    """Of some rows. The last coefficient is the residual variance. Components of related levels are left at 0."""

    def __init__(self, data: Data, rows: np.ndarray) -> None:
        structure = self._structure = data.structure
        related = data.model.options.relmat or {}
        self._factors = [factor for factor, name in enumerate(data.model.random_factors) if name not in related]
        self._groups = [compact(codes[rows]) for codes in data.matrices.groups]
        z = self._z = data.matrices.z[rows]
        # A row that is far out has a large variance too.
        self._alone = np.sqrt(np.abs(data.row_weights[rows])) / (1 + (z * z).sum(1))
        partners = np.max([np.bincount(codes)[codes] for codes in self._groups], 0) - 1
        self._in_pairs = self._alone / np.sqrt(np.maximum(partners, 1))
        features = structure.covariance_features(z, z) * np.isin(structure.owners, self._factors)
        self._features = np.column_stack([features, np.ones(len(z))]) * self._alone[:, None]

    def _basis(self, factor: int) -> np.ndarray:
        columns = self._structure.factor_columns(factor)
        return self._structure.basis[:, columns][:, :, columns].reshape(len(self._structure.basis), -1)

    def _over_pairs(self, values: np.ndarray, cells: np.ndarray, kept: np.ndarray) -> np.ndarray:
        """Σ w_jk values_j values_k' within cells: a product of two sums over rows, less the rows with themselves."""
        cells = cells[kept]
        values = values[kept].T * (self._in_pairs[kept] * (np.bincount(cells)[cells] > 1))
        sums = np.array([np.bincount(cells, each) for each in values])
        return sums @ sums.T - values @ values.T

    def information(self, kept: np.ndarray, has_residual: bool) -> np.ndarray:
        """Of the rows that are kept."""
        found = np.zeros((len(self._structure.basis),) * 2)
        for first, second in itertools.combinations_with_replacement(self._factors, 2):
            left, right = (self._z[:, self._structure.factor_columns(factor)] for factor in (first, second))
            products = (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)
            crossed = self._over_pairs(products, combine(self._groups[first], self._groups[second]), kept)
            crossed = crossed.reshape((left.shape[1], right.shape[1]) * 2).swapaxes(1, 2)
            block = self._basis(first) @ crossed.reshape(left.shape[1] ** 2, -1) @ self._basis(second).T
            found += block if first == second else block + block.T
        return np.pad(found, (0, 1)) + self._features[kept].T @ self._features[kept] if has_residual else found

    def estimates(self, residuals: np.ndarray) -> np.ndarray:
        every = np.ones(len(residuals), bool)
        products = self._alone * residuals**2 @ self._features
        for factor in self._factors:
            loaded = self._z[:, self._structure.factor_columns(factor)] * residuals[:, None]
            products[:-1] += self._basis(factor) @ self._over_pairs(loaded, self._groups[factor], every).ravel()
        return np.linalg.lstsq(self.information(every, True), products)[0]
