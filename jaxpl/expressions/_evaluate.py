"""Evaluate an expression, and note the rows in which it is unknown."""

from typing import Any, NamedTuple

import numpy as np

from jaxpl._columns import is_missing
from jaxpl.expressions._parse import Expression
from jaxpl.expressions._rules import run
from jaxpl.expressions._scope import Scope


class Result(NamedTuple):
    value: Any
    unknown: np.ndarray  # Rows in which a column was missing or a condition unknown.


def evaluate(expression: Expression, scope: Scope, memory: dict[str, Any], learning: bool = True) -> Result:
    """`memory` takes what the expression learns from these rows, or else gives what it learnt from others."""
    unknown = np.zeros(len(scope.index), bool)
    for name in expression.columns:
        unknown |= is_missing(scope.columns[name])
    if expression.is_column:
        return Result(scope.columns[expression.columns[0]], unknown)
    return Result(run(expression, scope, memory, learning, unknown), unknown)
