"""One estimator's results on one sample after another."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxpl import _tuning, core
from jaxpl._arrays import Scalar, Square, Truth, Vector
from jaxpl._errors import InputError, already_warned, check_choice, suggest
from jaxpl._options import FIELDS, SCALINGS, Options
from jaxpl.api._fit import Fit, members_of
from jaxpl.core._pairs import Pairs, Start
from jaxpl.estimators._fit import estimate
from jaxpl.estimators._prepare import paired, prepare_pairs
from jaxpl.estimators._specify import sample_of_groups, specify
from jaxpl.estimators._start import other_starts
from jaxpl.inference._tables import interval_array, parameter_intervals
from jaxpl.inference._uncertainty import by_rubin
from jaxpl.models._comparable import Codings, codings_of
from jaxpl.models._data import Capacity, Data, standardise
from jaxpl.models._model import Method, Model
from jaxpl.runtime._steps import kernel, stepping
from jaxpl.sums._interface import Information
from jaxpl.sums.tiles._plan import TilePlan

VALUES = ["estimate", "se", "ci_low", "ci_high", "df"]
_NAMED: dict[str, tuple[Method, dict[str, Any]]] = {
    "pairwise": ("pairwise", {}),
    "efficient": ("pairwise", {"efficient": True}),
    "naive": ("naive", {}),
    **{f"stagewise_{scaling}": ("stagewise", {"scaling": scaling}) for scaling in SCALINGS},
}
_ONLY_FOR_PAIRS = {"efficient", "pairs", "cluster_weighting", "difference_weight", "relmat", "compress", "precision"}


def estimator_of(given: str | Mapping[str, Any], shared: Mapping[str, Any]) -> tuple[Method, Options]:
    """From a name, or from options among which `"estimator"` may be a name. They override the `shared` ones."""
    chosen = {"estimator": given} if isinstance(given, str) else dict(given)
    name = chosen.pop("estimator", "pairwise")
    check_choice("estimators", name, list(_NAMED))
    for unknown in {*chosen, *shared} - FIELDS.keys():
        raise InputError(f"The estimators have no option {unknown!r}.{suggest(unknown, FIELDS)}")
    method, implied = _NAMED[name]
    applicable = {key: value for key, value in shared.items() if method == "pairwise" or key not in _ONLY_FOR_PAIRS}
    published = {"efficient": False}  # Each name stands for an estimator as it was published, with its sandwich.
    return method, Options(**published | applicable | implied | chosen | {"progress": False})


Further = Callable[[Fit], pd.DataFrame]


class SampleResult(NamedTuple):
    """All that is kept of one fit."""

    names: list[str]
    values: np.ndarray
    failure: str = ""
    codings: Codings | None = None


def _or_failure(step: Callable[..., Any], *arguments: Any) -> Any:
    try:
        with already_warned():
            return step(*arguments)
    except InputError as error:
        return SampleResult([], np.empty((0, len(VALUES))), str(error))


class WholeFit(NamedTuple):
    loglik: Scalar
    converged: Truth
    parameters: Vector
    covariance: Square


@kernel
def _whole_fit(pairs: Pairs, max_evaluations: float, kind: Information) -> WholeFit:
    """Step by step, a small sample's fit would mostly wait for Python."""
    solution = core.fit(pairs, tolerance=_tuning.CHEAP_TOLERANCE, max_evaluations=max_evaluations)
    covariance = core.covariance(pairs, solution.parameters, information=kind)
    return WholeFit(core.loglik(pairs, solution.parameters), solution.converged, solution.parameters, covariance)


def _is_plain(model: Model) -> bool:
    """Whether one search and one sandwich are all that the fit needs."""
    options = model.options
    needs_more = options.small_sample or options.cluster_weighting == "rows" or options.difference_weight == "auto"
    is_unusual = model.sample.crossed or model.residuals or options.pairs == "all" or options.precision != "float64"
    return model.is_linear and model.method == "pairwise" and not needs_more and not is_unusual


class Prepared(NamedTuple):
    """A small sample whose whole fit is one kernel, which can run while the host prepares the next."""

    data: Data
    pairs: Pairs
    found: Any = None  # From each start.

    def fitted(self) -> "Prepared":
        model = self.data.model
        others = (replace(self.pairs, start=Start(start)) for start in other_starts(self.data))
        limit = float(model.options.max_evaluations)
        with stepping():
            found = [_whole_fit(pairs, limit, model.information) for pairs in (self.pairs, *others)]
        return self._replace(found=jax.tree.map(np.array, found))


@dataclass
class Runner:
    formula: str
    estimator: Callable[[str, Any], Fit] | tuple[Method, Options]
    level: float
    also: Further | None
    capacity: Capacity | None = None  # Each new shape takes seconds to compile, so the first sample sets them for all.

    def _result(self, fit: Fit) -> SampleResult:
        names, values = parameter_intervals(members_of(fit), self.level)
        if self.also is not None:
            further = self.also(fit)
            names += map(str, further.index)
            values = np.vstack([values, further.reindex(columns=VALUES).to_numpy(float)])
        return SampleResult(
            names, values, "" if fit.converged else fit.optimiser.message, codings_of(members_of(fit)[0].model)
        )

    def _fitted(self, models: list[Model]) -> SampleResult:
        return self._result(Fit([estimate(model) for model in models]))

    def _prepared(self, model: Model) -> Prepared | None:
        """None if the sample needs an ordinary fit."""
        model, pairing = paired(model.with_options(compress=False))
        if pairing.most_pairs > min(_tuning.MOST_PAIRS_IN_A_WHOLE_FIT, model.options.max_pairs):
            return None
        self.capacity = self.capacity or TilePlan(standardise(model, pairing, Capacity()), False).capacity_for_others()
        return Prepared(*prepare_pairs(model, pairing, self.capacity, has_leverage=False))

    def _begun(self, design: Any) -> SampleResult | Prepared:
        if callable(self.estimator):
            return self._result(self.estimator(self.formula, design))
        method, options = self.estimator
        models = list(specify(method, self.formula, sample_of_groups(self.formula, design, options), options))
        is_plain = len(models) == 1 and self.also is None and _is_plain(models[0])
        return (self._prepared(models[0]) if is_plain else None) or self._fitted(models)

    def begun(self, design: Any) -> SampleResult | Prepared:
        return _or_failure(self._begun, design)

    def finished(self, begun: SampleResult | Prepared) -> SampleResult:
        if isinstance(begun, SampleResult):
            return begun
        model = begun.data.model
        _, _, parameters, covariance = max(begun.found, key=lambda found: found.loglik)
        converged = all(found.converged for found in begun.found)
        if not converged or not (np.diag(covariance) > 0).all():  # An ordinary fit will mend it, or name the cause.
            return _or_failure(self._fitted, [model])
        places = model.structure.variance_places
        parameters[places] = np.abs(parameters[places])  # Rounding can leave a 0 slightly negative.
        values = by_rubin(
            [parameters], [covariance], [np.full(len(parameters), float(model.sample.psus.df(begun.data.present)))]
        )
        return SampleResult(
            model.parameter_names, interval_array(values, model.structure, self.level), codings=codings_of(model)
        )
