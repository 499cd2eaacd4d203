"""The stagewise pseudolikelihood Σ_i W_i log ∫ Π_j f(y_ij | b)^w_ij φ(b) db of a linear model.

With R'R = Z'wZ, a cluster splits into q "between" observations R⁻ᵀZ'w[X y], whose covariance is σ²I + RΓR',
and residuals within the cluster, which have variance σ² and count as Σw - q observations.
With three levels Z has the columns of both, so a group's effects reach only its clusters' between observations.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxpl._arrays import (
    Array,
    Scalar,
    Square,
    Values,
    Vector,
    pad_rows,
    pytree,
    round_up,
    semidefinite_cholesky,
    static,
    sum_by,
    take,
)
from jaxpl._codes import per_level
from jaxpl._structure import Structure
from jaxpl.comparators._sums import StagewiseSums
from jaxpl.comparators._weights import Nesting, inner_columns
from jaxpl.runtime._steps import light_kernel, placed
from jaxpl.sums._interface import (
    ByChosen,
    ByPsu,
    Chosen,
    Gram,
    Information,
    PsuScores,
    Summation,
    Totals,
    VarianceInformation,
)


@pytree
class Clusters:
    """Sufficient statistics, padded with clusters of weight 0."""

    weight: Float[Array, " clusters"]
    root: Float[Array, "clusters z z"]
    between: Float[Array, "clusters z columns"]
    within_count: Float[Array, " clusters"]
    within_gram: Float[Array, "columns columns"]  # Summed over clusters, with their weights.
    structure: Structure = static()
    nesting: Nesting | None = None


@pytree
class ClusterRows:
    """What the sums by PSU need beside."""

    psu: Int[Array, " clusters"]
    within: Float[Array, "rows columns"]  # Times the square root of the row's whole weight.
    row_psu: Int[Array, " rows"]
    n_psus: int = static()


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


def _summarise(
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
    total = columns.T * (row_weight * cluster_weight[cluster]) @ columns
    in_rows = between.reshape(-1, len(total))
    within_gram = total - in_rows.T * np.repeat(cluster_weight, z.shape[1]) @ in_rows
    count = np.bincount(cluster, row_weight, n_clusters) - z.shape[1]
    per_cluster = cluster_weight, lower.transpose(0, 2, 1), between, count
    weight, root, between, count = (pad_rows(array, round_up(n_clusters, 256)) for array in per_cluster)
    return Clusters(weight, root, between, count, within_gram, structure)


def _within_residuals(
    columns: np.ndarray, z: np.ndarray, cluster: np.ndarray, row_weight: np.ndarray, cluster_weight: np.ndarray
) -> np.ndarray:
    """What is left of [X y] after each cluster's own regression on Z, times the root of the whole weight."""
    _, inverse, between = _regress(columns, z, cluster, row_weight, len(cluster_weight))
    slopes = inverse.transpose(0, 2, 1) @ between
    fitted = sum(column[:, None] * slopes[cluster, i] for i, column in enumerate(z.T))
    return (columns - fitted) * np.sqrt(row_weight * cluster_weight[cluster])[:, None]


def _covariance(clusters: Clusters, variances: Values) -> Float[Array, "clusters z z"]:
    """σ²I + RΓR' for each cluster, from one vector of (components, σ²) or one per cluster."""
    root = clusters.root
    is_inner = np.isin(np.arange(root.shape[1]), inner_columns(clusters.nesting, root.shape[1]))
    basis = clusters.structure.basis * is_inner
    features = jnp.einsum("gia,mab,gjb->gijm", root, basis, root)
    variances = jnp.atleast_2d(variances)[:, None, None, :]
    return (features * variances[..., :-1]).sum(-1) + variances[..., -1] * np.eye(root.shape[1])[None]


