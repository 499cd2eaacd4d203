"""Read the outcome as each family needs it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpl._columns import Labels, name_rows, numbers
from jaxpl._errors import DataWarning, FormulaError, InputError, check_choice, either, first_few, option, warn
from jaxpl._options import Options
from jaxpl.expressions._operands import is_factor, operand
from jaxpl.families._categorical import Bernoulli, Binomial, Ordinal
from jaxpl.families._counts import NegativeBinomial, Poisson
from jaxpl.families._family import Density, Family
from jaxpl.families._gaussian import GAUSSIAN
from jaxpl.families._positive import Gamma, Weibull
from jaxpl.families._predictors import Multinomial, WithParts
from jaxpl.families._response import Response
from jaxpl.formula._frame import ModelFrame, Predictor
from jaxpl.formula._reading import further_predictor
from jaxpl.formula._variables import check_finite

_MOST_CATEGORIES = 50
_FAMILIES_WITH = {
    "zero": ("poisson", "negative_binomial"),
    "hurdle": ("poisson", "negative_binomial", "gamma"),
    "dispersion": ("negative_binomial", "gamma"),
}
RESPONSES: dict[str, type[Response]] = {
    kind.family: kind for kind in (Bernoulli, Poisson, NegativeBinomial, Ordinal, Multinomial, Gamma, Weibull)
}


def _plain_family(options: Options) -> Family | Response:
    family = GAUSSIAN if options.family in (None, "gaussian") else options.family
    if isinstance(family, Response):
        if options.link is not None:
            raise InputError(f"{option('link')} belongs to the built-in families. A density has its link in it.")
        return family
    if isinstance(family, Family):
        for name in (name for name in ("link", "nodes") if getattr(options, name) is not None):
            raise InputError(f"{option(name)} belongs to families that are given by a row's density.")
        return family
    check_choice("family", family, list(RESPONSES))
    kind = RESPONSES[family]
    check_choice("link", options.link or kind.links[0], kind.links, f"The link for {family!r}")
    return kind(options.link or kind.links[0])


def family_of(options: Options) -> Family | Response:
    family = _plain_family(options)
    zeros = [name for name in ("zero", "hurdle") if getattr(options, name) is not None]
    has_dispersion = options.dispersion is not None and family is not GAUSSIAN
    if len(zeros) > 1:
        raise InputError(f"Give {option('zero')} or {option('hurdle')}, not both.")
    for name in [*zeros, *["dispersion"] * has_dispersion]:
        if getattr(family, "family", None) not in _FAMILIES_WITH[name]:
            others = ", and to linear pairwise fits" * (name == "dispersion")
            raise InputError(f"{option(name)} applies to the families {', '.join(_FAMILIES_WITH[name])}{others}.")
    if not isinstance(family, Poisson | Gamma) or not (zeros or has_dispersion):
        return family
    return WithParts(family.link, family, next(iter(zeros), None), has_dispersion)


def predictors_of(formula: str, options: Options) -> tuple[Predictor, ...]:
    """All the linear predictors, if there are several. A multinomial model's follow from its data."""
    family = family_of(options)
    names = getattr(family, "predictors", ())
    given = options.predictors or {}
    wanted = names if isinstance(family, Density) else ()
    if set(given) != set(wanted):
        raise InputError(
            f"{option('predictors')} needs a formula for each further predictor of Family.from_density. The family has "
            f"{first_few(wanted) or 'none'}, and there are formulas for {first_few(given) or 'none'}."
        )
    further = [further_predictor(name, given[name] if given else getattr(options, name)) for name in names]
    return (Predictor("", formula), *further) if further else ()


class Outcome(NamedTuple):
    family: Family | Response  # With what the outcome settles, such as its categories.
    y: np.ndarray
    trials: np.ndarray | None = None
    event: str | None = None
    columns: tuple[np.ndarray, ...] = ()


def _numbers(values: pd.Series, role: str = "The outcome") -> np.ndarray:
    y = numbers(values, role, FormulaError)
    check_finite(y[:, None], [str(values.name)], values.index)
    return y


