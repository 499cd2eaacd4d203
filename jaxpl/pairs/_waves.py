"""A panel's pair weights.

Someone who is seen at a wave was seen at the earlier ones, so two waves of one person take the later one's weight. Two
persons take their pair weight at the baseline, times what each row's wave adds to its person's weight.
"""

import numpy as np

from jaxpl._codes import is_nested
from jaxpl._columns import name_rows
from jaxpl._errors import DesignError, InputError, option
from jaxpl._options import Options
from jaxpl.design._sample import Panel, Sample
from jaxpl.pairs._arrays import Waves, Weights
from jaxpl.pairs._pairing import Pairing

_USUAL_RATIOS = (0.75, 5)  # Of the first wave's weights to the stages', after nonresponse and calibration.


def _baseline(sample: Sample, panel: Panel, rows: np.ndarray) -> tuple[np.ndarray, float]:
    """Each row's person's weight from the stages, and what brings that to the scale of the wave weights."""
    if not panel.has_stage_weights:
        raise DesignError(
            "The model has groups larger than a person, and a pair of two persons needs the weight of each stage at "
            f"the baseline. Give {option('weights')}: at least that of the first stage."
        )
    baseline = np.prod([stage.weight[stage.unit[rows]] for stage in sample.stages], 0)
    if (baseline == 0).any():
        raise DesignError(
            f"A stage's weight is 0 in {name_rows(sample.frame.index[rows], baseline == 0)}, which have a wave weight. "
            "A late entrant needs the stages' weights with which they were drawn."
        )
    first = rows[is_first := panel.wave[rows] == panel.wave[rows].min()]
    ratio = sample.weight[first].sum() / baseline[is_first].sum()
    has_own_weight = sample.stages[-1].columns.has_weight
    is_rescaled = ratio < _USUAL_RATIOS[0] or (has_own_weight and ratio > _USUAL_RATIOS[1])
    # Wave weights are often normalised. What a wave adds to a person's weight is then judged from the first.
    return baseline, ratio if is_rescaled else 1


def with_waves(weights: Weights, sample: Sample, options: Options, pairing: Pairing, rows: np.ndarray) -> Weights:
    """From the weights of the baseline."""
    panel = sample.panel
    assert panel is not None
    for name, value in (("pairs", "all"), ("cluster_weighting", "units")):
        if getattr(options, name) == value:
            raise InputError(f"{option(name, value)} cannot use wave weights. Leave that option out.")
    person = sample.stages[-1].unit[rows]
    added = sample.weight[rows]
    if all(is_nested(cluster, person) for cluster in pairing.clusters):
        weights = weights._replace(weight=added, stages=())
    else:
        baseline, scale = _baseline(sample, panel, rows)
        added = added / (scale * baseline)
        weights = weights._replace(weight=weights.weight * added * np.sqrt(scale))
    return weights._replace(waves=Waves(person, panel.wave[rows], 1 / added))