def _whiten(
    covariance: Float[Array, "clusters z z"], columns: Float[Array, "clusters z columns"]
) -> tuple[Float[Array, " clusters"], Float[Array, "clusters z columns"]]:
    """log|Σ| and L⁻¹ columns, by elimination: far faster than LAPACK on many tiny matrices."""
    log_determinant = jnp.zeros(())
    rows = []
    for _ in range(covariance.shape[1]):
        pivot = covariance[:, :1, :1]
        log_determinant += jnp.log(pivot[:, 0, 0])
        rows.append(columns[:, :1] * jax.lax.rsqrt(pivot))
        ratios = covariance[:, 1:, :1] / pivot
        columns = columns[:, 1:] - ratios * columns[:, :1]
        covariance = covariance[:, 1:, 1:] - ratios * covariance[:, :1, 1:]
    return log_determinant, jnp.concatenate(rows, 1)


def _of_groups(
    structure: Structure, nesting: Nesting, variances: Values, loadings: Values, whitened: Values
) -> tuple[Scalar, Gram]:
    """What integrating over a third level's effects adds to Σ W log|Σ|, and takes from the cross-products.

    With loadings U, A = Σ W_m U'Σ⁻¹U and g = Σ W_m U'Σ⁻¹r, a group has log|I + AΓ| and g'Γ(I + AΓ)⁻¹g.
    """
    columns = list(nesting.columns)
    precision, totals = (
        nesting.by_group((loadings[..., None] * other[..., None, :]).sum(1)) for other in (loadings, whitened)
    )
    by_group = variances[None] if variances.ndim == 1 else take(variances, nesting.member)
    covariance = jnp.einsum("gm,mab->gab", by_group[:, :-1], structure.basis[:, columns][:, :, columns])
    spread = np.eye(len(columns))[None] + precision @ covariance
    explained = jnp.einsum("g,gqa,gqb->ab", nesting.weight, totals, covariance @ jnp.linalg.solve(spread, totals))
    sign, log_determinant = jnp.linalg.slogdet(spread)
    return nesting.weight @ jnp.where(sign > 0, log_determinant, np.nan), explained


def _integrated(clusters: Clusters, variances: Values, between: Values) -> tuple[Scalar, Gram]:
    """Σ W log|Σ| and Σ W u'Σ⁻¹u, for the between observations u."""
    nesting = clusters.nesting
    of_groups = [clusters.root[..., column, None] for column in (() if nesting is None else nesting.columns)]
    log_determinants, whitened = _whiten(_covariance(clusters, variances), jnp.concatenate([*of_groups, between], 2))
    loadings, whitened = jnp.split(whitened, [len(of_groups)], 2)
    log_determinant = clusters.weight @ log_determinants
    gram = jnp.einsum("gqa,gqb->ab", clusters.weight[:, None, None] * whitened, whitened)
    if nesting is None:
        return log_determinant, gram
    added, explained = _of_groups(clusters.structure, nesting, variances, loadings, whitened)
    return log_determinant + added, gram - explained


def _loglik_of(clusters: Clusters, variances: Values, between: Values, within_squares: Scalar | float) -> Scalar:
    """The log-likelihood from between residuals and the within sum of squares over σ²."""
    log_determinant, squares = _integrated(clusters, variances, between)
    size = clusters.within_count + between.shape[1]
    logs = size * np.log(2 * np.pi) + clusters.within_count * jnp.log(variances[..., -1])
    return -0.5 * (clusters.weight @ logs + log_determinant + squares.sum() + within_squares)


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


@light_kernel
def _gram(clusters: Clusters, parameters: Vector) -> tuple[Gram, Scalar]:
    variances = parameters[clusters.structure.variances]
    between = _integrated(clusters, variances, clusters.between)[1]
    return between + clusters.within_gram / variances[-1], _observations(clusters)


@light_kernel
def _gradient(clusters: Clusters, parameters: Vector) -> Totals:
    return Totals(*jax.value_and_grad(_loglik, 1)(clusters, parameters), _observations(clusters))


@light_kernel
def _variance_information(clusters: Clusters, parameters: Vector) -> VarianceInformation:
    return jax.hessian(_log_determinants, 1)(clusters, parameters[clusters.structure.variances])


@light_kernel
def _observed_information(clusters: Clusters, parameters: Vector) -> Square:
    return -jax.hessian(_loglik, 1)(clusters, parameters)


