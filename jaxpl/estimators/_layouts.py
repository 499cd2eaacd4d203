"""A model's pairs laid out as padded arrays: in tiles, or for row sums."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxpl._arrays import round_up
from jaxpl._codes import is_nested
from jaxpl._errors import LimitError, option
from jaxpl.design._probabilities import known_weights
from jaxpl.estimators._standardise import Data
from jaxpl.estimators._start import unweighted_start
from jaxpl.families._family import Family
from jaxpl.families._gaussian import GAUSSIAN
from jaxpl.pairs._basis import Bases, find_classes, find_lines, node_pairs
from jaxpl.pairs._blocks import choose_block_size
from jaxpl.pairs._landmarks import Landmarks
from jaxpl.pairs._pairing import Pairing
from jaxpl.pairs._products import Products, product_terms
from jaxpl.pairs._sweeping import Chunking, sweeps
from jaxpl.pairs._tiling import Listing, in_chunks, list_tiles, tiles_per_chunk
from jaxpl.runtime._devices import device_list
from jaxpl.runtime._steps import placed
from jaxpl.sums._cells import Likelihood
from jaxpl.sums._row_sums import Sweeping
from jaxpl.sums._rows import Weights
from jaxpl.sums._tiles import Layout, Tiling

MOST_LANDMARKS = 256
_FEWEST_ROWS = 2048
_MOST_SERIES_TERMS = 60
# A CPU wants a chunk to stay in cache. An accelerator wants enough work for each launch.
_CELLS_PER_CHUNK = 2**16
_ROWS_PER_CHUNK = 2**12
_ACCELERATOR_FACTOR = 2**6
_COST_OF_CENTRED_PAIR = 16  # Dear pairs come in smaller chunks, so that every core has some.
_COST_OF_A_ROWS_SERIES = 14
_BLOCK_FOR_SERIES = 8  # For classes and schools, 8 and 16 cost nearly the same.
_VALUES_PER_CHUNK = 2**21
_ROOM_TO_SPARE = 1.3
# Few, so that the next study has the same.
_ROOMS = [multiple << power for power in range(5, 30) for multiple in (2, 3)]


class Room(NamedTuple):
    """The least sizes of arrays that otherwise follow the data's, as suits code that is compiled for a whole fit."""

    rows: int = 256
    tiles: int = 8
    blocks: int = 0
    block: int = 0  # Its size, if that is not to follow the groups'.


