"""The `Sums` of a generalised stagewise pseudolikelihood, Σ_i W_i log ∫ Π_j f(y_ij | b)^w_ij φ(b) db.

Each cluster has its own rule, centred on its mode. With three levels so has each group, and its clusters are integrated
at each of its nodes.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxpl._arrays import Array, Scalar, Square, Values, Vector, semidefinite_cholesky, sum_by
from jaxpl._structure import Structure
from jaxpl.families._response import Derivative, Observation, Response
from jaxpl.runtime._steps import kernel
from jaxpl.sums._centred_rules import Centres, Effects, Matrices, find_centres
from jaxpl.sums._expansion import Axes, Derivatives, Expansion, all_axes, cumulant
from jaxpl.sums._interface import ByChosen, Information, PsuScores, Totals
from jaxpl.sums._nesting import Nesting, inner_columns

ByRow = Float[Array, "blocks size"]
Copies = Float[Array, "clusters parameters"]  # One for each cluster, so that derivatives come cluster by cluster.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Blocks:
    """Rows in blocks of one cluster each, padded with rows of weight 0."""

    y: Float[Array, "blocks size"]
    columns: tuple[Float[Array, "blocks size"], ...]
    x: Float[Array, "blocks size fixed"]
    z: Float[Array, "blocks size z"]
    offset: Float[Array, "blocks size"]
    row_weight: Float[Array, "blocks size"]
    cluster: Int[Array, " blocks"]
    weight: Float[Array, " clusters"]
    psu: Int[Array, " clusters"]
    structure: Structure = field(metadata={"static": True})
    response: Response = field(metadata={"static": True})
    nodes: int = field(metadata={"static": True})
    n_psus: int = field(metadata={"static": True})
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

    def rows_at(self, copies: Copies) -> tuple[Observation, ByRow]:
        own = copies[self.cluster, None, :]
        features = self.response.own_features(self.y)
        row = Observation(self.y, self.columns, tuple((f * own[..., self.structure.extras]).sum(-1) for f in features))
        return row, (self.x * own[..., self.structure.fixed]).sum(-1) + self.offset


def _root(blocks: Blocks, parameters: Vector, columns: Axes) -> Square:
    """Λ for one level's effects."""
    covariance = blocks.structure.matrix(parameters[blocks.structure.components])
    return semidefinite_cholesky(covariance[np.ix_(columns, columns)], 1e-13)


def _loadings(blocks: Blocks, parameters: Vector, columns: Axes) -> Float[Array, "blocks size q"]:
    return blocks.z[..., list(columns)] @ _root(blocks, parameters, columns)


def _effects(loadings: Float[Array, "blocks size q"], u: Float[Array, "blocks q"]) -> ByRow:
    return (loadings * u[:, None, :]).sum(-1)


def _changes(structure: Structure, moved: Float[Array, "integrals parameters"], columns: Axes) -> Derivatives:
    return {
        (int(row), int(column)): moved[:, structure.n_fixed + place, None] * (0.5 if row == column else 1)
        for place, (row, column) in enumerate(zip(*structure.entries, strict=True))
        if row in columns
    }


def _cluster_centres(blocks: Blocks, parameters: Vector, shift: ByRow | float) -> Centres:
    row, eta = blocks.rows_at(blocks.copies(parameters))
    loadings = _loadings(blocks, parameters, blocks.inner)

    def slopes(u: Effects) -> tuple[Effects, Matrices]:
        slope, bend = blocks.response.slopes(row, eta + shift + _effects(loadings, u[blocks.cluster]))
        outer = loadings[..., :, None] * loadings[..., None, :]
        return blocks.by_cluster(slope[..., None] * loadings), blocks.by_cluster(bend[..., None, None] * outer)

    def reach(step: Effects) -> Values:
        return jax.ops.segment_max(jnp.abs(_effects(loadings, step[blocks.cluster])).max(1), blocks.cluster, len(step))

    return find_centres(slopes, reach, jnp.zeros((len(blocks.weight), len(blocks.inner))), 1.5 * blocks.response.unit)


def _log_derivatives(blocks: Blocks, row: Observation, eta: Values, highest: int) -> Derivatives:
    """Of Σ_j w log f in b, from the ratios' cumulants."""
    ratios: Derivatives = {
        axes: jnp.asarray(blocks.response.ratio(row, eta, Derivative(len(axes)))) for axes in all_axes([0], highest)
    }
    slopes = [cumulant(ratios, axes) for axes in ratios]
    return {
        axes: blocks.by_cluster(slopes[len(axes) - 1] * jnp.prod(blocks.z[..., list(axes)], -1, keepdims=True))
        for axes in all_axes(range(blocks.z.shape[-1]), highest)
    }


def _of_clusters(
    blocks: Blocks, parameters: Vector, shift: ByRow | float, centres: Centres, order: int, copies: Copies
) -> Expansion:
    """With `shift` added to every row's η."""
    response = blocks.response
    loadings = _loadings(blocks, parameters, blocks.inner)
    offsets, log_masses = centres.rule(blocks.nodes)
    steps = sum(loadings[..., a, None] * offsets[blocks.cluster, None, a] for a in range(len(blocks.inner)))
    row, eta = blocks.rows_at(copies)
    eta = eta + shift + _effects(loadings, centres.mode[blocks.cluster])
    row, eta = jax.tree.map(lambda values: values[..., None], (row, eta))
    logs = log_masses + blocks.by_cluster(response.log_density(row, eta, steps) + response.log_base(row, eta))
    fixed = _log_derivatives(blocks, *jax.lax.stop_gradient((row, eta + steps)), 2 * order)
    moving = fixed if order == 1 else _log_derivatives(blocks, row, eta + steps, 2)
    return Expansion(order, logs, moving, fixed, _changes(blocks.structure, copies - parameters[None], blocks.inner))


