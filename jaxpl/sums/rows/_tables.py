"""A generalised model's pair log-likelihood and its derivatives at each two nodes of a grid.

The nodes are set against each other as a chunk of tiles, one tile for each pattern of shared factors. So the integrals
and their derivatives are those that tiles use.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxpl._arrays import Array, Count, Values, Vector, pytree, static, take
from jaxpl._structure import Structure
from jaxpl.families._gaussian import observations_in_pair
from jaxpl.integrals._integral import PairIntegral
from jaxpl.integrals._table import MEANS, IntegralTable, Moments, outcome_correlations
from jaxpl.runtime._steps import kernel
from jaxpl.runtime._totals import ByGroup, Chunks, total
from jaxpl.sums._interface import Information
from jaxpl.sums._pair_sums import Differences
from jaxpl.sums.rows._forms import Form
from jaxpl.sums.rows._grid import Grid, Ranges, Smoothers
from jaxpl.sums.tiles._cells import CellInformation, Source, cell_information, cell_scores, integrated, logliks
from jaxpl.sums.tiles._chunks import CellPairs, TileChunk
from jaxpl.sums.tiles._pull_back import Covariance

Tabulation = Float[Array, "patterns outputs left right"]


class Tables(NamedTuple):
    """One pattern's. θ is all the parameters after β.

    Scores have ∂ℓ/∂η_j; and ℓ, 1, the observations and ∂ℓ/∂θ.
    An information has I(η_j, η_j), I(η_j, θ) and I(θ, η_j); I(θ, θ); and I(η_j, η_k).
    """

    of_first: Form  # Functions that go with the first row's x.
    of_pair: Form
    of_both: Form | None = None


def _jacobians(
    covariance: Covariance, chunk: TileChunk, theta: Vector
) -> Float[Array, "moments theta tiles left right"]:
    def moments_at(at: Vector) -> Values:
        return jnp.stack(covariance.of_chunk(chunk, at, None).values())

    return jax.vmap(lambda change: jax.jvp(moments_at, (theta,), (change,))[1], out_axes=1)(np.eye(len(theta)))


def _by_association(whole: Values, plain: Values, structure: Structure) -> Values:
    """The variances' entries become those of ℓ_jk - ℓ_j - ℓ_k. The last tile has the independent pairs."""
    is_component = structure.is_component.reshape(-1, *[1] * (whole.ndim - 1))
    return jnp.where(is_component, plain - plain[..., -1:, :, :], whole)


def _stacked(*outputs: Values) -> Tabulation:
    return jnp.concatenate([each.reshape(-1, *each.shape[-3:]) for each in outputs]).swapaxes(0, 1)


@kernel
def _scores(
    covariance: Covariance, source: Source, chunk: TileChunk, moments: Moments, theta: Vector
) -> tuple[Tabulation, ...]:
    ones = chunk.pairs.weight
    scores = cell_scores(source, moments, ones)
    of_theta: Values = (jnp.stack(scores)[:, None] * _jacobians(covariance, chunk, theta)).sum(0)
    if moments.association is not None:
        of_theta = _by_association(of_theta, of_theta, covariance.structure)
    observations = ones * observations_in_pair(moments.difference_weight)
    return _stacked(scores[MEANS[0]]), _stacked(
        logliks(source, moments, moments.values()), ones, observations, of_theta
    )


@kernel
def _information(
    covariance: Covariance, chunk: TileChunk, theta: Vector, cells: list[CellInformation]
) -> tuple[Tabulation, ...]:
    """The moments are linear in θ."""
    first, second = MEANS
    jacobians = _jacobians(covariance, chunk, theta)
    places = range(second + 1, len(jacobians))

    def rows_of_theta(of_moments: CellInformation) -> Float[Array, "theta 1+theta tiles left right"]:
        def along_theta(place: int) -> Values:
            terms = [of_moments[min(place, other), max(place, other)][None] * jacobians[other] for other in places]
            return sum(terms[1:], terms[0])

        of_theta = sum(jacobians[place][:, None] * along_theta(place)[None] for place in places)
        return jnp.concatenate([along_theta(first)[:, None], of_theta], 1)

    whole = rows_of_theta(cells[0])
    rows = _by_association(whole, rows_of_theta(cells[1]), covariance.structure) if len(cells) > 1 else whole
    return (
        _stacked(cells[0][first, first], whole[:, 0], rows[:, 0]),
        _stacked(rows[:, 1:]),
        _stacked(cells[0][first, second]),
    )


@kernel
def _correlations(margins: IntegralTable, moments: Moments) -> tuple[Tabulation, ...]:
    rho = outcome_correlations(margins, moments)
    return (_stacked(jnp.ones_like(rho), rho),)