def _counts(values: pd.Series, role: str, advice: str = "") -> np.ndarray:
    y = _numbers(values)
    if (other := (y < 0) | (y != np.round(y))).any():
        raise FormulaError(
            f"{role} must be a count, but {values.name!r} is {y[other][0]:g} "
            f"({name_rows(values.index, other)}).{advice}"
        )
    return y


def _binary(family: Response, outcome: pd.Series) -> Outcome:
    """Of two levels, the second is the event."""
    values = operand(outcome)
    if is_factor(values):
        levels = (values := values.cat.remove_unused_categories()).cat.categories
        if len(levels) > 2:
            raise FormulaError(f"A binomial outcome has two levels, but {outcome.name!r} has {first_few(levels)}.")
        return Outcome(family, values.cat.codes.to_numpy(float), event=str(levels[-1]))
    y = _numbers(outcome)
    if (other := (y != 0) & (y != 1)).any():
        raise FormulaError(
            f"A binomial outcome must be 0 or 1, boolean, or have two levels, but {outcome.name!r} is "
            f"{y[other][0]:g} "
            f"({name_rows(outcome.index, other)}). Write I({outcome.name} == value) to pick the event, "
            f"or give {option('trials')} if it counts successes."
        )
    return Outcome(family, y, event="True" if values.dtype.kind == "b" else "1")


def _successes(family: Response, outcome: pd.Series, given: pd.Series) -> Outcome:
    y, trials = _counts(outcome, "The number of successes"), _counts(given, "The number of trials")
    if (above := y > trials).any():
        raise FormulaError(
            f"There are more successes ({outcome.name!r}) than trials ({given.name!r}) in "
            f"{name_rows(outcome.index, above)}: {y[above][0]:g} of {trials[above][0]:g}."
        )
    if not y.any() or (y == trials).all():
        raise FormulaError(f"Every trial of {outcome.name!r} has the same result, so there is nothing to fit.")
    return Outcome(Binomial(family.link), y, trials)


def _categories(family: Response, outcome: pd.Series, labels: Labels | None) -> Outcome:
    """Numbers, text, or a file's labelled codes. An ordinal outcome's must have an order."""
    values = operand(outcome)
    is_ordinal = family.outcome == "ordered"
    if is_factor(values):
        levels, codes = list(values.cat.categories), values.cat.codes.to_numpy()
        numbered = values.cat.categories.inferred_type in ("integer", "floating") and levels == sorted(levels)
        if is_ordinal and not (values.cat.ordered or labels is not None or numbered):
            remedy = either(
                "Make it an ordered category, with pandas.Categorical(..., ordered=True)", "Number its levels"
            )
            raise FormulaError(
                f"An ordinal outcome needs an order, but the levels of {outcome.name!r} ({first_few(levels)}) "
                "have none. "
                f"{remedy}, or write C({outcome.name}, levels=[...]) with the levels in order. "
                f"If they have no order, use {option('family', 'multinomial')}."
            )
        counts = np.bincount(codes, minlength=len(levels))
        if not counts.all():
            warn(
                "The categories "
                f"{first_few([repr(level) for level, n in zip(levels, counts, strict=True) if not n])} of "
                f"{outcome.name!r} are empty in the fitted rows, so they have no "
                f"{'threshold' if is_ordinal else 'coefficients'} and no prediction.",
                DataWarning,
            )
        names, y = [str(levels[code]) for code in np.flatnonzero(counts)], (np.cumsum(counts > 0) - 1)[codes]
    else:
        distinct, y = np.unique(_numbers(outcome), return_inverse=True)
        names = [f"{value:.12g}" for value in distinct]
    if len(names) > _MOST_CATEGORIES:
        raise FormulaError(
            f"{outcome.name!r} has {len(names):,} values, and an outcome in categories may have "
            f"{_MOST_CATEGORIES}. Group them, or fit a linear model."
        )
    return Outcome((Ordinal if is_ordinal else Multinomial)(family.link, categories=tuple(names)), y.astype(float))


