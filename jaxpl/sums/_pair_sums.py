"""What tiles and row sums have in common: their data, and the changes of weights and outcome that the method needs."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpl._arrays import Array, PerRow, RowCodes, RowFeatures, Scalar, Vector, pad_rows, pytree, sum_by, take
from jaxpl.integrals._integral import PairIntegral
from jaxpl.pairs._arrays import Rows, Weights
from jaxpl.runtime._steps import kernel, light_kernel, placed
from jaxpl.sums._interface import ByPsu, Sums

Differences = Float[Array, " factors"]  # The weight of the difference in each factor's pairs.
PartnerWeights = Float[Array, "rows factors"]


@light_kernel
def _single_weights(target: PerRow, partner_weights: PartnerWeights) -> PerRow:
    return (target - partner_weights.sum(1)) / 2


@kernel
def _multiplied(weights: Weights, row_ratios: PerRow, psu_ratios: PerRow) -> Weights:
    by_row = {name: getattr(weights, name) for name in ("weight", "sampling", "single", "target")}
    weights = weights._replace(
        **jax.tree.map(lambda values: values * row_ratios, by_row),
        psu_scale=weights.psu_scale / jnp.where(psu_ratios != 0, psu_ratios, 1),
    )
    if (waves := weights.waves) is None:
        return weights
    # One person's pair takes the later row's ratio.
    retention = waves.retention * psu_ratios / jnp.where(row_ratios != 0, row_ratios, 1)
    return weights._replace(waves=waves._replace(retention=retention))


@kernel
def _shifted_outcome(y: PerRow, x: RowFeatures, psu: RowCodes, changes: ByPsu, sign: float) -> PerRow:
    return y + sign * (x * take(changes[:, : x.shape[-1]], psu)).sum(-1)


@light_kernel
def _unbiased(weight: PerRow, multipliers: PerRow) -> tuple[PerRow, PerRow]:
    return weight * multipliers, jnp.zeros_like(weight)


@pytree
class PairSums(Sums):
    rows: Rows
    weights: Weights
    differences: Differences | None

    @property
    def spans_psus(self) -> bool:
        """Whether some pair has its rows in two PSUs."""
        raise NotImplementedError

    def loglik(self, parameters: Vector) -> tuple[Scalar, Scalar]:
        """Σ w ℓ, and the observations."""
        raise NotImplementedError

    def exact(self, tiles: PairSums | None) -> PairSums:
        """Sums for any parameters. An approximation is vouched for only near the optimum."""
        return tiles if self.is_approximate and tiles is not None else self

    def partner_weights(self) -> PartnerWeights:
        """Each row's Σ_k w_jk, over the pairs that belong to each of its groups."""
        raise NotImplementedError

    def correlations(self, parameters: Vector) -> Float[Array, "2 factors"]:
        """Σ w and Σ w ρ_jk, over the pairs for which each factor is the finest that they share."""
        raise NotImplementedError

    def with_integral(self, integral: PairIntegral) -> Self:
        """For a family that is given by a row's density."""
        raise NotImplementedError

    def with_margin(self, parameters: np.ndarray) -> PairSums:
        """Sums that will serve other outcomes and weights too. Only the host can make these,"""
        raise NotImplementedError

    def exact_tiles(self) -> Any:  # A `TileLayout`, or None. Tiles are built on this class.
        """and tiles that are accurate at any parameters. None if there are too many pairs to visit."""
        raise NotImplementedError

    def varied(self, **changes: Any) -> Self:
        """A copy that keeps the chunks, which the changes must not concern."""
        copied = copy.copy(self)
        vars(copied).update(changes)
        return copied

    def _topped_up(self, weights: Weights) -> Self:
        """With the single weights that bring each row, with its pairs, to its target."""
        assert weights.target is not None
        single = _single_weights(weights.target, replace(self, weights=weights).partner_weights())
        return replace(self, weights=weights._replace(single=single))

    def reweighted(self, row_ratios: PerRow, psu_ratios: PerRow) -> Self:
        """Pair weights are multiplied by r_j r_k / t within a PSU, and by r_j r_k across PSUs."""
        weights = _multiplied(
            self.weights, *(pad_rows(ratios, len(self.rows.y)) for ratios in (row_ratios, psu_ratios))
        )
        keeps_proportions = row_ratios is psu_ratios and not self.spans_psus
        return (
            replace(self, weights=weights) if weights.target is None or keeps_proportions else self._topped_up(weights)
        )

    def with_weights(self, weights: Weights) -> Self:
        """With other sampling weights. If rows count by those, each group is scaled again."""
        old = self.weights
        if old.scales is None or old.target is None:
            return replace(self, weights=weights)
        ones = tuple(map(jnp.ones_like, old.scales))
        by_factor = replace(self, weights=weights._replace(scales=ones)).partner_weights().T
        scales = []
        for codes, present, scale in zip(weights.groups, by_factor, old.scales, strict=True):
            wanted, present = (take(sum_by(codes, each, len(codes)), codes) for each in (weights.sampling, present))
            scales.append(jnp.where(scale > 0, wanted / jnp.where(scale > 0, present, 1), 0))
        n_factors = old.target.sum() / old.sampling.sum()
        return self._topped_up(weights._replace(scales=tuple(scales), target=n_factors * weights.sampling))

    def _one_gradient(self, parameters: Vector, n_psus: int) -> Vector:
        """Of sums that no search will follow."""
        return self.gradient(parameters).gradient

    def shifted_gradient(self, parameters: Vector, changes: ByPsu, sign: float) -> Vector:
        rows = self.rows
        shifted = rows._replace(y=_shifted_outcome(rows.y, rows.x, rows.psu, changes, sign))
        return replace(self, rows=shifted)._one_gradient(parameters, len(changes))

    def unbiased_gradients(self, parameters: Vector, n_psus: int) -> list[Vector]:
        """One for each factor that has pairs of its own."""
        weights = self.weights
        gradients = []
        for factor, multipliers in enumerate(weights.unbiasing):
            if multipliers is not None and weights.scales is not None:
                weight, zeros = _unbiased(weights.weight, multipliers)
                scales = tuple(scale if other == factor else zeros for other, scale in enumerate(weights.scales))
                part = self._topped_up(weights._replace(weight=weight, scales=scales, target=weights.sampling))
                gradients.append(part._one_gradient(parameters, n_psus))
        return gradients

    def _rows_in(self, psu: np.ndarray, slots: np.ndarray) -> Rows:
        psu = pad_rows(psu, len(self.rows.y), psu[-1])
        return self.rows._replace(psu=placed(psu), slot=placed(slots[psu]))
