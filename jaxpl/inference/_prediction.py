"""Predictions, residuals and the table of group effects. A pooled fit averages those of its members."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxpl._columns import as_frame, column, name_rows, numbers
from jaxpl._errors import InputError, check_choice
from jaxpl.estimators._estimate import Estimate
from jaxpl.formula._build import matrices_on
from jaxpl.formula._frame import Matrices
from jaxpl.inference._effects import group_part, predict_effects
from jaxpl.inference._means import Mean, categories_of, mean_function, row_means, warn_of_no_data
from jaxpl.inference._uncertainty import Members, of_parameters


def _pooled(values: Sequence[pd.DataFrame], variances: Sequence[np.ndarray]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The mean over members, and its standard error by Rubin's rules."""
    if any(not other.index.equals(values[0].index) for other in values):
        raise InputError("The pooled fits have different rows or groups, so they cannot be averaged. Pass new data.")
    stacked, m = np.array(values), len(values)
    errors = np.sqrt(np.mean(variances, 0) + ((1 + 1 / m) * stacked.var(0, ddof=1) if m > 1 else 0))
    return tuple(pd.DataFrame(part, values[0].index, values[0].columns) for part in (stacked.mean(0), errors))


def effects_table(members: Members, sd: bool, parameters: Any) -> pd.DataFrame:
    if parameters is not None and np.shape(parameters) != members[0].parameters.shape:
        raise InputError(f"parameters must have {len(members[0].parameters)} values, in the order of vcov('all').")
    means, variances = [], []
    for member in members:
        recipe = member.model.frame.recipe
        effects = predict_effects(
            member, member.parameters if parameters is None else np.asarray(parameters, float), sd
        )
        labels = [
            (factor.name, level, name)
            for index, factor in enumerate(recipe.factors)
            for level in factor.levels.to_flat_index()
            for name in (name for term in recipe.terms if term.factor == index for name in term.names)
        ]
        index = pd.Index(labels, tupleize_cols=False)
        means.append(pd.DataFrame(np.concatenate([part.ravel() for part in effects.means]), index))
        variances.append(
            np.concatenate([part.ravel() for part in effects.variances or [np.zeros(len(index))]])[:, None]
        )
    mean, spread = _pooled(means, variances)
    table = pd.DataFrame(list(mean.index), columns=["group", "level", "term"]).assign(estimate=mean[0].to_numpy())
    return table.assign(sd=spread[0].to_numpy()) if sd else table


def _predict_rows(
    member: Estimate, matrices: Matrices, effects: str, mean: Mean | None, se: bool, columns: Any
) -> np.ndarray:
    """Predictions, and their variances."""
    part = group_part(member, matrices) if effects == "conditional" else None
    means = row_means(member, matrices, mean, effects == "marginal", 0 if part is None else part.values, columns)
    if not se:
        return np.array([values := means.at(member.parameters), 0 * values])
    values, slopes = means.linearised()
    parameters = of_parameters([member])
    variances = []
    for category in range(values.shape[1]):
        jacobian = np.zeros((len(values), len(member.parameters)))
        for places, by_row, features in slopes:
            jacobian[:, places] += by_row[:, [category]] * (1 if features is None else features)
        of_effects: Any = 0
        if part is not None:
            by_predictor = [slope.by_row[:, category] for slope in slopes[: part.values.shape[1]]]
            of_effects, made_up = part.errors(np.column_stack(by_predictor))
            jacobian[:, member.structure.fixed] += made_up
        variance = np.abs((jacobian @ member.covariance * jacobian).sum(1)) + of_effects
        variances.append(np.where(parameters.rest_on_one_psu(jacobian), np.nan, variance))
    return np.array([values, np.transpose(variances)])


def predict(members: Members, data: Any, effects: str, scale: str, se: bool) -> pd.Series | pd.DataFrame:
    check_choice("effects", effects, ["conditional", "zero", "marginal"])
    check_choice("scale", scale, ["response", "link"])
    effects = effects if members[0].structure.sizes else "zero"
    frame, values, variances = None if data is None else as_frame(data), [], []
    predictors = [predictor.name or "conditional" for predictor in members[0].model.frame.recipe.predictors]
    categories = list(categories_of(members[0].model) if scale == "response" else predictors)
    for member in members:
        model = member.model
        mean = mean_function(model) if scale == "response" else None
        columns = None
        if frame is None:
            matrices, index, rows = model.frame.matrices, model.frame.outcome.index, np.arange(len(model.y))
        else:
            with_z = effects == "conditional" or (effects == "marginal" and mean is not None)
            related = any(matrix is not None for matrix in member.counts.relatedness)
            plausible = {
                name: frame[source]
                for name, source in model.substitutes.items()
                if name not in frame and source in frame
            }
            matrices = matrices_on(
                model.frame.recipe, frame.assign(**plausible), with_z, effects == "conditional" or (with_z and related)
            )
            index, rows = frame.index, matrices.rows
            read = getattr(model.family, "mean_columns", ()) if mean else ()
            columns = {name: numbers(column(frame, name), "The column")[rows] for name in read}
        filled = np.full((2, len(index), len(categories) or 1), np.nan)
        filled[:, rows] = _predict_rows(member, matrices, effects, mean, se, columns)
        if (aliases := model.frame.recipe.aliases) is not None and (lacking := aliases.are_broken(matrices)).any():
            filled[:, rows[lacking]] = np.nan
            warn_of_no_data(model, f"The predictions for {name_rows(index[rows], lacking)}")
        values.append(pd.DataFrame(filled[0], index, categories or None))
        variances.append(filled[1])
    tables = dict(zip(("prediction", "se"), _pooled(values, variances), strict=True))
    if categories:
        return pd.concat(tables, axis=1) if se else tables["prediction"]
    whole = pd.DataFrame({name: table[0] for name, table in tables.items()})
    return whole if se else whole["prediction"]


def residuals(members: Members, effects: str) -> pd.Series | pd.DataFrame:
    """For categories, each one's indicator less its probability. With trials, on the share of successes."""
    fitted, categories = predict(members, None, effects, "response", se=False), categories_of(members[0].model)
    if categories:
        return np.mean([np.equal.outer(member.model.y, np.arange(len(categories))) for member in members], 0) - fitted
    if getattr(members[0].model.family, "outcome", None) == "survival":
        raise InputError("A censored time has no residual from the mean time. Use predict().")
    with np.errstate(invalid="ignore"):
        outcomes = [member.model.y / (1 if member.model.trials is None else member.model.trials) for member in members]
    return (np.mean(outcomes, 0) - fitted).rename("residual")
