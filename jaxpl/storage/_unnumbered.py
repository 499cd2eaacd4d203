"""Stand-ins for the classes in a pickle of 0.1.0, which turn into today's objects as they load."""

import ast
import functools
import re
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from jaxpl._errors import InputError, already_warned
from jaxpl.design._survey_design import sample_of
from jaxpl.families._family import identity
from jaxpl.families._gaussian import GAUSSIAN, gaussian_loglik
from jaxpl.formula._build import matrices_on, relearn
from jaxpl.formula._reading import read_formula
from jaxpl.pairs._pairing import find_pairs
from jaxpl.storage import _records
from jaxpl.storage._migration import restore

# The named tuples of 0.1.0, with their fields.
_TUPLES = {
    "Counts": "n_correlated_pairs n_unpaired all_pairs relatedness",
    "Encoder": "text spec names terms",
    "Factor": "columns levels",
    "Matrices": "rows x z offset groups",
    "OptimiserRecord": "status message iterations evaluations passes remaining_step boundary_violation deviances",
    "Resampling": "method estimates status factors about_mean",
    "StageColumns": "id stratum weight prob fpc",
    "Term": "factor names",
}
_CHANGED_MEANING = "this fit was stored by a release that evaluated it differently. Refit the model"


def _new(tag: str, **fields: Any) -> Any:
    return _records.rebuild(tag, fields)


class _Record:
    """Holds whatever the old class held."""

    def __new__(cls, *values: Any) -> Any:
        record = super().__new__(cls)
        vars(record).update(zip(_TUPLES.get(cls.__name__, "").split(), values, strict=False))
        return record

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if convert := _CONVERSIONS.get(type(self).__name__):
            converted = convert(SimpleNamespace(**state))
            vars(self).clear()
            vars(self).update(vars(converted))
            self.__class__ = type(converted)

    # A built-in family held these methods of its response, and pickle looks them up.
    inverse_link = working_response = expected = None


def _psus(old: Any, of_row: Any, columns: tuple) -> Any:
    return _new("psus", of_row=of_row, stratum=old.stratum, lonely_psu=old.lonely_psu, columns=columns)


def _design(old: Any) -> Any:
    stages = []
    for stage in old._stages:
        names = vars(stage.columns) | ({"id": None} if stage.columns.id == "rows" and "rows" not in old._frame else {})
        stages.append(_new("stage", **vars(stage) | {"columns": _new("stage columns", **names)}))
    first = stages[0].columns
    psus = _psus(old._psus, stages[0].unit, (first.id,) if first.stratum is None else (first.stratum, first.id))
    joint = vars(old._joint)["matrix"] if isinstance(old._joint, _Record) else old._joint
    fields = {"frame": old._frame, "stages": stages, "weight": old._weight, "domain": old._domain, "joint": joint}
    return _new("design", _sample=_new("sample", **fields, psus=psus, notes=(old._note,) if old._note else ()))


def _design_replicates(old: Any) -> Any:
    fields = {name: value for name, value in vars(old).items() if name != "_psu"}
    return _new("design replicates", **fields | {"_psus": _psus(old._psus, old._psu, ())})


def _replicate_weights(old: Any) -> Any:
    index, weights = None if old._by_position else old._table.index, old._table.to_numpy().T
    return _new(
        "replicate weights", _index=index, _weights=weights, method=old.method, scale=old.scale, rscales=old.rscales
    )


def _family(old: Any) -> Any:
    """A built-in family stays a record, which holds today's: an object's class can change only to one like it."""
    if isinstance(old.pair_loglik, _Record):  # The integral of a built-in response.
        link = type(vars(old.pair_loglik)["response"]).__name__.lower()
        record = _Record()
        record.family = _new("poisson", link="log") if link == "poisson" else _new("bernoulli", link=link)
        return record
    return _new("family", **vars(old))


def _learnt_before(variable: Any, encoders: list[Any]) -> Any:
    """For a plausible value, whose column is no longer known: what formulaic had kept."""

    def squeezed(text: str) -> str:
        return re.sub(r"\W|_", "", text)

    states = {squeezed(key): state for encoder in encoders for key, state in encoder.spec.transform_state.items()}
    calls = [variable.spelling(node) for node in ast.walk(variable.tree) if isinstance(node, ast.Call)]
    coding: dict[str, Any] = next(
        (e.spec.encoder_state[variable.name][1] for e in encoders if variable.name in e.spec.encoder_state), {}
    )
    levels = pd.Index(coding["categories"]) if "categories" in coding else None
    has_summary = any(
        isinstance(node, ast.Attribute) and getattr(node.value, "id", "") != "np" for node in ast.walk(variable.tree)
    )
    memory = {call: states[squeezed(call)] for call in calls if squeezed(call) in states}
    return _new("learnt", memory=memory, levels=levels, obstacle=_CHANGED_MEANING if has_summary else None)


