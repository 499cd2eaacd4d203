"""Fit one linear model to many samples, for point estimates alone."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxpl._errors import check_choice
from jaxpl._options import SCALINGS, Options, takes
from jaxpl.estimators._refits import point_estimates
from jaxpl.models._specify import sample_of_groups, specify
from jaxpl.results._model import Method

_ESTIMATORS: dict[str, tuple[Method, Options]] = {
    "pairwise": ("pairwise", Options()),
    "efficient": ("pairwise", Options(efficient=True)),
    "naive": ("naive", Options()),
    **{f"stagewise_{scaling}": ("stagewise", Options(scaling=scaling)) for scaling in SCALINGS},
}


@takes("efficient", "cluster_weighting", "difference_weight", "small_sample", "pairs", "relmat", "compress")
def fit_many(
    formula: str, designs: Iterable[Any], estimators: str | Sequence[str] = "pairwise", pairwise: Options | None = None
) -> pd.DataFrame:
    """Point estimates, with one row per sample and estimator, and a last column `converged`.

    designs: any iterable of designs; a generator keeps memory bounded. A plain data frame counts as a census.
    estimators: `"pairwise"`, `"efficient"`, `"naive"`, or `"stagewise_"` followed by a scaling; or a list of these.

    The keywords apply to the pairwise estimators.
    """
    names = [estimators] if isinstance(estimators, str) else list(estimators)
    for name in names:
        check_choice("estimators", name, list(_ESTIMATORS))
    results: dict[tuple[int, str], dict[str, Any]] = {}
    for number, design in enumerate(designs):
        sample = sample_of_groups(formula, design)
        for name in names:
            method, options = _ESTIMATORS[name]
            if method == "pairwise" and pairwise:
                options = pairwise.replaced(efficient=pairwise.efficient or options.efficient)
            labels, values, converged = zip(
                *map(point_estimates, specify(method, formula, sample, options)), strict=True
            )
            results[number, name] = dict(zip(labels[0], np.mean(values, 0), strict=True)) | {
                "converged": all(converged)
            }
    return pd.DataFrame(list(results.values()), pd.MultiIndex.from_tuples(results, names=["sample", "estimator"]))
