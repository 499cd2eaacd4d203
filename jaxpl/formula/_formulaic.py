"""Everything that relies on formulaic."""

import ast
import builtins
import functools
import math
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import DataMismatchWarning
from formulaic.parser import DefaultFormulaParser
from formulaic.transforms import TRANSFORMS

from jaxpl import _limits
from jaxpl._errors import FormulaError, InputError

# Names that lme4 users expect, beside formulaic's own.
_CONTEXT = {"factor": TRANSFORMS["C"], "sqrt": np.sqrt, "log1p": np.log1p}
_QUOTED = re.compile(r"""`([^`]*)`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""")
# formulaic silently drops a level whose name starts with two underscores, so it is shown this mark first.
_GUARD = "␣"


class Part(NamedTuple):
    """One side or bar term of a formula, parsed."""

    text: str
    formula: Any

    @property
    def bare_columns(self) -> set[str]:
        return {factor.expr for factor in self._factors() if factor.eval_method.value == "lookup"}

    def _factors(self) -> list[Any]:
        return [factor for term in self.formula for factor in term.factors]

    def columns(self, available: pd.Index) -> list[str]:
        """The columns that it reads, with any name that can only be a mistyped column."""
        return list(dict.fromkeys(name for factor in self._factors() for name in _reads(factor, available)))

    def width(self, frame: pd.DataFrame) -> int:
        """At least how many columns the matrix would have, found without building it."""

        @functools.cache
        def levels(factor: Any) -> int:
            names = _reads(factor, frame.columns)
            coded = re.fullmatch(r"(C|factor)\((`[^`]*`|\w+)(,.*)?\)", factor.expr)
            if coded or (names == [factor.expr] and isinstance(frame[factor.expr].dtype, pd.CategoricalDtype)):
                return max(frame[names[0]].nunique() - 1, 1)
            return 1

        return sum(math.prod(levels(factor) for factor in term.factors) for term in self.formula)


class Encoder(NamedTuple):
    """Rebuilds a part's matrix on new data, with the levels and centres that the fit saw."""

    text: str
    spec: Any
    names: tuple[str, ...]
    terms: Mapping[str, tuple[str, ...]]

    def matrix(self, frame: pd.DataFrame) -> np.ndarray:
        with _explained(self.text):
            return np.asarray(self.spec.get_model_matrix(_guarded(frame), context=_CONTEXT), float)


def _guarded(frame: pd.DataFrame) -> pd.DataFrame:
    changed = {
        name: values.cat.rename_categories(renamed)
        for name, values in frame.items()
        if isinstance(values.dtype, pd.CategoricalDtype)
        and (renamed := {level: _GUARD + level for level in values.cat.categories if str(level).startswith("__")})
    }
    return frame.assign(**changed) if changed else frame


@contextmanager
def _explained(text: str) -> Iterator[None]:
    try:
        # Values that come out infinite or undefined are reported later, with their rows.
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except InputError:
        raise
    except DataMismatchWarning as warning:
        levels = re.search(r"\{.*\}", str(warning))
        raise FormulaError(f"{text!r} has levels that the model does not: {levels and levels.group()}.") from None
    except Exception as error:  # A formula is the user's code, and can fail in any way.
        detail = re.sub(r"\x1b\[[0-9;]*m", "", str(error)).splitlines()[0] if str(error) else type(error).__name__
        raise FormulaError(f"Cannot evaluate {text!r}: {detail}") from None


def _most_terms(node: Any) -> int:
    """A bound on the terms that a syntax tree expands to."""
    if not hasattr(node, "operator"):
        return 1
    count, chain = 0, [node]
    # Long sums are deep trees, so they are walked without recursion.
    while chain[-1].operator.symbol in "+-" and hasattr(chain[-1].args[0], "operator"):
        count += sum(_most_terms(other) for other in chain[-1].args[1:])
        chain.append(chain[-1].args[0])
    symbol, args = chain[-1].operator.symbol, chain[-1].args
    sizes = [_most_terms(arg) for arg in args]
    if symbol == "**":
        power = int(str(args[1])) if str(args[1]).isdigit() else 1
        _limits.check_limit(sizes[0] ** min(power, 64), 10**6, "A power in the formula expands to too many products")
        return count + sum(math.comb(sizes[0], order) for order in range(1, min(power, sizes[0]) + 1))
    return count + {"*": sum(sizes) + math.prod(sizes), ":": math.prod(sizes)}.get(symbol, sum(sizes))


@functools.lru_cache(maxsize=128)
def parse_part(text: str) -> Part:
    with _explained(text):
        # The slack is for the intercept and for terms that turn out to be repeated.
        terms = _most_terms(DefaultFormulaParser().get_ast(text))
        if terms > 2 * _limits.FIXED_COLUMNS:
            _limits.check_limit(terms, _limits.FIXED_COLUMNS, "The formula expands to too many terms")
        formula = Formula(_QUOTED.sub(lambda match: re.sub("^(['\"])__", rf"\1{_GUARD}__", match.group()), text))
        if hasattr(formula, "_structure"):
            raise FormulaError(f"Cannot read {text!r}. Add each random term on its own, as in x + (1 | g).")
        return Part(text, formula)


def _reads(factor: Any, available: pd.Index) -> list[str]:
    if factor.eval_method.value != "python":
        return [factor.expr] if factor.eval_method.value == "lookup" else []
    quoted: dict[str, str] = {}

    def hide(match: re.Match[str]) -> str:
        if match.group(1) is None:
            return match.group()
        quoted[f"_quoted_{len(quoted)}"] = match.group(1)
        return f"_quoted_{len(quoted) - 1}"

    nodes = list(ast.walk(ast.parse(_QUOTED.sub(hide, factor.expr), mode="eval")))
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    names = [node for node in nodes if isinstance(node, ast.Name) and all(node is not call.func for call in calls)]
    local = {node.id for node in names if isinstance(node.ctx, ast.Store)}
    local |= {node.arg for node in nodes if isinstance(node, ast.arg)}
    found = [
        quoted.get(node.id, node.id)
        for node in names
        if node.id not in local and (node.id in available or not (node.id in TRANSFORMS or hasattr(builtins, node.id)))
    ]
    by_string = [call.args[0] for call in calls if getattr(call.func, "id", "") == "Q" and call.args]
    return found + [str(name.value) for name in by_string if isinstance(name, ast.Constant)]


def encode(part: Part, frame: pd.DataFrame) -> tuple[np.ndarray, Encoder]:
    with _explained(part.text):
        matrix = part.formula.get_model_matrix(_guarded(frame), output="numpy", na_action="ignore", context=_CONTEXT)
        spec = matrix.model_spec
        names = tuple(name.replace(f"{_GUARD}__", "__") for name in spec.column_names)
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise FormulaError(f"Two columns of the model are both called {repeated[0]!r}. Rename the variable.")
        terms = {str(term): tuple(names[i] for i in indices) for term, indices in spec.term_indices.items()}
        return np.asarray(matrix, float), Encoder(part.text, spec, names, terms)
