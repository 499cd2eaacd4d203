"""Everything that relies on formulaic: the algebra of terms, contrasts, and transforms such as splines."""

import copy
import functools
import itertools
import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.parser import DefaultFormulaParser
from formulaic.transforms import TRANSFORMS

from jaxpl import _limits
from jaxpl._errors import FormulaError, first_few
from jaxpl.expressions._functions import NAMES, Stateful
from jaxpl.formula._contextual import group_center, group_mean

# formulaic never sees a user's names: it confuses those that differ only in symbols. It gets numbered stand-ins.
_STAND_IN = re.compile("\ue000([0-9]+)\ue001")
# formulaic silently drops a level whose name starts with two underscores, so it is shown this mark first.
_GUARD = "\ue002"
# For each transform that makes several columns, the arguments that say how many.
_WIDTHS = {"poly": ("degree",), "bs": ("df", "knots", "degree"), "hashed": ("levels",)}
_WIDTHS |= dict.fromkeys(("cc", "cr", "cs"), ("df", "knots"))


class Coded(NamedTuple):
    """A factor, with the arguments of C() that say how to code it."""

    values: pd.Series
    contrasts: Any = None
    levels: Sequence[object] | None = None
    spans_intercept: bool = True


def _coded(values: pd.Series, *arguments: Any, _state: dict, **keywords: Any) -> Coded:
    return Coded(values, *arguments, **keywords)


def _transform(name: str) -> Stateful:
    function = TRANSFORMS[name]

    def checked(values: pd.Series, *arguments: Any, _state: dict, **keywords: Any) -> Any:
        given = dict(zip(_WIDTHS.get(name, ()), arguments, strict=False)) | keywords
        for size in (given[key] for key in _WIDTHS.get(name, ()) if given.get(key) is not None):
            width = len(size) if hasattr(size, "__len__") else size
            _limits.check_limit(width, _limits.FIXED_COLUMNS, f"Too many columns from {name}()")
        if name == "hashed":
            return function(values, *arguments, **keywords)
        return function(values.astype(float), *arguments, _state=_state, **keywords)

    return Stateful(checked)


def _weighted(name: str, default_ddof: int) -> Stateful:
    """formulaic's own transform, once its state holds the weighted mean and spread."""
    function = TRANSFORMS[name]

    def transform(
        values: pd.Series, *arguments: Any, _state: dict, _weights: np.ndarray | None, **keywords: Any
    ) -> Any:
        values = values.astype(float)
        if _weights is not None and not _state:
            given = dict(zip(("center", "scale", "ddof"), arguments, strict=False)) | keywords
            centre = given.get("center", True)
            if centre is True:
                centre = _state["center"] = np.average(values, weights=_weights)
            if name != "center" and given.get("scale", given.get("rescale", True)) is True:
                squares = np.average((values - centre) ** 2, weights=_weights)
                _state["scale"] = np.sqrt(squares * len(values) / (len(values) - given.get("ddof", default_ddof)))
        return function(values, *arguments, _state=_state, **keywords)

    return Stateful(transform, weighted=True)


def _relevel(values: pd.Series, ref: object, *, _state: dict) -> pd.Series:
    """As in R, this level comes first, and so is the reference."""
    factor = values.astype("category")
    levels = list(factor.cat.remove_unused_categories().cat.categories)
    if ref not in _state.setdefault("levels", levels):
        raise FormulaError(f"there is no level {ref!r} in the fitted rows, only {first_few(list(map(repr, levels)))}.")
    return factor.cat.set_categories([ref, *(level for level in factor.cat.categories if level != ref)])


def _cut(
    values: pd.Series,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    *,
    _state: dict,
) -> pd.Series:
    """As in R: the intervals between these breaks, or so many of equal width."""
    values = values.astype(float)
    if np.ndim(breaks) == 0:
        _limits.check_limit(breaks, _limits.FIXED_COLUMNS, "Too many intervals from cut()")
        breaks = np.linspace(values.min(), values.max(), breaks + 1)
        include_lowest = True
    breaks = _state.setdefault("breaks", np.sort(np.asarray(breaks, float)))
    inside = values.mask(include_lowest & (values == breaks[0 if right else -1]), breaks[1] if right else breaks[-2])
    names = [
        f"({low:.12g}, {high:.12g}]" if right else f"[{low:.12g}, {high:.12g})"
        for low, high in itertools.pairwise(breaks)
    ]
    if include_lowest:
        names[0 if right else -1] = f"[{names[0 if right else -1][1:-1]}]"
    found = pd.cut(inside, breaks, right, names if labels is None else list(labels))
    if len(outside := values[found.isna() & values.notna()]):
        raise FormulaError(
            f"{len(outside):,} values, such as {outside.iloc[0]:g}, are outside {names[0]} to {names[-1]}. "
            "Widen the breaks."
        )
    return found


