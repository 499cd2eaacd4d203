"""The words of a paper's table: the parameters' labels, and the note on the estimator, the weights and the errors."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from jaxpl._errors import InputError, suggest
from jaxpl.inference._uncertainty import Members
from jaxpl.models._model import Component, Model
from jaxpl.reports._overview import Overview

Factors = tuple[tuple[str, str | None], ...]  # Of a coefficient: each variable, with its level if it has one.
_CONTEXTUAL = re.compile(r"group_(mean|center)\(([^,()]+), *([^,()]+)\)")
_CODED = re.compile(r"C\(([^,()]+)[,)].*")


@dataclass
class PaperLabels:
    """A user's label can be for a whole row, a variable, one of its levels or a grouping factor."""

    given: Mapping[str, str]
    factors: Mapping[str, Factors]
    _seen: set[str] = field(default_factory=set)

    def _label(self, name: str, otherwise: str) -> str:
        self._seen.add(name)
        return str(self.given.get(name, otherwise))

    def _variable(self, name: str, level: str | None) -> str:
        if match := _CONTEXTUAL.fullmatch(name):
            variable, group = (self._label(part, part) for part in match.groups()[1:])
            return self._label(
                name, f"{variable}, {group} mean" if match[1] == "mean" else f"{variable}, within {group}"
            )
        if level is None:
            return self._label(name, name)
        column = _CODED.sub(r"\1", name)
        plain = f"{self._label(name, self._label(column, column))}: {level}"
        return self._label(f"{name}[T.{level}]", self._label(f"{name}[{level}]", plain))

    def of_term(self, name: str) -> str:
        variables = (self._variable(*factor) for factor in self.factors.get(name, [(name, None)]))
        return self._label(name, " \N{MULTIPLICATION SIGN} ".join(variables))

    def of_component(self, component: Component) -> str:
        group = self._label(component.group, component.group)
        if component.term1 is None or component.term2 is None:
            return self._label(component.name, f"{group} variance")
        terms = ", ".join(map(self.of_term, dict.fromkeys([component.term1, component.term2])))
        kind = "Variance" if component.term1 == component.term2 else "Covariance"
        return self._label(component.name, f"{kind}: {terms} ({group})")

    def of_statistic(self, name: str, factors: Collection[str]) -> str:
        """Such as `ICC (school)`."""
        for factor in factors:
            if name.endswith(ending := f" ({factor})"):
                kind = name.removesuffix(ending)
                return self._label(name, f"{self._label(kind, kind)} ({self._label(factor, factor)})")
        return self._label(name, name)

    def check_all_used(self) -> None:
        for name in self.given:
            if name not in self._seen:
                raise InputError(
                    f"There is a label for {name!r}, but no such name in the table.{suggest(name, self._seen)}"
                )


def _estimator(members: Members) -> str:
    model = members[0].model
    options = model.options
    choices = {
        "pairs scaled to their rows' weights": options.cluster_weighting == "rows",
        "clusters weighted by their size": options.cluster_weighting == "units",
        "pair differences": members[0].differences is not None,
        "variances from the association within pairs": model.by_association,
        "all pairs": options.pairs == "all",
    }
    made = [words for words, is_made in choices.items() if is_made and model.method == "pairwise"]
    return f"{model.title}{', with ' if made else ''}{' and with '.join(made)}."


def _weight_sources(model: Model) -> list[str]:
    sample = model.sample
    sources = [f"{stage.columns.units} ({stage.source})" for stage in sample.stages if (stage.weight != 1).any()]
    return sources + ([f"waves ({sample.panel.columns[1]})"] if sample.panel else [])


def _weights(members: Members) -> str:
    model = members[0].model
    sources = [] if model.method == "naive" else _weight_sources(model)
    return f"Sampling weights: {', '.join(sources) or 'none'}."


def _errors(members: Members) -> str:
    units = " and ".join(members[0].model.unit_names)
    if (resampling := members[0].resampling) is not None:
        failed = Overview(members).n_failed_replicates
        failures = f", of which {failed:,} failed" if failed else ""
        floor = "" if resampling.added is None else f", and are at least the sandwich's, clustered by {units}"
        return f"Standard errors are from {len(resampling.status):,} {resampling.method} replicates{failures}{floor}."
    corrections = "" if members[0].correction is None else ", with small-sample corrections"
    return f"Standard errors are design-based sandwich estimates, clustered by {units}{corrections}."


def _pooling(members: Members) -> str:
    kind = "plausible values" if members[0].model.substitutes else "imputations"
    return f"Pooled over {len(members)} {kind} by Rubin's rules." if len(members) > 1 else ""


def _doubts(members: Members) -> str:
    fit = Overview(members)
    if not fit.converged:
        return "THE FIT DID NOT CONVERGE."
    return "A variance is 0, or random effects are perfectly correlated." if fit.singular else ""


def sentences(members: Members) -> list[str]:
    """One for each topic, perhaps empty."""
    return [describe(members) for describe in (_estimator, _weights, _errors, _pooling, _doubts)]


def paper_note(by_model: Mapping[str, list[str]]) -> str:
    """Each sentence has its models' names, unless it holds for all."""
    said = []
    for topic in zip(*by_model.values(), strict=True):
        names: dict[str, list[str]] = {}
        for name, text in zip(by_model, topic, strict=True):
            names.setdefault(text, []).append(name)
        said += [text if len(names) == 1 else f"{', '.join(models)}: {text}" for text, models in names.items() if text]
    return " ".join(said)
