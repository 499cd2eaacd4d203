"""A model's weighted pairs, and the same as tiles or as terms of row sums."""

from dataclasses import dataclass, replace
from functools import cached_property

import jax
import numpy as np

from jaxpl._arrays import pad_rows, round_up
from jaxpl._codes import is_nested
from jaxpl._errors import LimitError, option
from jaxpl.design._probabilities import known_weights
from jaxpl.estimators._design_doubts import warn_if_dominated
from jaxpl.estimators._estimable import check_psus
from jaxpl.estimators._standardise import Data, standardise
from jaxpl.families._family import Family
from jaxpl.families._gaussian import GAUSSIAN
from jaxpl.families._integral import Integral
from jaxpl.pairs._pairing import Pairing, find_pairs
from jaxpl.pairs._tiling import Workload, tile
from jaxpl.pairs._weights import counted_by_rows, size_ranks, weighted_rows
from jaxpl.results._model import Model
from jaxpl.runtime._running import Runtime
from jaxpl.sums._chunks import Layout
from jaxpl.sums._products import Term, product_terms, scaled_terms
from jaxpl.sums._row_sums import pattern_weights
from jaxpl.sums._rows import Rows
from jaxpl.sums._tiles import Pairs

_MOST_SERIES_TERMS = 60


@dataclass(frozen=True)
class WeightedPairs:
    data: Data
    pairing: Pairing
    rows: Rows

    @cached_property
    def _unscaled_terms(self) -> list[Term] | None:
        model = self.data.model
        if not self.pairing.patterns or not isinstance(model.sample.joint, str) or model.options.pairs == "all":
            return None
        # A relative error ε in the weights moves an estimate by at most about ε √rows standard errors.
        tolerance = 1e-13 if self.data.is_small else 5e-4 / len(self.rows.y) ** 0.5
        terms = product_terms(self.rows, self.pairing.patterns, tolerance)
        return None if any(term.series and term.series.most_terms > _MOST_SERIES_TERMS for term in terms) else terms

    def with_weights(self, rows: Rows) -> "WeightedPairs":
        """`rows` has the same groups and stages, so the partitions made from those are kept."""
        changed = replace(self, rows=rows)
        vars(changed)["_unscaled_terms"] = self._unscaled_terms
        return changed

    def _owners(self) -> np.ndarray:
        """[patterns, rows]: the factor to which a row's pairs of each pattern belong."""
        order = np.argsort(self.pairing.finest_first)[:, None]
        ranks = np.broadcast_to(order, (len(order), len(self.rows.y))) if self.rows.ranks is None else self.rows.ranks
        return np.array([np.flatnonzero(p)[np.asarray(ranks)[list(p)].argmin(0)] for p in self.pairing.patterns])

    @cached_property
    def terms(self) -> list[Term] | None:
        """The weights as a sum of products, if they have that form."""
        if self._unscaled_terms is None or self.rows.scales is None:
            return self._unscaled_terms
        return scaled_terms(self._unscaled_terms, np.take_along_axis(np.array(self.rows.scales), self._owners(), 0))

    def partner_weights(self, runtime: Runtime) -> np.ndarray:
        """[rows, factors]: each row's Σ_k w_jk, over the pairs that belong to each of its groups."""
        if self.terms is None:
            return np.asarray(runtime.tile_sums(self.tiles(GAUSSIAN, runtime)[0]).partner_weights())[: len(self.rows.y)]
        by_pattern = pattern_weights(self.terms, np.asarray(self.rows.weight), runtime.each_batch).T
        return np.column_stack([(by_pattern * (self._owners() == f)).sum(0) for f in range(len(self.rows.groups))])

    @cached_property
    def row_weights(self) -> np.ndarray:
        """Roughly what each row counts for in the likelihood."""
        if self.rows.single_weight is not None:
            return np.asarray(self.rows.sampling_weight)
        weight = np.asarray(self.rows.weight)
        return np.sum([weight * (np.bincount(codes, weight)[codes] - weight) for codes in self.pairing.clusters], 0)

    def tiles(self, likelihood: Family | Integral, runtime: Runtime, row_nodes: int = 0) -> tuple[Pairs, int]:
        """The padded arrays, and the number of correlated pairs."""
        pairing, rows, structure = self.pairing, self.rows, self.data.structure
        sample, options, positions = self.data.model.sample, self.data.model.options, self.data.matrices.rows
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


def _padded(rows: Rows, size: int) -> Rows:
    """Pad with copies of a real row, on which any likelihood is finite, and give them no weight."""
    stages = tuple(stage._replace(typical=None) for stage in rows.stages)
    padded: Rows = jax.tree.map(lambda array: pad_rows(array, size, array[-1]), rows._replace(stages=stages))
    return padded.reweighted(1.0 * (np.arange(size) < len(rows.y)))


def weighted_pairs(
    model: Model, runtime: Runtime, pairing: Pairing | None = None, rescaled: bool = True
) -> WeightedPairs:
    sample, options = model.sample, model.options
    pairing = pairing or find_pairs(model.frame, sample, options)
    data = standardise(model, pairing.used, rescaled)
    check_psus(sample, data.matrices.rows)
    rows = weighted_rows(model.frame, sample, options, pairing, data.y, data.matrices)._replace(trials=data.trials)
    if options.cluster_weighting == "rows":
        plain = WeightedPairs(data, pairing, rows._replace(ranks=size_ranks(pairing)))
        return plain.with_weights(counted_by_rows(plain.rows, pairing, plain.partner_weights(runtime)))
    pairs = WeightedPairs(data, pairing, rows)
    if options.pairs == "correlated" and options.cluster_weighting == "pairs" and not options.relmat:
        warn_if_dominated(pairs.row_weights, pairing.clusters[0], model.factor_names[pairing.generating[0]])
    return pairs
