"""The note under a paper's table: the estimator, the weights and the kind of errors."""

from collections.abc import Mapping

from jaxpl.inference._uncertainty import Members
from jaxpl.models._model import Model
from jaxpl.reports._overview import overview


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
        failed = overview(members).n_failed_replicates
        failures = f", of which {failed:,} failed" if failed else ""
        floor = "" if resampling.added is None else f", and are at least the sandwich's, clustered by {units}"
        return f"Standard errors are from {len(resampling.status):,} {resampling.method} replicates{failures}{floor}."
    corrections = "" if members[0].correction is None else ", with small-sample corrections"
    return f"Standard errors are design-based sandwich estimates, clustered by {units}{corrections}."


def _pooling(members: Members) -> str:
    kind = "plausible values" if members[0].model.substitutes else "imputations"
    return f"Pooled over {len(members)} {kind} by Rubin's rules." if len(members) > 1 else ""


def _doubts(members: Members) -> str:
    fit = overview(members)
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
        said += [text if len(names) == 1 else f"{', '.join(own)}: {text}" for text, own in names.items() if text]
    return " ".join(said)
