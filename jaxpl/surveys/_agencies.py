"""The function for each survey."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jaxpl._errors import InputError, check_choice, option, suggest
from jaxpl.design._survey_design import SurveyDesign
from jaxpl.surveys import _facts
from jaxpl.surveys._carried import completion
from jaxpl.surveys._level_weights import FrameCounts, with_level_weights
from jaxpl.surveys._opened import Choices, Opened, open_files
from jaxpl.surveys._pooling import check_one_country_each, on_one_scale
from jaxpl.surveys._stages import own_strata, staged

ClusterShares = float | Sequence[float] | None

_READING = "text", "missing", "encoding", "delimiter", "decimal", "sheet", "labels"
_CHOICES = [field.name for field in dataclasses.fields(Choices) if field.name != "reading"]


def _open(survey: _facts.Survey, data: Any, given: dict[str, Any]) -> Opened:
    for name in given.keys() - {*_READING, *_CHOICES}:
        raise InputError(f"{option(name)} does not apply to {survey.name}.{suggest(name, [*_READING, *_CHOICES])}")
    reading = {name: given.pop(name) for name in _READING if name in given}
    return open_files(survey, data, Choices(**given, reading=reading))


def _one_or_each(design_at: Callable[[Any], SurveyDesign], values: ClusterShares) -> Any:
    return {value: design_at(value) for value in values} if isinstance(values, Sequence) else design_at(values)


def _designs(files: Opened, cluster_share: ClusterShares, both_halves: bool | None = None) -> Any:
    complete = completion(files, both_halves)
    return _one_or_each(lambda share: complete(staged(files, share)), cluster_share)


def pisa(data: Any, *, cluster_share: ClusterShares = None, **choices: Any) -> Any:
    """The design of a PISA student file of any cycle, with one country or many.

    The school weight is usually in the school file, which `merge=` matches by country and school. Plausible values go
    by their stem, such as `MATH`. `help(jaxpl.surveys)` has the other keywords.
    """
    return _designs(_open(_facts.PISA, data, choices), cluster_share)


def timss(data: Any, *, jackknife: str | None = None, cluster_share: ClusterShares = None, **choices: Any) -> Any:
    """The design of a TIMSS, PIRLS, ICILS or ICCS student file. Plausible values go by their stem, such as `BSMMAT`.

    jackknife: `"both"` halves of every zone make a replicate, as since 2015; or `"one"` half, as until 2011 and in
        ICILS and ICCS. By default the study's own, as far as the file's name and columns show it, and else both.
    """
    if jackknife is not None:
        check_choice("jackknife", jackknife, ["both", "one"])
    return _designs(
        _open(_facts.TIMSS, data, choices), cluster_share, None if jackknife is None else jackknife == "both"
    )


def dhs(
    data: Any,
    *,
    cluster_share: ClusterShares = None,
    frame_counts: Any = None,
    households: float | None = None,
    completed_households: float | None = None,
    alpha: ClusterShares = None,
    populations: Mapping[str, float] | None = None,
    **choices: Any,
) -> Any:
    """The design of a DHS women's, men's, couples' or household file.

    data: a file or a frame, or a list of them to pool countries.
    populations: for each country's code, the size of the surveyed population, to which its weights are scaled.
        Without it the countries of a list count equally.

    A fit that depends on each stage's weight asks for `cluster_share`, or else for these:

    frame_counts: a table or a path, with a row for each `stratum`: its census `clusters`, their mean
        `households_per_cluster`, the households `selected_per_cluster`, and perhaps its `completed_clusters`.
    households, completed_households: the numbers in the country, and interviewed.
    alpha: the share of the weights' variation that goes to clusters, by default 0.5. A list gives a dictionary.
    """
    counts = FrameCounts(frame_counts, households, completed_households)
    if frame_counts is None:
        if any(value is not None for value in (households, completed_households, alpha)):
            raise InputError(f"Level weights need {option('frame_counts')}.")
        files = _open(_facts.DHS, data, choices)
        if populations is None and not isinstance(data, list | tuple):
            return _designs(files, cluster_share)
        countries = files.frame[files.needed(_facts.DHS.country, "country", "populations")]
        parts = getattr(files.table.parts[0], "files", files.table.parts)
        check_one_country_each(countries, [len(part.loaded) for part in parts])
        complete = completion(files)
        return _one_or_each(
            lambda share: complete(on_one_scale(staged(files, share), countries, populations)), cluster_share
        )
    if cluster_share is not None:
        raise InputError(f"Give {option('frame_counts')} or {option('cluster_share')}, not both.")
    files = _open(_facts.DHS, data, choices)
    sample, complete, stratum = staged(files, 0), completion(files), own_strata(files)
    if stratum is None or populations is not None or sample.stages[0].columns.stratum != stratum:
        raise InputError("Level weights are for one survey at a time, with its strata.")
    return _one_or_each(
        lambda share: complete(with_level_weights(sample, stratum, counts, share)), 0.5 if alpha is None else alpha
    )


def nhanes(data: Any, *, weight: str | None = None, cluster_share: ClusterShares = None, **choices: Any) -> Any:
    """The design of an NHANES demographics file, into which `merge=` matches other components by SEQN.

    It needs the `weight` of the smallest subsample that you use, such as `"WTMEC2YR"`.
    """
    return _designs(_open(_facts.NHANES, data, choices | {"weight": weight}), cluster_share)
