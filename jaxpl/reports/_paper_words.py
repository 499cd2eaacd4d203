"""The words of a paper's table: the parameters' labels, and the note on the estimator, the weights and the errors."""

import itertools
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field

from jaxpl._errors import InputError, suggest
from jaxpl.inference._uncertainty import Members
from jaxpl.models._model import Component, Model
from jaxpl.reports._overview import Overview

Factors = tuple[tuple[str, str | None], ...]  # Of a coefficient: each variable, with its level if it has one.
_CONTEXTUAL = re.compile(r"group_(mean|center)\(([^,()]+), *([^,()]+)\)")
_WHOLE = re.compile(r"^(-?\d+)\.0$")
_RESCALED = re.compile(r"(center|scale|standardize)\((.+)\)")
_SPLIT = re.compile(r"^mean (.+) to the power \S+$|^the rest of (.+)$")  # The stages of one final weight.
_CODED = re.compile(r"(?:C|factor|relevel|cut)\(([^,()]+)[,)].*")
_REGRESSIONS = {
    "binomial (logit)": "Logistic",
    "binomial (probit)": "Probit",
    "ordinal (logit)": "Ordinal logistic",
    "multinomial (logit)": "Multinomial logistic",
}
_ABBREVIATIONS = {
    "ICC": "ICC, intraclass correlation",
    "PCV": "PCV, proportional change in variance: the share of the first mixed model's variance that a model explains",
    "R² (": "R², share of variance explained by the fixed effects (marginal) or by all effects (conditional)",
    "AIC": "AIC, Akaike's information criterion",
}


def coded_column(name: str) -> str:
    """The column behind a variable such as C(x)."""
    return _CODED.sub(r"\1", name).strip("`")


@dataclass
class PaperLabels:
    """A user's label can be for a whole row, a variable, one of its levels or a grouping factor."""

    given: Mapping[str, str]
    factors: Mapping[str, Factors]
    titles: Mapping[str, str]  # The file's, which stand where the user gives none.
    predictors: Mapping[str, str]
    _seen: set[str] = field(default_factory=set)

    def _label(self, name: str, otherwise: str) -> str:
        self._seen.add(name)
        return str(self.given.get(name, otherwise))

    def of_column(self, name: str) -> str:
        title = self.titles.get(name)
        return self._label(name, title[0].upper() + title[1:] if title else name)

    def of_level(self, variable: str, level: str, pattern: str = "{}") -> str:
        """The pattern stands around a level that has no label of its own."""
        code = _WHOLE.sub(r"\1", level)
        text = pattern.format(self.titles.get(f"{variable}[{level}]", code))
        for name, spelling in itertools.product((coded_column(variable), variable), (code, level)):
            if (key := f"{name}[{spelling}]") in self.given:
                text = self._label(key, text) if name == variable else pattern.format(self._label(key, text))
            self._seen.add(key)
        return self._label(f"{variable}[T.{level}]", text)

    def _variable(self, name: str, level: str | None) -> str:
        if match := _CONTEXTUAL.fullmatch(name):
            variable, group = map(self.of_column, match.groups()[1:])
            return self._label(
                name, f"{variable}, {group} mean" if match[1] == "mean" else f"{variable}, within {group}"
            )
        if match := _RESCALED.fullmatch(name):
            how = "centred" if match[1] == "center" else "standardised"
            return self._label(name, f"{self._variable(match[2], None)} ({how})")
        if level is None:
            return self.of_column(name)
        title = self._label(name, self.of_column(coded_column(name))).replace("{", "{{").replace("}", "}}")
        return self.of_level(name, level, title + ": {}")

    def of_variable(self, name: str) -> str:
        return self._variable(name, None)

    def of_term(self, name: str, with_predictor: bool = True) -> str:
        variables = (self._variable(*factor) for factor in self.factors.get(name, [(name, None)]))
        predictor = self.predictors.get(name) if with_predictor else None
        prefix = f"{self._label(predictor, predictor)}: " if predictor else ""
        return self._label(name, prefix + " \N{MULTIPLICATION SIGN} ".join(variables))

    def of_component(self, component: Component) -> str:
        group = self.of_column(component.group)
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
                return self._label(name, f"{self._label(kind, kind)} ({self.of_column(factor)})")
        return self._label(name, name)

    def check_all_used(self, outcomes: Iterable[str] = ()) -> None:
        """A table does not show the outcome, but shares its labels with the figures that do."""
        self._seen.update(outcomes)
        for name in self.given:
            if name not in self._seen:
                raise InputError(
                    f"There is a label for {name!r}, but no such name in the table.{suggest(name, self._seen)}"
                )


