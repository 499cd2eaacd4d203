"""Plug-in predictions of the group effects.

With b = Λu and u standard normal, the conditional mode of u solves (Λ'Z'WZΛ + I) u = Λ'Z'W r, as in lme4.
Sampling weights play no part.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from jaxpl import _limits
from jaxpl._arrays import Scalar, Values, Vector, in_float64, in_pieces
from jaxpl._errors import InputError
from jaxpl.estimators._estimate import Estimate
from jaxpl.families._residuals import Residuals
from jaxpl.families._response import Observation, Response
from jaxpl.formula._frame import Matrices
from jaxpl.models._model import Model
from jaxpl.pairs._relatedness import connected_blocks

_CELLS_IN_A_BATCH = 2**21
_ENTRIES_PER_SLICE = 2**23


class PredictedEffects(NamedTuple):
    """Per grouping factor, shaped [levels, its columns of Z]."""

    means: list[np.ndarray]
    variances: list[np.ndarray] | None


def _by_blocks(matrix: sparse.csr_array, function: Callable[[np.ndarray], np.ndarray]) -> sparse.csr_array:
    """Apply a function of dense matrices to each connected block of a sparse symmetric one."""
    largest = np.bincount(csgraph.connected_components(matrix, directed=False)[1]).max()
    advice = "ranef(sd=False) and predict(se=False) have no such limit, except for relatives."
    _limits.check_limit(largest, _limits.LINKED_EFFECTS, "Too many group effects depend on one another", advice)
    order, parts = [], []
    for members, blocks in connected_blocks(matrix):
        order.append(members.ravel())
        steps = np.arange(len(blocks) + 1)
        parts.append(sparse.bsr_array((function(blocks), steps[:-1], steps), (members.size, members.size)))
    back = np.argsort(np.concatenate(order))
    return sparse.csr_array(sparse.block_diag(parts, "csr"))[back][:, back]


def square_roots(blocks: np.ndarray) -> np.ndarray:
    """Of symmetric matrices, less any negative part."""
    values, vectors = np.linalg.eigh(blocks)
    return vectors * np.sqrt(np.maximum(values, 0))[..., None, :]


def _lambdas(estimate: Estimate, parameters: np.ndarray) -> list[sparse.csr_array]:
    """Each factor's Λ."""
    structure = estimate.structure
    factor = np.tril(structure.matrix(structure.theta_of(parameters[structure.components])))
    lambdas = []
    for index, grouping in enumerate(estimate.model.frame.recipe.factors[: structure.n_factors]):
        related = estimate.counts.relatedness[index]
        columns = structure.factor_columns(index)
        root = sparse.eye_array(len(grouping.levels)) if related is None else _by_blocks(related, square_roots)
        lambdas.append(sparse.csr_array(sparse.kron(root, factor[np.ix_(columns, columns)])))
    return lambdas


def _loaded(estimate: Estimate, lambdas: list[sparse.csr_array], matrices: Matrices) -> sparse.csr_array:
    """ZΛ for some rows, once for each predictor that has random terms. It has nothing for a new group."""
    structure = estimate.structure
    masked = (matrices.z * structure.in_predictors[:, None]).reshape(-1, matrices.z.shape[1])
    parts = []
    for index, (root, labels) in enumerate(zip(lambdas, matrices.groups, strict=False)):
        codes = np.tile(labels, len(structure.in_predictors))
        z = masked[:, structure.factor_columns(index)] * (codes >= 0)[:, None]
        q = z.shape[1]
        positions = (np.maximum(codes, 0)[:, None].astype(np.int64) * q + np.arange(q)).ravel()
        parts.append(
            sparse.csr_array((z.ravel(), positions, np.arange(len(z) + 1) * q), (len(z), root.shape[0])) @ root
        )
    return sparse.csr_array(sparse.hstack(parts))


def _solve(precision: sparse.csr_array, right: np.ndarray) -> np.ndarray:
    """Conjugate gradients: crossed factors would fill a factorisation in."""
    jacobi = sparse.diags_array(1 / precision.diagonal())
    solution, failed = linalg.cg(precision, right, rtol=1e-13, maxiter=5000, M=jacobi)
    return linalg.spsolve(sparse.csc_array(precision), right) if failed else solution


@functools.partial(jax.jit, static_argnums=0)
def _row_terms(response: Response, row: Observation, eta: Values, effects: Values) -> tuple[Values, Values]:
    """In all the predictors: each row's scores, and its curvatures less any negative part."""
    own = len(row.ancillary) - len(response.predictors)

    def log_density(point: Vector, of_row: Observation) -> Scalar:
        return response.log_density(of_row._replace(ancillary=(*of_row.ancillary[:own], *point[1:])), point[0])

    points = jnp.column_stack([eta, *row.ancillary[own:]]).at[:, response.random].add(effects)
    curvatures = -jax.vmap(jax.hessian(log_density))(points, row)
    values, vectors = jnp.linalg.eigh(curvatures)
    return jax.vmap(jax.grad(log_density))(points, row), vectors * jnp.maximum(values, 0)[:, None] @ vectors.swapaxes(
        1, 2
    )


