"""Read a sum of terms: the fixed part, or the effects of one bar term."""

import functools
import re
from collections.abc import Container, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from jaxpl._errors import FormulaError, InputError, LimitError
from jaxpl.expressions._operands import UnknownRows
from jaxpl.expressions._parse import Expression, of_column, parse_expression
from jaxpl.formula._contrasts import FUNCTIONS, expand, stand_in, with_names
from jaxpl.formula._syntax import has_intercept, replace_variables, signed_terms

_NAME = re.compile(r"`[^`]*`|[\w.\u0300-\u036f]+")
_LONE_POWER = re.compile(r"(`[^`]*`|\(\s*`[^`]*`\s*\))\s*\*\*\s*([0-9]+)")


class Part(NamedTuple):
    text: str
    skeleton: str  # The text with a stand-in for each variable.
    variables: tuple[Expression, ...]  # In the order of the stand-ins' numbers.
    terms: list[tuple[int, ...]]

    @property
    def used(self) -> dict[int, Expression]:
        """The variables that are in a term."""
        return {number: self.variables[number] for term in self.terms for number in term}

    def named(self, text: str) -> str:
        return with_names(text, [variable.name for variable in self.variables])


@contextmanager
def explained(text: str) -> Iterator[None]:
    try:
        yield
    except (LimitError, UnknownRows):
        raise
    except Exception as error:  # A formula is the user's code, and can fail in any way.
        detail = re.sub(r"\x1b\[[0-9;]*m", "", str(error)).splitlines()[0] if str(error) else type(error).__name__
        advice = "" if isinstance(error, InputError) or "Numeric literal" not in detail else " Put arithmetic in I()."
        raise FormulaError(f"Cannot evaluate {text!r}: {detail}{advice}") from None


def read_variable(text: str, columns: Container[object]) -> Expression:
    if _NAME.fullmatch(text):
        return of_column(text.strip("`"))
    with explained(text):
        return parse_expression(text[1:-1] if text.startswith("{") and text.endswith("}") else text, columns, FUNCTIONS)


def read_part(text: str, columns: Container[object]) -> Part:
    variables: dict[str, Expression] = {}

    @functools.cache
    def number(written: str) -> str:
        variable = read_variable(written, columns)
        variables.setdefault(variable.name, variable)
        return f"`{stand_in(list(variables).index(variable.name))}`"

    terms = signed_terms(replace_variables(text, number))
    skeleton = " ".join(f"{sign} {term}" for sign, term in terms).removeprefix("+ ")
    skeleton += " - 1" if has_intercept(skeleton) is False else ""
    with explained(text):
        return Part(text, skeleton, tuple(variables.values()), expand(skeleton))


def check_arithmetic(part: Part) -> None:
    """Outside I(), ^ and - act on terms, and leave a lone variable as it is."""
    for base, power in _LONE_POWER.findall(part.skeleton):
        name = part.named(base.strip("()` "))
        raise FormulaError(
            f"As in R, {name}^{power} in a formula means just {name}. For the power, write I({name}^{power})."
        )
    terms = signed_terms(part.skeleton)
    for position, (sign, term) in enumerate(terms):
        if sign == "-" and term not in ("0", "1") and has_intercept(term) is None:
            before = " ".join(f"{sign} {term}" for sign, term in terms[:position]).removeprefix("+ ") or "1"
            if expand(before) == expand(f"{before} - {term}"):
                name = part.named(term.replace("`", ""))
                raise FormulaError(
                    f"- {name} removes nothing, because the model has no such term. For a difference, write "
                    f"I(a - {name})."
                )
