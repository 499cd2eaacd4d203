"""Marginal effects and average predictions: on the outcome's scale, over the weighted sample and the random effects."""

import ast
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxpl._codes import per_level
from jaxpl._columns import column, label_codes
from jaxpl._errors import InputError, first_few, suggest
from jaxpl.expressions._operands import is_factor, is_time, operand
from jaxpl.formula._new_data import matrices_on
from jaxpl.formula._reading import columns_of, read_formula
from jaxpl.results._averages import Averaged, of_averages
from jaxpl.results._estimate import Estimate
from jaxpl.results._means import categories_of, mean_function, row_means
from jaxpl.results._model import Model
from jaxpl.results._tables import coefficient_table, interval_table
from jaxpl.results._uncertainty import Members

_STEP = 1e-5  # In standard deviations. Only the formula's transforms are differenced with it.
_POINTS_ALONG = 25
_STEPS = (ast.Compare, ast.BoolOp, ast.FloorDiv, ast.Mod)
_ROUNDINGS = {"floor", "ceil", "ceiling", "round", "sign", "trunc", "between", "isin", "digitize", "astype"}


class _Change(NamedTuple):
    label: str
    to: Any
    origin: Any = None
    per: Any = 1.0


def _fitted_rows(model: Model) -> pd.DataFrame:
    frame = model.sample.frame
    columns = {name: column(frame, model.substitutes.get(name, name)) for name in model.frame.recipe.column_levels}
    columns |= {name: frame[name] for factor in model.frame.recipe.factors for name in factor.columns}
    return pd.DataFrame({name: values.array for name, values in columns.items()}).iloc[model.frame.matrices.rows]


def _predictors(model: Model) -> dict[str, str]:
    """Each column that the fixed part reads, and whether it enters as "levels", in "steps" or "smoothly"."""
    recipe = model.frame.recipe
    reading = read_formula(recipe.formula, recipe.column_levels, recipe.offset_column)
    kinds, variables = {}, list(reading.fixed.used.values())
    for name in columns_of(variables):
        own = [variable for variable in variables if name in variable.columns]
        nodes = [node for variable in own for node in ast.walk(variable.tree)]
        called = {getattr(node, "id", getattr(node, "attr", "")) for node in nodes}
        stepped = any(isinstance(node, _STEPS) for node in nodes) or called & _ROUNDINGS
        coded = any(recipe.variables[variable.name].levels is not None for variable in own)
        kinds[name] = "steps" if stepped else "levels" if coded else "smoothly"
        if name in reading.group_columns and called & {"group_mean", "group_center"}:
            del kinds[name]
    return kinds


def _levels(values: pd.Series, kind: str) -> list[Any] | None:
    """The values between which to contrast, or None for a number."""
    if is_factor(values):
        return list(values.cat.remove_unused_categories().cat.categories)
    distinct = np.sort(values.dropna().unique()).tolist()
    return distinct if kind == "levels" or len(distinct) <= 2 else None


def _changes(values: pd.Series, kind: str) -> list[_Change]:
    if (levels := _levels(values, kind)) is not None:
        return [_Change(f"{level} - {levels[0]}", level, levels[0]) for level in levels[1:]]
    if is_time(values):
        raise InputError(f"{values.name!r} holds dates. For its marginal effect, make a column of numbers from it.")
    x = values.astype(float)
    if kind == "steps":  # A slope would be 0 almost everywhere.
        return [_Change("+1", x + 1, x)]
    above, below = ((x + sign * _STEP * x.std()).clip(x.min(), x.max()) for sign in (1, -1))  # A spline ends there.
    return [_Change("slope", above, below, (above - below).fillna(1).to_numpy()[:, None])]


def _groups(model: Model, by: str | None) -> tuple[np.ndarray, list[Any]]:
    rows = model.frame.matrices.rows
    if by is None:
        return np.zeros(len(rows), int), [None]
    labels = column(model.sample.with_columns([by]).frame, by).iloc[rows]
    codes = label_codes(labels)
    if not len(known := np.flatnonzero(codes >= 0)):
        raise InputError(f"{by!r} is missing in every fitted row.")
    return codes, labels.iloc[per_level(codes[known], known)].tolist()


def _averaged(
    name: str, changes_of: Callable[[pd.Series], list[_Change]], by: str | None
) -> Callable[[Estimate], Averaged]:
    def averaged(member: Estimate) -> Averaged:
        model, data = member.model, _fitted_rows(member.model)

        def means_at(value: Any) -> Any:
            matrices = matrices_on(model.frame.recipe, data.assign(**{name: value}), True, True)
            if len(matrices.rows) < len(data):
                raise InputError(f"With other values of {name!r}, some rows' predictors are unknown.")
            return row_means(member, matrices, mean_function(model), marginal=True)

        changes = changes_of(operand(data[name]))
        ends = [(means_at(c.to), (lambda _: 0) if c.origin is None else means_at(c.origin), c.per) for c in changes]
        return Averaged(
            lambda p: jnp.hstack([(to(p) - origin(p)) / per for to, origin, per in ends]), _groups(model, by)[0]
        )

    return averaged


def _labels(model: Model, by: str | None, heading: str, labels: Sequence[Any]) -> pd.DataFrame:
    columns = {by: _groups(model, by)[1], heading: labels, "category": categories_of(model) or [None]}
    table = pd.MultiIndex.from_product(columns.values()).to_frame(False, list(columns))
    return table[[heading, *([by] if by else []), *(["category"] if categories_of(model) else [])]]


def _chosen(model: Model, variables: str | Sequence[str] | None) -> Iterator[tuple[str, str]]:
    kinds = _predictors(model)
    if not kinds:
        raise InputError("The model has no predictors, so it has no marginal effects.")
    for name in kinds if variables is None else [variables] if isinstance(variables, str) else variables:
        if name not in kinds:
            hint = suggest(name, kinds) or f" They are {first_few(kinds, 10)}."
            raise InputError(f"{name!r} is not a column of the model's fixed part.{hint}")
        yield name, kinds[name]


def marginal_effects(
    members: Members, variables: str | Sequence[str] | None, by: str | None, level: float
) -> pd.DataFrame:
    model, tables = members[0].model, []
    for name, kind in _chosen(model, variables):
        changes = _changes(operand(_fitted_rows(model)[name]), kind)
        labels = _labels(model, by, "contrast", [change.label for change in changes])
        effects = of_averages(members, _averaged(name, lambda values, kind=kind: _changes(values, kind), by))  # type: ignore[misc]
        table = coefficient_table(effects, [name] * len(labels), level, False)
        tables.append(pd.concat([table[["term"]], labels, table.drop(columns="term")], axis=1))
    return pd.concat(tables, ignore_index=True)


def average_predictions(members: Members, along: str, by: str | None, level: float) -> pd.DataFrame:
    """With every row's `along` set to each of some values in turn."""
    model = members[0].model
    ((name, kind),) = _chosen(model, along)
    values = operand(_fitted_rows(model)[name])
    points = _levels(values, kind) or np.linspace(values.quantile(0.01), values.quantile(0.99), _POINTS_ALONG).tolist()
    parts = []
    for point in points:  # One at a time, which bounds the memory.
        means = of_averages(members, _averaged(name, lambda _, point=point: [_Change("", point)], by))  # type: ignore[misc]
        parts.append(pd.concat([_labels(model, by, "value", [point]), interval_table(means, level)], axis=1))
    return pd.concat(parts, ignore_index=True)
