"""Group means as predictors, for contextual effects."""

import numpy as np
import pandas as pd

from jaxpl._errors import FormulaError, first_few
from jaxpl.expressions._operands import is_factor


def group_mean(x: pd.Series, *groups: pd.Series, _state: dict, _weights: np.ndarray | None) -> np.ndarray:
    """The weighted mean of x over the fitted rows of each row's group. Several columns make their combinations."""
    if not groups or not all(isinstance(values, pd.Series) for values in (x, *groups)):
        raise FormulaError("group means take a variable and a grouping column, as in group_mean(x, school).")
    if is_factor(x):
        raise FormulaError(f"{x.name!r} is a factor. For a level's share, write group_mean({x.name} == level, ...).")
    labels = pd.MultiIndex.from_arrays([group.astype(object) if is_factor(group) else group for group in groups])
    if "means" not in _state:
        codes, _state["groups"] = labels.factorize()
        weights = np.ones(len(x)) if _weights is None else _weights
        _state["means"] = np.bincount(codes, weights * x.to_numpy(float)) / np.bincount(codes, weights)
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
