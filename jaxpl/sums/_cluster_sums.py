"""The `Sums` of a linear stagewise pseudolikelihood, by autodiff from its clusters' statistics."""

from __future__ import annotations

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxpl._arrays import Array, Scalar, Square, Values, Vector, sum_by, take
from jaxpl._structure import Structure
from jaxpl.runtime._steps import light_kernel
from jaxpl.sums._clusters import ClusterRows, Clusters
from jaxpl.sums._interface import ByChosen, ByPsu, Gram, Information, PsuScores, Totals
from jaxpl.sums._nesting import Nesting, inner_columns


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
    own = variances[None] if variances.ndim == 1 else take(variances, nesting.member)
    covariance = jnp.einsum("gm,mab->gab", own[:, :-1], structure.basis[:, columns][:, :, columns])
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
def _variance_information(clusters: Clusters, parameters: Vector) -> Float[Array, "variances variances"]:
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
def _psu_information(
    clusters: Clusters, rows: ClusterRows, parameters: Vector, chosen: Int[Array, " chosen"]
) -> Float[Array, "chosen parameters parameters"]:
    copies = jnp.tile(parameters[None], (rows.n_psus, 1))
    n_fixed = clusters.structure.n_fixed

    def surrogate(moved: ByPsu) -> Scalar:
        """Its Hessian is the expected information."""
        with_fixed = jnp.hstack([moved[:, :n_fixed], copies[:, n_fixed:]])
        return _log_determinants(clusters, moved[rows.psu, n_fixed:]) - _loglik_by_psu(clusters, rows, with_fixed)

    def along(direction: Vector) -> Float[Array, "chosen parameters"]:
        return jax.jvp(jax.grad(surrogate), (copies,), (jnp.tile(direction[None], (rows.n_psus, 1)),))[1][chosen]

    return jax.lax.map(along, jnp.eye(len(parameters))).swapaxes(0, 1)


@light_kernel
def _shifted(clusters: Clusters, rows: ClusterRows, changes: ByPsu, sign: float) -> Clusters:
    def moved(columns: Values, shifts: Values) -> Values:
        return jnp.asarray(columns).at[..., -1].add(sign * (columns[..., :-1] * shifts).sum(-1))

    of_beta = changes[:, clusters.structure.fixed]
    within = moved(rows.within, of_beta[rows.row_psu])
    return replace(clusters, between=moved(clusters.between, of_beta[rows.psu, None]), within_gram=within.T @ within)


@dataclass(frozen=True)
class ClusterSums:
    clusters: Clusters
    rows: ClusterRows | None = None  # Only the sums by PSU need them.

    rounding = 2e-14

    @property
    def structure(self) -> Structure:
        return self.clusters.structure

    def gram(self, parameters: Vector) -> tuple[Gram, Scalar]:
        return _gram(self.clusters, parameters)

    def gradient(self, parameters: Vector) -> Totals:
        return _gradient(self.clusters, parameters)

    def variance_information(self, parameters: Vector) -> Float[Array, "variances variances"]:
        return _variance_information(self.clusters, parameters)

    def information(self, parameters: Vector, kind: Information) -> Square:
        assert kind == "observed"
        return _observed_information(self.clusters, parameters)

    def psu_scores(self, parameters: Vector, n_psus: int) -> PsuScores:
        assert self.rows is not None
        return _psu_scores(self.clusters, self.rows, parameters)

    def psu_sums(self, parameters: Vector, n_psus: int, chosen: Int[Array, " chosen"]) -> tuple[PsuScores, ByChosen]:
        assert self.rows is not None
        return self.psu_scores(parameters, n_psus), _psu_information(self.clusters, self.rows, parameters, chosen)

    def shifted_gradient(self, parameters: Vector, changes: ByPsu, sign: float) -> Vector:
        assert self.rows is not None
        return _gradient(_shifted(self.clusters, self.rows, changes, sign), parameters).gradient

    def unbiased_gradients(self, parameters: Vector, n_psus: int) -> list[Vector]:
        return []
