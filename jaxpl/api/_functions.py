"""The functions that fit models, and that pool fits."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from jaxpl._errors import DomainWarning, FormulaError, InputError, about, already_warned, first_few, warn
from jaxpl._options import Options, takes
from jaxpl.api._fit import Fit
from jaxpl.design._sample import Sample
from jaxpl.design._survey_design import SurveyDesign, sample_of
from jaxpl.estimators._estimate import Estimate
from jaxpl.estimators._fit import estimate
from jaxpl.estimators._specify import frames, sample_of_groups, specify
from jaxpl.formula._reading import columns_used
from jaxpl.models._comparable import codings_of, contrasts_that_differ, warn_if_outcomes_differ
from jaxpl.models._model import Method
from jaxpl.models._outcome import predictors_of
from jaxpl.runtime._progress import progress_bar

_EVERY_FIT = "information", "plausible_values", "small_sample", "cluster", "allow", "max_evaluations"
_PAIRS = (
    "efficient",
    "pairs",
    "cluster_weighting",
    "relmat",
    "precision",
    "devices",
    "compress",
    "progress",
    "max_pairs",
)
_FAMILY = "family", "link", "offset", "trials", "nodes", "zero", "hurdle", "dispersion", "predictors"


def _check_alike(first: Estimate, other: Estimate, number: int) -> None:
    names, their_names = first.model.parameter_names, other.model.parameter_names
    if their_names != names:
        differing = sorted(set(their_names) ^ set(names)) or ["their order"]
        raise InputError(
            f"Fits 1 and {number} have different parameters ({first_few(differing)}), so they cannot be pooled."
        )
    kinds = {
        (m.model.title, m.model.event, m.model.options.cluster_weighting, m.correction is None, m.differences is None)
        for m in (first, other)
    }
    if len(kinds) > 1:
        raise InputError(f"Fits 1 and {number} come from different estimators or families, so they cannot be pooled.")
    if (other.resampling is None) != (first.resampling is None):
        raise InputError("Pool fits that are all resampled or all not. A pooled fit can be resampled afterwards.")


def pooled(members: Sequence[Estimate]) -> Fit:
    for number, member in enumerate(members, 1):
        _check_alike(members[0], member, number)
    return Fit(members)


def _of_imputations(members: Sequence[Estimate]) -> Fit:
    fit = pooled(members)
    models = {f"fit {number}": member.model for number, member in enumerate(members, 1)}
    if problem := contrasts_that_differ({label: codings_of(model) for label, model in models.items()}):
        raise InputError(problem)
    warn_if_outcomes_differ(models)
    return fit


def pool(fits: Iterable[Fit]) -> Fit:
    """Pool fits of one model to several imputations or plausible values, by Rubin's rules."""
    fits = [fits] if isinstance(fits, Fit) else list(fits)
    if len(fits) < 2 or not all(isinstance(fit, Fit) and fit.n_imputations == 1 for fit in fits):
        raise InputError("pool takes a list of at least two fits, none of them pooled already.")
    return _of_imputations([fit._members[0] for fit in fits])


Formulas = str | Mapping[Any, str]
Designs = SurveyDesign | Sequence[SurveyDesign] | Mapping[Any, SurveyDesign]
Result = TypeVar("Result")


def each_domain(
    fit: Callable[[Any], Result], designs: Mapping[Any, Any], progress: bool | None
) -> tuple[dict[Any, Result], dict[Any, str]]:
    """A domain that cannot be fitted is left out, with a warning. If none can, the first error is raised."""
    fits, failures = {}, {}
    with progress_bar(f"Fitting {len(designs):,} domains", progress) as tally:
        for label in tally.one_pass(designs, len(designs)):
            try:
                with about(str(label)):
                    fits[label] = fit(designs[label])
            except InputError as error:
                failures[label] = error
    if failures and not fits:
        raise next(iter(failures.values()))
    for label, failure in failures.items():
        warn(f"{label} was left out, because it cannot be fitted. {failure}", DomainWarning)
    return fits, {label: str(failure) for label, failure in failures.items()}


def imputations(design: Any) -> list[Any]:
    if isinstance(design, list | tuple) and not design:
        raise InputError("The list of designs is empty. Give one for each imputed data set.")
    return list(design) if isinstance(design, list | tuple) else [design]