def _estimator(members: Members) -> str:
    model = members[0].model
    family = "Linear" if model.is_linear else _REGRESSIONS.get(model.family.name, model.family.name.capitalize())
    kind = (
        f"{family.replace('poisson', 'Poisson')} regression{'' if model.method == 'single' else ' with random effects'}"
    )
    method = model.title.partition(" fit by ")[2]
    variant = {"efficient": "", "Lumley and Huang's": ", as in Lumley and Huang"}.get(
        model.estimator, ", with chosen weights for the pairs"
    )
    return f"{kind}, estimated by {method}{variant * (model.method == 'pairwise')}."


def _weight_sources(model: Model) -> list[str]:
    sample = model.sample
    sources = [
        str(stage.columns.weight or stage.columns.prob or stage.columns.fpc or stage.source)
        for stage in sample.stages
        if (stage.weight != 1).any()
    ]
    sources = [_SPLIT.sub(lambda match: match[1] or match[2], source) for source in sources]
    return list(dict.fromkeys([*sources, *([str(sample.panel.columns[1])] if sample.panel else [])]))


def _weights(members: Members) -> str:
    model = members[0].model
    sources = [] if model.method == "naive" else _weight_sources(model)
    return f"Sampling weights: {', '.join(sources) or 'none'}."


def _errors(members: Members) -> str:
    titles = members[0].model.frame.recipe.titles
    units = " and ".join(titles.get(name.rpartition(":")[2], name) for name in members[0].model.unit_names)
    if (resampling := members[0].resampling) is not None:
        failed = Overview(members).n_failed_replicates
        failures = f", of which {failed:,} failed" if failed else ""
        floor = "" if resampling.added is None else f", and are at least the sandwich's, clustered by {units}"
        return f"Standard errors are from {len(resampling.status):,} {resampling.method} replicates{failures}{floor}."
    strata = "stratified and " if members[0].model.sample.psus.stratum.any() else ""
    corrections = "" if members[0].correction is None else ", with small-sample corrections"
    return f"Standard errors are design-based sandwich estimates, {strata}clustered by {units}{corrections}."


def _pooling(members: Members) -> str:
    versions = {tuple(member.model.substitutes.values()) for member in members}
    kind = "plausible values" if len(versions) == len(members) else "imputations"
    return f"Pooled over {len(members)} {kind} by Rubin's rules." if len(members) > 1 else ""


def _doubts(members: Members) -> str:
    fit = Overview(members)
    if not fit.converged:
        return "THE FIT DID NOT CONVERGE."
    return "A variance is 0, or random effects are perfectly correlated." if fit.singular else ""


def sentences(members: Members) -> list[str]:
    """One for each topic, perhaps empty."""
    return [describe(members) for describe in (_estimator, _weights, _errors, _pooling, _doubts)]


def abbreviations(names: Collection[str], has_intervals: bool, has_references: bool) -> str:
    """Of the rows with these names."""
    used = [
        "CI, confidence interval" if has_intervals else "SE, standard error",
        *["Ref., reference category"] * has_references,
    ]
    used += [meaning for short, meaning in _ABBREVIATIONS.items() if any(short in name for name in names)]
    return f"{'; '.join(used)}."


def paper_note(by_model: Mapping[str, list[str]]) -> str:
    """Each sentence has its models' names, unless it holds for all."""
    said = []
    for topic in itertools.zip_longest(*by_model.values(), fillvalue=""):
        names: dict[str, list[str]] = {}
        for name, text in zip(by_model, topic, strict=True):
            names.setdefault(text, []).append(name)
        said += [text if len(names) == 1 else f"{', '.join(models)}: {text}" for text, models in names.items() if text]
    return " ".join(said)