def _mode(
    estimate: Estimate, parameters: np.ndarray, loaded: sparse.csr_array
) -> tuple[np.ndarray, sparse.csr_array, sparse.csr_array]:
    """The conditional mode of u, its precision there, and Λ'Z'W with the rows once for every predictor."""
    model, structure, response = estimate.model, estimate.structure, estimate.model.response
    identity = sparse.eye_array(loaded.shape[1])
    fixed, *further = model.frame.recipe.fixed_parts(model.frame.matrices, parameters[structure.fixed]).T
    if response is None:
        if not structure.has_residual:
            raise InputError("This family gives only pair likelihoods, so group effects cannot be predicted.")
        weighted = (
            over_residual_covariance(model, parameters[structure.extras], loaded).T
            / parameters[structure.components.stop]
        )
        precision = sparse.csr_array(weighted @ loaded + identity)
        return _solve(precision, weighted @ (model.y - fixed)), precision, weighted
    u = np.zeros(loaded.shape[1])
    row = response.observation(model.y, model.row_columns, parameters[structure.extras], further)
    random = response.random
    for count in range(500):
        effects = (loaded @ u).reshape(len(random), -1).T
        scores, curvatures = in_pieces(functools.partial(_row_terms, response), row, fixed, effects)
        blocks = [[sparse.diags_array(values) for values in curvatures[:, predictor].T] for predictor in random]
        weighted = loaded.T @ sparse.block_array(blocks)
        precision = sparse.csr_array(
            loaded.T @ sparse.block_array([[of[other] for other in random] for of in blocks]) @ loaded + identity
        )
        step = _solve(precision, loaded.T @ scores[:, random].T.ravel() - u)
        move = np.abs(loaded @ step).max() / response.unit
        u += step / max(move * (1 + count / 20), 1)  # Ever shorter steps cannot cycle round a sharp mode.
        if move < 1e-9:
            return u, precision, weighted
    raise InputError("The group effects' conditional modes did not converge.")


def _quadratic_diagonal(outer: sparse.csr_array, inner: sparse.csr_array) -> np.ndarray:
    """The diagonal of outer @ inner @ outer', a slice of rows at a time."""
    outer = sparse.csr_array(outer)
    inner = inner.toarray() if inner.nnz > 0.25 * inner.shape[0] ** 2 else inner
    step = max(
        _ENTRIES_PER_SLICE // (inner.shape[0] if isinstance(inner, np.ndarray) else int(np.diff(inner.indptr).max())), 1
    )
    slices = (outer[start : start + step] for start in range(0, outer.shape[0], step))
    return np.concatenate([part.multiply(part @ inner).sum(1) for part in slices])


def _conditional_variances(
    precision: sparse.csr_array, lambdas: list[sparse.csr_array], whole: sparse.csr_array
) -> np.ndarray:
    """diag(whole precision⁻¹ whole'). The largest factor's block is easy to invert, which leaves a smaller one."""
    sizes = [matrix.shape[0] for matrix in lambdas]
    largest = np.repeat(np.arange(len(sizes)) == np.argmax(sizes), sizes)
    first, rest = np.flatnonzero(largest), np.flatnonzero(~largest)
    inverse = _by_blocks(precision[first][:, first], np.linalg.inv)
    variances = _quadratic_diagonal(whole[:, first], inverse)
    if len(rest):
        cross = precision[first][:, rest]
        complement = _by_blocks(precision[rest][:, rest] - cross.T @ inverse @ cross, np.linalg.inv)
        variances += _quadratic_diagonal(whole[:, rest] - whole[:, first] @ inverse @ cross, complement)
    return variances


@in_float64
def predict_effects(estimate: Estimate, parameters: np.ndarray, with_variances: bool) -> PredictedEffects:
    if not estimate.structure.sizes:
        raise InputError("The model has no random effects.")
    lambdas = _lambdas(estimate, parameters)
    u, precision, _ = _mode(estimate, parameters, _loaded(estimate, lambdas, estimate.model.frame.matrices))
    stops = np.cumsum([matrix.shape[0] for matrix in lambdas])[:-1]

    def split(values: np.ndarray) -> list[np.ndarray]:
        factors = estimate.model.frame.recipe.factors
        return [part.reshape(len(f.levels), -1) for part, f in zip(np.split(values, stops), factors, strict=False)]

    whole = sparse.csr_array(sparse.block_diag(lambdas, "csr"))
    return PredictedEffects(
        split(whole @ u), split(_conditional_variances(precision, lambdas, whole)) if with_variances else None
    )


