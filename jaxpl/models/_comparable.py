"""Whether the numbers of two fits mean the same."""

import itertools
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxpl._errors import DataWarning, first_few, warn
from jaxpl.families._predictors import Multinomial
from jaxpl.models._model import Model

Codings = dict[str, tuple[str, set[str]]]


def codings_of(model: Model) -> Codings:
    """For each factor, what its coefficients are measured from, and their names."""
    recipe = model.frame.recipe
    names = [*recipe.fixed_columns, *(name for term in recipe.terms for name in term.names)]
    found = {}
    for variable, learnt in recipe.variables.items():
        columns = {name for name in names if f":{variable}[" in f":{recipe.bare(name)}"}
        if learnt.levels is None or not columns:
            continue
        text = " ".join(columns)
        levels = [str(level) for level in learnt.levels]
        if f"{variable}[T." in text:
            reference = [repr(level) for level in levels if f"{variable}[T.{level}]" not in text]
            found[variable] = f"the reference level {first_few(reference)}", columns
        elif not all(f"{variable}[{level}]" in text for level in levels):
            found[variable] = f"the levels {', '.join(levels)}", columns
    if isinstance(model.family, Multinomial):
        found[str(model.frame.outcome.name)] = f"the reference level {model.family.categories[0]!r}", set(names)
    return found


def contrasts_that_differ(codings: Mapping[Any, Codings]) -> str:
    """As when a domain lacks the reference level, so that a coefficient keeps its name and changes its meaning."""
    first_seen: dict[tuple[str, str], tuple[Any, Codings]] = {}
    for other, second in codings.items():
        for variable, (theirs, _) in second.items():
            first_seen.setdefault((variable, theirs), (other, second))
    for ((variable, _), (one, first)), ((same, _), (other, second)) in itertools.combinations(first_seen.items(), 2):
        if variable == same:
            (ours, our_columns), (theirs, their_columns) = first[variable], second[variable]
            if ours != theirs and (shared := sorted(our_columns & their_columns)):
                return (
                    f"{variable!r} has {ours} in {one!r}, but {theirs} in {other!r}. So the intercept and "
                    f"{first_few(shared, 3)} are different contrasts in the two. Code it alike in every fit, with a "
                    "reference level that all of them have."
                )
    return ""


def unusual_codings(codings: Sequence[Codings | None]) -> list[str]:
    """For each of many samples of one model: how its contrasts differ from those of most, or nothing."""
    counts = Counter((name, found[0]) for coding in codings for name, found in (coding or {}).items())
    usual = {name: coding for (name, coding), _ in reversed(counts.most_common())}
    return [
        " ".join(
            f"{name!r} has {found[0]} here, and {usual[name]} in most samples."
            for name, found in (coding or {}).items()
            if found[0] != usual[name]
        )
        for coding in codings
    ]


def _outcome_name(model: Model) -> str:
    name = str(model.frame.outcome.name)
    return model.substitutes.get(name, name)


def _without_numbering(name: str) -> str:
    return re.sub(r"[0-9]+|[_.][a-z]$", "", name.casefold())


def warn_if_outcomes_differ(models: Mapping[Any, Model]) -> None:
    """Imputations of one outcome have one name but for its number, and much the same mean and spread."""
    first, *others = models.values()
    for other in others:
        names = [_outcome_name(model) for model in (first, other)]
        spreads = [model.y.std() for model in (first, other)]
        noise = 4 / np.sqrt(min(len(first.y), len(other.y)))
        is_apart = abs(first.y.mean() - other.y.mean()) > (0.5 + noise) * max(spreads)
        is_apart |= max(spreads) > (1.5 + noise) * min(spreads)
        if is_apart or len(set(map(_without_numbering, names))) > 1:
            warn(
                f"The pooled fits seem to have different outcomes: {names[0]!r}, with mean {first.y.mean():.4g}, and "
                f"{names[1]!r}, with mean {other.y.mean():.4g}. Rubin's rules are for imputations of one outcome.",
                DataWarning,
            )
            return


def have_other_rows(first: Model, other: Model) -> bool:
    """Whether only missing values keep two models of one outcome and domain from being compared."""
    is_alike = first.family == other.family and first.frame.outcome.name == other.frame.outcome.name
    has_same_rows = np.array_equal(first.frame.matrices.rows, other.frame.matrices.rows)
    return is_alike and not has_same_rows and np.array_equal(first.sample.domain, other.sample.domain)


def _have_one_sample(first: Model, other: Model) -> bool:
    """The same rows, outcome and weights."""
    if first.frame.outcome.name != other.frame.outcome.name or len(first.sample.weight) != len(other.sample.weight):
        return False
    shares = [model.sample.weight / model.sample.weight.sum() for model in (first, other)]
    inputs = [(model.frame.matrices.rows, model.y, model.trials, model.event) for model in (first, other)]
    return np.allclose(shares[0], shares[1], atol=0) and all(map(np.array_equal, *inputs))


def have_one_variance(first: Model, other: Model) -> bool:
    """Whether both divide up the same variance by one estimator, so that covariates explain its change."""
    kinds = [
        (model.family, model.title, model.estimator, model.options.cluster_weighting, model.options.small_sample)
        for model in (first, other)
    ]
    return (
        kinds[0] == kinds[1]
        and _have_one_sample(first, other)
        and all(map(np.array_equal, first.columns, other.columns))
    )


def have_one_criterion(models: Sequence[Model]) -> bool:
    """Whether their deviances are on one scale. A single-level model's is a pairwise one's with no variance."""
    mixed = [model for model in models if model.method != "single"]
    likelihoods = {(model.method, model.options.scaling) for model in mixed}
    factors = {frozenset(map(frozenset, (factor.columns for factor in model.frame.recipe.factors))) for model in mixed}
    outcomes = {
        str(getattr(model.family, "outcome", "any")).replace("positive", "any").replace("ordered", "nominal")
        for model in models
    }
    is_naive = all(model.method == "naive" for model in models)
    is_alike = len(likelihoods) <= 1 and len(outcomes) == 1 and (is_naive or len(factors) <= 1)
    is_mixture = len(mixed) < len(models) and any(model.method != "pairwise" for model in mixed)
    return is_alike and not is_mixture and all(_have_one_sample(models[0], model) for model in models)