@kernel
def _as_forms(parts: tuple[Values, ...], has_singles: bool) -> list[list[Form]]:
    """For each pattern. The `parts` are by pairs of blocks of nodes."""

    def forms(by_blocks: Values) -> list[Form]:
        n_blocks = math.isqrt(len(by_blocks))
        n_patterns, n_outputs, block, _ = by_blocks.shape[1:]
        by_blocks = by_blocks.reshape(n_blocks, n_blocks, n_patterns, n_outputs, block, block)
        grids = by_blocks.transpose(2, 1, 5, 3, 0, 4).reshape(n_patterns, n_blocks * block, n_outputs, -1)
        selves = jnp.diagonal(grids, 0, 1, 3)
        alone = [selves[-1]] * has_singles
        return [Form(grids[place], jnp.stack([selves[place], *alone], 1)) for place in range(n_patterns - has_singles)]

    return [list(of_pattern) for of_pattern in zip(*map(forms, parts), strict=True)]


@kernel
def smoothed(tables: Tables, smoothers: Smoothers) -> Tables:
    """As a coarser grid would give them."""

    def along_last(values: Values) -> Values:
        by_axis = values.reshape(-1, *map(len, smoothers))
        return jnp.einsum("ia,jb,kc,nabc->nijk", *smoothers, by_axis).reshape(values.shape)

    def of_form(form: Form) -> Form:
        return Form(along_last(along_last(form.grid).swapaxes(0, 2)).swapaxes(0, 2), along_last(form.diagonals))

    return Tables(of_form(tables.of_first), of_form(tables.of_pair))


@pytree
class NodeTiles:
    grid: Grid
    patterns: Bool[Array, "patterns factors"]  # If rows have likelihoods of their own, the last shares no factor.
    covariance: Covariance = static()  # Of a model with no β.
    cells_per_chunk: int = static()
    has_singles: bool = static()
    by_association: bool = static()

    @property
    def n_blocks(self) -> int:
        """Of nodes, so that a chunk is no larger than one of ordinary tiles."""
        size = self.grid.size
        counts = (count for count in range(1, size + 1) if size % count == 0)
        return next(count for count in counts if (size // count) ** 2 * len(self.patterns) <= self.cells_per_chunk)

    @kernel
    def _chunk(
        self, ranges: Ranges, theta: Vector, differences: Differences | None, place: Count
    ) -> tuple[TileChunk, Moments]:
        """The pair of blocks at this place."""
        by_block = jax.tree.map(
            lambda values: values.reshape(self.n_blocks, len(values) // self.n_blocks, *values.shape[1:]),
            self.grid.as_rows(ranges),
        )
        rows = take(by_block, jnp.stack(jnp.divmod(place, self.n_blocks)))
        ones = jnp.ones((len(self.patterns), rows.y.shape[1], rows.y.shape[1]))
        shared = tuple(jnp.broadcast_to(column[:, None, None], ones.shape) for column in self.patterns.T)
        left = jnp.zeros(len(ones), np.int32)
        pairs = CellPairs(left, left + 1, ones, ones > 0, shared, ones if self.by_association else None)
        chunk = TileChunk(rows, rows.psu, None, pairs)
        return chunk, self.covariance.of_chunk(chunk, theta, differences)

    def _tabulated(
        self,
        function: Callable[[TileChunk, Moments], Any],
        ranges: Ranges,
        theta: Vector,
        differences: Differences | None,
    ) -> list[list[Form]]:
        places = np.arange(self.n_blocks**2)

        def of_blocks(place: Count) -> Any:
            return jax.tree.map(
                lambda values: ByGroup(place, values, len(places)),
                function(*self._chunk(ranges, theta, differences, place)),
            )

        return _as_forms(total(of_blocks, Chunks(lambda _, place: place, None, places)), self.has_singles)

    def scores(
        self, integral: PairIntegral, ranges: Ranges, theta: Vector, differences: Differences | None
    ) -> list[Tables]:
        def function(chunk: TileChunk, moments: Moments) -> tuple[Tabulation, ...]:
            return _scores(self.covariance, integrated(integral, moments, 1), chunk, moments, theta)

        return [Tables(*forms) for forms in self._tabulated(function, ranges, theta, differences)]

    def information(
        self, integral: PairIntegral, ranges: Ranges, theta: Vector, differences: Differences | None, kind: Information
    ) -> list[Tables]:
        def function(chunk: TileChunk, moments: Moments) -> tuple[Tabulation, ...]:
            source = integrated(integral, moments, 1 + (kind == "observed"), kind == "expected")
            return _information(
                self.covariance, chunk, theta, cell_information(source, moments, chunk.pairs.weight, kind, None)
            )

        return [Tables(*forms) for forms in self._tabulated(function, ranges, theta, differences)]

    def correlations(
        self, integral: PairIntegral, ranges: Ranges, theta: Vector, differences: Differences | None
    ) -> list[Form]:
        """1, and the correlation of two binary outcomes."""

        def function(chunk: TileChunk, moments: Moments) -> tuple[Tabulation, ...]:
            return _correlations(integral.margins(moments, 1), moments)

        return [form for (form,) in self._tabulated(function, ranges, theta, differences)]