def options_for_each(formulas: Mapping[Any, str], options: Options, sample: Sample) -> dict[Any, Options]:
    """Each takes only the plausible values that it uses."""
    given = options.plausible_values
    if not isinstance(given, Mapping):
        return dict.fromkeys(formulas, options)
    used = {
        label: columns_used(formula, sample.column_names, predictors_of(formula, options))[0]
        for label, formula in formulas.items()
    }
    unknown = given.keys() - {name for names in used.values() for name in names}  # These get their error later.
    return {
        label: options.replaced(
            plausible_values={name: given[name] for name in given if name in names or name in unknown} or None
        )
        for label, names in used.items()
    }


def _on_the_same_rows(
    method: Method, formulas: Mapping[Any, str], data: Any, options: Options
) -> dict[Any, list[Estimate]]:
    read = {
        label: sample_of_groups(formula, data, options) if method == "naive" else sample_of(data)
        for label, formula in formulas.items()
    }
    each = options_for_each(formulas, options, next(iter(read.values())))
    if len(formulas) > 1:
        with already_warned():
            rows = [
                next(frames(formulas[label], sample, each[label])).frame.matrices.rows for label, sample in read.items()
            ]
        if not len(common := functools.reduce(np.intersect1d, rows)):
            raise FormulaError("No row has the variables of all the formulas.")
        for label, sample in read.items():
            note = f"Kept the {len(common):,} of {sample.domain.sum():,} rows that all {len(formulas)} models can use"
            read[label] = replace(
                sample, domain=np.isin(np.arange(len(sample.domain)), common), notes=(*sample.notes, note)
            )
    found = {}
    for label, formula in formulas.items():
        with about(str(label)) if len(formulas) > 1 else nullcontext():
            found[label] = [estimate(model) for model in specify(method, formula, read[label], each[label])]
    return found


def _fit(method: Method, formula: Formulas, design: Any, options: Options) -> Any:
    if isinstance(design, Mapping) and all(isinstance(value, SurveyDesign) for value in design.values()):
        quiet = options.replaced(progress=False)
        return each_domain(lambda domain: _fit(method, formula, domain, quiet), design, options.progress)[0]
    formulas: Any = formula if isinstance(formula, Mapping) and formula else {None: formula}
    by_design = [_on_the_same_rows(method, formulas, data, options) for data in imputations(design)]
    pooling = pooled if len(by_design) == 1 else _of_imputations
    fits = {label: pooling([member for found in by_design for member in found[label]]) for label in formulas}
    return fits if formulas is formula else fits[None]


@takes(*_EVERY_FIT, *_PAIRS, "difference_weight", "dispersion", "correlation")
def lmm(formula: Formulas, design: Designs, options: Options) -> Any:
    """Fit a linear mixed model by weighted pairwise likelihood. Returns a `Fit`.

    formula: as in lme4, for example `"y ~ x + (1 + x | school)"`. A dictionary of them gives a dictionary of
        fits, on the rows that all can use.
    design: a `SurveyDesign`. A list of them holds imputed data sets, and gives one pooled fit. A dictionary of them,
        as from `design.split`, gives a dictionary of fits.
    """
    return _fit("pairwise", formula, design, options)


@takes(*_FAMILY, *_EVERY_FIT, *_PAIRS, "difference_weight", required="family")
def glmm(formula: Formulas, design: Designs, options: Options) -> Any:
    """Fit a generalised mixed model by weighted pairwise likelihood, as `lmm` does a linear one.

    Beside the built-in families, `family` may be your own, from `jaxpl.Family.from_density` or `jaxpl.Family`.
    """
    return _fit("pairwise", formula, design, options)


@takes("scaling", *_FAMILY, *_EVERY_FIT, required="scaling")
def stagewise(formula: Formulas, design: Designs, options: Options) -> Any:
    """Maximise Σ_i W_i log ∫ Π_j f(y_ij | b)^w_ij φ(b) db, or its form for three levels. By default it is linear."""
    return _fit("stagewise", formula, design, options)


@takes(*_FAMILY, *_EVERY_FIT)
def naive_ml(formula: Formulas, design: Any, options: Options) -> Any:
    """Fit two or three nested levels by maximum likelihood, ignoring the weights, with sandwich errors.

    design: a `SurveyDesign`, whose strata and PSUs the sandwich uses, or a plain data frame.
    """
    return _fit("naive", formula, design, options)


@takes(*(name for name in _FAMILY if name != "nodes"), *_EVERY_FIT, family="gaussian")
def glm(formula: Formulas, design: Designs, options: Options) -> Any:
    """Fit a model with no random term, with design-based errors. With `small_sample=False` it is R survey's svyglm."""
    return _fit("single", formula, design, options)
