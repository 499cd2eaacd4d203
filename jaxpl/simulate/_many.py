"""Fit one linear model to many samples, for point estimates alone."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxpl._options import Options, takes
from jaxpl.estimators._fit import point_estimates
from jaxpl.estimators._specify import sample_of_groups, specify
from jaxpl.models._comparable import codings_of, unusual_codings
from jaxpl.simulate._runs import estimator_of


@takes(
    "efficient",
    "allow",
    "cluster_weighting",
    "difference_weight",
    "small_sample",
    "pairs",
    "relmat",
    "compress",
    efficient=False,
)
def fit_many(
    formula: str, designs: Iterable[Any], estimators: str | Sequence[str] = "pairwise", pairwise: Options | None = None
) -> pd.DataFrame:
    """Point estimates, with one row per sample and estimator, and a last column `converged`.

    designs: any iterable of designs; a generator keeps memory bounded. A plain data frame counts as a census.
    estimators: `"pairwise"`, `"efficient"`, `"naive"`, or `"stagewise_"` followed by a scaling; or a list of these.

    The keywords apply to the pairwise estimators. A sample that lacks the usual reference level gets no estimates.
    """
    names = [estimators] if isinstance(estimators, str) else list(estimators)
    shared = {} if pairwise is None else vars(pairwise)
    chosen = {name: estimator_of(name, shared if name in ("pairwise", "efficient") else {}) for name in names}
    results: dict[tuple[int, str], dict[str, Any]] = {}
    codings = []
    for number, design in enumerate(designs):
        sample = sample_of_groups(formula, design, Options())
        for name, (method, options) in chosen.items():
            models = list(specify(method, formula, sample, options))
            labels, values, converged = zip(*map(point_estimates, models), strict=True)
            results[number, name] = dict(zip(labels[0], np.mean(values, 0), strict=True)) | {
                "converged": all(converged)
            }
            codings.append(codings_of(models[0]))
    rows = [
        {"converged": False} if problem else row
        for row, problem in zip(results.values(), unusual_codings(codings), strict=True)
    ]
    table = pd.DataFrame(rows, pd.MultiIndex.from_tuples(results, names=["sample", "estimator"]))
    return table[sorted(table.columns, key=lambda name: name == "converged")]
