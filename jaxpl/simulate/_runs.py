"""One estimator's results on one sample after another."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpl._errors import InputError, already_warned
from jaxpl._options import Options
from jaxpl.estimators._refits import estimate
from jaxpl.models._fitted import Fit, members_of
from jaxpl.models._specify import sample_of_groups, specify
from jaxpl.results._comparable import Codings, codings_of
from jaxpl.results._model import Method, Model
from jaxpl.results._tables import interval_array, parameter_intervals
from jaxpl.runtime._steps import stepping
from jaxpl.runtime._threads import Jobs
from jaxpl.simulate._estimators import estimator_of
from jaxpl.simulate._whole_fits import Preparer, Waiting

VALUES = ["estimate", "se", "ci_low", "ci_high", "df"]
Further = Callable[[Fit], pd.DataFrame]


class Result(NamedTuple):
    """All that is kept of one fit."""

    names: list[str]
    values: np.ndarray
    failure: str = ""
    codings: Codings | None = None


Begun = Result | Waiting


class Runner(NamedTuple):
    formula: str
    estimator: Callable[[str, Any], Fit] | tuple[Method, Options]
    level: float
    also: Further | None
    preparer: Preparer

    def _result(self, fit: Fit) -> Result:
        names, values = parameter_intervals(members_of(fit), self.level)
        if self.also is not None:
            further = self.also(fit)
            names += map(str, further.index)
            values = np.vstack([values, further.reindex(columns=VALUES).to_numpy(float)])
        return Result(
            names, values, "" if fit.converged else fit.optimiser.message, codings_of(members_of(fit)[0].model)
        )

    def _fitted(self, models: list[Model]) -> Result:
        return self._result(Fit([estimate(model) for model in models]))

    def _begun(self, design: Any, compiling: Jobs) -> Begun:
        if callable(self.estimator):
            return self._result(self.estimator(self.formula, design))
        method, options = self.estimator
        models = list(specify(method, self.formula, sample_of_groups(self.formula, design), options))
        waiting = self.preparer.ready(models[0], compiling) if len(models) == 1 and self.also is None else None
        return waiting or self._fitted(models)

    def begun(self, design: Any, compiling: Jobs) -> Begun:
        return _or_failure(self._begun, design, compiling)

    def finished(self, begun: Begun) -> Result:
        if isinstance(begun, Result):
            return begun
        if (values := begun.fitted()) is None:
            return _or_failure(self._fitted, [begun.model])
        table = interval_array(values, begun.pairs.structure, self.level)
        return Result(begun.model.parameter_names, table, codings=codings_of(begun.model))


def started(begun: Begun) -> Begun:
    if isinstance(begun, Result):
        return begun
    with stepping():
        return begun.started()


def _or_failure(step: Callable[..., Any], *arguments: Any) -> Any:
    try:
        with already_warned():
            return step(*arguments)
    except InputError as error:
        return Result([], np.empty((0, len(VALUES))), str(error))


def runner(formula: str, given: Any, shared: Mapping[str, Any], level: float, also: Further | None) -> Runner:
    return Runner(formula, given if callable(given) else estimator_of(given, shared), level, also, Preparer())
