"""Group means as predictors, for contextual effects."""

import ast
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxpl._codes import per_level
from jaxpl._errors import FormulaError, first_few
from jaxpl.expressions._operands import is_factor
from jaxpl.expressions._parse import Expression


def _means(codes: np.ndarray, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """From one of each group's values, so that a constant is exactly its own mean."""
    origins = per_level(codes, x)
    return origins + np.bincount(codes, weights * (x - origins[codes])) / np.bincount(codes, weights)


def group_mean(x: pd.Series, *groups: pd.Series, _state: dict, _weights: np.ndarray | None) -> np.ndarray:
    """The weighted mean of x over the fitted rows of each row's group. Several columns make their combinations."""
    if not groups or not all(isinstance(values, pd.Series) for values in (x, *groups)):
        raise FormulaError("group means take a variable and a grouping column, as in group_mean(x, school).")
    if is_factor(x):
        raise FormulaError(f"{x.name!r} is a factor. For a level's share, write group_mean({x.name} == level, ...).")
    if "held" in _state:
        return np.full(len(x), float(_state["held"]))
    labels = pd.MultiIndex.from_arrays([group.astype(object) if is_factor(group) else group for group in groups])
    if "means" not in _state or _weights is not None:  # With weights, other values of x get means of their own.
        codes, _state["groups"] = labels.factorize()
        _state["means"] = _means(codes, x.to_numpy(float), np.ones(len(x)) if _weights is None else _weights)
    codes = _state["groups"].get_indexer(labels)
    if (codes < 0).any():
        unseen = [":".join(map(str, label)) for label in labels[codes < 0].unique()]
        raise FormulaError(
            f"the fit has no mean for the groups {first_few(unseen)}. To predict for new groups, make the means a "
            "column of both data sets."
        )
    return _state["means"][codes]


def group_center(x: pd.Series, *groups: pd.Series, _state: dict, _weights: np.ndarray | None) -> np.ndarray:
    """x less its `group_mean`."""
    means = group_mean(x, *groups, _state=_state, _weights=_weights)
    return x.to_numpy(float) - means


def _mean_behind(call: str) -> str:
    return call.replace("group_center(", "group_mean(", 1) if call.startswith("group_center(") else call


def fitted_means(memory: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """The groups' means that a variable learnt, by the call of `group_mean` that gives them."""
    calls = (call for call in memory if _mean_behind(call).startswith("group_mean("))
    return {_mean_behind(call): memory[call]["means"] for call in calls}


def with_means_held(memory: Mapping[str, Any], held: Mapping[str, float]) -> dict[str, Any]:
    """`group_center` follows the mean, so that both ways to write a contextual model give the same margins."""
    return {
        call: {"held": held[_mean_behind(call)]} if _mean_behind(call) in held else learnt
        for call, learnt in memory.items()
    }


def _calls(variable: Expression) -> list[ast.Call]:
    calls = (node for node in ast.walk(variable.tree) if isinstance(node, ast.Call))
    return [call for call in calls if getattr(call.func, "id", "") in ("group_mean", "group_center") and call.args]


def groups_of_means(variable: Expression) -> list[tuple[str, ...]]:
    """The columns by which each of a variable's means is grouped."""
    groups = (tuple(map(variable.spelling, call.args[1:])) for call in _calls(variable))
    return [columns for columns in groups if columns and set(columns) <= set(variable.columns)]


def averaged_columns(variable: Expression) -> set[str]:
    """Those of which a variable takes group means."""
    nodes = (node for call in _calls(variable) for node in ast.walk(call.args[0]))
    return {variable.spelling(node) for node in nodes if isinstance(node, ast.Name)} & set(variable.columns)
