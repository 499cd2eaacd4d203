"""The general way to sum: visit every pair, in padded tiles. Each shortcut is tested against this one.

A chunk goes through three steps: the parameters give its pairs' moments, the family differentiates each pair's
log-likelihood in those, and the derivatives are pulled back to the parameters.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from jaxpl._arrays import Array, Cells, RowCodes, Scalar, Square, Values, Vector, add_at
from jaxpl._structure import Structure
from jaxpl.families._binary_pairs import Margins, outcome_correlations
from jaxpl.families._integral import Integral
from jaxpl.families._moments import MEANS, VARIANCES, Moments
from jaxpl.runtime._steps import kernel
from jaxpl.runtime._totals import ByGroup, Chunks, total
from jaxpl.sums import _cells, _pull_back
from jaxpl.sums._cells import Derivatives, FirstOrder, Likelihood
from jaxpl.sums._chunks import Chunk, Pairing, Tiles, first_shared, gather, smallest_shared
from jaxpl.sums._covariance import Covariance
from jaxpl.sums._interface import ByChosen, ByPsu, Gram, Information, PsuScores, Totals
from jaxpl.sums._residuals import Residuals
from jaxpl.sums._rows import Rows, Weights
from jaxpl.sums._ways import Differences, PartnerWeights, shifted, unbiased_parts


@dataclass(frozen=True)
class Layout:
    """The part of a tiling that is fixed at compile time."""

    structure: Structure
    likelihood: Likelihood
    generating: tuple[int, ...]  # The factors that have tiles.
    finest_first: tuple[int, ...]
    spans_psus: bool
    mixes_psus: bool  # Some tile has rows of two PSUs.
    precision: str
    residuals: Residuals | None = None
    by_association: bool = False  # The variances' scores are those of Σ w (ℓ_jk - ℓ_j - ℓ_k).


@kernel
def _partner_weights(
    pairs: Pairing, ranks: tuple[RowCodes, ...] | None, index: RowCodes, finest_first: tuple[int, ...]
) -> Float[Array, "blocks block factors"]:
    shared = [link != 0 for link in pairs.links]
    if ranks is None:
        owned = [first_shared(shared, finest_first) == factor for factor in range(len(shared))]
    else:
        owned = smallest_shared(shared, [pairs.of_left(rank) for rank in ranks])

    def by_row(cells: Cells) -> Float[Array, "blocks block"]:
        of_left = add_at(jnp.zeros(index.shape, cells.dtype), pairs.left, cells.sum(2))
        return add_at(of_left, pairs.right, cells.sum(1))

    return jnp.stack([by_row(jnp.where(mask, pairs.weight, 0)) for mask in owned], -1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Tiling:
    """The `Way` of tiles."""

    blocks: Int[Array, "blocks block"]  # Row numbers.
    tiles: Tiles
    layout: Layout = field(metadata={"static": True})

    @property
    def spans_psus(self) -> bool:
        return self.layout.spans_psus

    def with_likelihood(self, likelihood: Likelihood) -> Tiling:
        return replace(self, layout=replace(self.layout, likelihood=likelihood))

    def chunks(self, rows: Rows, weights: Weights, keep: bool) -> Chunks:
        make = functools.partial(gather, self.layout.generating, self.layout.precision, self.layout.by_association)
        return Chunks(make, (rows, weights, self.blocks), self.tiles, keep)

    def sums(self, rows: Rows, weights: Weights, differences: Differences | None) -> TileSums:
        return TileSums(self, rows, weights, differences, self.chunks(rows, weights, keep=True))

    def partner_weights(self, rows: Rows, weights: Weights) -> PartnerWeights:
        def of_chunk(chunk: Chunk) -> ByGroup:
            found = _partner_weights(chunk.pairs, chunk.ranks, chunk.positions, self.layout.finest_first)
            return ByGroup(chunk.positions, found, len(rows.y))

        return total(of_chunk, self.chunks(rows, weights, keep=False))


@kernel
def _correlations(
    pairs: Pairing, moments: Moments, margins: Margins | None, finest_first: tuple[int, ...]
) -> Float[Array, "2 factors"]:
    first, second, covariance = (moments.values()[place] for place in VARIANCES)
    rho = covariance * jax.lax.rsqrt(first * second) if margins is None else outcome_correlations(margins, moments)
    finest = first_shared([link != 0 for link in pairs.links], finest_first)
    terms = pairs.weight, pairs.weight * rho
    return jnp.array([[jnp.where(finest == t, cells, 0).sum() for t in range(len(pairs.links))] for cells in terms])


@kernel
def _with_variances_rows(information: Values, of_association: Values, structure: Structure) -> Values:
    is_component = structure.is_component.reshape((1,) * (information.ndim - 2) + (-1, 1))
    return jnp.where(is_component, of_association, information)


@kernel
def _unlinked(pairs: Pairing) -> Pairing:
    return pairs._replace(links=tuple(map(jnp.zeros_like, pairs.links)))


@kernel
def _less_in_variances(values: Values, others: Values, structure: Structure, axis: int) -> Values:
    shape = [-1 if own == values.ndim + axis else 1 for own in range(values.ndim)]
    return values - others * structure.is_component.reshape(shape)


@dataclass(frozen=True)
class TileSums:
    way: Tiling
    rows: Rows
    weights: Weights
    differences: Differences | None
    chunks: Chunks

    @property
    def structure(self) -> Structure:
        return self.way.layout.structure

    @property
    def likelihood(self) -> Likelihood:
        return self.way.layout.likelihood

    @property
    def by_association(self) -> bool:
        return self.way.layout.by_association

    @functools.cached_property
    def covariance(self) -> Covariance:
        response = self.likelihood.response if isinstance(self.likelihood, Integral) else None
        return Covariance(self.structure, response, self.way.layout.finest_first, self.way.layout.residuals)

    @property
    def rounding(self) -> float:
        if isinstance(self.likelihood, Integral):
            return self.likelihood.rounding
        return 2e-14 if self.way.layout.precision == "float64" else 1e-6

    def with_likelihood(self, likelihood: Likelihood) -> TileSums:
        return replace(self, way=self.way.with_likelihood(likelihood))

    def moments(self, chunk: Chunk, parameters: Vector) -> Moments:
        return self.covariance.of_chunk(chunk, parameters, self.differences)

    def loglik(self, parameters: Vector) -> tuple[Scalar, Scalar]:
        """Σ w ℓ, and the observations."""

        def of_chunk(chunk: Chunk) -> tuple[Scalar, Scalar]:
            moments = self.moments(chunk, parameters)
            weight = chunk.pairs.weight
            return _cells.loglik(self.likelihood, moments, weight), _cells.observations(moments, weight)

        return total(of_chunk, self.chunks)

    def _slopes(self, chunk: Chunk, parameters: Vector) -> FirstOrder:
        return _cells.slopes(self.likelihood, self.moments(chunk, parameters), chunk.pairs.weight)

    def _derivatives(self, chunk: Chunk, parameters: Vector, kind: Information) -> Derivatives:
        return _cells.derivatives(self.likelihood, self.moments(chunk, parameters), chunk.pairs.weight, kind)

    def _totals(self, chunk: Chunk, parameters: Vector, first: FirstOrder) -> Totals:
        gradient = _pull_back.gradient(self.covariance, chunk, parameters, first.slopes)
        return Totals(first.loglik, gradient, first.observations)

    def _gradient(self, parameters: Vector, chunk: Chunk) -> Totals:
        return self._totals(chunk, parameters, self._slopes(chunk, parameters))

    def gradient(self, parameters: Vector) -> Totals:
        return total(functools.partial(self._gradient, parameters), self.chunks)

    def _information(self, chunk: Chunk, parameters: Vector, kind: Information, found: Derivatives) -> Square:
        is_curved = kind == "observed" and self.covariance.residuals is not None
        slopes = found.first_order().slopes if is_curved else None
        whole = _pull_back.information(self.covariance, chunk, parameters, found.bends, slopes)
        if found.of_association is None:
            return whole
        others = _pull_back.information(self.covariance, chunk, parameters, found.of_association, slopes)
        return _with_variances_rows(whole, others, self.structure)

    def information(self, parameters: Vector, kind: Information) -> Square:
        def of_chunk(chunk: Chunk) -> Square:
            return self._information(chunk, parameters, kind, self._derivatives(chunk, parameters, kind))

        return total(of_chunk, self.chunks)

    def derivatives(self, parameters: Vector, kind: Information) -> tuple[Totals, Square]:
        def of_chunk(chunk: Chunk) -> tuple[Totals, Square]:
            found = self._derivatives(chunk, parameters, kind)
            information = self._information(chunk, parameters, kind, found)
            return self._totals(chunk, parameters, found.first_order()), information

        return total(of_chunk, self.chunks)

    def _psu_scores(self, chunk: Chunk, parameters: Vector, first: FirstOrder, n_psus: int) -> PsuScores:
        mixes_psus = self.way.layout.mixes_psus
        psus, found = _pull_back.psu_scores(self.covariance, chunk, parameters, first.slopes, mixes_psus)
        return jax.tree.map(lambda values: ByGroup(psus, values, n_psus), found)

    def _by_psu(self, of_chunk: Callable[[Chunk], tuple[PsuScores, Any]]) -> tuple[PsuScores, Any]:
        """A pair that spans two PSUs counts in both, and so must the two rows' terms that its association lacks.

        Those are the same sums for independent pairs. Within a PSU they cancel against the rows' own cells.
        """
        by_psu, matrices = total(of_chunk, self.chunks)
        if not (self.by_association and self.way.spans_psus):
            return by_psu, matrices
        apart, theirs = total(lambda chunk: of_chunk(chunk._replace(pairs=_unlinked(chunk.pairs))), self.chunks)
        by_psu = by_psu._replace(scores=_less_in_variances(by_psu.scores, apart.scores, self.structure, -1))
        return by_psu, None if matrices is None else _less_in_variances(matrices, theirs, self.structure, -2)

    def psu_scores(self, parameters: Vector, n_psus: int) -> PsuScores:
        def of_chunk(chunk: Chunk) -> tuple[PsuScores, None]:
            return self._psu_scores(chunk, parameters, self._slopes(chunk, parameters), n_psus), None

        return self._by_psu(of_chunk)[0]

    def psu_sums(self, parameters: Vector, n_psus: int, chosen: Int[Array, " chosen"]) -> tuple[PsuScores, ByChosen]:
        kind: Information = "expected" if _cells.has_expected_information(self.likelihood) else "observed"
        mixes_psus = self.way.layout.mixes_psus

        def of_chunk(chunk: Chunk) -> tuple[PsuScores, ByGroup]:
            found = self._derivatives(chunk, parameters, kind)
            slots, matrices = _pull_back.psu_information(self.covariance, chunk, parameters, found.bends, mixes_psus)
            if found.of_association is not None:
                _, others = _pull_back.psu_information(
                    self.covariance, chunk, parameters, found.of_association, mixes_psus
                )
                matrices = _with_variances_rows(matrices, others, self.structure)
            scores = self._psu_scores(chunk, parameters, found.first_order(), n_psus)
            return scores, ByGroup(slots, matrices, len(chosen))

        return self._by_psu(of_chunk)

    def gram(self, parameters: Vector) -> tuple[Gram, Scalar]:
        def of_chunk(chunk: Chunk) -> tuple[Gram, Scalar]:
            moments = self.moments(chunk, parameters)
            bends = _cells.expected_bends(self.likelihood, moments, chunk.pairs.weight, MEANS)
            return _pull_back.gram(chunk, moments, bends)

        return total(of_chunk, self.chunks)

    def variance_information(self, parameters: Vector) -> Float[Array, "variances variances"]:
        def of_chunk(chunk: Chunk) -> Float[Array, "variances variances"]:
            moments = self.moments(chunk, parameters)
            bends = _cells.expected_bends(self.likelihood, moments, chunk.pairs.weight, VARIANCES)
            return _pull_back.variance_information(self.covariance, chunk, parameters, bends)

        return total(of_chunk, self.chunks)

    def shifted_gradient(self, parameters: Vector, changes: ByPsu, sign: float) -> Vector:
        def of_chunk(chunk: Chunk) -> Totals:
            return self._gradient(parameters, chunk._replace(rows=shifted(chunk.rows, changes, sign)))

        return total(of_chunk, self.chunks).gradient

    def unbiased_gradients(self, parameters: Vector, n_psus: int) -> list[Vector]:
        parts = (
            self.way.chunks(self.rows, own, keep=False) for own in unbiased_parts(self.way, self.rows, self.weights)
        )
        return [total(functools.partial(self._gradient, parameters), chunks).gradient for chunks in parts]

    def correlations(self, parameters: Vector) -> Float[Array, "2 factors"]:
        """Σ w and Σ w ρ_jk, over the pairs for which each factor is the finest that they share."""

        def of_chunk(chunk: Chunk) -> Float[Array, "2 factors"]:
            moments = self.moments(chunk, parameters)
            margins = self.likelihood.margins(moments, 1) if isinstance(self.likelihood, Integral) else None
            return _correlations(chunk.pairs, moments, margins, self.way.layout.finest_first)

        return total(of_chunk, self.chunks)