def _recipe(old: Any, matrices: Any, frame: Any) -> Any:
    """Learn the formula's means and levels again from the stored rows, and check that it means what it did."""
    given = [re.fullmatch(r"0 \+ I\(Q\((['\"])(.*)\1\)\)", encoder.text) for encoder in old.offsets[-1:]]
    offset_column = given[0][2] if given and given[0] and old.formula.count("offset") < len(old.offsets) else None
    variables, encoders = (
        read_formula(old.formula, old.levels, offset_column).covariates(),
        [old.fixed, *old.random, *old.offsets],
    )
    known = [variable for variable in variables if all(name in frame for name in variable.columns)]
    recipe = _new(
        "recipe",
        formula=old.formula,
        offset_column=offset_column,
        fixed_columns=old.fixed.names,
        fixed_names=old.fixed_names,
        fixed_terms=old.fixed.terms,
        factors=tuple(_new("grouping factor", **vars(factor)) for factor in old.factors),
        terms=tuple(_new("random term", **vars(term)) for term in old.terms),
        variables={variable.name: _learnt_before(variable, encoders) for variable in variables},
        column_levels={
            name: None
            if levels is None
            else pd.CategoricalDtype(levels, name in frame and getattr(frame[name].dtype, "ordered", False))
            for name, levels in old.levels.items()
        },
        labels={},
    )
    try:
        recipe = replace(recipe, variables=recipe.variables | relearn(known, frame, matrices.rows))
        if len(known) < len(variables) or any(learnt.obstacle for learnt in recipe.variables.values()):
            return recipe
        again = matrices_on(recipe, frame.iloc[matrices.rows], True, False)
        both = (again.x, matrices.x), (again.z, matrices.z), (again.offset, matrices.offset)
        if all(then is None or np.allclose(np.asarray(now), then, rtol=1e-6, atol=1e-9) for now, then in both):
            return recipe
    except (InputError, ValueError):
        pass
    return replace(recipe, variables={k: v._replace(obstacle=_CHANGED_MEANING) for k, v in recipe.variables.items()})


def _model(old: Any) -> Any:
    sample, matrices = sample_of(old.design), _new("matrices", **vars(old.frame.matrices))
    family = _new("gaussian") if old.family == _new("gaussian") else getattr(old.family, "family", old.family)
    scaling, outcome = vars(old).get("scaling"), old.frame.outcome
    method = "pairwise" if "scaling" not in vars(old) else "naive" if scaling is None else "stagewise"
    frame = _new(
        "model frame", recipe=_recipe(old.frame.recipe, matrices, sample.frame), matrices=matrices, outcome=outcome
    )
    plain = {"efficient": False, "difference_weight": 0.0, "small_sample": False}
    options = _new("options", **vars(old.options), **plain, scaling=scaling)
    event = outcome.iloc[old.y.argmax()] if getattr(family, "outcome", "") == "binary" else None
    label = None if event is None else str(event).removesuffix(".0")
    return _new(
        "model", method=method, sample=sample, frame=frame, family=family, options=options, y=old.y, event=label
    )


def _estimate(old: Any) -> Any:
    with already_warned():
        model = _model(old.source)
    rows, (n_pairs, n_unpaired, _, relatedness) = model.frame.matrices.rows, vars(old.counts).values()
    used = find_pairs(model.frame, model.sample, model.options).used if n_unpaired else None
    present = model.sample.psus.holding(rows if used is None else rows[np.asarray(used)])
    way = "clusters" if model.method != "pairwise" else "centred nodes" if model.response else "tiles"
    kept = {
        name: vars(old)[name]
        for name in ["parameters", "covariance", "inverse_information", "influence", "deviance", "singular"]
    }
    return _new(
        "estimate",
        model=model,
        counts=_new(
            "counts", n_correlated_pairs=n_pairs, n_unpaired=n_unpaired, relatedness=relatedness, present=present
        ),
        optimiser=_new("optimiser record", **vars(old.optimiser)),
        summation=restore(1, "summation", {"way": way, "nodes": model.options.nodes or 0}),
        resampling=old.resampling and _new("resampling", **vars(old.resampling)),
        **kept,
    )


_CONVERSIONS = {
    "DesignReplicates": _design_replicates,
    "Family": _family,
    "Fit": lambda old: _new("fit", members=list(map(_estimate, old.members))),
    "ReplicateWeights": _replicate_weights,
    "SurveyDesign": _design,
}


@functools.cache
def stand_in(name: str) -> Any:
    """What an old pickle gets for a class or a function of a retired module."""
    functions = {
        "identity": identity,
        "gaussian_loglik": gaussian_loglik,
        "_gaussian_expected_loglik": GAUSSIAN.expected_loglik,
    }
    return functions.get(name) or type(name, (_Record,), {})