def _positive(values: pd.Series, role: str, advice: str) -> np.ndarray:
    y = _numbers(values)
    if (other := y <= 0).any():
        raise FormulaError(
            f"{role} must be positive, but {values.name!r} is {y[other][0]:g} "
            f"({name_rows(values.index, other)}). {advice}"
        )
    return y


def _survival(family: Response, times: pd.Series, events: pd.Series) -> Outcome:
    y = _positive(times, "A survival time", "If times are rounded down, as ages in months are, add half a unit.")
    values = operand(events)
    advice = f"Write Surv({times.name}, {events.name} == value) to say which value is the event."
    if is_factor(values):
        raise FormulaError(
            f"The event must be 0 or 1, but {events.name!r} has levels ({first_few(values.cat.categories)}). {advice}"
        )
    event = _numbers(events, "The event")
    if (other := (event != 0) & (event != 1)).any():
        raise FormulaError(
            f"The event must be 1, or 0 if the time is censored, but {events.name!r} is {event[other][0]:g} "
            f"({name_rows(events.index, other)}). {advice}"
        )
    if not event.any():
        raise FormulaError(f"There is no event: {events.name!r} is 0 in every row, so there is nothing to fit.")
    return Outcome(family, y, columns=(event,))


def _check_not_categories(outcome: pd.Series) -> None:
    """A few stray words among numbers are another mistake, and get another message."""
    if pd.api.types.is_numeric_dtype(outcome) or outcome.nunique() > _MOST_CATEGORIES:
        return
    if pd.to_numeric(outcome.astype(object), errors="coerce").notna().mean() > 0.5:
        return
    levels = [repr(level) for level in outcome.unique()]
    family = option("family", "binomial" if len(levels) <= 2 else "ordinal")
    raise FormulaError(
        f"The outcome {outcome.name!r} must be numeric for this model, but has categories ({first_few(levels)}). "
        f"{'For two of them' if len(levels) <= 2 else 'If they have an order'}, use {either('glmm with ', '')}{family}"
        f"{'' if len(levels) <= 2 else ', and otherwise the multinomial family'}."
    )


def read_outcome(frame: ModelFrame, family: Family | Response, labels: Labels | None) -> Outcome:
    outcome, kind = frame.outcome, getattr(family, "outcome", None)
    zeros = getattr(family, "zeros", None)
    if frame.trials is not None:
        if not isinstance(family, Response) or kind != "binary":
            raise FormulaError(f"{option('trials')} and cbind() belong to {option('family', 'binomial')}.")
        return _successes(family, outcome, frame.trials)
    if type(family) is Poisson and is_factor(operand(outcome)) and outcome.nunique() == 2:  # For prevalence ratios.
        return _binary(family, outcome)
    if kind not in ("binary", "ordered", "nominal"):
        _check_not_categories(outcome)
    if isinstance(family, Family):
        read = Outcome(family, _numbers(outcome))
    elif kind == "any":
        return Outcome(
            family, _numbers(outcome), columns=tuple(_numbers(values, "The column") for values in frame.columns)
        )
    elif kind == "survival":
        read = _survival(family, outcome, *frame.columns)
    elif kind == "positive" and zeros:
        _positive(outcome[_numbers(outcome) != 0], "A gamma outcome that is not 0", "")
        read = Outcome(family, _numbers(outcome))
    elif kind == "positive":
        read = Outcome(
            family, _positive(outcome, "A gamma outcome", f"Model the zeros with {option('hurdle', '~ 1')}.")
        )
    elif kind in ("ordered", "nominal"):
        read = _categories(family, outcome, labels)
    elif kind == "binary":
        read = _binary(family, outcome)
    else:
        advice = " For a rate, model the count with offset(log(exposure))."
        name = getattr(family, "base", family).family.replace("_", " ").replace("pois", "Pois")
        read = Outcome(family, _counts(outcome, f"A {name} outcome", advice))
    if zeros and read.y.all():
        raise FormulaError(f"{outcome.name!r} is never 0 in the fitted rows, so the {zeros} part has nothing to model.")
    if read.y.min() == read.y.max():
        raise FormulaError(f"The outcome {outcome.name!r} is constant ({outcome.iloc[0]}), so there is nothing to fit.")
    return read
