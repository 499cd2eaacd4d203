"""Split an lme4 formula into its outcome, fixed part, offsets and bar terms."""

import functools
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from jaxpl import _limits
from jaxpl._errors import FormulaError, either
from jaxpl.expressions._parse import STRING

# Backticks and quotes hide what is inside them.
_TOKEN = re.compile(rf"`[^`]*`|{STRING}|\|\||.", re.DOTALL)
_VARIABLE = re.compile(r"`[^`]*`|%in%|[\w.\u0300-\u036f]+|\{")
_TRAILER = re.compile(r"\s*\(|\[|\.[\w.]+")
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


class BarTerm(NamedTuple):
    effects: str
    group: tuple[str, ...]  # The columns whose combinations are the groups.
    correlated: bool


class Syntax(NamedTuple):
    outcome: str
    fixed: str
    offsets: tuple[str, ...]
    bars: tuple[BarTerm, ...]


def _tokens(text: str) -> Iterator[tuple[int, str, int]]:
    """Each token's position, its text, and how many brackets enclose it."""
    open_brackets: list[str] = []
    for match in _TOKEN.finditer(text):
        token = match.group()
        if token in "`\"'":
            raise FormulaError(f"The {token} at character {match.start() + 1} of {text!r} is never closed.")
        if token in _CLOSERS.values() and (not open_brackets or _CLOSERS[open_brackets.pop()] != token):
            raise FormulaError(f"The {token} at character {match.start() + 1} of {text!r} closes nothing.")
        yield match.start(), token, len(open_brackets)
        if token in _CLOSERS:
            open_brackets.append(token)
            _limits.check_limit(len(open_brackets), _limits.FORMULA_NESTING, "The formula's brackets nest too deep")
    if open_brackets:
        raise FormulaError(f"A {open_brackets[-1]} in {text!r} is never closed.")


@functools.lru_cache(256)
def split(text: str, separators: tuple[str, ...]) -> tuple[tuple[str, str], ...]:
    """Cut at separators outside all brackets. Each piece comes with the separator before it."""
    pieces, start, before = [], 0, ""
    for position, token, depth in _tokens(text):
        if depth == 0 and token in separators:
            pieces.append((before, text[start:position].strip()))
            start, before = position + len(token), token
    return *pieces, (before, text[start:].strip())


def inside(text: str, prefix: str = "") -> str | None:
    """The content of `prefix(...)`, if the text is just that."""
    rest = text.removeprefix(prefix).lstrip()
    if not text.startswith(prefix) or not rest.startswith("("):
        return None
    return rest[1:-1].strip() if sum(depth == 0 for _, _, depth in _tokens(rest)) == 2 else None


def signed_terms(text: str) -> list[tuple[str, str]]:
    """A sum's terms, each with + or -. As in R, `+ -1` is `- 1`."""
    terms, negative, pieces = list[tuple[str, str]](), False, split(text, ("+", "-"))
    for sign, term in pieces:
        negative ^= sign == "-"
        if terms and terms[-1][1].endswith(("*", ":", "/")):
            raise FormulaError(f"Cannot read {text!r}. Put arithmetic inside I(), as in I(x^-1).")
        if term:
            terms.append(("-" if negative else "+", term))
            negative = False
    if pieces[-1][0] and not pieces[-1][1]:
        raise FormulaError(f"A {pieces[-1][0]} in the formula has nothing after it: {text!r}.")
    return terms


@functools.lru_cache(256)
def has_intercept(text: str, negated: bool = False) -> bool | None:
    """What the last 0 or 1 of a sum says, also inside brackets. None if there is neither."""
    said = None
    for sign, term in signed_terms(text):
        inner, removes = inside(term), negated ^ (sign == "-")
        verdict = (term == "1") ^ removes if term in ("0", "1") else has_intercept(inner, removes) if inner else None
        said = said if verdict is None else verdict
    return said


def replace_variables(text: str, replace: Callable[[str], str]) -> str:
    """Apply a function to each name, call and {expression} of a sum of terms."""
    pieces, position = [], 0
    while found := _VARIABLE.search(text, position):
        end = found.end() if found.group() != "{" else _closing(text, found.start())
        while found.group()[0] != "`" and (trailer := _TRAILER.match(text, end)):
            end = trailer.end() if trailer.group()[0] == "." else _closing(text, trailer.end() - 1)
        variable = text[found.start() : end]
        literal = re.fullmatch(r"[0-9.]+|%in%", variable)
        pieces += [text[position : found.start()], variable if literal else replace(variable)]
        position = end
    return "".join([*pieces, text[position:]])


