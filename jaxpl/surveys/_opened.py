"""A survey's files, opened and merged, and the choices that a user may make instead of the survey's."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpl._errors import DesignError, DesignWarning, InputError, first_few, option, suggest, warn
from jaxpl.design._replication import Replicates
from jaxpl.io._request import MissingCodes
from jaxpl.surveys import _facts
from jaxpl.surveys._facts import Survey
from jaxpl.surveys._table import SurveyTable, match, open_part


def listed(given: Any) -> list[Any]:
    return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]


@dataclass(frozen=True)
class Choices:
    """None leaves the choice to the survey's facts."""

    merge: Any = None
    columns: Sequence[str] = ()
    ids: Sequence[str | None] | None = None
    strata: str | bool | None = None
    weights: Sequence[str] | None = None
    conditional: bool | None = None
    weight: str | None = None
    joint: str | None = None
    lonely_psu: str = "adjust"
    replicates: Replicates | bool = True
    plausible_values: Mapping[str, Sequence[str]] | None = None
    reading: dict[str, Any] = field(default_factory=dict)

    @property
    def named(self) -> list[str]:
        given = (self.ids, self.strata, self.weights, self.weight)
        return [name for names in given for name in listed(names) if isinstance(name, str)]


class Opened(NamedTuple):
    survey: Survey
    choices: Choices
    table: SurveyTable
    frame: pd.DataFrame  # The design's columns.
    unmatched: np.ndarray
    notes: list[str]

    def find(self, alternatives: Sequence[str]) -> str | None:
        """The first of these that the file has, and has filled in."""
        return next(
            (name for name in _facts.all_of(alternatives, self.frame.columns) if self.frame[name].notna().any()), None
        )

    def needed(self, alternatives: Sequence[str], what: str, argument: str) -> str:
        if name := self.find(alternatives):
            return name
        raise DesignError(
            f"A {self.survey.name} file has its {what} in {' or '.join(alternatives)}, and this one does not. "
            f"Give {option(argument)}."
        )


def open_files(survey: Survey, data: Any, choices: Choices) -> Opened:
    files, reading = [data, *listed(choices.merge)], choices.reading
    if reading and not any(isinstance(file, str | os.PathLike) for each in files for file in listed(each)):
        raise InputError(f"{first_few(reading)} is for reading files, but the data are a frame already.")
    if isinstance(data, list | tuple) and (survey is not _facts.DHS or not data):
        raise InputError(f"Give one {survey.name} file, or a data frame. Only DHS takes a list, of one file or more.")
    if len(files) > 1 and not survey.merge_keys:
        raise InputError(f"{survey.name} files have no one key, so {option('merge')} does not apply. Merge them first.")

    def choose(header: list[str]) -> tuple[list[str], list[str]]:
        design = _facts.design_columns(survey, header) + _facts.all_of(choices.named, header)
        design += _facts.fay_columns(survey, header) if choices.replicates is True else []
        stems = _facts.plausible_columns(survey, header)
        others = [
            column
            for name in listed(choices.columns)
            for column in stems.get(name.upper()) or _facts.all_of([name], header)
        ]
        return design or header[:1], others

    text, missing = listed(reading.get("text")), MissingCodes(reading.get("missing"))
    ids = [*_facts.id_names(survey), *survey.labels, *filter(None, listed(choices.ids))]
    table = SurveyTable([open_part(file, reading | {"text": [*text, *ids]}, choose) for file in files])
    for name in (name for name in (*text, *missing.by_column) if name not in table):
        raise InputError(f"There is no column {name!r} in the data.{suggest(name, table.names)}")
    unmatched, notes = np.zeros(len(table.parts[0].loaded), bool), []
    for part in table.parts[1:]:
        part.positions, keys = match(survey, table.parts[0], part)
        unmatched |= (is_absent := part.positions < 0)
        notes.append(f"Merged by {', '.join(keys)}: {is_absent.sum():,} of {len(is_absent):,} rows unmatched")
        if is_absent.any() and not survey.weight_choices:  # That is expected of files that cover subsamples.
            warn(f"{notes[-1]}. Their columns from the merged file are missing.", DesignWarning)
    frame = table.columns([*_facts.design_columns(survey, table.names), *choices.named])
    return _as_in_these_files(Opened(survey, choices, table, frame, unmatched, notes))


def _as_in_these_files(files: Opened) -> Opened:
    """With the facts that differ between a survey's kinds of file settled."""
    survey = files.survey
    for stages in (survey.stages, *survey.other_stages):
        if all(files.find(names) for stage in stages for names in stage.weights):
            survey = survey._replace(stages=stages)
            break
    weights = _facts.all_of(survey.couples or (), files.frame.columns)
    if len(weights) == 2 and files.choices.weight is None and files.frame[weights].notna().all(axis=None):
        files.notes.append(f"A couples' file, so the weight is the men's ({weights[1]}), since men respond less often")
        survey = survey._replace(total=(weights[1],))
    return files._replace(survey=survey)
