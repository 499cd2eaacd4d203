"""The general way to sum: visit every pair, in padded tiles. Each shortcut is tested against this one.

The parameters give a chunk's pairs their moments, and the family gives each pair's log-likelihood from those. The
gradient is that of the whole chain. An information is taken cell by cell in the moments, and then pulled back.
"""

import functools
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from jaxpl._arrays import Array, Cells, RowCodes, Scalar, Square, Values, Vector, pytree, static
from jaxpl._structure import Structure
from jaxpl.families._family import Family
from jaxpl.families._gaussian import GAUSSIAN
from jaxpl.integrals._integral import PairIntegral
from jaxpl.integrals._table import MEANS, VARIANCES, IntegralTable, Moments, outcome_correlations
from jaxpl.runtime._steps import kernel, light_kernel
from jaxpl.runtime._totals import ByGroup, Chunks, total
from jaxpl.sums._interface import ByChosen, Chosen, Gram, Information, PsuScores, Sums, Totals, VarianceInformation
from jaxpl.sums._pair_sums import PairSums, PartnerWeights
from jaxpl.sums.tiles import _pull_back
from jaxpl.sums.tiles._cells import (
    CellInformation,
    Likelihood,
    Source,
    cell_information,
    cell_scores,
    integrated,
    observations,
    weighted_loglik,
)
from jaxpl.sums.tiles._chunks import CellPairs, TileChunk, Tiles, first_shared, gather_tiles, smallest_shared
from jaxpl.sums.tiles._pull_back import Covariance


@pytree
class TileLayout:
    blocks: Int[Array, "blocks block"]  # Row numbers.
    tiles: Tiles
    likelihood: Likelihood = static()
    covariance: Covariance = static()
    generating: tuple[int, ...] = static()  # The factors that have tiles.
    spans_psus: bool = static()
    mixes_psus: bool = static()  # Some tile has rows of two PSUs.
    precision: str = static()
    by_association: bool = static()


@kernel
def _partner_weights(
    pairs: CellPairs, ranks: tuple[RowCodes, ...] | None, index: RowCodes, finest_first: tuple[int, ...]
) -> Float[Array, "blocks block factors"]:
    shared = [mask != 0 for mask in pairs.shared]
    if ranks is None:
        owned = [first_shared(shared, finest_first) == factor for factor in range(len(shared))]
    else:
        owned = smallest_shared(shared, [pairs.of_left(rank) for rank in ranks])

    def by_row(cells: Cells) -> Float[Array, "blocks block"]:
        return jnp.zeros(index.shape, cells.dtype).at[pairs.left].add(cells.sum(2)).at[pairs.right].add(cells.sum(1))

    return jnp.stack([by_row(jnp.where(mask, pairs.weight, 0)) for mask in owned], -1)


@kernel
def _correlations(
    pairs: CellPairs, moments: Moments, margins: IntegralTable | None, finest_first: tuple[int, ...]
) -> Float[Array, "2 factors"]:
    first, second, covariance = (moments.values()[place] for place in VARIANCES)
    rho = covariance * jax.lax.rsqrt(first * second) if margins is None else outcome_correlations(margins, moments)
    finest = first_shared([mask != 0 for mask in pairs.shared], finest_first)
    terms = pairs.weight, pairs.weight * rho
    return jnp.array([[jnp.where(finest == t, cells, 0).sum() for t in range(len(pairs.shared))] for cells in terms])


@kernel
def _with_variances_rows(matrices: list[Values], structure: Structure) -> Values:
    """The first's, but the variances' rows of the last."""
    is_component = structure.is_component.reshape((1,) * (matrices[0].ndim - 2) + (-1, 1))
    return jnp.where(is_component, matrices[-1], matrices[0])


@kernel
def _as_independent(pairs: CellPairs) -> CellPairs:
    return pairs._replace(shared=tuple(map(jnp.zeros_like, pairs.shared)))


