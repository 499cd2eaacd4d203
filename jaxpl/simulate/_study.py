"""Fit several estimators to many samples, errors and intervals included."""

from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxpl._errors import InputError, first_few, suggest
from jaxpl.inference._uncertainty import half_width
from jaxpl.models._comparable import unusual_codings
from jaxpl.runtime._progress import counted
from jaxpl.runtime._threads import in_order
from jaxpl.simulate._performance import Study, performance
from jaxpl.simulate._runs import VALUES, Further, Prepared, Runner, SampleResult, estimator_of

TrueValues: TypeAlias = Mapping[str, float] | Sequence[float] | pd.Series


def _true_values(truth: TrueValues, names: list[str]) -> dict[str, float]:
    if not isinstance(truth, Mapping | pd.Series):
        if np.shape(truth) != (len(names),):
            raise InputError(f"truth needs {len(names)} values, for {first_few(names, 20)}, or a dictionary by name.")
        return dict(zip(names, truth, strict=True))
    for name in dict(truth).keys() - set(names):
        raise InputError(
            f"truth names {name!r}, which is no parameter.{suggest(name, names)} They are {first_few(names, 20)}."
        )
    return dict(truth)


def _results(runners: list[Runner], designs: Iterable[Any]) -> Iterator[list[SampleResult]]:
    """Of each sample in turn. While a kernel runs, the host prepares the next samples."""

    def fitted(sample: list[SampleResult | Prepared]) -> list[SampleResult | Prepared]:
        return [begun if isinstance(begun, SampleResult) else begun.fitted() for begun in sample]

    for sample in in_order(fitted, ([runner.begun(design) for runner in runners] for design in designs)):
        yield list(map(Runner.finished, runners, sample))


def _table(label: Any, results: list[SampleResult], names: list[str]) -> pd.DataFrame:
    """A fit that was refused has a row for each parameter too."""
    unfitted = np.full((len(names), len(VALUES)), np.nan)
    problems = unusual_codings([result.codings for result in results])
    results = [
        SampleResult([], unfitted, problem) if problem else result
        for result, problem in zip(results, problems, strict=True)
    ]
    results = [result if result.names else result._replace(names=names, values=unfitted) for result in results]
    counts = [len(result.names) for result in results]
    labels = {
        "sample": np.repeat(np.arange(len(results)), counts),
        "estimator": [label] * sum(counts),
        "parameter": [name for result in results for name in result.names],
    }
    values = dict(zip(VALUES, np.vstack([result.values for result in results]).T, strict=True))
    return pd.DataFrame(labels | values | {"failure": np.repeat([result.failure for result in results], counts)})


def study(
    formula: str,
    designs: Iterable[Any],
    estimators: str | Sequence[str] | Mapping[Any, Any] = "pairwise",
    *,
    truth: TrueValues,
    level: float = 0.95,
    also: Further | None = None,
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
    runners = {
        label: Runner(formula, given if callable(given) else estimator_of(given, options), level, also)
        for label, given in labelled.items()
    }
    results: dict[Any, list[SampleResult]] = {label: [] for label in runners}
    names: dict[str, None] = {}
    total = len(designs) if isinstance(designs, Sized) else None
    for sample in _results(list(runners.values()), counted(designs, "Samples", total, progress)):
        is_first = not names
        for label, result in zip(runners, sample, strict=True):
            results[label].append(result)
            names |= dict.fromkeys(result.names)
        if names and is_first:  # A mistake should not wait for the end of a long study.
            truth = _true_values(truth, list(names))
    if not names:
        failures = [result.failure for of_estimator in results.values() for result in of_estimator]
        raise InputError(
            f"No sample could be fitted. {failures[0]}" if failures else "A study needs designs and estimators."
        )
    estimates = pd.concat(
        [_table(label, of_estimator, list(names)) for label, of_estimator in results.items()], ignore_index=True
    )
    estimates.insert(3, "truth", estimates["parameter"].map(truth).astype(float))
    return performance(estimates, level)
