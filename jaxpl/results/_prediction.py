"""Predictions, residuals and the table of group effects. A pooled fit averages those of its members."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxpl._columns import as_frame
from jaxpl._errors import InputError, check_choice
from jaxpl.core._arrays import Array, in_float64
from jaxpl.core._family import identity
from jaxpl.formula._frame import Matrices
from jaxpl.formula._new_data import matrices_on
from jaxpl.results._effects import predict_effects
from jaxpl.results._records import Estimate

# A trapezoid rule over a standard normal, fine enough for a logistic curve with a standard deviation of 10.
_NODES = np.linspace(-9, 14, 461)
_MASSES = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()


def _pooled(values: Sequence[pd.Series], variances: Sequence[pd.Series] | None) -> tuple[pd.Series, pd.Series | None]:
    """The mean over members, and its variance by Rubin's rules."""
    if any(not other.index.equals(values[0].index) for other in values):
        raise InputError("The pooled fits have different rows or groups, so they cannot be averaged. Pass new data.")
    stacked, m = np.array(values), len(values)
    mean = pd.Series(stacked.mean(0), values[0].index)
    if variances is None:
        return mean, None
    between = (1 + 1 / m) * stacked.var(0, ddof=1) if m > 1 else 0
    return mean, pd.Series(np.mean(variances, 0) + between, mean.index)


def effects_table(members: Sequence[Estimate], sd: bool, parameters: Any) -> pd.DataFrame:
    if parameters is not None and np.shape(parameters) != members[0].parameters.shape:
        raise InputError(f"parameters must have {len(members[0].parameters)} values, in the order of vcov('all').")
    means, variances = [], []
    for member in members:
        recipe = member.source.frame.recipe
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
        means.append(pd.Series(np.concatenate([part.ravel() for part in effects.means]), index))
        variances += (
            [pd.Series(np.concatenate([part.ravel() for part in effects.variances]))] if effects.variances else []
        )
    mean, variance = _pooled(means, variances if sd else None)
    table = pd.DataFrame(list(mean.index), columns=["group", "level", "term"]).assign(estimate=mean.to_numpy())
    return table if variance is None else table.assign(sd=np.sqrt(variance.to_numpy()))


def _group_part(member: Estimate, matrices: Matrices) -> np.ndarray:
    """z'b for each row, with b = 0 for a group that the fit never saw."""
    means = predict_effects(member, member.parameters, with_variances=False).means
    return np.sum(
        [
            (codes >= 0) * (matrices.z[:, member.structure.factor_columns(factor)] * effects[codes]).sum(1)
            for factor, (codes, effects) in enumerate(zip(matrices.groups, means, strict=True))
        ],
        0,
    )


def _variance_features(member: Estimate, matrices: Matrices) -> np.ndarray:
    """The derivative of each row's random-effect variance in the components."""
    structure, z = member.structure, matrices.z.copy()
    for factor, (codes, related) in enumerate(zip(matrices.groups, member.counts.relatedness, strict=False)):
        if related is not None:
            z[:, structure.factor_columns(factor)] *= np.sqrt(np.where(codes >= 0, related.diagonal()[codes], 1))[
                :, None
            ]
    rows, columns = structure.entries
    return z[:, rows] * z[:, columns] * np.where(rows == columns, 1, 2)


@in_float64
def _predict_rows(member: Estimate, matrices: Matrices, effects: str, to_mean: Any) -> tuple[np.ndarray, np.ndarray]:
    """Predictions, and their variance with any group effects held fixed."""
    structure, jacobian = member.structure, np.zeros((len(matrices.rows), len(member.parameters)))
    eta = matrices.fixed_part(member.parameters[structure.fixed])
    if effects == "conditional":
        eta = eta + _group_part(member, matrices)
    if to_mean is identity:
        values, slope = eta, np.ones(len(eta))
    elif effects == "marginal":
        features = _variance_features(member, matrices)
        deviation = np.sqrt(np.abs(features @ member.parameters[structure.components]))

        def averaged(row: tuple[Array, Array]) -> Array:
            # The mean of a normal average changes with its variance by half its second derivative.
            slopes = to_mean, jax.grad(to_mean), jax.grad(jax.grad(to_mean))
            return jnp.stack([jax.vmap(function)(row[0] + row[1] * _NODES) @ _MASSES for function in slopes])

        values, slope, bend = np.asarray(jax.lax.map(averaged, (eta, deviation), batch_size=1024)).T
        jacobian[:, structure.components] = features * bend[:, None] / 2
    else:
        values, slope = (np.asarray(part) for part in jax.jvp(to_mean, (jnp.asarray(eta),), (jnp.ones(len(eta)),)))
    jacobian[:, structure.fixed] = matrices.x * slope[:, None]
    return values, np.abs((jacobian @ member.covariance * jacobian).sum(1))


def predict(members: Sequence[Estimate], data: Any, effects: str, scale: str, se: bool) -> Any:
    check_choice("effects", effects, ["conditional", "zero", "marginal"])
    check_choice("scale", scale, ["response", "link"])
    frame, values, variances = None if data is None else as_frame(data), [], []
    for member in members:
        source = member.source
        to_mean = source.family.inverse_link if scale == "response" else identity
        if frame is None:
            matrices, index, rows = source.frame.matrices, source.frame.outcome.index, slice(None)
        else:
            with_z = effects == "conditional" or (effects == "marginal" and to_mean is not identity)
            related = any(matrix is not None for matrix in member.counts.relatedness)
            matrices = matrices_on(source.frame.recipe, frame, with_z, effects == "conditional" or (with_z and related))
            index, rows = frame.index, matrices.rows  # type: ignore[assignment]
        filled = np.full((2, len(index)), np.nan)
        filled[:, rows] = _predict_rows(member, matrices, effects, to_mean)
        values.append(pd.Series(filled[0], index))
        variances.append(pd.Series(filled[1], index))
    mean, variance = _pooled(values, variances)
    return pd.DataFrame({"prediction": mean, "se": np.sqrt(np.asarray(variance))}) if se else mean.rename("prediction")


def residuals(members: Sequence[Estimate], effects: str) -> pd.Series:
    fitted = predict(members, None, effects, "response", se=False)
    return (np.mean([member.source.y for member in members], 0) - fitted).rename("residual")
