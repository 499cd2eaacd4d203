"""The stagewise pseudolikelihood Σ_i W_i log ∫ Π_j f(y_ij | b)^w_ij φ(b) db of a two-level linear model.

With R'R = Z'wZ, a cluster splits into q "between" observations R⁻ᵀZ'w[X y], whose covariance is σ²I + RΓR',
and residuals within the cluster, which have variance σ² and count as Σw - q observations.
"""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jaxpl.core._arrays import Array, pad_rows, round_up, semidefinite_cholesky
from jaxpl.core._objective import LinearKernels
from jaxpl.core._pairs import Kernel
from jaxpl.core._structure import Structure


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Clusters:
    """Sufficient statistics, padded with clusters of weight 0."""

    weight: Array
    root: Array
    between: Array
    within_count: Array
    within_gram: Array  # Summed over clusters, with their weights.
    structure: Structure = field(metadata={"static": True})
    # Only the scores need the rest.
    n_psus: int = field(default=0, metadata={"static": True})
    psu: Array | None = None
    within: Array | None = None  # Per row, times the square root of the row's and the cluster's weights.
    row_psu: Array | None = None

    @property
    def work(self) -> int:
        return self.between.size

    def total(self, kernel: Kernel, *args: Any) -> Any:
        return kernel(self, *args)


def _regress(
    columns: np.ndarray, z: np.ndarray, cluster: np.ndarray, weight: np.ndarray, n_clusters: int
) -> tuple[np.ndarray, ...]:
    """Per cluster R', its inverse where it has one, and the between observations R⁻ᵀZ'w[X y]."""
    starts, shape = np.arange(len(z) + 1), (n_clusters, len(z))
    sums = [sparse.csc_array((weight * column, cluster, starts), shape) for column in z.T]
    lower = semidefinite_cholesky(np.stack([add @ z for add in sums], 1), 1e-10)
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
    weight = row_weight * cluster_weight[cluster]
    total = (columns if (weight == 1).all() else columns * weight[:, None]).T @ columns
    within_gram = total - np.tensordot(between * cluster_weight[:, None, None], between, ((0, 1), (0, 1)))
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


def _covariance(clusters: Clusters, variances: Array) -> Array:
    """σ²I + RΓR' for each cluster, from one vector of (components, σ²) or one per cluster."""
    root, basis = clusters.root, clusters.structure.basis
    features = jnp.einsum("gia,mab,gjb->gijm", root, basis, root)
    variances = jnp.atleast_2d(variances)[:, None, None, :]
    return (features * variances[..., :-1]).sum(-1) + variances[..., -1] * np.eye(root.shape[1])[None]


def _whiten(covariance: Array, columns: Array) -> tuple[Array, Array]:
    """log|Σ| and L⁻¹ columns, by elimination: far faster than LAPACK on many tiny matrices."""
    log_determinant, rows = jnp.zeros(()), []
    for _ in range(covariance.shape[1]):
        pivot = covariance[:, :1, :1]
        log_determinant += jnp.log(pivot[:, 0, 0])
        rows.append(columns[:, :1] * jax.lax.rsqrt(pivot))
        ratios = covariance[:, 1:, :1] / pivot
        columns = columns[:, 1:] - ratios * columns[:, :1]
        covariance = covariance[:, 1:, 1:] - ratios * covariance[:, :1, 1:]
    return log_determinant, jnp.concatenate(rows, 1)


def _loglik_of(clusters: Clusters, variances: Array, between: Array, within_squares: Array) -> Array:
    """The log-likelihood from between residuals and the within sum of squares over σ²."""
    log_determinant, whitened = _whiten(_covariance(clusters, variances), between)
    size = clusters.within_count + between.shape[1]
    logs = size * np.log(2 * np.pi) + clusters.within_count * jnp.log(variances[..., -1]) + log_determinant
    return -0.5 * (clusters.weight @ (logs + (whitened * whitened).sum((1, 2))) + within_squares)


def _split(clusters: Clusters, parameters: Array) -> tuple[Array, Array]:
    """The contrast (-β, 1) that turns [X y] into residuals, and the variances."""
    n_fixed = clusters.structure.n_fixed
    ones = jnp.ones((*parameters.shape[:-1], 1))
    return jnp.concatenate([-parameters[..., :n_fixed], ones], -1), parameters[..., n_fixed:]


def _loglik(clusters: Clusters, parameters: Array) -> Array:
    contrast, variances = _split(clusters, parameters)
    squares = contrast @ clusters.within_gram @ contrast / variances[-1]
    return _loglik_of(clusters, variances, (clusters.between @ contrast)[..., None], squares)


def gram(clusters: Clusters, parameters: Array) -> tuple[Array, Array]:
    variances = parameters[clusters.structure.variances]
    whitened = _whiten(_covariance(clusters, variances), clusters.between)[1]
    between = jnp.einsum("gqa,gqb->ab", clusters.weight[:, None, None] * whitened, whitened)
    count = clusters.weight @ (clusters.within_count + whitened.shape[1])
    return between + clusters.within_gram / variances[-1], count


def variance_gradient(clusters: Clusters, parameters: Array) -> tuple[Array, Array]:
    value, gradient = jax.value_and_grad(_loglik, 1)(clusters, parameters)
    return value, gradient[clusters.structure.variances]


def variance_information(clusters: Clusters, parameters: Array) -> Array:
    """½ Σ W tr(Σ⁻¹ ∂Σ Σ⁻¹ ∂Σ), which is half the Hessian of -Σ W log|Σ|."""

    def log_determinants(variances: Array) -> Array:
        return _loglik_of(clusters, variances, clusters.between[..., :0], 0.0)

    return jax.hessian(log_determinants)(parameters[clusters.structure.variances])


def observed_information(clusters: Clusters, parameters: Array) -> Array:
    return -jax.hessian(_loglik, 1)(clusters, parameters)


def psu_scores(clusters: Clusters, parameters: Array) -> tuple[Array, Array]:
    """The log-likelihood, and each PSU's score: the gradient in that PSU's own copy of the parameters."""

    def loglik(copies: Array) -> Array:
        contrast, variances = _split(clusters, copies)
        between = (clusters.between * contrast[clusters.psu, None, :]).sum(-1, keepdims=True)
        within = (clusters.within * contrast[clusters.row_psu]).sum(-1)
        squares = (within * within / variances[clusters.row_psu, -1]).sum()
        return _loglik_of(clusters, variances[clusters.psu], between, squares)

    return jax.value_and_grad(loglik)(jnp.tile(parameters[None, :], (clusters.n_psus, 1)))


STAGEWISE = LinearKernels(gram, variance_gradient, variance_information, observed_information, psu_scores)
