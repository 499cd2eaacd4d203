"""The `Sums` of a generalised stagewise pseudolikelihood, Σ_i W_i log ∫ Π_j f(y_ij | b)^w_ij φ(b) db.

Each cluster has its own Gauss-Hermite rule, centred on its mode. With b = Λu, a derivative in Λ fails where the
covariance V is singular. But changing V by δ has the effect of the operator exp(½ Σ δ_ab ∂²/∂b_a∂b_b) on the integrand.
So the nodes are held fixed, and that operator's first terms stand in for V: autodiff then gives the exact scores and
information, on the boundary too.
"""

from __future__ import annotations

import functools
import itertools
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from scipy import special

from jaxpl._arrays import Array, Scalar, Square, Values, Vector, semidefinite_cholesky
from jaxpl._structure import Structure
from jaxpl.families._response import Derivative, Observation, Response
from jaxpl.runtime._steps import kernel
from jaxpl.sums._interface import Information, PsuScores, Totals

_NEWTON_STEPS = 60
_FARTHEST_NODE = 30  # The masses beyond it underflow.


@functools.cache
def gauss_hermite(count: int, dimensions: int) -> tuple[Float[np.ndarray, "nodes q"], Float[np.ndarray, " nodes"]]:
    """A product rule for a standard normal, without the corners, which weigh less than the ends of the axes do."""
    line, line_masses = special.roots_hermitenorm(count)
    nodes = np.stack(np.meshgrid(*[line] * dimensions), -1).reshape(-1, dimensions)
    masses = np.prod(np.meshgrid(*[line_masses] * dimensions), 0).ravel()
    kept = (nodes**2).sum(1) <= min(line[-1] + 0.3, _FARTHEST_NODE) ** 2
    return nodes[kept], masses[kept] / masses[kept].sum()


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

    def by_cluster(self, values: Float[Array, "blocks size ..."]) -> Float[Array, "clusters ..."]:
        """Σ_j w_ij values_ij."""
        weighted = (values * self.row_weight.reshape(*self.y.shape, *[1] * (values.ndim - 2))).sum(1)
        return jax.ops.segment_sum(weighted, self.cluster, len(self.weight), indices_are_sorted=True)

    def rows_at(self, copies: Float[Array, "clusters parameters"]) -> tuple[Observation, Float[Array, "blocks size"]]:
        own = copies[self.cluster, None, :]
        features = self.response.own_features(self.y)
        row = Observation(self.y, self.columns, tuple((f * own[..., self.structure.extras]).sum(-1) for f in features))
        return row, (self.x * own[..., self.structure.fixed]).sum(-1) + self.offset


def _inverse_root(matrices: Float[Array, "clusters z z"]) -> Float[Array, "clusters z z"]:
    """R with RR' the inverse, for one or two dimensions."""
    if matrices.shape[-1] == 1:
        return jax.lax.rsqrt(matrices)
    a = matrices[:, 0, 0]
    b = matrices[:, 0, 1]
    c = matrices[:, 1, 1]
    inverse = jnp.array([[c, -b], [-b, a]]).T / (a * c - b * b)[:, None, None]
    return semidefinite_cholesky(inverse, 0)


def _rule(
    blocks: Blocks, parameters: Vector
) -> tuple[Float[Array, "blocks size"], Float[Array, "blocks size nodes"], Float[Array, "clusters nodes"]]:
    """Each row's z'b at its cluster's mode, the steps from there to the nodes, and the nodes' log masses."""
    structure = blocks.structure
    cluster = blocks.cluster
    row, eta = blocks.rows_at(jnp.tile(parameters[None], (len(blocks.weight), 1)))
    loadings = blocks.z @ semidefinite_cholesky(structure.matrix(parameters[structure.components]), 1e-13)
    size = loadings.shape[-1]

    def effects(u: Float[Array, "clusters z"]) -> Float[Array, "blocks size"]:
        return (loadings * u[cluster, None, :]).sum(-1)

    def improve(state: tuple[Values, ...]) -> tuple[Values, ...]:
        u, _, last, trust, _, count = state
        slope, bend = blocks.response.slopes(row, eta + effects(u))
        outer = loadings[..., :, None] * loadings[..., None, :]
        root = _inverse_root(blocks.by_cluster(bend[..., None, None] * outer) + np.eye(size)[None])
        whitened = ((blocks.by_cluster(slope[..., None] * loadings) - u)[:, :, None] * root).sum(1)
        step = (root * whitened[:, None, :]).sum(2)
        reach = jax.ops.segment_max(jnp.abs(effects(step)).max(1), cluster, len(u))
        # Steps that keep overshooting a sharp mode are shortened.
        trust = jnp.where((step * last).sum(1) < 0, 0.7 * trust, trust)
        return u + step / jnp.maximum(1, reach / trust)[:, None], root, step, trust, jnp.abs(whitened).max(), count + 1

    origin = jnp.zeros((len(blocks.weight), size))
    start: tuple[Array, ...] = (
        origin,
        jnp.zeros((*origin.shape, size)),
        origin,
        origin[:, 0] + 1.5 * blocks.response.unit,
        jnp.ones(()),
        jnp.zeros(()),
    )
    mode, root, *_ = jax.lax.while_loop(lambda s: (s[4] > 1e-4) & (s[5] < _NEWTON_STEPS), improve, start)
    nodes, masses = gauss_hermite(blocks.nodes, size)
    offsets = jnp.einsum("iab,nb->ian", root, nodes)
    steps = sum(loadings[..., a, None] * offsets[cluster, None, a] for a in range(size))
    log_masses = (np.log(masses) + (nodes**2).sum(1) / 2)[None] - ((mode[..., None] + offsets) ** 2).sum(1) / 2
    return effects(mode), jnp.asarray(steps), log_masses + jnp.log(jnp.diagonal(root, 0, 1, 2)).sum(1, keepdims=True)


