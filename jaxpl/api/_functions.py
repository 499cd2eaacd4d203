"""The functions that fit models, and that pool fits."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

from jaxpl._errors import DomainWarning, InputError, about, first_few, warn
from jaxpl._options import Options, takes
from jaxpl.api._fit import Fit
from jaxpl.design._sample import Sample
from jaxpl.design._survey_design import SurveyDesign, sample_of
from jaxpl.estimators._estimate import Estimate
from jaxpl.estimators._fit import estimate
from jaxpl.estimators._specify import sample_of_groups, specify
from jaxpl.models._comparable import codings_of, contrasts_that_differ, warn_if_outcomes_differ
from jaxpl.models._model import Method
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


def pool(fits: Iterable[Fit]) -> Fit:
    """Pool fits of one model to several imputations or plausible values, by Rubin's rules."""
    fits = [fits] if isinstance(fits, Fit) else list(fits)
    if len(fits) < 2 or not all(isinstance(fit, Fit) and fit.n_imputations == 1 for fit in fits):
        raise InputError("pool takes a list of at least two fits, none of them pooled already.")
    fit = pooled([fit._members[0] for fit in fits])
    models = {f"fit {number}": member.model for number, member in enumerate(fit._members, 1)}
    if problem := contrasts_that_differ({label: codings_of(model) for label, model in models.items()}):
        raise InputError(problem)
    warn_if_outcomes_differ(models)
    return fit


Designs = SurveyDesign | Mapping[Any, SurveyDesign]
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


def _fit(method: Method, formula: str, design: Any, options: Options, read: Callable[[Any], Sample] = sample_of) -> Any:
    if isinstance(design, Mapping) and all(isinstance(value, SurveyDesign) for value in design.values()):
        quiet = options.replaced(progress=False)
        return each_domain(lambda domain: _fit(method, formula, domain, quiet), design, options.progress)[0]
    return pooled([estimate(model) for model in specify(method, formula, read(design), options)])


@takes(*_EVERY_FIT, *_PAIRS, "difference_weight", "dispersion", "correlation")
def lmm(formula: str, design: Designs, options: Options) -> Any:
    """Fit a linear mixed model by weighted pairwise likelihood. Returns a `Fit`.

    formula: as in lme4, for example `"y ~ x + (1 + x | school)"`.
    design: a `SurveyDesign`. A dictionary of them, as from `design.split`, gives a dictionary of fits.
    """
    return _fit("pairwise", formula, design, options)


@takes(*_FAMILY, *_EVERY_FIT, *_PAIRS, "difference_weight", required="family")
def glmm(formula: str, design: Designs, options: Options) -> Any:
    """Fit a generalised mixed model by weighted pairwise likelihood, as `lmm` does a linear one.

    Beside the built-in families, `family` may be your own, from `jaxpl.Family.from_density` or `jaxpl.Family`.
    """
    return _fit("pairwise", formula, design, options)


@takes("scaling", *_FAMILY, *_EVERY_FIT, required="scaling")
def stagewise(formula: str, design: Designs, options: Options) -> Any:
    """Maximise Σ_i W_i log ∫ Π_j f(y_ij | b)^w_ij φ(b) db, or its form for three levels. By default it is linear."""
    return _fit("stagewise", formula, design, options)


@takes(*_FAMILY, *_EVERY_FIT)
def naive_ml(formula: str, design: Any, options: Options) -> Any:
    """Fit two or three nested levels by maximum likelihood, ignoring the weights, with sandwich errors.

    design: a `SurveyDesign`, whose strata and PSUs the sandwich uses, or a plain data frame.
    """
    return _fit("naive", formula, design, options, lambda data: sample_of_groups(formula, data, options))
