"""Samples of one model, padded to one shape, so that they go through `vmap` as a batch."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxpl._errors import InputError
from jaxpl.core._design import Design
from jaxpl.core._pairs import Pairs
from jaxpl.sums.tiles._chunks import NO_OWNER, Tiles


def _padded(array: Any, shape: Sequence[int], fill: Any = None) -> np.ndarray:
    """By default with the last entries along each axis."""
    if np.shape(array) == tuple(shape):
        return np.asarray(array)
    widths = [(0, wanted - length) for wanted, length in zip(shape, np.shape(array), strict=True)]
    return np.pad(array, widths, "edge") if fill is None else np.pad(array, widths, constant_values=fill)


def _like(tree: Any, shapes: Any, fill: Any = None) -> Any:
    return jax.tree.map(lambda array, wanted: _padded(array, wanted.shape, fill), tree, shapes)


def _design(design: Design, shapes: Design) -> Design:
    strata = design.strata
    last_psu = len(shapes.strata.stratum) - 1
    return design._replace(
        strata=_like(strata, shapes.strata)._replace(factors=_like(strata.factors, shapes.strata.factors, 0)),
        chosen=_like(design.chosen, shapes.chosen, last_psu),
        chosen_strata=_like(design.chosen_strata, shapes.chosen_strata),
    )


def _tiles(tiles: Tiles, shapes: Tiles) -> Tiles:
    return _like(tiles, shapes)._replace(owner=_like(tiles.owner, shapes.owner, NO_OWNER))


def _grown(pairs: Pairs, shapes: Pairs) -> Pairs:
    """The last row of each sample is padding, and so is every row and block that is added."""
    layout = pairs.on_tiles.layout
    wanted = shapes.on_tiles.layout
    last_row = len(shapes.pair_sums.rows.y) - 1
    blocks = np.where(layout.blocks == len(pairs.pair_sums.rows.y) - 1, np.int32(last_row), layout.blocks)
    layout = replace(layout, blocks=_like(blocks, wanted.blocks, last_row), tiles=_tiles(layout.tiles, wanted.tiles))
    grown = replace(_like(pairs, shapes), design=_design(pairs.design, shapes.design), tiles=layout)
    return replace(grown, sums=grown.on_tiles)


def _alike(samples: list[Pairs]) -> list[Pairs]:
    """On tiles, with the sizes and the ways to add by PSU that suit them all."""
    layouts = [pairs.on_tiles.layout for pairs in samples]
    shared: dict[str, Any] = {
        name: any(getattr(each, name) for each in layouts) for name in ("spans_psus", "mixes_psus")
    }
    sizes: dict[str, Any] = {name: max(getattr(pairs, name) for pairs in samples) for name in ("n_rows", "n_psus")}
    alike = [
        replace(pairs, tiles=replace(layout, **shared), **sizes) for pairs, layout in zip(samples, layouts, strict=True)
    ]
    return [replace(pairs, sums=pairs.on_tiles) for pairs in alike]


def stack(list_of_pairs: Iterable[Pairs]) -> Pairs:
    """Samples of one model, of any sizes, as one `Pairs` with a further first axis, for `vmap`.

    The batch is summed on tiles. An outcome or ratios for it have as many values as the largest sample has rows, and
    those beyond a sample's own rows do not count.
    """
    given = list(list_of_pairs)
    if not given or not all(isinstance(pairs, Pairs) for pairs in given):
        raise InputError("stack takes a list of Pairs, such as [pair_arrays(formula, design).pairs, ...].")
    if any(pairs.crossed for pairs in given):
        raise InputError("Samples with two-way errors cannot be stacked. Use simulate.study.")
    samples = _alike(given)
    for number, pairs in enumerate(samples):
        if pairs.structure != samples[0].structure or pairs.meaning != samples[0].meaning:
            raise InputError(f"Samples 0 and {number} have different parameters, as when a level is absent from one.")
        if len({jax.tree.structure(pairs), jax.tree.structure(samples[0])}) > 1:
            raise InputError(f"Samples 0 and {number} differ in their family, options, stages or nesting.")
    shapes = jax.tree.map(
        lambda *arrays: np.broadcast_to(0, np.max(list(map(np.shape, arrays)), 0).astype(int)), *samples
    )
    return jax.tree.map(lambda *arrays: np.stack(arrays), *(_grown(pairs, shapes) for pairs in samples))