@light_kernel
def _less_in_variances(values: Values, others: Values, structure: Structure) -> Values:
    """For scores or informations by PSU."""
    return values - others * structure.is_component.reshape(1, -1, *[1] * (values.ndim - 2))


@light_kernel
def _added_up(matrices: ByChosen) -> Square:
    return matrices.sum(0)


@pytree
class TileSums(PairSums):
    layout: TileLayout

    def __post_init__(self) -> None:
        likelihood = self.layout.likelihood
        integral = self.integral
        vars(self).update(
            structure=self.layout.covariance.structure,
            rounding=integral.rounding if integral else 2e-14 if self.layout.precision == "float64" else 1e-6,
            is_linear=likelihood == GAUSSIAN,
            has_expected_information=likelihood.has_expected_information,
            by_association=self.layout.by_association,
            is_approximate=integral is not None and not integral.is_last_resort,
        )

    @property
    def integral(self) -> PairIntegral | None:
        return self.layout.likelihood if isinstance(self.layout.likelihood, PairIntegral) else None

    @property
    def spans_psus(self) -> bool:
        return self.layout.spans_psus

    @property
    def preconditioner(self) -> Information:
        """The scores' products are cheap and positive. But counts can be overdispersed, and theirs are then far off."""
        return (
            "outer"
            if self.integral and self.integral.response.outcome in ("ordered", "nominal")
            else self.usual_information
        )

    @cached_property
    def chunks(self) -> Chunks:
        layout = self.layout
        make = functools.partial(gather_tiles, layout.generating, layout.precision, layout.by_association)
        return Chunks(make, (self.rows, self.weights, layout.blocks), layout.tiles)

    def for_search(self) -> Self:
        return self.varied(chunks=self.chunks)

    def with_integral(self, integral: PairIntegral) -> Self:
        return replace(self, layout=replace(self.layout, likelihood=integral)).varied(chunks=self.chunks)

    def checks(self) -> list[Sums]:
        return [self.with_integral(self.integral.check)] if self.integral else []

    def moments(self, chunk: TileChunk, parameters: Vector) -> Moments:
        return self.layout.covariance.of_chunk(chunk, parameters, self.differences)

    def source(self, chunk: TileChunk, parameters: Vector, kind: Information | None = None) -> Source:
        """For the scores, and for this kind of information."""
        likelihood = self.layout.likelihood
        if isinstance(likelihood, Family):
            return likelihood
        return integrated(likelihood, self.moments(chunk, parameters), 1 + (kind == "observed"), kind == "expected")

    def loglik(self, parameters: Vector) -> tuple[Scalar, Scalar]:
        def of_chunk(chunk: TileChunk) -> tuple[Scalar, Scalar]:
            moments = self.moments(chunk, parameters)
            weight = chunk.pairs.weight
            value = weighted_loglik(
                self.source(chunk, parameters), moments._replace(association=None), weight, moments.values()
            )
            return value, observations(moments, weight)

        return total(of_chunk, self.chunks)

    def gradient(self, parameters: Vector) -> Totals:
        def of_chunk(chunk: TileChunk) -> Totals:
            source = self.source(chunk, parameters)
            return _pull_back.gradient(self.layout.covariance, source, chunk, parameters, self.differences)

        return total(of_chunk, self.chunks)

    def _information(self, parameters: Vector, kind: Information) -> Square:
        covariance = self.layout.covariance
        is_curved = kind == "observed" and covariance.residuals is not None

        def of_chunk(chunk: TileChunk) -> Square:
            cells = self.source(chunk, parameters, kind), self.moments(chunk, parameters), chunk.pairs.weight
            scores = cell_scores(*cells) if is_curved else None
            matrices = [
                _pull_back.information(covariance, chunk, parameters, each, scores)
                for each in cell_information(*cells, kind, None)
            ]
            return _with_variances_rows(matrices, self.structure)

        return total(of_chunk, self.chunks)

    def _by_psu(self, parameters: Vector, n_psus: int, n_chosen: int) -> tuple[PsuScores, Any]:
        """With the chosen PSUs' informations, if there are any."""
        layout = self.layout
        kind = self.usual_information if n_chosen else None

        def of_chunk(chunk: TileChunk) -> tuple[PsuScores, ByGroup | None]:
            cells = self.source(chunk, parameters, kind), self.moments(chunk, parameters), chunk.pairs.weight
            arguments = layout.covariance, chunk, parameters
            psus, scores = _pull_back.psu_scores(*arguments, cell_scores(*cells), layout.mixes_psus)
            by_psu = jax.tree.map(lambda values: ByGroup(psus, values, n_psus), scores)
            if kind is None:
                return by_psu, None
            found = [
                _pull_back.psu_information(*arguments, each, layout.mixes_psus)
                for each in cell_information(*cells, kind, None)
            ]
            matrices = _with_variances_rows([matrix for _, matrix in found], self.structure)
            return by_psu, ByGroup(found[0][0], matrices, n_chosen)

        by_psu, matrices = total(of_chunk, self.chunks)
        if not (self.by_association and self.spans_psus):
            return by_psu, matrices
        # A pair that spans two PSUs counts in both, and so must the two rows' terms that its association lacks.
        # Those are the same sums for independent pairs. Within a PSU they cancel against the rows' own cells.
        apart, theirs = total(lambda chunk: of_chunk(chunk._replace(pairs=_as_independent(chunk.pairs))), self.chunks)
        by_psu = by_psu._replace(scores=_less_in_variances(by_psu.scores, apart.scores, self.structure))
        return by_psu, None if kind is None else _less_in_variances(matrices, theirs, self.structure)

    def psu_scores(self, parameters: Vector, n_psus: int) -> PsuScores:
        return self._by_psu(parameters, n_psus, 0)[0]

    def psu_sums(self, parameters: Vector, n_psus: int, chosen: Chosen) -> tuple[PsuScores, Square, ByChosen]:
        by_psu, matrices = self._by_psu(parameters, n_psus, len(chosen))
        # The last matrix is that of all the PSUs that were not chosen.
        whole = self.information(parameters, self.usual_information) if self.spans_psus else _added_up(matrices)
        return by_psu, whole, matrices

    def _expected(self, chunk: TileChunk, moments: Moments, places: tuple[int, ...]) -> CellInformation:
        return cell_information(GAUSSIAN, moments, chunk.pairs.weight, "expected", places)[0]

    def gram(self, parameters: Vector) -> tuple[Gram, Scalar]:
        def of_chunk(chunk: TileChunk) -> tuple[Gram, Scalar]:
            moments = self.moments(chunk, parameters)
            return _pull_back.gram(chunk, moments, self._expected(chunk, moments, MEANS))

        return total(of_chunk, self.chunks)

    def variance_information(self, parameters: Vector) -> VarianceInformation:
        def of_chunk(chunk: TileChunk) -> VarianceInformation:
            cells = self._expected(chunk, self.moments(chunk, parameters), VARIANCES)
            return _pull_back.variance_information(self.layout.covariance, chunk, parameters, cells)

        return total(of_chunk, self.chunks)

    def partner_weights(self) -> PartnerWeights:
        def of_chunk(chunk: TileChunk) -> ByGroup:
            found = _partner_weights(chunk.pairs, chunk.ranks, chunk.positions, self.layout.covariance.finest_first)
            return ByGroup(chunk.positions, found, len(self.rows.y))

        return total(of_chunk, self.chunks)

    def correlations(self, parameters: Vector) -> Float[Array, "2 factors"]:
        def of_chunk(chunk: TileChunk) -> Float[Array, "2 factors"]:
            moments = self.moments(chunk, parameters)
            margins = self.integral.margins(moments, 1) if self.integral else None
            return _correlations(chunk.pairs, moments, margins, self.layout.covariance.finest_first)

        return total(of_chunk, self.chunks)
