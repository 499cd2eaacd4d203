"""Evaluate an expression. Python runs it, but each operator and call is handed to the rules of this package."""

import ast
import copy
import datetime
import functools
import itertools
import operator
from collections.abc import Callable
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpl._columns import is_missing
from jaxpl._errors import InputError
from jaxpl.expressions._comparisons import compare_values, membership
from jaxpl.expressions._functions import Stateful
from jaxpl.expressions._operands import Scope, UnknownRows, as_floats, is_factor, is_time, operand, unfactored
from jaxpl.expressions._operators import arithmetic, choice, logic, negation
from jaxpl.expressions._parse import TOLERANT, Expression

_ARITHMETIC = {"Add": "add", "Sub": "sub", "Mult": "mul", "Div": "truediv"}
_ARITHMETIC |= {"FloorDiv": "floordiv", "Mod": "mod", "Pow": "pow"}
_COMPARISONS = {"Eq": "eq", "NotEq": "ne", "Lt": "lt", "LtE": "le", "Gt": "gt", "GtE": "ge"}
_NUMPY_COMPARISONS = {np.equal: "Eq", np.not_equal: "NotEq", np.isin: "In"}
_METHOD_COMPARISONS = {method: name for name, method in _COMPARISONS.items()} | {"isin": "In"}
_ACCESSORS = ("str", "dt", "cat")
_SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
_SUMMARIES = (Number, np.generic, str, np.ndarray, pd.Series, list, tuple, datetime.date, datetime.timedelta)


class _Hooked(ast.NodeTransformer):
    """Rewrite each operation as a call of the evaluator's method for it."""

    def __init__(self, expression: Expression) -> None:
        self._expression, self._depth = expression, 0

    def _hook(self, name: str, *arguments: ast.expr | str | None) -> ast.Call:
        nodes = [part if isinstance(part, ast.expr) else ast.Constant(part) for part in arguments]
        return ast.Call(ast.Attribute(ast.Name("_rules", ast.Load()), name, ast.Load()), nodes, [])

    def _key(self, node: ast.AST) -> str | None:
        """What a result is remembered under. Inside a lambda or a loop one text has many values."""
        return None if self._depth else self._expression.spelling(node)

    def generic_visit(self, node: ast.AST) -> ast.AST:
        self._depth += isinstance(node, _SCOPES)
        visited = super().generic_visit(node)
        self._depth -= isinstance(node, _SCOPES)
        return visited

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if type(node.op).__name__ not in _ARITHMETIC:
            return self.generic_visit(node)
        return self._hook("arithmetic", type(node.op).__name__, self.visit(node.left), self.visit(node.right))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if isinstance(node.op, ast.Not | ast.Invert):
            return self._hook("negation", self.visit(node.operand))
        sign = ast.Constant(-1 if isinstance(node.op, ast.USub) else 1)
        return self._hook("arithmetic", "Mult", sign, self.visit(node.operand))

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        return self._hook("logic", type(node.op).__name__, *map(self.visit, node.values))

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        if any(isinstance(sign, ast.Is | ast.IsNot) for sign in node.ops):
            return self.generic_visit(node)
        sides = itertools.pairwise(map(self.visit, [node.left, *node.comparators]))
        links = [self._hook("compare", type(sign).__name__, *both) for sign, both in zip(node.ops, sides, strict=True)]
        return links[0] if len(links) == 1 else self._hook("logic", "And", *links)

    def _member(self, node: ast.Attribute) -> tuple[ast.expr, str]:
        if isinstance(node.value, ast.Attribute) and node.value.attr in _ACCESSORS:
            return self.visit(node.value.value), f"{node.value.attr}.{node.attr}"
        return self.visit(node.value), node.attr

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        return self._hook("attribute", self._key(node), *self._member(node))

    def visit_Call(self, node: ast.Call) -> ast.AST:
        key = self._key(node)
        if isinstance(node.func, ast.Attribute):
            call = self._hook("method", key, *self._member(node.func))
        else:
            # A function is looked up by name, so that a column called `scale` does not hide it.
            name = getattr(node.func, "id", None)
            named = name is not None and name not in self._expression.aliases
            call = self._hook("function", key, name if named else self.visit(node.func))
        call.args += map(self.visit, node.args)
        call.keywords = list(map(self.visit, node.keywords))
        return call


