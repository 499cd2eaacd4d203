"""From a formula, a design and options to one model, or to one for each plausible value."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxpl._columns import as_frame, column, value_labels
from jaxpl._errors import DesignError, FormulaError, InputError, already_warned, either, first_few, option
from jaxpl._options import Options
from jaxpl.checks._design import warn_if_one_unit_is_drawn
from jaxpl.checks._dropout import check_dropout
from jaxpl.checks._values import Use, check_codes, check_labels, uses, without_agency_codes
from jaxpl.design._clustering import clustered, with_model_factors
from jaxpl.design._sample import Sample
from jaxpl.design._survey_design import SurveyDesign, sample_of
from jaxpl.expressions._parse import of_column
from jaxpl.families._family import Family
from jaxpl.families._gaussian import GAUSSIAN
from jaxpl.families._predictors import Multinomial
from jaxpl.families._response import Response
from jaxpl.formula._build import build
from jaxpl.formula._frame import ModelFrame, Predictor, group_codes
from jaxpl.formula._reading import Reading, columns_used, read_formula
from jaxpl.formula._syntax import check_random_terms, inside, parse
from jaxpl.formula._variables import complete_rows
from jaxpl.models._model import Method, Model
from jaxpl.models._outcome import family_of, predictors_of, read_outcome
from jaxpl.models._plain_fit import rows_have_a_likelihood, with_start
from jaxpl.models._residual_model import ResidualRequest, residual_request, with_residuals

_NO_ROWS = "A row has no likelihood of its own in this family, so pairs count as in Lumley and Huang's estimator."


def check_complete(chosen: Sequence[str], available: Iterable[object], what: str) -> None:
    """A pattern with ? for the number misses those that have two digits."""
    shapes = {re.sub("[0-9]+", "#", str(name).casefold()) for name in chosen}
    length, folded = max(len(str(name)) for name in chosen), {str(name).casefold() for name in chosen}
    missed = [
        name
        for name in map(str, available)
        if len(name) > length and re.sub("[0-9]+", "#", name.casefold()) in shapes and name.casefold() not in folded
    ]
    if missed and len(shapes) == 1:
        raise InputError(f"{what} takes {len(chosen)} columns, but leaves out {first_few(missed)}. Name them all.")


def plausible_values_for(used: Sequence[str], sample: Sample, given: object) -> dict[str, list[str]]:
    """Those that were given, and the survey's own for any stem that the formula uses."""
    stems = {stem.casefold(): stem for stem in sample.plausible_values}
    found = {}
    for name in (
        name for name in used if name.casefold() in stems and not (isinstance(given, Mapping) and name in given)
    ):
        stem = stems[name.casefold()]
        is_column = name in (sample.source.names if sample.source else sample.frame.columns)
        if name in sample.column_names and is_column == (name == stem):
            raise InputError(
                f"{name!r} may mean the plausible values {first_few(sample.plausible_values[stem], 2)}, or a column of "
                f"that name. Rename the column, or give {option('plausible_values')}."
            )
        if not is_column:
            found[name] = sample.plausible_values[stem]
    found |= given if isinstance(given, Mapping) else {}
    counts = {
        0 if isinstance(columns, str) or not hasattr(columns, "__len__") else len(columns) for columns in found.values()
    }
    if (
        (given is not None and not (isinstance(given, Mapping) and given))
        or len(counts) > 1
        or min(counts, default=2) < 2
    ):
        example = either("{'SCORE': ['PV1MATH', 'PV2MATH']}", "SCORE=PV1MATH,PV2MATH")
        raise InputError(
            f"{option('plausible_values')} must map each name in the formula to equally many columns, at least two, "
            f"as in {example}."
        )
    for name, columns in found.items():
        if name not in used:
            raise InputError(f"{option('plausible_values')} names {name!r}, which the formula does not use.")
        if len(set(columns)) < len(columns):
            raise InputError(f"{option('plausible_values')} lists a column twice for {name!r}.")
        if len(columns) == 9:
            check_complete(list(columns), sample.source.names if sample.source else sample.frame.columns, repr(name))
    return {name: list(columns) for name, columns in found.items()}


