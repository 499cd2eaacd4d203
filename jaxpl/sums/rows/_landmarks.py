"""Interpolation between some of the rows, for a Z with several continuous variables.

The kernel is 1/(1 - ρ_jk), where ρ_jk = t_j·t_k is the correlation of two rows at roughly the fitted covariance. A
pair's precision is built from just such fractions, so they need few nodes.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jaxpl.sums.rows._bases import Tabulated

_CANDIDATES = 1500  # So many rows taken evenly, and as many of the farthest.
_ROWS_AT_A_TIME = 2048
_ROUNDING = 1e-13  # Of the kernel.
_FALL_OF_DENSITY = 2  # Per standard deviation of Z.
_SHARE_IN_THE_CHECK = 7 / 8
_LEAST_VARIANCE = 0.02  # In any direction, so that the nodes serve a fit that ends some way from its start.


class Landmarks:
    """Each next node is the row that the earlier ones explain least: a Cholesky factorisation with pivoting."""

    def __init__(self, z: Float[np.ndarray, "rows z"], covariance: Float[np.ndarray, "z z"], most: int) -> None:
        """`covariance` is that of the random effects, relative to σ²."""
        values, vectors = np.linalg.eigh(covariance)
        loadings = z @ (vectors * np.sqrt(np.maximum(values, _LEAST_VARIANCE)))
        variances = 1 + np.einsum("ij,ij->i", loadings, loadings)
        self._z = z
        self._directions = loadings / np.sqrt(variances)[:, None]

        evenly = np.arange(0, len(z), 1 + len(z) // _CANDIDATES)
        farthest = np.argpartition(-variances, min(_CANDIDATES, len(z) - 1))[:_CANDIDATES]
        self._rows = np.append(evenly, farthest)
        self._n_even = len(evenly)
        self._factor = np.zeros((most, len(self._rows)))
        self._nodes: list[int] = []
        self._errors: list[float] = []
        self._steps = self._factorise(variances[self._rows])

    def _factorise(self, unexplained: np.ndarray) -> Iterator[None]:
        directions = self._directions[self._rows]
        # A guess at it. An error matters in proportion to the rows that have it.
        density = np.exp(-_FALL_OF_DENSITY * np.linalg.norm(self._z[self._rows], axis=1))
        noise = _ROUNDING * unexplained.max() ** 2
        for count, column in enumerate(self._factor):
            if not unexplained.max() > noise:
                return
            node = int((unexplained * (unexplained > noise) * density).argmax())
            kernel = 1 / (1 - directions @ directions[node])
            column[:] = (kernel - self._factor[:count, node] @ self._factor[:count]) / np.sqrt(unexplained[node])
            unexplained = unexplained - column**2
            self._nodes.append(node)
            self._errors.append(unexplained[: self._n_even].mean())
            yield

    def error_with(self, n_nodes: int) -> float:
        """What so many nodes leave unexplained of an ordinary row's kernel. Infinite if there are not so many."""
        for _ in itertools.islice(self._steps, max(n_nodes - len(self._nodes), 0)):
            pass
        return self._errors[n_nodes - 1] if n_nodes <= len(self._nodes) else np.inf

    def with_nodes(self, n_nodes: int, n_rows: int) -> tuple[Tabulated, Float[np.ndarray, "nodes z"]]:
        """Padded to `n_rows`; and z at each node."""
        self.error_with(n_nodes)
        nodes = self._nodes[:n_nodes]
        root = np.tril(self._factor[: len(nodes), nodes].T)
        inverse_root = np.linalg.solve(root.T, np.eye(len(root))).T
        kept = int(_SHARE_IN_THE_CHECK * len(nodes))
        smoother = np.pad(root[:, :kept] @ inverse_root[:kept, :kept], ((0, 0), (0, len(nodes) - kept)))
        rows = self._rows[nodes]
        values = np.zeros((n_rows, len(nodes)))
        for first in range(0, len(self._z), _ROWS_AT_A_TIME):
            kernel = 1 / (1 - self._directions[first : first + _ROWS_AT_A_TIME] @ self._directions[rows].T)
            # In two steps, because the kernel's whole inverse would have lost too many digits.
            values[first : first + len(kernel)] = kernel @ inverse_root.T @ inverse_root
        return Tabulated(values, (smoother,)), self._z[rows]
