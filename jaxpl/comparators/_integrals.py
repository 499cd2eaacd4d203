"""The `Sums` of a generalised stagewise pseudolikelihood, Σ_i W_i log ∫ Π_j f(y_ij | b)^w_ij φ(b) db.

Each cluster has its own rule, centred on its mode. With three levels so has each group, and its clusters are integrated
at each of its nodes.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from scipy import special

from jaxpl import _tuning
from jaxpl._arrays import (
    Array,
    RowCodes,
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
)
from jaxpl._codes import per_level
from jaxpl._errors import FormulaError
from jaxpl._structure import Structure
from jaxpl.comparators._sums import StagewiseSums
from jaxpl.comparators._weights import Nesting, inner_columns
from jaxpl.families._response import Observation, Response
from jaxpl.integrals._derivatives import (
    Axes,
    Derivatives,
    cumulant,
    gradient_and_curvatures,
    log_derivatives,
    moment,
    shifted,
)
from jaxpl.integrals._mode import Curvatures, Effects, Mode, find_mode
from jaxpl.runtime._steps import kernel, light_kernel, placed
from jaxpl.sums._blocks import cluster_blocks
from jaxpl.sums._interface import ByChosen, Chosen, Information, Optimum, PsuScores, Summation, Sums, Totals


def all_axes(columns: Iterable[int], highest: int) -> list[Axes]:
    """The derivatives in the effects of these columns of Z."""
    listed = list(columns)
    return [axes for count in range(1, highest + 1) for axes in itertools.combinations_with_replacement(listed, count)]


class Expansion(NamedTuple):
    """An integral over normal effects, with exact derivatives up to `order` in their covariance V.

    With b = Λu, a derivative in Λ fails where V is singular. But changing V by δ has the effect of the operator
    exp(½ Σ δ_ab ∂²/∂b_a∂b_b) on the integrand. So the nodes are held fixed, and that operator's first terms stand in
    for V: autodiff then gives the exact scores and information, on the boundary too.
    """

    order: int
    logs: Float[Array, "integrals nodes"]  # Of the integrand times the nodes' masses.
    # The log integrand's derivatives. In a term of the highest order they need not follow the parameters.
    moving: Derivatives
    fixed: Derivatives
    changes: Derivatives  # ½ δ_ab + ½ δ_ba.

    @property
    def _peak(self) -> Values:
        return jax.lax.stop_gradient(self.logs.max(1, keepdims=True))

    def _integral(self, axes: Axes, order: int) -> Float[Array, " integrals"]:
        """Of that derivative of the integrand, over exp(peak)."""
        operator = sum(
            math.prod(self.changes[entry] for entry in entries)
            * moment(self.fixed if power == order else self.moving, sum(entries, axes))
            / math.factorial(power)
            for power in range(order + 1)
            for entries in itertools.product(self.changes, repeat=power)
        )
        return (jnp.exp(self.logs - self._peak) * operator).sum(1)

    def log_integral(self) -> Float[Array, " integrals"]:
        return self._peak[:, 0] + jnp.log(self._integral((), self.order))

    def derivatives(self, columns: Axes) -> Derivatives:
        """Of the log integral, in other effects than those integrated over, for an expansion at the next level."""
        whole = self._integral((), self.order)
        wanted = all_axes(columns, 2 * self.order)
        moments = {axes: self._integral(axes, self.order - (len(axes) + 1) // 2) / whole for axes in wanted}
        return {axes: cumulant(moments, axes) for axes in wanted}


OnBlockRows = Float[Array, "blocks size"]
Shifts = Float[Array, "predictors blocks size"]  # Of those that have random terms.
Loadings = Float[Array, "predictors blocks size q"]
Copies = Float[Array, "clusters parameters"]  # One for each cluster, so that derivatives come cluster by cluster.


@pytree
class ClusterBlocks:
    """Rows in blocks of one cluster each, padded with rows of weight 0."""

    y: Float[Array, "blocks size"]
    columns: tuple[Float[Array, "blocks size"], ...]
    x: tuple[Float[Array, "blocks size fixed"], ...]  # For each predictor.
    z: Float[Array, "blocks size z"]
    offset: Float[Array, "blocks size"]
    row_weight: Float[Array, "blocks size"]
    cluster: Int[Array, " blocks"]
    weight: Float[Array, " clusters"]
    psu: Int[Array, " clusters"]
    structure: Structure = static()
    response: Response = static()
    nodes: int = static()
    nesting: Nesting | None = None

    @property
    def inner(self) -> Axes:
        return inner_columns(self.nesting, self.z.shape[-1])

    def copies(self, parameters: Vector) -> Copies:
        return jnp.tile(parameters[None], (len(self.weight), 1))

    def by_cluster(self, values: Float[Array, "blocks size ..."]) -> Float[Array, "clusters ..."]:
        """Σ_j w_ij values_ij."""
        weighted = (values * self.row_weight.reshape(*self.y.shape, *[1] * (values.ndim - 2))).sum(1)
        return sum_by(self.cluster, weighted, len(self.weight))

    def rows_at(self, copies: Copies) -> tuple[Observation, OnBlockRows]:
        by_block = copies[self.cluster, None, :]
        coefficients = by_block[..., self.structure.fixed], by_block[..., self.structure.extras]
        eta, ancillary = self.response.arguments(
            self.y, self.x, self.offset, *coefficients, lambda x, values: (x * values).sum(-1)
        )
        return Observation(self.y, self.columns, ancillary), eta


@functools.cache
def _gauss_hermite(count: int, dimensions: int) -> tuple[Float[np.ndarray, "nodes q"], Float[np.ndarray, " nodes"]]:
    """A product rule for a standard normal, without the corners, which weigh less than the ends of the axes do."""
    line, line_masses = special.roots_hermitenorm(count)
    nodes = np.stack(np.meshgrid(*[line] * dimensions), -1).reshape(-1, dimensions)
    masses = np.prod(np.meshgrid(*[line_masses] * dimensions), 0).ravel()
    kept = (nodes**2).sum(1) <= min(line[-1] + 0.3, 30) ** 2  # The masses beyond 30 underflow.
    return nodes[kept], masses[kept] / masses[kept].sum()


def _centred_rule(modes: Mode, count: int) -> tuple[Float[Array, "integrals q nodes"], Float[Array, "integrals nodes"]]:
    """The steps from the mode to the nodes, and the nodes' log masses."""
    nodes, masses = _gauss_hermite(count, modes.centre.shape[1])
    steps = jnp.einsum("iab,nb->ian", modes.root, nodes)
    log_masses = (np.log(masses) + (nodes**2).sum(1) / 2)[None] - ((modes.centre[..., None] + steps) ** 2).sum(1) / 2
    return steps, log_masses + jnp.log(jnp.diagonal(modes.root, 0, 1, 2)).sum(1, keepdims=True)


