"""A model's weighted pairs, and the same as terms of row sums."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxpl.estimators._design_doubts import warn_if_dominated
from jaxpl.estimators._estimable import check_psus
from jaxpl.estimators._standardise import Data, standardise
from jaxpl.families._gaussian import GAUSSIAN
from jaxpl.pairs._pairing import Pairing, find_pairs
from jaxpl.pairs._weights import counted_by_rows, size_ranks, weighted_rows
from jaxpl.results._model import Model
from jaxpl.runtime._running import Runtime
from jaxpl.sums._products import Term, product_terms, scaled_terms
from jaxpl.sums._row_sums import pattern_weights
from jaxpl.sums._rows import Rows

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
            from jaxpl.estimators._tiled_pairs import tiled

            tiles = tiled(self.data, self.pairing, self.rows, GAUSSIAN, runtime)[0]
            return np.asarray(runtime.tile_sums(tiles).partner_weights())[: len(self.rows.y)]
        by_pattern = pattern_weights(self.terms, np.asarray(self.rows.weight), runtime.each_batch).T
        return np.column_stack([(by_pattern * (self._owners() == f)).sum(0) for f in range(len(self.rows.groups))])

    @cached_property
    def row_weights(self) -> np.ndarray:
        """Roughly what each row counts for in the likelihood."""
        if self.rows.single_weight is not None:
            return np.asarray(self.rows.sampling_weight)
        weight = np.asarray(self.rows.weight)
        return np.sum([weight * (np.bincount(codes, weight)[codes] - weight) for codes in self.pairing.clusters], 0)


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
