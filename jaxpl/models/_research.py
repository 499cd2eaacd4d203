"""The door to `jaxpl.core`: padded pair arrays from a formula and a design."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxpl import _limits
from jaxpl.core._arrays import in_float64
from jaxpl.core._family import GAUSSIAN, Family
from jaxpl.core._pairs import Pairs
from jaxpl.design._design import SurveyDesign
from jaxpl.models._api import pairwise_estimator, resolve_family
from jaxpl.models._frames import model_frames
from jaxpl.models._options import Options
from jaxpl.models._pairing import find_pairs, pair_arrays_of
from jaxpl.models._standardise import entering_rows, standardise
from jaxpl.results._records import parameter_names


class PairArrays(NamedTuple):
    """`pairs` for `jaxpl.core`, the parameters' `names`, and the position in the data of each of its `rows`."""

    pairs: Pairs
    names: list[str]
    rows: np.ndarray


@in_float64
def pair_arrays(
    formula: str,
    design: SurveyDesign,
    *,
    family: str | Family = GAUSSIAN,
    link: str | None = None,
    nodes: int = 64,
    pairs: str = "correlated",
    cluster_weighting: str = "pairs",
    relmat: Mapping[str, Any] | None = None,
    max_pairs: float = _limits.DEFAULT_MAX_PAIRS,
) -> PairArrays:
    """A model's data as padded arrays, in their own units. Only rows that enter the likelihood are kept."""
    options = Options(pairs=pairs, cluster_weighting=cluster_weighting, relmat=relmat, max_pairs=max_pairs, nodes=nodes)
    (frame,) = model_frames(formula, design)
    estimator = pairwise_estimator(design, frame, resolve_family(family, link), options)
    pairing, family = find_pairs(frame, design, options), estimator.family
    frame, structure, *_ = standardise(frame, estimator.y, pairing.used, family)
    y, matrices = entering_rows(frame, estimator.y, pairing.used, family)
    arrays, _ = pair_arrays_of(estimator, pairing, structure, y, matrices)
    arrays = replace(arrays, model=replace(arrays.model, n_rows=len(y), n_psus=len(design._psus)))
    return PairArrays(arrays, parameter_names(frame.recipe, family), matrices.rows)