def sample_of_groups(formula: str, data: Any, options: Options) -> Sample:
    """A design's sample, or that of a plain data frame, in which the model's groups are independent PSUs."""
    if isinstance(data, SurveyDesign):
        return sample_of(data)
    formulas = [formula, *(predictor.formula for predictor in predictors_of(formula, options))]
    check_random_terms(*formulas)
    frame = as_frame(data, "design")
    bars = [bar for each in formulas for bar in parse(each).bars]
    factors = {":".join(bar.group): group_codes(frame, bar.group) for bar in bars}
    name = min(factors, key=lambda factor: factors[factor][1].max(initial=0))  # The outermost.
    rows, codes = factors[name]
    if name not in frame or len(rows) < len(frame):
        # Rows without a group are dropped from the model anyway; those of the first group's PSU will do for them.
        name, psu = f"groups of {name}", np.zeros(len(frame), int)
        psu[rows] = codes
        frame[name] = psu
    return sample_of(SurveyDesign(frame, name))


def _without_intercept(frame: ModelFrame) -> ModelFrame:
    """Thresholds take its place."""
    if frame.recipe.fixed_names[:1] != ("Intercept",):
        return frame
    frame = frame.without_columns([0])
    return replace(frame, recipe=replace(frame.recipe, fixed_columns=frame.recipe.fixed_names))


def _by_category(formula: str, family: Response, frame: ModelFrame) -> tuple[Predictor, ...]:
    """Each category of a multinomial outcome but the first has the whole formula."""
    if frame.matrices.offset is not None:
        raise FormulaError("A multinomial model has no main predictor, so it takes no offset.")
    with already_warned():
        read = read_outcome(frame, family, None)
    return tuple(Predictor(name, formula) for name in getattr(read.family, "categories", ())[1:])


def _model(method: Method, sample: Sample, frame: ModelFrame, options: Options, substitutes: dict[str, str]) -> Model:
    family = family_of(options)
    labels = value_labels(sample.frame).get(substitutes.get(str(frame.outcome.name), frame.outcome.name))
    if options.efficient and frame.trials is not None and (frame.trials == 1).all() and options.family == "binomial":
        frame = replace(frame, trials=None)  # A binary outcome, however it is written.
    family, y, trials, event, columns = read_outcome(frame, family, labels)
    if getattr(family, "outcome", None) == "ordered":
        frame = _without_intercept(frame)
    if isinstance(family, Response) and frame.recipe.terms:
        family = replace(family, random=tuple(np.unique(frame.recipe.random_owners).tolist()))
    model = with_start(Model(method, sample, frame, family, options, y, trials, event, substitutes, columns))
    kind = getattr(model.family, "outcome", None)
    has_differences = method == "pairwise" and (model.is_linear or kind == "binary")
    if options.difference_weight and not has_differences:
        raise InputError(
            f"{option('difference_weight')} applies only to linear models, and to binary outcomes of one trial a row."
        )
    has_rows = rows_have_a_likelihood(model)
    settled = options.settled(has_differences, model.has_expected_information, has_rows)
    notes = [_NO_ROWS] if settled.efficient and not has_rows and options.cluster_weighting is None else []
    by_rows = method == "pairwise" and settled.efficient and settled.cluster_weighting == "rows"
    by_association = by_rows and kind in ("binary", "ordered", "nominal")
    return replace(model, options=settled.replaced(family=None), by_association=by_association, notes=tuple(notes))


def _uses(
    reading: Reading, residuals: ResidualRequest, options: Options, plausible: dict[str, list[str]]
) -> dict[str, Use]:
    """The columns in which to look for codes."""
    if options.allows("codes"):
        return {}
    others = [*reading.covariates(), *(residuals.dispersion.used.values() if residuals.dispersion else ())]
    outcomes = [*reading.outcomes, *([] if options.trials is None else [of_column(options.trials)])]
    kind = "successes" if options.trials or reading.failures else getattr(family_of(options), "outcome", None)
    return uses(outcomes, others, kind, plausible)


def _check_every_wave_has_weights(sample: Sample, columns_read: list[str]) -> None:
    if sample.panel is None or len(sample.panel.names) > sample.panel.n_waves:  # Persons' own dates are no waves.
        return
    if not (is_left_out := sample.panel.wave < 0).any():
        return
    waves, weights = sample.panel.columns
    columns = (column(sample.frame, name, FormulaError) for name in (waves, *columns_read))
    if (is_lost := is_left_out & complete_rows(columns, len(sample.frame))).any():
        raise DesignError(
            f"No row of {waves} = {first_few(sample.frame[waves][is_lost].unique())} has a weight in {weights!r}, so "
            "that whole wave would be left out. Agencies often publish longitudinal weights from the second wave on: "
            "give the first wave the baseline's weight. To leave a wave out, drop its rows."
        )


