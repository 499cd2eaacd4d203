"""A model's weighted pairs as padded tiles."""

import jax
import numpy as np

from jaxpl._arrays import pad_rows, round_up
from jaxpl._codes import is_nested
from jaxpl._errors import LimitError, option
from jaxpl.design._probabilities import known_weights
from jaxpl.estimators._standardise import Data
from jaxpl.families._family import Family
from jaxpl.families._integral import Integral
from jaxpl.pairs._pairing import Pairing
from jaxpl.pairs._tiling import Workload, tile
from jaxpl.runtime._running import Runtime
from jaxpl.sums._chunks import Layout
from jaxpl.sums._rows import Rows
from jaxpl.sums._tiles import Pairs


def _padded(rows: Rows, size: int) -> Rows:
    """Pad with copies of a real row, on which any likelihood is finite, and give them no weight."""
    stages = tuple(stage._replace(typical=None) for stage in rows.stages)
    padded: Rows = jax.tree.map(lambda array: pad_rows(array, size, array[-1]), rows._replace(stages=stages))
    return padded.reweighted(1.0 * (np.arange(size) < len(rows.y)))


def tiled(
    data: Data, pairing: Pairing, rows: Rows, likelihood: Family | Integral, runtime: Runtime, row_nodes: int = 0
) -> tuple[Pairs, int]:
    """The padded arrays, and the number of correlated pairs."""
    structure, sample, options, positions = data.structure, data.model.sample, data.model.options, data.matrices.rows
    if pairing.most_pairs > options.max_pairs:
        raise LimitError(
            f"The model has {pairing.most_pairs:,} pairs, and the limit is {int(options.max_pairs):,}. "
            f"Check the grouping factors, or raise {option('max_pairs')} if that many are intended."
        )

    def known(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return known_weights(sample.joint, positions[first], positions[second])

    workload = Workload(structure, likelihood.cost, row_nodes, runtime.platform, len(runtime.devices or [0]))
    look_up, singles = None if isinstance(sample.joint, str) else known, rows.single_weight is not None
    tiling = tile(pairing.links, pairing.generating, workload, look_up, singles, options.pairs == "all")
    spans = not all(is_nested(cluster, np.asarray(rows.psu)) for cluster in pairing.clusters)
    psus = np.append(rows.psu, -1)[np.minimum(tiling.blocks, len(rows.y))]
    mixes = spans or bool(((psus != psus[:, :1]) & (psus >= 0)).any())
    sharing = pairing.generating, pairing.finest_first, pairing.patterns
    mirrored = row_nodes > 0 and look_up is None and np.array_equal(tiling.tiles.left, tiling.tiles.right)
    n_psus = round_up(len(sample.psus), 256)
    layout = Layout(structure, likelihood, n_psus, spans, mixes, *sharing, options.precision, mirrored=mirrored)
    pairs = Pairs(_padded(rows, tiling.n_padded_rows), tiling.blocks, tiling.tiles, layout)
    return pairs, pairing.n_plain_pairs + tiling.n_related_pairs
