"""Fit several estimators to many samples, errors and intervals included."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpl._errors import InputError, already_warned, first_few, suggest
from jaxpl.estimators._refits import estimate
from jaxpl.models._fitted import Fit, members_of
from jaxpl.models._specify import sample_of_groups, specify
from jaxpl.results._intervals import half_width
from jaxpl.results._tables import parameter_intervals
from jaxpl.runtime._progress import counted
from jaxpl.simulate._estimators import estimator_of
from jaxpl.simulate._performance import Study, performance

_SAMPLES_BEFORE_CHECKING = 10
_VALUES = ["estimate", "se", "ci_low", "ci_high", "df"]
Truth = Mapping[str, float] | Sequence[float] | pd.Series


class _Result(NamedTuple):
    """All that is kept of one fit."""

    sample: int
    estimator: Any
    names: list[str]
    values: np.ndarray
    failure: str = ""


def _fitter(formula: str, given: Any, shared: Mapping[str, Any]) -> Callable[[Any], Fit]:
    if callable(given):
        return lambda design: given(formula, design)
    method, options = estimator_of(given, shared)

    def fitted(design: Any) -> Fit:
        return Fit([estimate(model) for model in specify(method, formula, sample_of_groups(formula, design), options)])

    return fitted


def _values(fit: Fit, level: float, also: Callable[[Fit], pd.DataFrame] | None) -> tuple[list[str], np.ndarray]:
    names, values = parameter_intervals(members_of(fit), level)
    if also is None:
        return names, values
    further = also(fit)
    return [*names, *map(str, further.index)], np.vstack([values, further.reindex(columns=_VALUES).to_numpy(float)])


def _true_values(truth: Truth, names: list[str]) -> dict[str, float]:
    if not isinstance(truth, Mapping | pd.Series):
        if np.shape(truth) != (len(names),):
            raise InputError(f"truth needs {len(names)} values, for {first_few(names, 20)}, or a dictionary by name.")
        return dict(zip(names, truth, strict=True))
    for name in dict(truth).keys() - set(names):
        raise InputError(
            f"truth names {name!r}, which is no parameter.{suggest(name, names)} They are {first_few(names, 20)}."
        )
    return dict(truth)


def _table(results: list[_Result]) -> pd.DataFrame:
    counts = [len(result.names) for result in results]
    table = pd.DataFrame(np.vstack([result.values for result in results]), columns=_VALUES)
    for place, name in enumerate(("sample", "estimator")):
        table.insert(place, name, pd.Series([getattr(own, name) for own in results]).repeat(counts).to_numpy())
    table.insert(2, "parameter", [name for result in results for name in result.names])
    return table.assign(failure=np.repeat([result.failure for result in results], counts))


def study(
    formula: str,
    designs: Iterable[Any],
    estimators: str | Sequence[str] | Mapping[Any, Any] = "pairwise",
    *,
    truth: Truth,
    level: float = 0.95,
    also: Callable[[Fit], pd.DataFrame] | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Study:
    """Bias, spread, mean error, coverage and power by estimator and parameter, each with its Monte Carlo error.

    designs: any iterable of designs. No fit is kept, so with a generator memory stays bounded.
    estimators: `"pairwise"`, `"efficient"`, `"naive"`, or `"stagewise_"` followed by a scaling; a list of these; or a
        dictionary from a label to such a name, to a dictionary of options, or to a function `(formula, design) -> Fit`.
    truth: by name, or for every parameter in the order of `vcov("all")`. A size or a shape goes by its own value.
    also: a function of a fit that gives further quantities, in a table like that of `derive`.
    options: those of `glmm`, such as `family`, for every estimator that takes them.

    A fit that is refused or does not converge is counted and left out. The fits give no warnings. The result is a data
    frame that also has `estimates`, with every sample's, and `plot()`.
    """
    half_width(np.ones(1), np.ones(1), level)  # A wrong level must not pass for failed fits.
    listed = [estimators] if isinstance(estimators, str) else estimators
    labelled = listed if isinstance(listed, Mapping) else {name: name for name in listed}
    fitters = {label: _fitter(formula, given, options) for label, given in labelled.items()}
    errors: list[InputError] = []

    def fitted(number: int, design: Any) -> Iterator[_Result]:
        for label, fitter in fitters.items():
            try:
                with already_warned():
                    fit = fitter(design)
                    names, values = _values(fit, level, also)
                yield _Result(number, label, names, values, "" if fit.converged else fit.optimiser.message)
            except InputError as error:
                errors[:] = errors or [error]
                yield _Result(number, label, [], np.empty((0, len(_VALUES))), str(error))

    results: list[_Result] = []
    names: dict[str, None] = {}
    total = len(designs) if isinstance(designs, Sized) else None
    for number, design in enumerate(counted(designs, "Samples", total, progress)):
        results += list(fitted(number, design))
        names |= dict.fromkeys(name for own in results[-len(fitters) :] for name in own.names)
        if names and number == _SAMPLES_BEFORE_CHECKING:  # A mistake should not wait for the end of a long study.
            _true_values(truth, list(names))
    if not names:
        raise errors[0] if errors else InputError("A study needs at least one design and one estimator.")
    unfitted = np.full((len(names), len(_VALUES)), np.nan)
    estimates = _table([own if own.names else own._replace(names=list(names), values=unfitted) for own in results])
    estimates.insert(3, "truth", estimates["parameter"].map(_true_values(truth, list(names))).astype(float))
    return performance(estimates, level)