def _loglik_by_psu(clusters: Clusters, rows: ClusterRows, copies: Float[Array, "psus parameters"]) -> Scalar:
    """With a copy of the parameters for each PSU, so that derivatives come PSU by PSU."""
    contrast, variances = _split(clusters, copies)
    between = (clusters.between * contrast[rows.psu, None, :]).sum(-1, keepdims=True)
    within = (rows.within * contrast[rows.row_psu]).sum(-1)
    return _loglik_of(clusters, variances[rows.psu], between, (within * within / variances[rows.row_psu, -1]).sum())


@light_kernel
def _psu_scores(clusters: Clusters, rows: ClusterRows, parameters: Vector) -> PsuScores:
    scores = jax.grad(_loglik_by_psu, 2)(clusters, rows, jnp.tile(parameters[None], (rows.n_psus, 1)))
    sizes = clusters.weight * (clusters.within_count + clusters.root.shape[1])
    return PsuScores(scores, sum_by(rows.psu, sizes, rows.n_psus))


@light_kernel
def _psu_information(clusters: Clusters, rows: ClusterRows, parameters: Vector, chosen: Chosen) -> ByChosen:
    copies = jnp.tile(parameters[None], (rows.n_psus, 1))
    n_fixed = clusters.structure.n_fixed

    def surrogate(moved: ByPsu) -> Scalar:
        """Its Hessian is the expected information."""
        with_fixed = jnp.hstack([moved[:, :n_fixed], copies[:, n_fixed:]])
        return _log_determinants(clusters, moved[rows.psu, n_fixed:]) - _loglik_by_psu(clusters, rows, with_fixed)

    def along(direction: Vector) -> Float[Array, "chosen parameters"]:
        return jax.jvp(jax.grad(surrogate), (copies,), (jnp.tile(direction[None], (rows.n_psus, 1)),))[1][chosen]

    return jax.lax.map(along, jnp.eye(len(parameters))).swapaxes(0, 1)


@dataclass(frozen=True)
class ClusterSums(StagewiseSums):
    rounding = 2e-14
    is_linear = True
    has_expected_information = True
    summation = Summation("clusters, exact")

    @property
    def _arrays(self) -> tuple[np.ndarray, ...]:
        columns = np.column_stack([self.data.matrices.x, self.data.y])
        return columns, self.data.matrices.z, self.weights.cluster, *self.weights.scaled()

    @cached_property
    def _clusters(self) -> Clusters:
        clusters = _summarise(self.structure, *self._arrays)
        return placed(replace(clusters, nesting=self.weights.nesting(self.structure, len(clusters.weight))))

    def _rows(self, n_psus: int) -> ClusterRows:
        size = round_up(len(self.data.y), 256)
        psu = pad_rows(per_level(self.weights.cluster, self.data.psu), len(self._clusters.weight))
        return ClusterRows(psu, pad_rows(_within_residuals(*self._arrays), size), pad_rows(self.data.psu, size), n_psus)

    def gram(self, parameters: Vector) -> tuple[Gram, Scalar]:
        return _gram(self._clusters, parameters)

    def gradient(self, parameters: Vector) -> Totals:
        return _gradient(self._clusters, parameters)

    def variance_information(self, parameters: Vector) -> VarianceInformation:
        return _variance_information(self._clusters, parameters)

    def _information(self, parameters: Vector, kind: Information) -> Square:
        return _observed_information(self._clusters, parameters)

    def psu_scores(self, parameters: Vector, n_psus: int) -> PsuScores:
        return _psu_scores(self._clusters, self._rows(n_psus), parameters)

    def psu_sums(self, parameters: Vector, n_psus: int, chosen: Chosen) -> tuple[PsuScores, Square, ByChosen]:
        arguments = self._clusters, self._rows(n_psus), parameters
        return _psu_scores(*arguments), self.information(parameters, "expected"), _psu_information(*arguments, chosen)

    def shifted_gradient(self, parameters: Vector, changes: ByPsu, sign: float) -> Vector:
        data = self.data
        shifts = (data.x * np.asarray(changes)[data.psu, self.structure.fixed]).sum(1)
        return replace(self, data=replace(data, y=data.y + sign * shifts)).gradient(parameters).gradient
