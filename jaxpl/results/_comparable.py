"""Whether the numbers of two fits mean the same."""

import itertools
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxpl._errors import DataWarning, first_few, warn
from jaxpl.results._model import Model


def _codings(model: Model) -> dict[str, tuple[str, set[str]]]:
    """For each factor, what its coefficients are measured from, and their names."""
    recipe = model.frame.recipe
    names = [*recipe.fixed_columns, *(name for term in recipe.terms for name in term.names)]
    found = {}
    for variable, learnt in recipe.variables.items():
        columns = {name for name in names if f":{variable}[" in f":{name}"}
        if learnt.levels is None or not columns:
            continue
        text = " ".join(columns)
        levels = [str(level) for level in learnt.levels]
        if f"{variable}[T." in text:
            reference = [repr(level) for level in levels if f"{variable}[T.{level}]" not in text]
            found[variable] = f"the reference level {first_few(reference)}", columns
        elif not all(f"{variable}[{level}]" in text for level in levels):
            found[variable] = f"the levels {', '.join(levels)}", columns
    return found


def warn_if_contrasts_differ(models: Mapping[Any, Model]) -> None:
    """As when a domain lacks the reference level, so that a coefficient keeps its name and changes its meaning."""
    codings = {label: _codings(model) for label, model in models.items()}
    warned: set[str] = set()
    for (one, first), (other, second) in itertools.combinations(codings.items(), 2):
        for variable in sorted(first.keys() & second.keys() - warned):
            (ours, our_columns), (theirs, their_columns) = first[variable], second[variable]
            if ours != theirs and (shared := sorted(our_columns & their_columns)):
                warned.add(variable)
                warn(
                    f"{variable!r} has {ours} in {one!r}, but {theirs} in {other!r}. So the intercept and "
                    f"{first_few(shared, 3)} are different contrasts in the two. Code it alike in every fit, with a "
                    "reference level that all of them have.",
                    DataWarning,
                )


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


def have_one_variance(first: Model, other: Model) -> bool:
    """Whether both divide up the same variance, so that its change says what the covariates explain."""
    if first.family != other.family or first.frame.outcome.name != other.frame.outcome.name:
        return False
    has_same_rows = np.array_equal(first.frame.matrices.rows, other.frame.matrices.rows)
    if len(first.sample.weight) != len(other.sample.weight):
        return False
    if not has_same_rows and not np.array_equal(first.sample.domain, other.sample.domain):
        return False
    if not has_same_rows:
        warn(
            f"The change in variance is left out: missing values leave the fits different rows ({len(first.y):,} "
            f"and {len(other.y):,}). Fit every model to the subset that has all their variables.",
            DataWarning,
        )
        return False
    shares = [own.sample.weight / own.sample.weight.sum() for own in (first, other)]
    has_same_weights = np.allclose(shares[0], shares[1], atol=0)
    return (
        has_same_weights and np.array_equal(first.y, other.y) and np.array_equal(first.row_columns, other.row_columns)
    )
