"""A design in words."""

from jaxpl.design._probabilities import is_simple_random
from jaxpl.design._sample import Sample, SamplingStage


def _pair_rule(sample: Sample, stage: SamplingStage) -> str:
    if not isinstance(sample.joint, str):
        return "known"
    if sample.joint == "independent":
        return "independent"
    return "exact" if sample.joint == "auto" and is_simple_random(stage) else "Hájek"


def describe(sample: Sample) -> list[str]:
    lines, psus, first = [], sample.psus, sample.stages[0]
    for number, stage in enumerate(sample.stages, 1):
        stratified = stage.columns.stratum is not None
        strata = f" in {stage.cell.max() + 1:,} strata ({stage.columns.stratum})" if stratified else ""
        lines.append(
            f"Stage {number}: {len(stage.weight):,} {stage.columns.units}{strata}; {stage.source}; "
            f"{_pair_rule(sample, stage)} pair probabilities"
        )
    if psus.lonely.any():
        lines.append(f"Strata with one PSU: {psus.lonely.sum()}, lonely_psu={psus.lonely_psu!r}")
    if not sample.domain.all():
        inside = len(set(first.unit[sample.domain].tolist()))
        rows = f"{sample.domain.sum():,} of {len(sample.domain):,} rows"
        lines.append(f"Domain: {rows}, in {inside:,} of {len(first.weight):,} PSUs")
    return [*lines, *sample.notes]
