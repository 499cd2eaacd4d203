"""What a survey's design carries beside its stages: replicate weights and plausible values."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from jaxpl._codes import n_levels
from jaxpl._columns import label_codes
from jaxpl._errors import DesignError, first_few, option
from jaxpl.design._published import ReplicateWeights, ZoneReplicates
from jaxpl.design._replication import Replicates
from jaxpl.design._sample import Sample
from jaxpl.design._survey_design import SurveyDesign, design_of
from jaxpl.surveys import _facts
from jaxpl.surveys._opened import Opened
from jaxpl.surveys._stages import under_psus

Found = tuple[Replicates | None, str]  # With a description.
# The IEA's names end in the study and its cycle: m5 is TIMSS 2011, and r3 is PIRLS 2011.
_EARLY_FILE = re.compile(r"[ab]s[ag][a-z0-9]{3}(m[1-5]|r[1-3])\.", re.IGNORECASE)


def _fay(files: Opened, columns: list[str]) -> Found:
    survey = files.survey
    if len(columns) != survey.n_fay:
        raise DesignError(
            f"The file has {len(columns)} of {survey.name}'s {survey.n_fay} replicate weights, which would give wrong "
            f"errors. Keep them all, or give {option('replicates', False)}."
        )
    replicates = ReplicateWeights(files.table.columns(columns), method="fay", rho=survey.fay_rho)
    files.table.forget(columns)
    return replicates, f"{len(columns)} Fay, rho={survey.fay_rho} ({columns[0]} to {columns[-1]})"


def _uses_both_halves(files: Opened, zone: str, half: str) -> bool:
    """TIMSS and PIRLS do since 2015. ICILS and ICCS show in their columns' names, and the cycle in the file's."""
    is_early = _EARLY_FILE.match(Path(files.table.parts[0].path or "").name) or half.upper() == "JKINDIC"
    return not is_early and zone.upper() != "JKZONES"


def _zones(files: Opened, zone: str, half: str, both_halves: bool | None) -> Found:
    both_halves = _uses_both_halves(files, zone, half) if both_halves is None else both_halves
    zones, halves = label_codes(files.frame[zone]), label_codes(files.frame[half])
    if min(zones.min(), halves.min()) < 0 or n_levels(halves) != 2:
        raise DesignError(f"The jackknife needs {zone} in every row, and {half} as 0 or 1.")
    replicates = ZoneReplicates(zones, halves, both_halves)
    scheme = (
        "both halves of each, as since 2015" if both_halves else "one half of each, as until 2011 and in ICILS and ICCS"
    )
    return replicates, f"{len(replicates)} jackknife, from {n_levels(zones)} zones ({zone}, {half}): {scheme}"


def _replicates(files: Opened, both_halves: bool | None) -> Found:
    given = files.choices.replicates
    if isinstance(given, Replicates):
        return given, f"{len(given)} {given.method}, as given"
    if not given:
        return None, "turned off"
    if columns := _facts.fay_columns(files.survey, files.table.names):
        return _fay(files, columns)
    zone, half = (files.find(names) for names in files.survey.zones or ((), ()))
    return _zones(files, zone, half, both_halves) if zone and half else (None, "none in the file")


def _parents(files: Opened) -> dict[str, list[str]]:
    country = files.find(files.survey.country)
    countries = [country] if country and files.frame[country].nunique() > 1 else []
    return {
        name.casefold(): [*countries, *filter(None, [files.find(parents)])]
        for names, parents in files.survey.restarting
        for name in names
    }


def completion(files: Opened, both_halves: bool | None = None) -> Callable[[Sample], SurveyDesign]:
    """What turns each version of the survey's stages into a design."""
    replicates, description = _replicates(files, both_halves)
    values = _facts.plausible_columns(files.survey, files.table.names) | dict(files.choices.plausible_values or {})
    notes = [f"Survey: {files.survey.name}", *files.notes, f"Replicates: {description}"]
    if values:
        notes.append(
            f"Plausible values: {first_few([f'{stem} ({len(columns)})' for stem, columns in values.items()], 6)}"
        )

    def complete(sample: Sample) -> SurveyDesign:
        sample = under_psus(files, sample)
        return design_of(
            replace(
                sample,
                notes=(*sample.notes, *notes),
                replicates=replicates,
                plausible_values=values,
                source=files.table,
                missing_codes=files.survey.missing_codes,
                parents=_parents(files),
            )
        )

    return complete
