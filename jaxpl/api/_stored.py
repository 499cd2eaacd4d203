"""What a pickled fit keeps of its sample: the model's own columns in its own rows, and the design as numbers."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxpl._columns import with_labels_of
from jaxpl.design._sample import Sample
from jaxpl.inference._uncertainty import Members


def _without_other_rows(members: Members, rows: np.ndarray) -> Sample:
    """Of members that share one sample."""
    sample = members[0].model.sample
    recipes = [member.model.frame.recipe for member in members]
    labels = [name for recipe in recipes for factor in recipe.factors for name in factor.columns]
    predictors = [
        member.model.substitutes.get(name, name)
        for member, recipe in zip(members, recipes, strict=True)
        for name in recipe.column_levels
    ]
    names = [name for name in (*predictors, *labels, *sample.psus.factor) if name in sample.frame.columns]
    frame = sample.at(rows, names)
    held = rows
    if any(member.model.options.relmat or member.model.options.cluster_weighting == "units" for member in members):
        # These count a group's members in the whole sample. Other rows keep their labels, and nothing else.
        held = np.arange(len(sample.weight))
        frame = frame.iloc[np.searchsorted(rows, held).clip(max=len(rows) - 1)].set_axis(sample.frame.index)
        frame = frame.assign(**{name: sample.frame[name].array for name in labels})
    for name in set(frame.columns) - set(predictors):
        if isinstance(frame[name].dtype, pd.CategoricalDtype):
            frame[name] = frame[name].cat.remove_unused_categories()
    with_labels_of(frame, sample.frame)
    replicates = sample.replicates and sample.replicates.for_rows(sample, rows)
    return replace(sample, frame=frame, held_rows=held, replicates=replicates, source=None, plausible_values={})


def with_only_their_rows(members: Members) -> Members:
    """Members that shared a sample, or their replicates, still do."""
    trimmed = list(members)
    for sample in {id(member.model.sample): member.model.sample for member in members}.values():
        places = [place for place, member in enumerate(members) if member.model.sample is sample]
        rows = np.unique(np.concatenate([members[place].model.frame.matrices.rows for place in places]))
        kept = (
            sample if sample.held_rows is not None else _without_other_rows([members[place] for place in places], rows)
        )
        replicates = {id(sample.replicates): kept.replicates, id(None): None}
        for place in places:
            member = members[place]
            if (resampling := member.resampling) is not None:
                given = resampling.replicates
                if id(given) not in replicates:
                    replicates[id(given)] = given.for_rows(sample, rows)
                resampling = resampling._replace(replicates=replicates[id(given)])
            trimmed[place] = replace(member, model=replace(member.model, sample=kept), resampling=resampling)
    return trimmed