def _partitions(items: tuple[int, ...]) -> list[list[tuple[int, ...]]]:
    if not items:
        return [[]]
    first = items[0]
    found = []
    for rest in _partitions(items[1:]):
        found += [[(first,), *rest], *([*rest[:i], (first, *part), *rest[i + 1 :]] for i, part in enumerate(rest))]
    return found


def _surrogate(blocks: Blocks, parameters: Vector, order: int) -> functools.partial[Scalar]:
    """A function of each cluster's own parameters that has the log-likelihood's derivatives, to this order."""
    return functools.partial(_expansion, blocks, parameters, _rule(blocks, parameters), order)


def _expansion(
    blocks: Blocks,
    parameters: Vector,
    rule: tuple[Values, ...],
    order: int,
    copies: Float[Array, "clusters parameters"],
) -> Scalar:
    structure = blocks.structure
    response = blocks.response
    (centres, steps, log_masses) = rule
    row, eta = jax.tree.map(lambda values: values[..., None], blocks.rows_at(copies))
    eta = eta + centres[..., None]
    logs = log_masses + blocks.by_cluster(response.log_density(row, eta, steps) + response.log_base(row, eta))
    changes = (copies - parameters[None])[:, structure.components]

    def derivatives(observation: Observation, at: Values, highest: int) -> dict[tuple[int, ...], Values]:
        """Of Σ_j w log f in b, from the ratios' cumulants."""
        m1, m2, *rest = (jnp.asarray(response.ratio(observation, at, Derivative(a))) for a in range(1, highest + 1))
        slopes = [m1, m2 - m1 * m1]
        if rest:
            m3, m4 = rest
            slopes += [m3 - 3 * m1 * m2 + 2 * m1**3, m4 - 4 * m1 * m3 - 3 * m2**2 + 12 * m1**2 * m2 - 6 * m1**4]
        columns = range(blocks.z.shape[-1])
        return {
            axes: blocks.by_cluster(slope * jnp.prod(blocks.z[..., list(axes)], -1, keepdims=True))
            for count, slope in enumerate(slopes, 1)
            for axes in itertools.combinations_with_replacement(columns, count)
        }

    def moment(cumulants: dict[tuple[int, ...], Values], axes: tuple[int, ...]) -> Values:
        """That derivative of the integrand, over the integrand."""
        products = ([cumulants[tuple(sorted(part))] for part in parts] for parts in _partitions(axes))
        return functools.reduce(jnp.add, (functools.reduce(jnp.multiply, factors) for factors in products))

    entries = [
        (axes, changes[:, i, None] * (0.5 if axes[0] == axes[1] else 1))
        for i, axes in enumerate(zip(*structure.entries, strict=True))
    ]
    # A term of the highest order has no further derivative to give, so it need not follow the parameters.
    fixed = derivatives(*jax.lax.stop_gradient((row, eta + steps)), 2 * order)
    moving = fixed if order == 1 else derivatives(row, eta + steps, 2)
    operator = 1 + sum(change * moment(moving, axes) for axes, change in entries)
    if order == 2:
        operator += sum(a * b * moment(fixed, (*i, *j)) for (i, a), (j, b) in itertools.product(entries, repeat=2)) / 2
    peak = jax.lax.stop_gradient(logs.max(1, keepdims=True))
    return blocks.weight @ (peak[:, 0] + jnp.log((jnp.exp(logs - peak) * operator).sum(1)))


@kernel
def _scores(blocks: Blocks, parameters: Vector) -> tuple[Totals, PsuScores]:
    copies = jnp.tile(parameters[None], (len(blocks.weight), 1))
    loglik, scores = jax.value_and_grad(_surrogate(blocks, parameters, 1))(copies)
    sizes = blocks.weight * blocks.by_cluster(jnp.ones_like(blocks.y))
    by_psu = (jax.ops.segment_sum(values, blocks.psu, blocks.n_psus) for values in (scores, sizes))
    return Totals(loglik, scores.sum(0), sizes.sum()), PsuScores(*by_psu)


@kernel
def _information(blocks: Blocks, parameters: Vector, chosen: Int[Array, " chosen"] | None) -> Values:
    """The observed information: in all, or in each of the chosen PSUs."""
    shape = len(blocks.weight), 1
    bends = jax.linearize(jax.grad(_surrogate(blocks, parameters, 2)), jnp.tile(parameters[None], shape))[1]

    def along(direction: Vector) -> Values:
        by_cluster = -bends(jnp.tile(direction[None], shape))
        return (
            by_cluster.sum(0) if chosen is None else jax.ops.segment_sum(by_cluster, blocks.psu, blocks.n_psus)[chosen]
        )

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

    def psu_scores(self, parameters: Vector, n_psus: int) -> PsuScores:
        return _scores(self.blocks, parameters)[1]

    def psu_information(self, parameters: Vector, chosen: Int[Array, " chosen"]) -> Float[Array, "chosen p p"]:
        return _information(self.blocks, parameters, chosen)
