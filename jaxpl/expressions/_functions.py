"""The functions and constants that every expression may use."""

import builtins
import datetime
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

_NUMPY = "abs ceil floor sign sqrt exp exp2 expm1 log2 log10 log1p sin cos tan sinh cosh tanh arcsin arccos arctan"
_NUMPY += " arcsinh arccosh arctanh arctan2"


class Stateful(NamedTuple):
    """A transform, such as centring, that learns from the fitted rows. It keeps what it learns in `_state`."""

    function: Callable[..., Any]
    weighted: bool = False  # Whether it also takes the design's `_weights`.


def _log(x: Any, base: float = np.e) -> Any:
    return np.log(x) / np.log(base)


def _as_numeric(x: pd.Series) -> pd.Series:
    return x.astype(object).astype(float)


# Each row's result depends on that row alone.
ROW_BY_ROW: dict[str, Any] = {name: getattr(np, name) for name in _NUMPY.split()} | {
    "I": lambda x: x,
    "as_numeric": _as_numeric,
    "c": lambda *values: list(values),
    "ceiling": np.ceil,
    "exp10": lambda x: np.power(10.0, x),
    "ifelse": np.where,
    "is_na": pd.isna,
    "log": _log,
    "pmax": lambda *values: functools.reduce(np.maximum, values),
    "pmin": lambda *values: functools.reduce(np.minimum, values),
    "round": np.round,
}

NAMES: dict[str, Any] = (
    vars(builtins)
    | ROW_BY_ROW
    | {"mean": np.mean, "median": np.median, "quantile": np.quantile, "sd": functools.partial(np.std, ddof=1)}
    | {"np": np, "Timestamp": pd.Timestamp, "datetime": datetime.datetime}
    | {"TRUE": True, "FALSE": False, "inf": np.inf, "Inf": np.inf}
)