def _root(blocks: ClusterBlocks, parameters: Vector, columns: Axes) -> Square:
    """Λ for one level's effects."""
    covariance = blocks.structure.matrix(parameters[blocks.structure.components])
    return semidefinite_cholesky(covariance[np.ix_(columns, columns)], 1e-13)


def _loadings(blocks: ClusterBlocks, parameters: Vector, columns: Axes) -> Loadings:
    z = blocks.z[None] * blocks.structure.in_predictors[:, None, None]
    return z[..., list(columns)] @ _root(blocks, parameters, columns)


def _effects(loadings: Loadings, u: Float[Array, "blocks q"]) -> Shifts:
    return (loadings * u[None, :, None, :]).sum(-1)


def _changes(structure: Structure, moved: Float[Array, "integrals parameters"], columns: Axes) -> Derivatives:
    return {
        (int(row), int(column)): moved[:, structure.n_fixed + place, None] * (0.5 if row == column else 1)
        for place, (row, column) in enumerate(zip(*structure.entries, strict=True))
        if row in columns
    }


def _cluster_modes(blocks: ClusterBlocks, parameters: Vector, shift: Shifts | float) -> Mode:
    row, eta = blocks.rows_at(blocks.copies(parameters))
    loadings = _loadings(blocks, parameters, blocks.inner)

    def derivatives(u: Effects) -> tuple[Effects, Curvatures]:
        moved = shifted(blocks.response, row, eta, shift + _effects(loadings, u[blocks.cluster]))
        scores, curvatures = gradient_and_curvatures(blocks.response, *moved)
        by_row = jnp.moveaxis(loadings, 0, 2)
        curvatures = jnp.maximum(curvatures, 0) if len(loadings) == 1 else curvatures
        outer = by_row[:, :, :, None, :, None] * by_row[:, :, None, :, None, :]
        return blocks.by_cluster((scores[..., None] * by_row).sum(2)), blocks.by_cluster(
            (curvatures[..., None, None] * outer).sum((2, 3))
        )

    def reach(step: Effects) -> Values:
        return jax.ops.segment_max(
            jnp.abs(_effects(loadings, step[blocks.cluster])).max((0, 2)), blocks.cluster, len(step)
        )

    return find_mode(derivatives, reach, (len(blocks.weight), len(blocks.inner)), blocks.response.unit)


def _log_derivatives(blocks: ClusterBlocks, row: Observation, eta: Values, highest: int) -> Derivatives:
    """Of Σ_j w log f in b."""
    random = blocks.response.random_axes
    of_columns = [random[predictor] for predictor in blocks.structure.in_predictors.argmax(0)]
    logs = log_derivatives(blocks.response, row, eta, list(itertools.combinations_with_replacement(random, highest)))
    return {
        axes: blocks.by_cluster(
            logs[tuple(sorted(of_columns[axis] for axis in axes))]
            * jnp.prod(blocks.z[..., list(axes)], -1, keepdims=True)
        )
        for axes in all_axes(range(blocks.z.shape[-1]), highest)
    }


