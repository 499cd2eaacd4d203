"""A survey's strata and stages, with each stage's weight if the file has them and else a split of the total."""

import re
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxpl._codes import combine, is_nested, n_levels, per_level
from jaxpl._columns import label_codes, name_rows, numbers
from jaxpl._errors import DesignError, InputError, already_warned, either, first_few, option
from jaxpl.design._sample import Sample
from jaxpl.design._sampling_stages import with_stage_above
from jaxpl.design._survey_design import SurveyDesign, sample_from, sample_of
from jaxpl.surveys._opened import Opened, listed


def strata_of_whole_schools(files: Opened, strata: str, frame: pd.DataFrame, notes: list[str]) -> str:
    """Where every school is taken, jackknife zones pair classes within schools. Such zones become one stratum."""
    survey = files.survey
    school = files.find(survey.stages[0].ids or ())
    if survey.zones is None or school is None or strata.casefold() != str(files.find(survey.zones[0])).casefold():
        return strata
    if str([*listed(files.choices.ids), school][0]).casefold() != school.casefold():
        return strata
    country = files.find(survey.country)
    countries = np.zeros(len(frame), int) if country is None else label_codes(frame[country]) + 1
    labels = [label_codes(frame[name]) for name in (school, strata)]
    if np.min(labels) < 0:
        return strata
    schools, zones = (combine(countries, label) for label in labels)
    is_split = np.bincount(per_level(combine(schools, zones), schools)) > 1
    if not is_split.any():
        return strata
    is_joined = np.bincount(zones, is_split[schools]) > 0
    name = f"{strata}_joined"
    frame[name] = pd.Categorical(np.where(is_joined[zones], "joined", frame[strata].astype(str)))
    notes.append(
        f"{is_split.sum():,} schools lie in several zones ({strata}). Those zones are joined into one stratum, so that "
        "schools stay whole. The agency's replicates hold such schools fixed."
    )
    return name


def under_psus(files: Opened, sample: Sample) -> Sample:
    """With the survey's PSUs as the first stage, if some hold several clusters."""
    name = files.find(files.survey.psus)
    if name is None or files.choices.ids is not None or (labels := label_codes(sample.frame[name])).min() < 0:
        return sample
    clusters = sample.psus
    psu = combine(clusters.stratum[clusters.of_row], labels)
    # Some files fill the column with a constant, or with the stratum.
    if not n_levels(clusters.stratum) < n_levels(psu) < len(clusters) or not is_nested(clusters.of_row, psu):
        return sample
    stages = with_stage_above(sample.stages, name, psu)
    regrouped = sample_from(sample.frame, stages, sample.weight, sample.joint, clusters.lonely_psu)
    return replace(regrouped, notes=sample.notes, has_assumed_stages=sample.has_assumed_stages)


def own_strata(files: Opened) -> str | None:
    given = files.choices.strata
    return None if given is False else given if isinstance(given, str) else files.find(files.survey.strata)


def _strata(files: Opened, frame: pd.DataFrame, notes: list[str]) -> str | None:
    """Countries are sampled apart, so they are strata too, and labels may restart in each."""
    strata, country = own_strata(files), files.find(files.survey.country)
    strata = strata and strata_of_whole_schools(files, strata, frame, notes)
    if country is None or frame[country].nunique() < 2:
        notes += [] if strata else ["Strata: none" + ("" if files.choices.strata is False else " in the file")]
        return strata
    notes.append(f"Countries: {frame[country].nunique():,} ({country})")
    if strata is None or strata.casefold() == country.casefold():
        return country
    both = pd.MultiIndex.from_arrays([frame[country], frame[strata]])
    size = len(both.levels[1])
    codes, keys = pd.factorize(both.codes[0].astype(np.int64) * size + both.codes[1], sort=True)
    levels = [f"{both.levels[0][key // size]}:{both.levels[1][key % size]}" if key >= 0 else str(key) for key in keys]
    frame[f"{country}:{strata}"] = pd.Categorical.from_codes(np.where(np.min(both.codes, 0) >= 0, codes, -1), levels)
    return f"{country}:{strata}"


def _weight(frame: pd.DataFrame, name: str) -> np.ndarray:
    return numbers(frame[name], "The weight", DesignError)


def _total_name(files: Opened) -> str:
    survey, name = files.survey, files.choices.weight
    if name is None and survey.weight_choices:
        choices = [column for column in files.table.names if re.fullmatch(survey.weight_choices, column, re.IGNORECASE)]
        raise DesignError(
            f"{survey.name} has several weights. Give that of the smallest subsample that you use, as "
            f"{either('weight', '--weights')}. These files have {first_few(choices, 12) or 'none'}."
        )
    return name or files.needed(survey.total, "weight", "weight")


