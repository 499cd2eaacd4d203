"""The door to `jaxpl.core`: padded pair arrays from a formula and a design."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxpl._options import Options, takes
from jaxpl.design._survey_design import SurveyDesign, sample_of
from jaxpl.estimators._difference_weights import given_differences
from jaxpl.estimators._nodes import integral
from jaxpl.estimators._refits import refit
from jaxpl.estimators._tiled_pairs import tiled
from jaxpl.estimators._weighted_pairs import weighted_pairs
from jaxpl.families._family import Family
from jaxpl.models._specify import specify
from jaxpl.results._estimate import Summation
from jaxpl.runtime._running import Runtime
from jaxpl.runtime._threads import numerics
from jaxpl.sums._tiles import Pairs

_NODES = 64


class PairArrays(NamedTuple):
    """`pairs` for `jaxpl.core`, the parameters' `names`, and the position in the data of each of its `rows`."""

    pairs: Pairs
    names: list[str]
    rows: np.ndarray


@takes(
    *("family", "link", "offset", "trials", "nodes", "cluster"),
    *("efficient", "pairs", "cluster_weighting", "difference_weight", "relmat", "max_pairs"),
)
def pair_arrays(formula: str, design: SurveyDesign, options: Options) -> PairArrays:
    """A model's data as padded arrays, in their own units. Only rows that enter the likelihood are kept.

    An automatic difference weight is found by a fit, and then held fixed. Quadrature has 64 nodes unless given.
    """
    model = next(specify("pairwise", formula, sample_of(design), options.replaced(nodes=None, small_sample=False)))
    if model.options.difference_weight == "auto":
        model = model.with_options(difference_weight=refit(model).differences)
    with numerics():
        pairs, family = weighted_pairs(model, runtime := Runtime(), rescaled=False), model.family
        likelihood = (
            family
            if isinstance(family, Family)
            else integral(pairs, Summation("centred nodes", options.nodes or _NODES))[0]
        )
        arrays, data = tiled(pairs.data, pairs.pairing, pairs.rows, likelihood, runtime)[0], pairs.data
    layout = replace(arrays.layout, n_rows=len(data.y), n_psus=len(model.sample.psus))
    return PairArrays(
        replace(arrays, model=layout, differences=given_differences(model)),
        data.model.parameter_names,
        data.matrices.rows,
    )