def _with_independent_units(method: Method, sample: Sample, frame: ModelFrame, options: Options) -> Sample:
    factors = [factor.columns for factor in frame.recipe.factors]
    if options.cluster is not None:
        return clustered(sample, options.cluster, factors, frame.matrices.rows)
    if method == "pairwise" and not options.efficient:  # The paper's sandwich is over the PSUs alone.
        return sample
    return with_model_factors(sample, factors, frame.matrices.groups, frame.matrices.rows)


class Framed(NamedTuple):
    """A formula on the data, with one of the plausible values behind each name."""

    sample: Sample  # With the agency's codes made missing.
    frame: ModelFrame
    substitutes: dict[str, str]
    notes: tuple[str, ...]
    columns_read: list[str]


def frames(formula: str, sample: Sample, options: Options, is_weighted: bool = True) -> Iterator[Framed]:
    """With plausible values, every frame has the same rows: those with none of the values missing."""
    family = family_of(options)
    predictors = predictors_of(formula, options)
    further = family.columns if isinstance(family, Response) else ()
    has_event = inside(parse(formula).outcome, "Surv") is not None
    if getattr(family, "outcome", None) == "survival" and not has_event:
        raise FormulaError("Write the outcome as Surv(time, event), where event is 1, or 0 if the time is censored.")
    variables, groups = columns_used(formula, sample.column_names, predictors)
    residuals = residual_request(options, sample.column_names)
    variables += [*further[has_event:], *residuals.variables]
    plausible = plausible_values_for(variables, sample, options.plausible_values)
    sources = [source for columns in plausible.values() for source in columns]
    named = *variables, *groups, *residuals.group, options.offset, options.trials
    others = [name for name in named if name is not None and name not in plausible]
    sample = sample.with_columns([*others, *sources])
    _check_every_wave_has_weights(sample, [*others, *sources])
    reading = read_formula(formula, sample.frame.columns.union(list(plausible), sort=False), options.offset, predictors)
    used = _uses(reading, residuals, options, plausible)
    sample, notes = without_agency_codes(sample, used)
    domain = sample.domain & complete_rows((column(sample.frame, source) for source in sources), len(sample.frame))
    weights = sample.weight if is_weighted else sample.unweighted().weight
    fixed = domain, weights, options.offset, options.trials, further, residuals.dispersion, residuals.group
    for number, chosen in enumerate(zip(*plausible.values(), strict=True) if plausible else [()]):
        substitutes, data = dict(zip(plausible, chosen, strict=True)), sample.frame
        if substitutes:
            data = data.copy(deep=False)
            for name, source in substitutes.items():
                data[name] = sample.frame[source].array
        with already_warned() if number else nullcontext():
            frame = build(formula, data, *fixed, predictors)
        if isinstance(family, Multinomial):
            with already_warned():
                frame = build(formula, data, *fixed, _by_category(formula, family, frame))
        if not number:
            check_codes(sample, used, frame.matrices.rows)
            if not options.allows("labels"):
                check_labels(sample, frame, reading, others)
        yield Framed(sample, frame, substitutes, notes, others)


def _check_method(method: Method, formula: str, options: Options, residuals: ResidualRequest) -> None:
    if isinstance(family := family_of(options), Family) and family is not GAUSSIAN and method != "pairwise":
        raise InputError("A custom Family gives only pair likelihoods, so it needs glmm. See Family.from_density.")
    if (residuals.dispersion or residuals.kind) and (method != "pairwise" or family is not GAUSSIAN):
        raise InputError(
            f"The residuals' {option('dispersion')} and {option('correlation')} apply to linear pairwise fits only."
        )
    formulas = [formula, *(predictor.formula for predictor in predictors_of(formula, options))]
    if method == "single" and any(parse(each).bars for each in formulas):
        raise FormulaError(
            f"A single-level model has no random term. Use {either('lmm or glmm', 'another --estimator')}."
        )
    if method != "single" and not residuals.group:
        check_random_terms(*formulas)


def specify(method: Method, formula: str, sample: Sample, options: Options) -> Iterator[Model]:
    residuals = residual_request(options, sample.column_names)
    _check_method(method, formula, options, residuals)
    for number, framed in enumerate(frames(formula, sample, options, is_weighted=method != "naive")):
        if not number:
            sample = _with_independent_units(method, framed.sample, framed.frame, options)
        with already_warned() if number else nullcontext():
            model = with_residuals(_model(method, sample, framed.frame, options, framed.substitutes), residuals)
            if method == "pairwise" and not number and not options.allows("dropout"):
                check_dropout(model, framed.columns_read)
            warn_if_one_unit_is_drawn(model)
        yield replace(model, notes=(*framed.notes, *model.notes))
