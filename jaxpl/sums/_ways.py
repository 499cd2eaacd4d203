"""What the ways to sum over pairs have in common: the changes of weights and outcome that the method needs."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Protocol

import jax.numpy as jnp
from jaxtyping import Float

from jaxpl._arrays import Array, PerRow, RowCodes, RowFeatures, take
from jaxpl.runtime._steps import kernel, light_kernel
from jaxpl.sums._interface import ByPsu
from jaxpl.sums._rows import Rows, Waves, Weights

Differences = Float[Array, " factors"]  # The weight of the difference in each factor's pairs.
PartnerWeights = Float[Array, "rows factors"]


class Way(Protocol):
    """Tiles or row sums: the pairs laid out as padded arrays, but not their data."""

    @property
    def spans_psus(self) -> bool:
        """Whether some pair has its rows in two PSUs."""

    def sums(self, rows: Rows, weights: Weights, differences: Differences | None) -> Any: ...

    def partner_weights(self, rows: Rows, weights: Weights) -> PartnerWeights:
        """Each row's Σ_k w_jk, over the pairs that belong to each of its groups."""


@light_kernel
def _with_single_weights(target: PerRow, partner_weights: PartnerWeights) -> PerRow:
    return (target - partner_weights.sum(1)) / 2


def topped_up(way: Way, rows: Rows, weights: Weights) -> Weights:
    """With the single weights that bring each row, with its pairs, to its target."""
    assert weights.target is not None
    return weights._replace(single=_with_single_weights(weights.target, way.partner_weights(rows, weights)))


@kernel
def _multiplied(by_row: tuple, psu_scale: PerRow, row_ratios: PerRow, psu_ratios: PerRow) -> tuple[list, PerRow]:
    multiplied = [None if values is None else values * row_ratios for values in by_row]
    return multiplied, psu_scale / jnp.where(psu_ratios != 0, psu_ratios, 1)


@kernel
def _with_ratios(waves: Waves, row_ratios: PerRow, psu_ratios: PerRow) -> Waves:
    return waves._replace(retention=waves.retention * psu_ratios / jnp.where(row_ratios != 0, row_ratios, 1))


def reweighted(way: Way, rows: Rows, weights: Weights, row_ratios: PerRow, psu_ratios: PerRow) -> Weights:
    """A replicate's: pair weights are multiplied by r_j r_k / t within a PSU, and by r_j r_k across PSUs."""
    by_row = weights.weight, weights.sampling, weights.single, weights.target
    (weight, sampling, single, target), psu_scale = _multiplied(by_row, weights.psu_scale, row_ratios, psu_ratios)
    weights = weights._replace(weight=weight, sampling=sampling, single=single, target=target, psu_scale=psu_scale)
    if weights.waves is not None:  # One person's pair takes the later row's ratio.
        weights = weights._replace(waves=_with_ratios(weights.waves, row_ratios, psu_ratios))
    keeps_proportions = row_ratios is psu_ratios and not way.spans_psus
    return weights if target is None or keeps_proportions else topped_up(way, rows, weights)


@kernel
def _shifted_outcome(y: PerRow, x: RowFeatures, psu: RowCodes, changes: ByPsu, sign: float) -> PerRow:
    return y + (sign * (x * take(changes[:, : x.shape[-1]], psu)).sum(-1)).astype(y.dtype)


def shifted(rows: Rows, changes: ByPsu, sign: float) -> Rows:
    return rows._replace(y=_shifted_outcome(rows.y, rows.x, rows.psu, changes, sign))


@light_kernel
def _unbiased(weight: PerRow, multipliers: PerRow) -> tuple[PerRow, PerRow]:
    return weight * multipliers, jnp.zeros_like(weight)


def unbiased_parts(way: Way, rows: Rows, weights: Weights) -> Iterator[Weights]:
    """One for each factor that has pairs of its own, if the weights have a bias."""
    for factor, multipliers in enumerate(weights.unbiasing):
        if multipliers is not None and weights.scales is not None:
            weight, zeros = _unbiased(weights.weight, multipliers)
            scales = tuple(scale if other == factor else zeros for other, scale in enumerate(weights.scales))
            yield topped_up(way, rows, weights._replace(weight=weight, scales=scales, target=weights.sampling))
