"""Where a survey's strata and PSUs do not line up with its schools or clusters."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxpl._codes import combine, is_nested, n_levels, per_level
from jaxpl._columns import label_codes
from jaxpl.design._final_weights import with_stage_above
from jaxpl.design._sample import Sample
from jaxpl.design._survey_design import sample_from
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
    schools, zones = (combine(countries, own) for own in labels)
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
