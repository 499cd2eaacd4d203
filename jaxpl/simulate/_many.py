"""Fit one linear model to many samples, in batches under `vmap`."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxpl._errors import check_choice
from jaxpl.core._arrays import in_float64
from jaxpl.core._batch import batch_size, fit_batch
from jaxpl.core._compile import quiet_blas
from jaxpl.core._family import GAUSSIAN
from jaxpl.core._optimiser import Status
from jaxpl.core._scaling import Units
from jaxpl.design._design import SurveyDesign
from jaxpl.formula._frame import ModelFrame
from jaxpl.models._api import design_of_groups, pairwise_estimator, stagewise_estimator
from jaxpl.models._estimator import Problem
from jaxpl.models._frames import model_frames
from jaxpl.models._options import Options
from jaxpl.models._stagewise import SCALINGS
from jaxpl.results._records import parameter_names

_SCALING_OF = {"naive": None} | {f"stagewise_{scaling}": scaling for scaling in SCALINGS}


class _Waiting(NamedTuple):
    label: tuple[int, str]
    names: list[str]
    units: Units
    arrays: Any
    start: np.ndarray


def _problem(name: str, design: SurveyDesign, frame: ModelFrame) -> Problem:
    if name == "pairwise":
        return pairwise_estimator(design, frame, GAUSSIAN, Options()).problem()
    return stagewise_estimator(design, frame, _SCALING_OF[name], Options()).problem()


@in_float64
def fit_many(formula: str, designs: Iterable[Any], estimators: str | Sequence[str] = "pairwise") -> pd.DataFrame:
    """Point estimates, with one row per sample and estimator, and a last column `converged`.

    designs: any iterable of designs; a generator keeps memory bounded. A plain data frame counts as a census.
    estimators: `"pairwise"`, `"naive"`, or `"stagewise_"` followed by a scaling; or a list of these.
    """
    names = [estimators] if isinstance(estimators, str) else list(estimators)
    for name in names:
        check_choice("estimators", name, ["pairwise", *_SCALING_OF])
    queues: dict[Any, list[_Waiting]] = defaultdict(list)
    results: dict[tuple[int, str], dict[str, Any]] = {}

    def flush(key: Any) -> None:
        batch = queues.pop(key)
        estimates, status = fit_batch(key[0], [w.arrays for w in batch], [w.start for w in batch], key[1], quick=False)
        for waiting, parameters, outcome in zip(batch, estimates, status, strict=True):
            values = dict(zip(waiting.names, waiting.units.restore(parameters), strict=True))
            results[waiting.label] = values | {"converged": outcome == Status.CONVERGED}

    with quiet_blas():
        for number, given in enumerate(designs):
            design = given if isinstance(given, SurveyDesign) else design_of_groups(formula, given)
            (frame,) = model_frames(formula, design)
            for name in names:
                problem, results[number, name] = _problem(name, design, frame), {}
                arrays, data = problem.arrays(), problem.data
                leaves, tree = jax.tree.flatten(arrays)
                key = problem.objective, problem.settings, tree, tuple(leaf.shape for leaf in leaves)
                labels = parameter_names(data.frame.recipe, GAUSSIAN)
                queues[key].append(_Waiting((number, name), labels, data.units, arrays, problem.start()))
                if len(queues[key]) == batch_size(arrays.work):
                    flush(key)
        for key in list(queues):
            flush(key)
    return pd.DataFrame(list(results.values()), pd.MultiIndex.from_tuples(results, names=["sample", "estimator"]))
