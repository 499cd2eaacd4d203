"""The door to `jaxpl.core`: padded pair arrays from a formula and a design."""

import zlib
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jaxpl._errors import already_warned
from jaxpl._options import Options, takes
from jaxpl.core._pairs import Pairs, Start
from jaxpl.design._survey_design import SurveyDesign, sample_of
from jaxpl.estimators._maximum import maximise
from jaxpl.estimators._prepare import paired, prepare_pairs, with_crossed_units
from jaxpl.estimators._specify import specify
from jaxpl.estimators._start import other_starts
from jaxpl.models._comparable import codings_of
from jaxpl.models._data import Capacity, Data
from jaxpl.models._model import Model
from jaxpl.pairs._weights import stage_draws
from jaxpl.runtime._steps import stepping


class PairArrays(NamedTuple):
    """`pairs` for `jaxpl.core`, the parameters' `names`, and the position in the data of each of its `rows`."""

    pairs: Pairs
    names: list[str]
    rows: np.ndarray


def _settled(data: Data, pairs: Pairs) -> tuple[Data, Pairs]:
    """With what only a fit can settle: automatic differences, the size of an approximation, and the best optimum."""
    start = np.asarray(pairs.start.parameters)
    sums = pairs.pair_sums.with_margin(start)
    has_other_starts = any(True for _ in other_starts(data))
    if not (
        sums.is_approximate or sums.by_association or has_other_starts or data.model.options.difference_weight == "auto"
    ):
        return data, replace(pairs, sums=sums)
    with already_warned():
        data, pairs, optimum, _ = maximise(data, pairs)
    sums = pairs.pair_sums.with_margin(optimum.parameters)
    return data, replace(pairs, sums=sums, start=Start(optimum.parameters if has_other_starts else start))


@takes(
    *("family", "link", "offset", "trials", "nodes", "zero", "hurdle", "dispersion", "predictors"),
    *("cluster", "allow", "correlation"),
    *("efficient", "pairs", "cluster_weighting", "difference_weight", "relmat", "compress", "max_pairs"),
)
def pair_arrays(formula: str, design: SurveyDesign, options: Options) -> PairArrays:
    """A model's data as padded arrays. Only rows that enter the likelihood are kept.

    An automatic difference weight is found by a fit, and then held fixed. So is the size of any approximation in the
    sums, with a margin for other outcomes and weights.
    """
    return arrays_of(next(specify("pairwise", formula, sample_of(design), options.replaced(small_sample=False))))


def arrays_of(model: Model) -> PairArrays:
    with stepping():
        data, pairs = _settled(*prepare_pairs(*paired(model), Capacity()))
        pairs = with_crossed_units(data, pairs)
    model = data.model
    offset = model.frame.matrices.offset if model.is_linear else None
    references = [coding for coding, _ in codings_of(model).values()]
    pairs = replace(
        pairs,
        tiles=pairs.pair_sums.exact_tiles(),
        linear_offset=offset if offset is None or data.pairing.used is None else offset[data.pairing.used],
        draws=stage_draws(model.sample, model.options, data.pairing, data.matrices.rows, data.n_padded_rows),
        meaning=np.array(zlib.crc32(repr((model.parameter_names, references)).encode())),
        n_rows=len(data.y),
        n_psus=len(model.sample.psus),
    )
    return PairArrays(jax.tree.map(np.asarray, pairs), model.parameter_names, data.matrices.rows)
