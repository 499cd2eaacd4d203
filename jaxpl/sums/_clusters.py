"""The stagewise pseudolikelihood Σ_i W_i log ∫ Π_j f(y_ij | b)^w_ij φ(b) db of a linear model.

With R'R = Z'wZ, a cluster splits into q "between" observations R⁻ᵀZ'w[X y], whose covariance is σ²I + RΓR',
and residuals within the cluster, which have variance σ² and count as Σw - q observations.
With three levels Z has the columns of both, so a group's effects reach only its clusters' between observations.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxpl._arrays import Array, pad_rows, round_up, semidefinite_cholesky
from jaxpl._structure import Structure
from jaxpl._tall import cross_products
from jaxpl.sums._nesting import Nesting


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Clusters:
    """Sufficient statistics, padded with clusters of weight 0."""

    weight: Float[Array, " clusters"]
    root: Float[Array, "clusters z z"]
    between: Float[Array, "clusters z columns"]
    within_count: Float[Array, " clusters"]
    within_gram: Float[Array, "columns columns"]  # Summed over clusters, with their weights.
    structure: Structure = field(metadata={"static": True})
    nesting: Nesting | None = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ClusterRows:
    """What the sums by PSU need beside."""

    psu: Int[Array, " clusters"]
    within: Float[Array, "rows columns"]  # Times the square root of the row's whole weight.
    row_psu: Int[Array, " rows"]
    n_psus: int = field(metadata={"static": True})


def _regress(
    columns: np.ndarray, z: np.ndarray, cluster: np.ndarray, weight: np.ndarray, n_clusters: int
) -> tuple[np.ndarray, ...]:
    """Per cluster R', its inverse where it has one, and the between observations R⁻ᵀZ'w[X y]."""
    starts = np.arange(len(z) + 1)
    shape = (n_clusters, len(z))
    sums = [sparse.csc_array((weight * column, cluster, starts), shape) for column in z.T]
    products = np.stack([add @ z for add in sums], 1)
    lower = np.asarray(semidefinite_cholesky(products, 1e-10))
    if weight.min() < 0:  # Negative replicate weights can leave Z'wZ without a root. That replicate must fail.
        lower[~np.isclose(lower @ lower.swapaxes(1, 2), products, 1e-6, 1e-8 * products.max()).all((1, 2))] = np.nan
    # A unit pivot in place of a zero one solves the rank-deficient clusters too.
    deficient = (np.diagonal(lower, axis1=1, axis2=2) == 0)[:, :, None]
    inverse = np.linalg.inv(lower + deficient * np.eye(z.shape[1])) * ~deficient
    return lower, inverse, inverse @ np.stack([add @ columns for add in sums], 1)


def summarise(
    structure: Structure,
    columns: np.ndarray,
    z: np.ndarray,
    cluster: np.ndarray,
    row_weight: np.ndarray,
    cluster_weight: np.ndarray,
) -> Clusters:
    """Reduce the rows [X y] to their clusters' statistics."""
    n_clusters = len(cluster_weight)
    lower, _, between = _regress(columns, z, cluster, row_weight, n_clusters)
    total = cross_products(columns, columns, row_weight * cluster_weight[cluster])
    in_rows = between.reshape(-1, len(total))
    within_gram = total - cross_products(in_rows, in_rows, np.repeat(cluster_weight, z.shape[1]))
    count = np.bincount(cluster, row_weight, n_clusters) - z.shape[1]
    per_cluster = cluster_weight, lower.transpose(0, 2, 1), between, count
    weight, root, between, count = (pad_rows(array, round_up(n_clusters, 256)) for array in per_cluster)
    return Clusters(weight, root, between, count, within_gram, structure)


def within_residuals(
    columns: np.ndarray, z: np.ndarray, cluster: np.ndarray, row_weight: np.ndarray, cluster_weight: np.ndarray
) -> np.ndarray:
    """What is left of [X y] after each cluster's own regression on Z, times the root of the whole weight."""
    _, inverse, between = _regress(columns, z, cluster, row_weight, len(cluster_weight))
    slopes = inverse.transpose(0, 2, 1) @ between
    fitted = sum(column[:, None] * slopes[cluster, i] for i, column in enumerate(z.T))
    return (columns - fitted) * np.sqrt(row_weight * cluster_weight[cluster])[:, None]
