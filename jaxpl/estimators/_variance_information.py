"""Roughly the information that some rows have on the variance components, known before any fit.

It is that of least squares on the products r_j r_k, whose means are linear in the components.
"""

import itertools
from collections.abc import Callable

import numpy as np

from jaxpl._codes import combine, compact
from jaxpl.estimators._standardise import Data


def variance_information(data: Data, weight: np.ndarray, rows: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """As a function of a mask of the rows that are kept. Components of related levels get none."""
    structure = data.structure
    related = data.model.options.relmat or {}
    factors = [factor for factor, name in enumerate(data.model.random_factors) if name not in related]
    groups = [compact(codes[rows]) for codes in data.matrices.groups]
    z = data.matrices.z[rows]
    damping = 1 / (1 + (z * z).sum(1))  # A row that is far out has a large variance too.
    partners = np.max([np.bincount(codes)[codes] for codes in groups], 0) - 1
    in_pairs = damping * np.sqrt(np.abs(weight[rows]) / np.maximum(partners, 1))
    features = structure.covariance_features(z, z) * np.isin(structure.owners, factors)
    alone = np.column_stack([features, np.ones(len(z))]) * (damping * np.sqrt(np.abs(weight[rows])))[:, None]
    shared = {
        (first, second): groups[first] if first == second else combine(groups[first], groups[second])
        for first, second in itertools.combinations_with_replacement(factors, 2)
    }

    def of_pairs(first: int, second: int, kept: np.ndarray) -> np.ndarray:
        """Over the pairs that share both factors: a product of two sums over rows, less the rows with themselves."""
        left, right = (structure.factor_columns(factor) for factor in (first, second))
        cells = shared[first, second][kept]
        has_pairs = np.bincount(cells)[cells] > 1
        own = z[kept]
        products = np.array([in_pairs[kept] * has_pairs * own[:, a] * own[:, c] for a in left for c in right])
        sums = np.array([np.bincount(cells, values) for values in products])
        crossed = (sums @ sums.T - products @ products.T).reshape((len(left), len(right)) * 2).swapaxes(1, 2)
        bases = [structure.basis[:, own][:, :, own].reshape(len(structure.basis), -1) for own in (left, right)]
        block = bases[0] @ crossed.reshape(len(left) ** 2, -1) @ bases[1].T
        return block if first == second else block + block.T

    def information(kept: np.ndarray) -> np.ndarray:
        found = sum((of_pairs(*factors, kept) for factors in shared), np.zeros((len(structure.basis),) * 2))
        return np.pad(found, (0, 1)) + alone[kept].T @ alone[kept] if structure.has_residual else found

    return information
