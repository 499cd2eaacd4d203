"""The general way to sum: visit every pair, in padded tiles. Each shortcut is tested against this one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from jaxpl._arrays import Array, Count, PerRow, Scalar, Values, Vector, namespace
from jaxpl._structure import Structure
from jaxpl.families._integral import Integral
from jaxpl.sums import _tile_kernels
from jaxpl.sums._chunks import ByGroup, Chunk, Layout, Tiles, gather
from jaxpl.sums._interface import Kernel, KernelSums, Total
from jaxpl.sums._rows import Rows, Stage

_FEW_SCORES = 2**17


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Pairs:
    """A model's data as padded arrays: a pytree that passes through `jit`, `vmap` and `grad`."""

    rows: Rows
    blocks: Int[Array, "blocks block"]  # Row numbers. The last block is all padding.
    tiles: Tiles
    model: Layout = field(metadata={"static": True})  # Released under this name.
    differences: Float[Array, " factors"] | None = None

    @property
    def layout(self) -> Layout:
        return self.model

    @property
    def structure(self) -> Structure:
        return self.layout.structure

    @property
    def work(self) -> int:
        """The cost of one pass, in Gaussian pairs."""
        return self.tiles.left.size * self.blocks.shape[1] ** 2 * self.layout.likelihood.cost

    @property
    def n_chunks(self) -> int:
        return self.tiles.left.shape[0]

    def with_rows(self, **arrays: Any) -> Pairs:
        return replace(self, rows=self.rows._replace(**arrays))

    def padded(self, values: PerRow, mode: str = "constant") -> PerRow:
        return namespace(values).pad(values, (0, len(self.rows.y) - len(values)), mode)

    def _gather(self, tiles: Tiles) -> Chunk:
        return gather(self.layout, self.rows, self.blocks, self.differences, tiles)

    def chunk(self, index: Count | int) -> Chunk:
        return self._gather(jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], self.tiles))

    def total(self, kernel: Kernel, *arguments: Any) -> Any:
        """Σ over chunks of `kernel(chunk, *arguments)`. Differentiating it keeps no chunk's tape."""

        @jax.checkpoint
        def add(sums: Any, tiles: Tiles) -> tuple[Any, None]:
            return _accumulate(sums, kernel(self._gather(tiles), *arguments)), None

        return jax.lax.scan(add, self._zeros(kernel, arguments), self.tiles)[0]

    def partial_total(self, kernel: Kernel, start: Count, stop: Count, *arguments: Any) -> Any:
        """The same sum over a range of chunks, for a host that shares out the work."""

        def add(index: Count, sums: Any) -> Any:
            return _accumulate(sums, kernel(self.chunk(index), *arguments))

        return jax.lax.fori_loop(start, stop, add, self._zeros(kernel, arguments))

    def _zeros(self, kernel: Kernel, arguments: tuple) -> Any:
        def zeros(result: Any) -> Values:
            grouped = _is_grouped(result)
            return jnp.zeros((result.n_groups, *result.values.shape[result.groups.ndim :]) if grouped else result.shape)

        tiles = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), self.tiles)
        shapes = jax.eval_shape(kernel, jax.eval_shape(self._gather, tiles), *arguments)
        return jax.tree.map(zeros, shapes, is_leaf=_is_grouped)


def _is_grouped(result: object) -> bool:
    return isinstance(result, ByGroup)


def _accumulate(sums: Any, results: Any) -> Any:
    def add(result: Any, total: jax.Array) -> jax.Array:
        if _is_grouped(result):
            return total.at[result.groups].add(result.values.astype(float), mode="promise_in_bounds")
        return total + result.astype(float)

    return jax.tree.map(add, results, sums, is_leaf=_is_grouped)


class TileSums(KernelSums):
    """`total_of` lets a runtime compile the sums and share them out. By default they are plain JAX."""

    def __init__(self, pairs: Pairs, total_of: Callable[[Pairs], Total] = lambda pairs: pairs.total) -> None:
        layout = pairs.layout
        rounding = {"float64": 2e-14, "float32": 1e-6}[layout.precision]
        if isinstance(layout.likelihood, Integral):  # Quadrature makes the value and the gradient disagree slightly.
            rounding = max(rounding, 1e-9 if layout.likelihood.rule else 1e-8)
        super().__init__(layout.structure, _tile_kernels, total_of(pairs), rounding)
        self.pairs, self._total_of = pairs, total_of
        # Scores by PSU then cost no more than their sum, so one kernel and one pass can serve for both.
        self.sums_scores = not layout.mixes_psus and layout.n_psus * layout.structure.n_parameters <= _FEW_SCORES

    def with_pairs(self, pairs: Pairs) -> TileSums:
        return TileSums(pairs, self._total_of)

    def variance_gradient(self, parameters: Vector) -> tuple[Scalar, Float[Array, " variances"]]:
        if not self.sums_scores:
            return super().variance_gradient(parameters)
        loglik, by_psu = self.total(_tile_kernels.psu_scores, parameters)
        return loglik, by_psu[:, self.structure.n_fixed : -1].sum(0)

    def gradient(self, parameters: Vector) -> tuple[Scalar, Vector, Scalar]:
        if not self.sums_scores or self.pairs.differences is not None:
            return super().gradient(parameters)
        loglik, by_psu = self.total(_tile_kernels.psu_scores, parameters)
        return loglik, by_psu[:, :-1].sum(0), 2 * by_psu[:, -1].sum()

    def correlations(self, parameters: Vector) -> Float[Array, "2 factors"]:
        """Σ w and Σ w ρ_jk, over the pairs for which each factor is the finest that they share."""
        return self.total(_tile_kernels.correlations, parameters)

    def partner_weights(self) -> Float[Array, "rows factors"]:
        """Each row's Σ_k w_jk, over the pairs that belong to each of its groups."""
        return self.total(_tile_kernels.partner_weights)

    def with_outcome(self, y: PerRow) -> TileSums:
        return self.with_pairs(self.pairs.with_rows(y=self.pairs.padded(y, "edge")))

    def with_differences(self, differences: Float[Array, " factors"]) -> TileSums:
        return self.with_pairs(replace(self.pairs, differences=differences))

    def reweighted(self, row_ratios: PerRow, psu_ratios: PerRow) -> TileSums:
        """Pair weights are multiplied by r_j r_k / t within a PSU, and by r_j r_k across PSUs."""
        pairs, shared = self.pairs, self.pairs.padded(psu_ratios)
        rows = pairs.rows.reweighted(pairs.padded(row_ratios))
        within = Stage(rows.psu, 1 / namespace(shared).where(shared != 0, shared, 1))
        sums = self.with_pairs(replace(pairs, rows=rows._replace(stages=(*rows.stages, within))))
        if rows.target_weight is None or (row_ratios is psu_ratios and not pairs.layout.spans_psus):
            return sums
        return self.with_pairs(replace(pairs, rows=sums.pairs.rows.topped_up(sums.partner_weights().sum(1))))