def _total(files: Opened, frame: pd.DataFrame, notes: list[str]) -> str:
    name, divisor = _total_name(files), files.survey.divisor
    values = _weight(frame, name)
    if files.survey.weight_choices and (outside := np.isnan(values)).any():
        notes.append(f"{outside.sum():,} rows have no {name}, and are outside the domain")
        values = np.where(outside, 0, values)
    if divisor != 1 and np.nanmax(values) > 1e3:  # Unless the user has divided it already.
        name, values = f"{name}/{divisor:.0f}", values / divisor
    frame[name] = values
    return name


def _lacking_weights(files: Opened) -> str | None:
    """A note on the stages' weights, unless the file has them all."""
    survey = files.survey
    if all(stage.weights and all(map(files.find, stage.weights)) for stage in survey.stages):
        return None
    lacking = [" or ".join(names) for stage in survey.stages for names in stage.weights if not files.find(names)]
    advice = survey.stage_weight_advice.format(merge=option("merge"), frame_counts=option("frame_counts"))
    return f"The file has {f'no {first_few(lacking)}' if lacking else 'only the total weight'}. {advice}".strip()


def _stage_weights(files: Opened, frame: pd.DataFrame, notes: list[str]) -> list[str]:
    factors = [[files.find(names) for names in stage.weights] for stage in files.survey.stages]
    names = ["*".join(map(str, found)) for found in factors]
    for name, found in zip(names, factors, strict=True):
        values = np.prod([_weight(frame, str(each)) for each in found], 0)
        if (lost := np.isnan(values) & files.unmatched).any():
            notes.append(f"{lost.sum():,} unmatched rows have no {name}, and are outside the domain")
        frame[name] = np.where(lost, 0, values)
    return names


def _with_the_total(files: Opened, sample: Sample, notes: list[str]) -> Sample:
    """The last stage takes up any trimming of the total weights, but not a rescaling of them all."""
    if (name := files.choices.weight or files.find(files.survey.total)) is None:
        return sample
    total = _weight(files.frame, name)
    differs = ~np.isclose(sample.weight, total, rtol=0.01) & sample.domain
    if not differs.any():
        return sample
    problem = f"The stages' weights do not multiply to {name} in {name_rows(files.frame.index, differs)}."
    if files.choices.weight or not (total[differs] > 0).all():
        raise DesignError(f"{problem} Give {option('weights')} or {option('cluster_share')}.")
    ratios = np.divide(total, sample.weight, out=np.ones(len(total)), where=sample.domain)
    ratios /= np.median(ratios[sample.domain])
    *earlier, last = sample.stages
    notes.append(f"{problem} The last stage's weights are adjusted, so that they do up to one factor.")
    last = replace(last, weight=last.weight * per_level(last.unit, ratios))
    return replace(sample, stages=[*earlier, last], weight=sample.weight * ratios)


def staged(files: Opened, cluster_share: float | None) -> Sample:
    survey, choices, frame, notes = files.survey, files.choices, files.frame.copy(), list[str]()
    shared: dict[str, Any] = {"strata": _strata(files, frame, notes), "lonely_psu": choices.lonely_psu}
    lacking = None if cluster_share is not None or choices.weights else _lacking_weights(files)
    is_split = cluster_share is not None or lacking is not None
    stages = survey.stages[:1] if is_split else survey.stages
    ids = listed(choices.ids) or [stage.ids and files.needed(stage.ids, "ids", "ids") for stage in stages]
    if is_split:
        for name in (name for name in ("weights", "joint", "conditional") if getattr(choices, name) is not None):
            raise InputError(f"{option(name)} does not apply to a total weight that is split between the stages.")
        total = _total(files, frame, notes)
        design = SurveyDesign.from_final_weights(frame, ids, total, cluster_share=cluster_share, **shared)
        return replace(sample := sample_of(design), notes=(*sample.notes, *filter(None, [lacking]), *notes))
    weights, as_defined = (
        listed(choices.weights) or _stage_weights(files, frame, notes),
        choices.weights is choices.conditional is None,
    )
    conditional = choices.conditional
    if conditional is None and (as_defined or not survey.conditional):
        conditional = survey.conditional
    if as_defined and choices.ids is None and len(stages) > 1 and (inner := files.find(stages[1].strata)):
        shared["strata"] = [shared["strata"], inner]
    # Doubts about which weights are totals do not apply to those that the survey defines.
    with already_warned() if as_defined else nullcontext():
        design = SurveyDesign(
            frame, ids, weights=weights, conditional=conditional, joint=choices.joint or "auto", **shared
        )
    sample = _with_the_total(files, sample_of(design), notes) if as_defined else sample_of(design)
    return replace(sample, notes=tuple(notes))