@dataclass(frozen=True)
class GroupPart:
    """z'b for some rows, and what its error needs."""

    estimate: Estimate
    matrices: Matrices
    lambdas: list[sparse.csr_array]
    mode: np.ndarray
    precision: sparse.csr_array
    weighted: sparse.csr_array

    @cached_property
    def _loaded(self) -> sparse.csr_array:
        return _loaded(self.estimate, self.lambdas, self.matrices)

    @property
    def _random(self) -> np.ndarray:
        return np.unique(self.estimate.model.frame.recipe.random_owners)

    @property
    def values(self) -> np.ndarray:
        """For each predictor."""
        places = np.eye(len(self.estimate.model.frame.recipe.spans))[self._random]
        return (self._loaded @ self.mode).reshape(len(places), -1).T @ places

    @cached_property
    def _shifts(self) -> np.ndarray:
        """The mode's derivatives in β, negated."""
        frame = self.estimate.model.frame
        x = sparse.block_diag([frame.matrices.x[:, span] for span in frame.recipe.spans], "csr")
        columns = (self.weighted @ x).toarray().T
        return np.reshape([_solve(self.precision, column) for column in columns], (-1, len(self.mode))).T

    def errors(self, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of a value with these slopes in each row's predictors.

        First its variance given the parameters, in which a new group's effect has its whole variance. Then its further
        derivatives in β: the predicted effects make up for part of an error in that.
        """
        structure = self.estimate.structure
        combined = (
            sparse.hstack([sparse.diags_array(slopes[:, predictor]) for predictor in self._random]) @ self._loaded
        )
        z = self.matrices.z * slopes[:, self.estimate.model.frame.recipe.random_owners]
        is_new = (np.array(self.matrices.groups) < 0)[structure.owners].T
        of_new = structure.covariance_features(z, z) * is_new @ self.estimate.parameters[structure.components]
        return _conditional_variances(
            self.precision, self.lambdas, sparse.csr_array(combined)
        ) + of_new, -combined @ self._shifts


@in_float64
def group_part(estimate: Estimate, matrices: Matrices) -> GroupPart:
    lambdas = _lambdas(estimate, estimate.parameters)
    mode = _mode(estimate, estimate.parameters, _loaded(estimate, lambdas, estimate.model.frame.matrices))
    return GroupPart(estimate, matrices, lambdas, *mode)


@functools.partial(jax.jit, static_argnums=0)
def _correlations(residuals: Residuals, first: list, second: list, is_pair: Values, extras: Vector) -> Values:
    return residuals.correlations(first, second, is_pair, extras)


def _correlation_matrices(model: Model, members: np.ndarray, extras: np.ndarray) -> np.ndarray:
    """Of groups of one size, with these rows."""
    assert model.residuals is not None
    first, second = np.broadcast_arrays(members[:, :, None], members[:, None, :])
    sides = ([values[rows.ravel()] for values in model.columns] for rows in (first, second))
    of_cells = functools.partial(_correlations, model.residuals.covariance, extras=extras)
    return in_pieces(of_cells, *sides, (first != second).ravel(), size=2**15).reshape(first.shape) + (first == second)


@in_float64
def over_residual_covariance(model: Model, extras: np.ndarray, columns: sparse.csr_array) -> sparse.csr_array:
    """The inverse of the fitted rows' residual covariance over σ², times these columns."""
    if model.residuals is None:
        return columns
    covariance = model.residuals.covariance
    logs = sum(
        (model.columns[place] * extras[place] for place in range(covariance.n_dispersion)), np.zeros(len(model.y))
    )
    scales = sparse.diags_array(np.exp(-logs / 2))
    columns = sparse.csr_array(scales @ columns)
    if covariance.kind is None:
        return scales @ columns
    group = model.frame.matrices.groups[covariance.factor]
    sizes = np.bincount(group)[group]
    advice = "Predict with effects='zero'."
    _limits.check_limit(sizes.max(), _limits.CORRELATED_ROWS, "Too many correlated residuals in one group", advice)
    order = np.lexsort((group, sizes))
    parts = []
    for size in np.unique(sizes):
        members = order[sizes[order] == size].reshape(-1, size)
        for batch in np.array_split(members, min(len(members), 1 + members.size * size // _CELLS_IN_A_BATCH)):
            try:
                roots = np.linalg.inv(np.linalg.cholesky(_correlation_matrices(model, batch, extras)))
            except np.linalg.LinAlgError:
                raise InputError(
                    "The residuals' estimated covariance is not positive definite, so group effects cannot be "
                    f"predicted. {advice}"
                ) from None
            places = np.arange(len(batch) + 1)
            inverse = sparse.bsr_array((roots.swapaxes(1, 2) @ roots, places[:-1], places)).tocsr()
            parts.append(inverse @ columns[batch.ravel()])
    return scales @ sparse.vstack(parts, "csr")[np.argsort(order)]