def _of_clusters(
    blocks: ClusterBlocks, parameters: Vector, shift: Shifts | float, modes: Mode, order: int, copies: Copies
) -> Expansion:
    """With `shift` added to every row's predictors."""
    loadings = _loadings(blocks, parameters, blocks.inner)
    offsets, log_masses = _centred_rule(modes, blocks.nodes)
    steps = sum(loadings[..., a, None] * offsets[blocks.cluster][None, :, None, a] for a in range(len(blocks.inner)))
    centres = shift + _effects(loadings, modes.centre[blocks.cluster])
    row, eta = jax.tree.map(lambda values: values[..., None], blocks.rows_at(copies))
    at_nodes = shifted(blocks.response, row, eta, centres[..., None] + steps)
    logs = log_masses + blocks.by_cluster(blocks.response.log_integrand(*at_nodes))
    fixed = _log_derivatives(blocks, *jax.lax.stop_gradient(at_nodes), 2 * order)
    moving = fixed if order == 1 else _log_derivatives(blocks, *at_nodes, 2)
    return Expansion(order, logs, moving, fixed, _changes(blocks.structure, copies - parameters[None], blocks.inner))


def _group_modes(blocks: ClusterBlocks, nesting: Nesting, parameters: Vector) -> Mode:
    """The modes with the clusters' effects integrated out. Under large weights the joint ones are far from those."""
    columns = nesting.columns
    root = _root(blocks, parameters, columns)
    loadings = _loadings(blocks, parameters, columns)
    group = nesting.group[blocks.cluster]

    def derivatives(u: Effects) -> tuple[Effects, Curvatures]:
        shift = _effects(loadings, u[group])
        modes = _cluster_modes(blocks, parameters, shift)
        found = _of_clusters(blocks, parameters, shift, modes, 1, blocks.copies(parameters)).derivatives(columns)
        gradient = jnp.stack([found[a,] for a in columns], 1)
        hessian = jnp.array([[found[min(a, b), max(a, b)] for a in columns] for b in columns]).T
        return nesting.by_group(gradient) @ root, -root.T @ nesting.by_group(hessian) @ root

    def reach(step: Effects) -> Values:
        return jax.ops.segment_max(jnp.abs(_effects(loadings, step[group])).max((0, 2)), group, len(step))

    return find_mode(derivatives, reach, (len(nesting.weight), len(columns)), blocks.response.unit)


def _nested_surrogate(
    blocks: ClusterBlocks, nesting: Nesting, parameters: Vector, order: int
) -> Callable[[Copies], Scalar]:
    loadings = _loadings(blocks, parameters, nesting.columns)
    modes = _group_modes(blocks, nesting, parameters)
    steps, log_masses = _centred_rule(modes, blocks.nodes)
    nodes = modes.centre[None] + jnp.moveaxis(steps, 2, 0)

    def shift_at(node: Effects) -> Shifts:
        return _effects(loadings, node[nesting.group[blocks.cluster]])

    inner_modes = jax.lax.map(lambda node: _cluster_modes(blocks, parameters, shift_at(node)), nodes)

    def loglik(copies: Copies) -> Scalar:
        @jax.checkpoint  # Memory then holds the rows' terms at one of the groups' nodes.
        def at_node(place: tuple[Effects, Mode]) -> tuple[Values, Derivatives]:
            inner = _of_clusters(blocks, parameters, shift_at(place[0]), place[1], order, copies)
            return jax.tree.map(nesting.by_group, (inner.log_integral(), inner.derivatives(nesting.columns)))

        logs, moving = jax.tree.map(jnp.transpose, jax.lax.map(at_node, (nodes, inner_modes)))
        changes = _changes(blocks.structure, copies[nesting.member] - parameters[None], nesting.columns)
        outer = Expansion(order, logs + log_masses, moving, jax.lax.stop_gradient(moving), changes)
        return nesting.weight @ outer.log_integral()

    return loglik


def _surrogate(blocks: ClusterBlocks, parameters: Vector, order: int) -> Callable[[Copies], Scalar]:
    """A function of each cluster's own parameters that has the log-likelihood's derivatives, to this order."""
    if blocks.nesting is not None:
        return _nested_surrogate(blocks, blocks.nesting, parameters, order)
    modes = _cluster_modes(blocks, parameters, 0.0)
    return lambda copies: blocks.weight @ _of_clusters(blocks, parameters, 0.0, modes, order, copies).log_integral()