@dataclass(frozen=True)
class Layouts:
    """Each part is made when it is first needed."""

    data: Data
    pairing: Pairing
    weights: Weights  # Only their groups and stages matter here.
    room: Room | None = None  # Without it, chunks have a fixed size.
    _sweepings: dict[tuple[int, int], Sweeping] = field(default_factory=dict)

    @property
    def n_padded_rows(self) -> int:
        return round_up(len(self.data.y) + 1, _FEWEST_ROWS if self.room is None else self.room.rows)

    @property
    def are_visitable(self) -> bool:
        return self.pairing.most_pairs <= self.data.model.options.max_pairs

    @property
    def has_singles(self) -> bool:
        return self.weights.single is not None

    @property
    def _chunk_factor(self) -> int:
        return 1 if device_list(self.data.model.options.devices)[0].platform == "cpu" else _ACCELERATOR_FACTOR

    @cached_property
    def tile_size(self) -> tuple[int, float]:
        """The rows in a block, and the work of a pass in cells."""
        model = self.data.model
        generating = [self.pairing.links[factor] for factor in self.pairing.generating]
        if not isinstance(model.family, Family):
            return choose_block_size(generating, _COST_OF_A_ROWS_SERIES, self.has_singles, _BLOCK_FOR_SERIES)
        per_row = (2 + self.data.structure.n_fixed / 8) / model.family.cost
        return choose_block_size(generating, per_row, self.has_singles)

    @property
    def _block(self) -> int:
        return (self.room or Room()).block or self.tile_size[0]

    @cached_property
    def listing(self) -> Listing:
        pairing = self.pairing
        options = self.data.model.options
        joint = self.data.model.sample.joint
        positions = self.data.matrices.rows
        if not self.are_visitable:
            raise LimitError(
                f"The model has {pairing.most_pairs:,} pairs, and the limit is {int(options.max_pairs):,}. "
                f"Check the grouping factors, or raise {option('max_pairs')} if that many are intended."
            )

        def known(first: np.ndarray, second: np.ndarray) -> np.ndarray:
            return known_weights(joint, positions[first], positions[second])

        look_up = None if isinstance(joint, str) else known
        return list_tiles(
            pairing.links, pairing.generating, self._block, look_up, self.has_singles, options.pairs == "all"
        )

    @cached_property
    def _tiling(self) -> Tiling:
        listing = self.listing
        pairing = self.pairing
        model = self.data.model
        psu = self.data.psu
        spans_psus = not all(is_nested(cluster, psu) for cluster in pairing.clusters)
        psus = psu[listing.blocks]
        mixes_psus = spans_psus or bool(((psus != psus[:, :1]) & (listing.blocks >= 0)).any())
        if isinstance(model.family, Family):
            cost = model.family.cost
        elif model.options.compress and not model.options.nodes:
            cost = 2 * 2**model.family.n_own  # A family's own parameters add entries to its tables.
        else:
            cost = _COST_OF_CENTRED_PAIR
        cells = _CELLS_PER_CHUNK * self._chunk_factor // cost
        per_chunk = tiles_per_chunk(self._block, cells, self.data.structure.n_parameters, mixes_psus)
        if self.room is not None:
            per_chunk = min(per_chunk, round_up(len(listing.tiles.left), self.room.tiles))
        layout = Layout(
            structure=self.data.structure,
            likelihood=GAUSSIAN,
            generating=pairing.generating,
            finest_first=pairing.finest_first,
            spans_psus=spans_psus,
            mixes_psus=mixes_psus,
            precision=model.options.precision if model.response is None else "float64",
            residuals=model.residuals and model.residuals.covariance,
            by_association=model.by_association,
        )
        return Tiling(*in_chunks(listing, per_chunk, self.n_padded_rows - 1, (self.room or Room()).blocks), layout)

    def room_for_others(self) -> Room:
        """For further samples of the same design."""
        counts = len(self.data.y), len(self.listing.tiles.left), len(self.listing.blocks)
        rows, tiles, blocks = (next(size for size in _ROOMS if size > _ROOM_TO_SPARE * count) for count in counts)
        return Room(rows, tiles, blocks, self._block)

    def tiling(self, likelihood: Likelihood) -> Tiling:
        return self._tiling.with_likelihood(likelihood)

    @cached_property
    def products(self) -> Products | None:
        """The weights as a sum of products, if they have that form and a pair's covariance follows from Z alone."""
        model = self.data.model
        if not self.pairing.patterns or not isinstance(model.sample.joint, str) or model.options.pairs == "all":
            return None
        if model.sample.panel is not None or model.residuals is not None:
            return None
        # A relative error ε in the weights moves an estimate by at most about ε √rows standard errors.
        tolerance = 1e-13 if self.data.is_small else 5e-4 / len(self.data.y) ** 0.5
        found = product_terms(self.weights, self.data.psu, self.pairing.patterns, tolerance)
        return None if any(term.lengths.max() > _MOST_SERIES_TERMS for term in found.terms) else found

    @cached_property
    def classes(self) -> Bases | None:
        return find_classes(self.data.raw_z, self.data.matrices.z)

    @cached_property
    def lines(self) -> Bases | None:
        return find_lines(self.data.raw_z, self.data.matrices.z)

    @cached_property
    def unweighted_start(self) -> np.ndarray:
        return unweighted_start(self.data)

    @cached_property
    def landmarks(self) -> Landmarks:
        structure = self.data.structure
        *components, sigma2 = self.unweighted_start[structure.variances]
        relative = np.asarray(structure.matrix(np.array(components) / sigma2))
        return Landmarks(self.data.matrices.z, relative, MOST_LANDMARKS)

    def chunking(self, n_functions: int) -> Chunking:
        width = self.data.structure.n_fixed + 2
        # With few functions a chunk is little work, so a sample that can fill larger ones has them.
        scale: float = 4 if n_functions <= 2 and len(self.data.y) > 4 * _ROWS_PER_CHUNK else 1
        # With many it is much work, which a tiny sample should not spend on padding.
        scale = 1 / 4 if n_functions > 2 and len(self.data.y) < _ROWS_PER_CHUNK / 6 else scale
        slots = min(int(scale * _ROWS_PER_CHUNK), _VALUES_PER_CHUNK // (width * min(width, 3 * n_functions)))
        return Chunking(
            slots * self._chunk_factor, 2 + 1.5 * n_functions, self.n_padded_rows - 1, self.room is not None
        )

    def sweeping(self, bases: Bases | Landmarks, n_nodes: int) -> Sweeping:
        key = id(bases), n_nodes
        if key not in self._sweepings:
            self._sweepings[key] = self._sweeping(bases, n_nodes)
        return self._sweepings[key]

    def _sweeping(self, bases: Bases | Landmarks, n_nodes: int) -> Sweeping:
        assert self.products is not None
        patterns = self.products.patterns
        structure = self.data.structure
        finest_first = self.pairing.finest_first
        basis, z = bases.with_nodes(n_nodes, self.n_padded_rows)
        singles = self.has_singles
        sweeping = Sweeping(
            sweeps=sweeps(self.products.terms, self.data.psu, patterns, singles, self.chunking(len(z))),
            basis=basis,
            by_pattern=tuple(node_pairs(structure, z, [shared], finest_first, singles) for shared in patterns),
            nodes=node_pairs(structure, z, patterns, finest_first, singles),
            structure=structure,
            finest_first=finest_first,
        )
        return replace(sweeping, basis=placed(basis), nodes=placed(sweeping.nodes))