def _natural_spline(values: pd.Series, df: int = 3, knots: Any = None, *, _state: dict) -> Any:
    """formulaic's, with its knots where R's ns() has them, and without a constant."""
    _limits.check_limit(df, _limits.FIXED_COLUMNS, "Too many columns from ns()")
    inner = _state.setdefault(
        "inner", np.quantile(values.astype(float), np.arange(1, df) / df) if knots is None else knots
    )
    return TRANSFORMS["cr"](values.astype(float), knots=inner, constraints="center", _state=_state)


FUNCTIONS: dict[str, Any] = (
    TRANSFORMS
    | NAMES
    | {name: _transform(name) for name in _WIDTHS}
    | {"center": _weighted("center", 1), "scale": _weighted("scale", 1), "standardize": _weighted("standardize", 0)}
    | {"relevel": Stateful(_relevel), "cut": Stateful(_cut), "ns": Stateful(_natural_spline)}
    | dict.fromkeys(("C", "factor"), Stateful(_coded))
    | {function.__name__: Stateful(function, weighted=True) for function in (group_mean, group_center)}
)


def stand_in(number: int) -> str:
    return f"\ue000{number}\ue001"


def with_names(text: str, names: Sequence[str]) -> str:
    return _STAND_IN.sub(lambda found: names[int(found.group(1))], text).replace(_GUARD, "")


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


@functools.lru_cache(maxsize=256)
def _formula(skeleton: str) -> Any:
    # The slack is for the intercept and for terms that turn out to be repeated.
    terms = _most_terms(DefaultFormulaParser().get_ast(skeleton))
    if terms > 2 * _limits.FIXED_COLUMNS:
        _limits.check_limit(terms, _limits.FIXED_COLUMNS, "The formula expands to too many terms")
    return Formula(skeleton)


def expand(skeleton: str) -> list[tuple[int, ...]]:
    """The terms of a sum that is written with stand-ins, each as the numbers of its variables."""
    if "|" in skeleton or "~" in skeleton:
        raise FormulaError("add each random term on its own, as in x + (1 | g).")
    return [tuple(map(int, _STAND_IN.findall(str(term)))) for term in _formula(skeleton)]


def _guarded(level: object) -> object:
    return _GUARD + level if isinstance(level, str) and level.startswith("__") else level


def _for_formulaic(value: Any) -> Any:
    if not isinstance(value, Coded):
        return value
    contrasts = copy.copy(value.contrasts)
    if isinstance(getattr(contrasts, "base", None), str):
        contrasts.base = _guarded(contrasts.base)
    values = value.values.cat.rename_categories(_guarded)
    return TRANSFORMS["C"](values, contrasts, spans_intercept=value.spans_intercept)


class ModelColumns(NamedTuple):
    matrix: np.ndarray
    names: tuple[str, ...]
    terms: dict[str, tuple[str, ...]]


def model_columns(skeleton: str, values: Mapping[int, Any], n_rows: int, name: Callable[[str], str]) -> ModelColumns:
    """Multiply out the terms, with contrasts that avoid redundant columns. `name` restores the user's names."""
    context = {stand_in(number): _for_formulaic(value) for number, value in values.items()}
    rows = pd.DataFrame(index=pd.RangeIndex(n_rows))
    matrix = _formula(skeleton).get_model_matrix(rows, output="numpy", na_action="ignore", context=context)
    names = tuple(map(name, matrix.model_spec.column_names))
    terms = {name(str(term)): tuple(names[i] for i in found) for term, found in matrix.model_spec.term_indices.items()}
    return ModelColumns(np.asarray(matrix, float), names, terms)