def _map_columns(function: Callable[[pd.Series], Any], value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(_map_columns(function, item) for item in value)
    if type(value) is dict:
        return {key: _map_columns(function, item) for key, item in value.items()}
    return function(value) if isinstance(value, pd.Series) else value


def _widened(values: pd.Series) -> pd.Series:
    values = unfactored(values) if is_factor(values) else values
    return as_floats(values) if values.dtype.kind in "iubf" else values


def _is_numeric(value: Any) -> bool:
    return isinstance(value, Number) or getattr(getattr(value, "dtype", None), "kind", "O") in "iubf"


def _without_overflow(function: Callable[..., Any], arguments: tuple, keywords: dict, narrow: bool) -> Any:
    """The result on the columns as they are, unless it fails or float64 gives another."""
    wide_arguments, wide_keywords = _map_columns(_widened, (arguments, keywords)) if narrow else ((), {})
    try:
        natural = function(*arguments, **keywords)
    except (TypeError, ValueError, OverflowError):
        if not narrow:
            raise
        return function(*wide_arguments, **wide_keywords)
    if not narrow or not _is_numeric(natural):
        return natural
    try:
        wide = function(*wide_arguments, **wide_keywords)
    except (TypeError, ValueError, AttributeError, IndexError):
        return natural
    same = not _is_numeric(wide) or np.array_equal(np.asarray(natural, float), np.asarray(wide, float), equal_nan=True)
    return natural if same else wide


class _Rules:
    def __init__(self, scope: Scope, memory: dict[str, Any], learning: bool, unknown: np.ndarray) -> None:
        self._scope, self._memory, self._learning, self._index = scope, memory, learning, scope.index
        self.unknown = unknown

    def column(self, value: Any, rows: pd.Index | None = None) -> Any:
        """A value with one entry for each of `rows` as a column of all rows. Anything else as it is."""
        rows = self._index if rows is None else rows
        if type(value) in (np.ndarray, pd.Categorical) and value.shape == rows.shape:
            value = pd.Series(value, rows)
        if type(value) is not pd.Series or not (value.index.equals(rows) or value.index.equals(self._index)):
            return value
        value = operand(value)
        if len(value) < len(self._index):
            value = value.astype({"b": "boolean", "i": "Int64"}.get(value.dtype.kind, value.dtype))
            value = value.reindex(self._index)
        return value

    def _noted(self, result: Any) -> Any:
        if isinstance(result, pd.Series):
            self.unknown |= result.isna().to_numpy()
        return result

    def arithmetic(self, name: str, left: Any, right: Any) -> Any:
        return self.column(arithmetic(getattr(operator, _ARITHMETIC[name]), self.column(left), self.column(right)))

    def negation(self, value: Any) -> Any:
        return self._noted(negation(self.column(value), self._index))

    def logic(self, name: str, *values: Any) -> Any:
        return self._noted(logic(name == "And", list(map(self.column, values)), self._index))

    def compare(self, name: str, left: Any, right: Any) -> Any:
        if name in _COMPARISONS:
            sides = self.column(left), self.column(right)
            return self._noted(compare_values(getattr(operator, _COMPARISONS[name]), *sides, self._scope.codebook))
        found = self._noted(membership(self.column(left), right, self._scope.codebook))
        return found if name == "In" else self.negation(found)

    def attribute(self, key: str | None, owner: Any, path: str) -> Any:
        getter = operator.attrgetter(path)
        return self._call(key, getter, "", (owner,), {}) if isinstance(owner, pd.Series) else getter(owner)

    def method(self, key: str | None, owner: Any, path: str, /, *arguments: Any, **keywords: Any) -> Any:
        if not isinstance(owner, pd.Series):
            return self._function(key, operator.attrgetter(path)(owner), path, arguments, keywords)
        if path in _METHOD_COMPARISONS and len(arguments) == 1 and not keywords:
            return self.compare(_METHOD_COMPARISONS[path], owner, *arguments)
        if path == "between" and len(arguments) == 2 and not keywords:
            return self.logic("And", self.compare("GtE", owner, arguments[0]), self.compare("LtE", owner, arguments[1]))

        def bound(values: pd.Series, *others: Any, **named: Any) -> Any:
            return operator.attrgetter(path)(values)(*others, **named)

        return self._call(key, bound, path, (owner, *arguments), keywords)

    def function(self, key: str | None, function: Any, /, *arguments: Any, **keywords: Any) -> Any:
        if not isinstance(function, str):
            return self._function(key, function, "", arguments, keywords)
        if function not in self._scope.names:
            raise InputError(f"there is no function {function!r}.")
        return self._function(key, self._scope.names[function], function, arguments, keywords)

    def _function(self, key: str | None, function: Any, name: str, arguments: tuple, keywords: dict) -> Any:
        arguments = tuple(map(self.column, arguments))
        if isinstance(function, Stateful):
            return self._transform(key, function, arguments, keywords)
        if not keywords and any(isinstance(argument, pd.Series) for argument in arguments):
            if function is np.where and len(arguments) == 3:
                return self.column(choice(arguments[0], arguments[1], arguments[2], self._index))
            if function in (np.logical_and, np.logical_or):
                return self.logic("And" if function is np.logical_and else "Or", *arguments)
            if function in _NUMPY_COMPARISONS:
                return self.compare(_NUMPY_COMPARISONS[function], *arguments)
        return self._call(key, function, name, arguments, keywords)

    def _columns_in(self, *values: Any) -> list[pd.Series]:
        found: list[pd.Series] = []
        _map_columns(found.append, values)
        return [values for values in found if values.index.equals(self._index)]

    def _missing_in(self, columns: list[pd.Series]) -> np.ndarray:
        return functools.reduce(operator.or_, (values.isna().to_numpy() for values in columns), self.unknown & False)

    def _transform(self, key: str | None, transform: Stateful, arguments: tuple, keywords: dict) -> Any:
        missing = self._missing_in(self._columns_in(arguments, keywords))
        if (missing & self.unknown).any():
            raise UnknownRows(missing & self.unknown)
        state = {} if key is None else self._memory.setdefault(key, {})
        keywords = keywords | ({"_weights": self._scope.weights} if transform.weighted else {})
        return transform.function(*arguments, _state=state if self._learning else dict(state), **keywords)

    def _call(self, key: str | None, function: Any, name: str, arguments: tuple, keywords: dict) -> Any:
        """Call on the rows whose arguments are known. A summary of the rows, such as a mean, is remembered."""
        columns, rows = self._columns_in(arguments, keywords), self._index
        if not columns:
            return function(*arguments, **keywords)
        if not self._learning and key in self._memory:
            return self._memory[key]
        if name not in TOLERANT and (missing := self._missing_in(columns)).any():
            rows = rows[~missing]

            def known(values: pd.Series) -> pd.Series:
                return operand(values[~missing]) if values.index.equals(self._index) else values

            arguments, keywords = _map_columns(known, (arguments, keywords))
        narrow = any(values.dtype != np.float64 and not is_time(values) for values in columns)
        result = self.column(_without_overflow(function, arguments, keywords, narrow), rows)
        if isinstance(result, pd.Series) and result.index.equals(self._index):
            return result if name == "I" else result.rename(None)
        if key is not None and isinstance(result, _SUMMARIES) and getattr(result, "shape", ())[:1] != rows.shape:
            self._memory[key] = result
        return result


def run(expression: Expression, scope: Scope, memory: dict[str, Any], learning: bool, unknown: np.ndarray) -> Any:
    """The value. Rows in which a condition is unknown are marked in `unknown`."""
    rules = _Rules(scope, memory, learning, unknown)
    names = {**scope.names, **{name: scope.columns[name] for name in expression.columns}, "_rules": rules}
    names |= {alias: names[name] for alias, name in expression.aliases.items()}
    tree = ast.Expression(_Hooked(expression).visit(copy.deepcopy(expression.tree)))
    with np.errstate(all="ignore"):  # Values that come out infinite or undefined are reported later, by row.
        value = eval(compile(ast.fix_missing_locations(tree), "<expression>", "eval"), names)
    return rules.column(value)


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