def _closing(text: str, start: int) -> int:
    """The position after the bracket that closes the one at `start`."""
    return start + 1 + next(position for position, _, depth in _tokens(text[start:]) if position and not depth)


def _unwrapped(text: str) -> str:
    return text if (inner := inside(text)) is None else _unwrapped(inner)


def _column(text: str, role: str = "A grouping factor") -> str:
    text = inside(text, "factor") or inside(text, "C") or text
    if not re.fullmatch(r"`[^`]+`|[\w.]+", text):
        raise FormulaError(
            f"{role} must be a column name{', or names joined by : or /' * role.endswith('factor')}, not {text!r}. "
            "Put a name with spaces or symbols in backticks."
        )
    return text.strip("`")


def _groups(text: str) -> list[tuple[str, ...]]:
    """`a/b` is a and a:b."""
    groups: list[tuple[str, ...]] = []
    for _, level in split(_unwrapped(text), ("/",)):
        names = [_column(name) for _, name in split(_unwrapped(level), (":",))]
        groups.append(tuple(dict.fromkeys([*(groups[-1] if groups else ()), *names])))
    return groups


def _bar_terms(term: str) -> list[BarTerm]:
    sides = split(_unwrapped(term), ("|", "||"))
    if len(sides) == 1:
        return []
    if len(sides) > 2 or inside(term) is None or not sides[0][1]:
        raise FormulaError(f"Cannot read {term!r}. Write each random term in its own brackets, as in (1 + x | g).")
    return [BarTerm(sides[0][1], group, sides[1][0] == "|") for group in _groups(sides[1][1])]


def parse(formula: object) -> Syntax:
    if not isinstance(formula, str):
        raise FormulaError(f"The formula must be a string such as 'y ~ x + (1 | g)', not {type(formula).__name__}.")
    _limits.check_limit(len(formula), _limits.FORMULA_LENGTH, "The formula has too many characters")
    return _parsed(formula)


@functools.lru_cache(maxsize=64)
def _parsed(formula: str) -> Syntax:
    text = "".join("**" if token == "^" else token for _, token, _ in _tokens(formula))
    sides = [side for _, side in split(text, ("~",))]
    if len(sides) != 2 or not all(sides):
        raise FormulaError(f"The formula needs an outcome, one ~ and a model, as in 'y ~ x + (1 | g)': {formula!r}.")
    fixed, offsets, bars = [], [], []
    for sign, term in signed_terms(sides[1]):
        found, offset = _bar_terms(term), inside(term, "offset")
        if sign == "-" and (found or offset):
            raise FormulaError(f"{term} cannot be subtracted. Leave it out instead.")
        bars += found
        offsets += [offset] if offset else []
        fixed += [] if found or offset else [sign, term]
    return Syntax(sides[0], " ".join(fixed).strip().removeprefix("+") or "1", tuple(offsets), tuple(bars))


def check_random_terms(formula: str, *others: str) -> None:
    """`others` are those of any further predictors."""
    if not any(parse(each).bars for each in (formula, *others)):
        raise FormulaError(
            f"The formula has no random term: {formula!r}. A mixed model needs one, such as (1 | school). For a model "
            f"without any, use {either('glm', '--estimator glm')}."
        )


def parse_correlation(text: str) -> tuple[str, tuple[str, ...], tuple[str, ...]]:
    """The kind, the columns and the group of a text such as ar1(wave | person)."""
    for kind in ("ar1", "exponential", "unstructured"):
        sides = split(inside(text.strip(), kind) or "", ("|",))
        if len(sides) == 2:
            columns = tuple(_column(name, f"A variable of {kind}()") for _, name in split(sides[0][1], ("+",)))
            if kind == "exponential" or len(columns) == 1:
                return kind, columns, _groups(sides[1][1])[-1]
    raise FormulaError(
        f"Cannot read the correlation {text!r}. Write ar1(time | group), exponential(east + north | group) or "
        "unstructured(time | group)."
    )
