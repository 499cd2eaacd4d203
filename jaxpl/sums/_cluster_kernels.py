"""The `Sums` of a linear stagewise pseudolikelihood, by autodiff from its clusters' statistics."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpl._arrays import Array, Scalar, Square, Values, Vector
from jaxpl.sums._clusters import ClusterRows, Clusters


def _covariance(clusters: Clusters, variances: Values) -> Float[Array, "clusters z z"]:
    """σ²I + RΓR' for each cluster, from one vector of (components, σ²) or one per cluster."""
    root, basis = clusters.root, clusters.structure.basis
    features = jnp.einsum("gia,mab,gjb->gijm", root, basis, root)
    variances = jnp.atleast_2d(variances)[:, None, None, :]
    return (features * variances[..., :-1]).sum(-1) + variances[..., -1] * np.eye(root.shape[1])[None]


def _whiten(
    covariance: Float[Array, "clusters z z"], columns: Float[Array, "clusters z columns"]
) -> tuple[Float[Array, " clusters"], Float[Array, "clusters z columns"]]:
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


def _loglik_of(clusters: Clusters, variances: Values, between: Values, within_squares: Scalar | float) -> Scalar:
    """The log-likelihood from between residuals and the within sum of squares over σ²."""
    log_determinant, whitened = _whiten(_covariance(clusters, variances), between)
    size = clusters.within_count + between.shape[1]
    logs = size * np.log(2 * np.pi) + clusters.within_count * jnp.log(variances[..., -1]) + log_determinant
    return -0.5 * (clusters.weight @ (logs + (whitened * whitened).sum((1, 2))) + within_squares)


def _log_determinants(clusters: Clusters, variances: Values) -> Scalar:
    """-½ Σ W log|Σ|. Its Hessian is the expected information, ½ Σ W tr(Σ⁻¹ ∂Σ Σ⁻¹ ∂Σ)."""
    return _loglik_of(clusters, variances, clusters.between[..., :0], 0.0)


def _split(clusters: Clusters, parameters: Values) -> tuple[Values, Values]:
    """The contrast (-β, 1) that turns [X y] into residuals, and the variances."""
    n_fixed = clusters.structure.n_fixed
    ones = jnp.ones((*parameters.shape[:-1], 1))
    return jnp.concatenate([-parameters[..., :n_fixed], ones], -1), parameters[..., n_fixed:]


def _loglik(clusters: Clusters, parameters: Vector) -> Scalar:
    contrast, variances = _split(clusters, parameters)
    squares = contrast @ clusters.within_gram @ contrast / variances[-1]
    return _loglik_of(clusters, variances, (clusters.between @ contrast)[..., None], squares)


def _observations(clusters: Clusters) -> Scalar:
    return clusters.weight @ (clusters.within_count + clusters.root.shape[1])


def gram(clusters: Clusters, parameters: Vector) -> tuple[Float[Array, "columns columns"], Scalar]:
    variances = parameters[clusters.structure.variances]
    whitened = _whiten(_covariance(clusters, variances), clusters.between)[1]
    between = jnp.einsum("gqa,gqb->ab", clusters.weight[:, None, None] * whitened, whitened)
    return between + clusters.within_gram / variances[-1], _observations(clusters)


def variance_gradient(clusters: Clusters, parameters: Vector) -> tuple[Scalar, Float[Array, " variances"]]:
    value, gradient = jax.value_and_grad(_loglik, 1)(clusters, parameters)
    return value, gradient[clusters.structure.variances]


def variance_information(clusters: Clusters, parameters: Vector) -> Float[Array, "variances variances"]:
    return jax.hessian(_log_determinants, 1)(clusters, parameters[clusters.structure.variances])


def observed_information(clusters: Clusters, parameters: Vector) -> Square:
    return -jax.hessian(_loglik, 1)(clusters, parameters)


def _loglik_by_psu(clusters: Clusters, rows: ClusterRows, copies: Float[Array, "psus parameters"]) -> Scalar:
    """With a copy of the parameters for each PSU, so that derivatives come PSU by PSU."""
    contrast, variances = _split(clusters, copies)
    between = (clusters.between * contrast[rows.psu, None, :]).sum(-1, keepdims=True)
    within = (rows.within * contrast[rows.row_psu]).sum(-1)
    return _loglik_of(clusters, variances[rows.psu], between, (within * within / variances[rows.row_psu, -1]).sum())


def psu_scores(clusters: Clusters, parameters: Vector, rows: ClusterRows) -> tuple[Scalar, Float[Array, "psus scores"]]:
    value, scores = jax.value_and_grad(_loglik_by_psu, 2)(clusters, rows, jnp.tile(parameters[None], (rows.n_psus, 1)))
    sizes = clusters.weight * (clusters.within_count + clusters.root.shape[1])
    return value, jnp.column_stack([scores, jax.ops.segment_sum(sizes, rows.psu, rows.n_psus)])


def psu_information(
    clusters: Clusters, parameters: Vector, directions: Float[Array, "directions parameters"], rows: ClusterRows
) -> Float[Array, "psus directions parameters"]:
    copies, n_fixed = jnp.tile(parameters[None], (rows.n_psus, 1)), clusters.structure.n_fixed

    def surrogate(moved: Float[Array, "psus parameters"]) -> Scalar:
        """Its Hessian is the expected information."""
        with_fixed = jnp.hstack([moved[:, :n_fixed], copies[:, n_fixed:]])
        return _log_determinants(clusters, moved[rows.psu, n_fixed:]) - _loglik_by_psu(clusters, rows, with_fixed)

    def along(direction: Vector) -> Float[Array, "psus parameters"]:
        return jax.jvp(jax.grad(surrogate), (copies,), (jnp.tile(direction[None], (rows.n_psus, 1)),))[1]

    return jax.lax.map(along, directions).swapaxes(0, 1)