def _group_centres(blocks: Blocks, nesting: Nesting, parameters: Vector) -> Centres:
    """The modes with the clusters' effects integrated out. Under large weights the joint ones are far from those."""
    columns = nesting.columns
    root = _root(blocks, parameters, columns)
    loadings = _loadings(blocks, parameters, columns)
    group = nesting.group[blocks.cluster]

    def slopes(u: Effects) -> tuple[Effects, Matrices]:
        shift = _effects(loadings, u[group])
        centres = _cluster_centres(blocks, parameters, shift)
        found = _of_clusters(blocks, parameters, shift, centres, 1, blocks.copies(parameters)).derivatives(columns)
        gradient = jnp.stack([found[a,] for a in columns], 1)
        hessian = jnp.array([[found[min(a, b), max(a, b)] for a in columns] for b in columns]).T
        return nesting.by_group(gradient) @ root, -root.T @ nesting.by_group(hessian) @ root

    def reach(step: Effects) -> Values:
        return jax.ops.segment_max(jnp.abs(_effects(loadings, step[group])).max(1), group, len(step))

    return find_centres(slopes, reach, jnp.zeros((len(nesting.weight), len(columns))), 1.5 * blocks.response.unit)


def _nested_surrogate(blocks: Blocks, nesting: Nesting, parameters: Vector, order: int) -> Callable[[Copies], Scalar]:
    loadings = _loadings(blocks, parameters, nesting.columns)
    centres = _group_centres(blocks, nesting, parameters)
    steps, log_masses = centres.rule(blocks.nodes)
    nodes = centres.mode[None] + jnp.moveaxis(steps, 2, 0)

    def shift_at(node: Effects) -> ByRow:
        return _effects(loadings, node[nesting.group[blocks.cluster]])

    inner_centres = jax.lax.map(lambda node: _cluster_centres(blocks, parameters, shift_at(node)), nodes)

    def loglik(copies: Copies) -> Scalar:
        @jax.checkpoint  # Memory then holds the rows' terms at one of the groups' nodes.
        def at_node(place: tuple[Effects, Centres]) -> tuple[Values, Derivatives]:
            inner = _of_clusters(blocks, parameters, shift_at(place[0]), place[1], order, copies)
            return jax.tree.map(nesting.by_group, (inner.log_integral(), inner.derivatives(nesting.columns)))

        logs, moving = jax.tree.map(jnp.transpose, jax.lax.map(at_node, (nodes, inner_centres)))
        changes = _changes(blocks.structure, copies[nesting.member] - parameters[None], nesting.columns)
        outer = Expansion(order, logs + log_masses, moving, jax.lax.stop_gradient(moving), changes)
        return nesting.weight @ outer.log_integral()

    return loglik


def _surrogate(blocks: Blocks, parameters: Vector, order: int) -> Callable[[Copies], Scalar]:
    """A function of each cluster's own parameters that has the log-likelihood's derivatives, to this order."""
    if blocks.nesting is not None:
        return _nested_surrogate(blocks, blocks.nesting, parameters, order)
    centres = _cluster_centres(blocks, parameters, 0.0)
    return lambda copies: blocks.weight @ _of_clusters(blocks, parameters, 0.0, centres, order, copies).log_integral()


@kernel
def _scores(blocks: Blocks, parameters: Vector) -> tuple[Totals, PsuScores]:
    loglik, scores = jax.value_and_grad(_surrogate(blocks, parameters, 1))(blocks.copies(parameters))
    sizes = blocks.weight * blocks.by_cluster(jnp.ones_like(blocks.y))
    by_psu = (sum_by(blocks.psu, values, blocks.n_psus) for values in (scores, sizes))
    return Totals(loglik, scores.sum(0), sizes.sum()), PsuScores(*by_psu)


@kernel
def _information(blocks: Blocks, parameters: Vector, chosen: Int[Array, " chosen"] | None) -> Values:
    """The observed information: in all, or in each of the chosen PSUs."""
    bends = jax.linearize(jax.grad(_surrogate(blocks, parameters, 2)), blocks.copies(parameters))[1]

    def along(direction: Vector) -> Values:
        by_cluster = -bends(blocks.copies(direction))
        return by_cluster.sum(0) if chosen is None else sum_by(blocks.psu, by_cluster, blocks.n_psus)[chosen]

    return jnp.moveaxis(jax.lax.map(along, jnp.eye(len(parameters))), 0, -2)


@dataclass(frozen=True)
class ClusterIntegrals:
    blocks: Blocks

    rounding = 1e-8

    @property
    def structure(self) -> Structure:
        return self.blocks.structure

    def gradient(self, parameters: Vector) -> Totals:
        return _scores(self.blocks, parameters)[0]

    def information(self, parameters: Vector, kind: Information) -> Square:
        assert kind == "observed"
        return _information(self.blocks, parameters, None)

    def derivatives(self, parameters: Vector, kind: Information) -> tuple[Totals, Square]:
        return self.gradient(parameters), self.information(parameters, kind)

    def psu_scores(self, parameters: Vector, n_psus: int) -> PsuScores:
        return _scores(self.blocks, parameters)[1]

    def psu_sums(self, parameters: Vector, n_psus: int, chosen: Int[Array, " chosen"]) -> tuple[PsuScores, ByChosen]:
        return self.psu_scores(parameters, n_psus), _information(self.blocks, parameters, chosen)
