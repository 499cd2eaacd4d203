"""A design in words."""

import numpy as np

from jaxpl._errors import first_few
from jaxpl.design._probabilities import is_simple_random
from jaxpl.design._sample import Panel, Sample, SamplingStage


def _pair_rule(sample: Sample, stage: SamplingStage) -> str:
    if not isinstance(sample.joint, str):
        return "known"
    if sample.joint == "independent":
        return "independent"
    return "exact" if sample.joint == "auto" and is_simple_random(stage) else "Hájek"


def _waves(sample: Sample, panel: Panel) -> str:
    counts = np.bincount(panel.wave[sample.domain], minlength=len(panel.names))
    persons = first_few([f"{name} ({count:,})" for name, count in zip(panel.names, counts, strict=True)], 12)
    return f"Waves of {panel.columns[0]} (persons): {persons}; longitudinal weight {panel.columns[1]}"


def design_lines(sample: Sample) -> list[str]:
    lines, psus, first = [], sample.psus, sample.stages[0]
    for number, stage in enumerate(sample.stages, 1):
        stratified = stage.columns.stratum is not None
        strata = f" in {stage.cell.max() + 1:,} strata ({stage.columns.stratum})" if stratified else ""
        drawn = f"{stage.source}; {_pair_rule(sample, stage)} pair probabilities"
        if sample.panel is not None and not stage.columns.has_weight:
            drawn = "no weight of its own"
        lines.append(f"Stage {number}: {len(stage.weight):,} {stage.columns.units}{strata}; {drawn}")
    if sample.panel is not None:
        lines.append(_waves(sample, sample.panel))
    if psus.lonely.any():
        lines.append(f"Strata with one PSU: {psus.lonely.sum()}, lonely_psu={psus.lonely_psu!r}")
    if not sample.domain.all():
        inside = len(set(first.unit[sample.domain].tolist()))
        rows = f"{sample.domain.sum():,} of {len(sample.domain):,} rows"
        lines.append(f"Domain: {rows}, in {inside:,} of {len(first.weight):,} PSUs")
    return [*lines, *sample.notes]