@kernel
def _information(blocks: ClusterBlocks, parameters: Vector, n_psus: int, chosen: Chosen | None) -> Values:
    """The observed information: in all, or in each of the chosen PSUs."""
    hessian = jax.linearize(jax.grad(_surrogate(blocks, parameters, 2)), blocks.copies(parameters))[1]

    def along(direction: Vector) -> Values:
        by_cluster = -hessian(blocks.copies(direction))
        return by_cluster.sum(0) if chosen is None else sum_by(blocks.psu, by_cluster, n_psus)[chosen]

    return jnp.moveaxis(jax.lax.map(along, jnp.eye(len(parameters))), 0, -2)


@kernel
def _scores(blocks: ClusterBlocks, parameters: Vector) -> tuple[Totals, PsuScores]:
    """In all, and cluster by cluster."""
    loglik, scores = jax.value_and_grad(_surrogate(blocks, parameters, 1))(blocks.copies(parameters))
    sizes = blocks.weight * blocks.by_cluster(jnp.ones_like(blocks.y))
    return Totals(loglik, scores.sum(0), sizes.sum()), PsuScores(scores, sizes)


@light_kernel
def _by_psu(by_cluster: PsuScores, psu: RowCodes, n_psus: int) -> PsuScores:
    return jax.tree.map(lambda values: sum_by(psu, values, n_psus), by_cluster)


def node_counts(structure: Structure) -> tuple[int, ...]:
    effects = tuple(sorted(np.bincount(structure.column_owners).tolist()))
    if effects not in _tuning.CLUSTER_NODES or (max(effects) > 2 and not structure.predictors):
        raise FormulaError(
            "Generalised stagewise and naive fits take one or two random effects at each level, or with one grouping "
            "factor the intercepts of up to four predictors. Use a pairwise fit."
        )
    return _tuning.CLUSTER_NODES[effects]


@dataclass(frozen=True)
class ClusterIntegrals(StagewiseSums):
    nodes: int

    rounding = 1e-8
    is_approximate = True

    @cached_property
    def _blocks(self) -> ClusterBlocks:
        data = self.data
        assert data.model.response is not None
        within, between = self.weights.scaled()
        rows, cluster = cluster_blocks(self.weights.cluster)
        size = round_up(len(between), 64)
        blocks = ClusterBlocks(
            y=data.y[rows],
            columns=tuple(values[rows] for values in data.columns),
            x=tuple(x[rows] for x in (data.matrices.x, *data.further)),
            z=data.matrices.z[rows],
            offset=np.zeros(rows.shape) if data.matrices.offset is None else data.matrices.offset[rows],
            row_weight=np.where(rows >= 0, within[rows], 0),
            cluster=cluster,
            weight=pad_rows(between, size),
            psu=pad_rows(per_level(self.weights.cluster, data.psu), size),
            structure=data.structure,
            response=data.model.response,
            nodes=self.nodes,
            nesting=self.weights.nesting(data.structure, size),
        )
        return placed(blocks)

    def gradient(self, parameters: Vector) -> Totals:
        return _scores(self._blocks, parameters)[0]

    def _information(self, parameters: Vector, kind: Information) -> Square:
        return _information(self._blocks, parameters, 0, None)

    def psu_scores(self, parameters: Vector, n_psus: int) -> PsuScores:
        return _by_psu(_scores(self._blocks, parameters)[1], self._blocks.psu, n_psus)

    def psu_sums(self, parameters: Vector, n_psus: int, chosen: Chosen) -> tuple[PsuScores, Square, ByChosen]:
        matrices = _information(self._blocks, parameters, n_psus, chosen)
        return self.psu_scores(parameters, n_psus), self.information(parameters, "observed"), matrices

    @property
    def summation(self) -> Summation:
        return Summation("clusters", f"{self.nodes} nodes per dimension centred on each", self.nodes)

    @property
    def _more_nodes(self) -> list[int]:
        is_fixed = self.data.model.options.nodes
        return [] if is_fixed else [count for count in node_counts(self.structure) if count > self.nodes]

    def checks(self) -> list[Sums]:
        return [replace(self, nodes=next(iter(self._more_nodes), self.nodes * 3 // 2))]

    def refined(self, optimum: Optimum) -> Self | None:
        if optimum.status.has_diverged or not self._more_nodes:
            return None
        error = optimum.error
        if error <= 1 and self.data.difficulty(optimum.parameters).is_wide:
            change = self.information_error(self.checks()[0], optimum.parameters, "observed")
            error = change / _tuning.TOLERATED_IN_INFORMATION
        return None if error <= 1 else replace(self, nodes=self._more_nodes[: 1 + (error > _tuning.FAR_OFF)][-1])

    def warn_if_inaccurate(self, optimum: Optimum) -> None:
        if not self._more_nodes:
            is_wide = self.data.difficulty(optimum.parameters).is_wide
            self.warn_if_far_from(self.checks()[0], optimum, len(self.data.y), is_wide)
