"""Every option of the estimators, declared once: its default, its check, its help and its flag."""

import dataclasses
import functools
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Literal, NamedTuple, TypeVar

from jaxpl import _limits
from jaxpl._errors import InputError, check_choice, option
from jaxpl.storage._records import stored

FAMILIES = ("binomial", "poisson", "negative_binomial", "ordinal", "multinomial", "gamma", "weibull")
_LINK_NAMES = ("logit", "probit", "cloglog", "log")
SCALINGS = ("none", "size", "effective", "gk")
GUARDS = ("codes", "dropout", "labels", "replicates")

Result = TypeVar("Result")


class Rule(NamedTuple):
    """What an option accepts, and how the command line reads it."""

    kind: Literal["choice", "switch", "integer", "number", "text", "names", "assignments"]
    accepts: Callable[[Any], bool] = lambda _: True
    wording: str = ""
    choices: Sequence[str] = ()
    metavar: str | None = None


def _choice(*choices: str) -> Rule:
    return Rule("choice", choices=choices)


def _is_difference_weight(value: object) -> bool:
    numbers = value.values() if isinstance(value, Mapping) else [value]
    usable = (isinstance(c, Real) and not isinstance(c, bool) and 0 <= float(c) < math.inf for c in numbers)
    return value == "auto" if isinstance(value, str) else all(usable)


def _guards_in(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple | set | frozenset) else [] if value is None else [value]


_SWITCH = Rule("switch", lambda value: value in (True, False), "True or False")
_COLUMN = Rule("text", metavar="COLUMN")
_FORMULA = Rule("text", metavar="FORMULA")


def _option(default: object, rule: Rule, text: str, kept: bool = True) -> Any:
    return dataclasses.field(default=default, compare=kept, metadata={"rule": rule, "help": text})


@stored("options")
@dataclass(frozen=True)
class Options:
    """None leaves the choice to `efficient`, the family or the data."""

    family: Any = _option(
        None,
        Rule("text", metavar="|".join(("gaussian", *FAMILIES))),
        "The outcome's distribution: binomial, poisson, negative_binomial, ordinal, multinomial, gamma or weibull.",
    )
    link: str | None = _option(None, _choice(*_LINK_NAMES), "By default logit for categories, else log.")
    offset: str | None = _option(None, _COLUMN, "A column to add to the linear predictor, as offset() does.")
    trials: str | None = _option(None, _COLUMN, "The column with each row's number of trials, for a binomial model.")
    nodes: int | None = _option(
        None,
        Rule("integer", lambda n: isinstance(n, Integral) and 4 <= int(n) <= 512, "a whole number from 4 to 512"),
        "Quadrature nodes per dimension. By default they grow until more would change nothing.",
    )
    scaling: str | None = _option(
        None,
        _choice(*SCALINGS),
        "size and effective scale a cluster's row weights to sum to its sample size or its effective sample size; "
        "gk moves their mean into the cluster's weight.",
    )
    efficient: bool = _option(
        True,
        _SWITCH,
        "On by default: rows count by their weights, differences are added, and errors allow for few PSUs and for "
        "crossed factors. Off gives Lumley and Huang's estimator and sandwich, as in svylme.",
    )
    cluster_weighting: str | None = _option(
        None,
        _choice("pairs", "units", "rows"),
        "What a cluster counts by: its pairs (the paper's way), its population size, or its rows' own weights (the "
        "default).",
    )
    difference_weight: float | str | Mapping[str, float] | None = _option(
        None,
        Rule("text", _is_difference_weight, "'auto' or a number of at least 0", metavar="NUMBER|auto"),
        "The weight of the likelihood of each pair's difference, for a linear or a binary outcome. By default auto.",
    )
    zero: str | None = _option(
        None, _FORMULA, "What the log odds of an extra zero among counts depend on, as in '~ age + (1 | cluster)'."
    )
    hurdle: str | None = _option(
        None, _FORMULA, "What the log odds of a zero depend on. The family then describes the positive outcomes."
    )
    dispersion: str | None = _option(
        None,
        _FORMULA,
        "What the logarithm of the residual variance depends on, as in '~ sex'; or that of the family's size or shape.",
    )
    predictors: Mapping[str, str] | None = _option(
        None,
        Rule("assignments", lambda value: isinstance(value, Mapping), "a dictionary such as {'extra': '~ z'}"),
        "A formula for each further predictor of a family of your own.",
    )
    correlation: Any = _option(
        None,
        Rule("text", metavar="KIND(COLUMN|GROUP)"),
        "Of the residuals within a group: ar1(wave | person), exponential(east + north | village), "
        "unstructured(wave | person), or a Correlation of your own.",
    )
    small_sample: bool | None = _option(
        None, _SWITCH, "Correct errors, degrees of freedom and variances for few, unequal or small PSUs. On by default."
    )
    cluster: str | Sequence[str] | None = _option(
        None,
        Rule("names", metavar="A[,B]"),
        "The sandwich's independent units: one factor made of whole PSUs, and any that are crossed with it. By default "
        "the PSUs and the model's grouping factors. Name the PSUs alone to hold the other factors' levels fixed.",
    )
    allow: str | Sequence[str] | None = _option(
        None,
        Rule(
            "names",
            lambda value: all(guard in GUARDS for guard in _guards_in(value)),
            f"one or more of {', '.join(map(repr, GUARDS))}",
            metavar="|".join(GUARDS),
        ),
        "Checks of the data to pass over where they are mistaken: codes, dropout, labels or replicates.",
    )
    information: str | None = _option(
        None, _choice("expected", "observed"), "The sandwich's bread. By default expected, if the family has that."
    )
    plausible_values: Mapping[str, Sequence[str]] | None = _option(
        None,
        Rule("assignments", metavar="NAME=A,B"),
        "The columns that stand for a name in the formula. The model is fitted to each, and the fits are pooled.",
    )
    pairs: str = _option(
        "correlated", _choice("correlated", "all"), "The pairs that share a group, or every pair and so every row."
    )
    relmat: Mapping[str, Any] | None = _option(
        None,
        Rule(
            "assignments",
            lambda value: isinstance(value, Mapping),
            "a dictionary from a grouping factor's name to its matrix",
            metavar="FACTOR=FILE",
        ),
        "The relatedness matrix of a grouping factor's levels, labelled by level or in their sorted order.",
    )
    precision: str = _option("float64", _choice("float64", "float32"), "Of the pair arithmetic. Sums are in float64.")
    devices: Any = _option(None, Rule("text", metavar="N|all"), "The JAX devices to share the pairs among.", kept=False)
    compress: bool = _option(True, _SWITCH, "Allow the shortcuts that avoid work on each pair. The fit is the same.")
    progress: bool | None = _option(None, _SWITCH, "By default shown for long work if standard error is a terminal.")
    max_pairs: float = _option(
        _limits.DEFAULT_MAX_PAIRS,
        Rule("number", lambda n: isinstance(n, Real) and float(n) >= 1, "a positive number"),
        "Refuse to visit more pairs than this, one by one.",
    )
    max_evaluations: int = _option(
        200,
        Rule("integer", lambda n: isinstance(n, Integral) and int(n) >= 1, "a positive whole number"),
        "The optimiser's limit.",
    )

    def __post_init__(self) -> None:
        for name, field in FIELDS.items():
            value, rule = getattr(self, name), field.metadata["rule"]
            if value is None and field.default is None:
                continue
            if rule.kind == "choice":
                check_choice(name, value, rule.choices)
            elif not rule.accepts(value):
                raise InputError(f"{option(name)} must be {rule.wording}, not {value!r}.")
        if self.pairs == "all":
            clashes = {
                "difference_weight": self.difference_weight,
                "cluster_weighting": self.cluster_weighting not in (None, "pairs"),
            }
            for name in (name for name, clash in clashes.items() if clash):
                raise InputError(
                    f"{option(name, getattr(self, name))} applies to {option('pairs', 'correlated')} only."
                )
            if self.precision == "float32":
                raise InputError(
                    f"{option('pairs', 'all')} needs float64: the correlated pairs would vanish in float32's rounding."
                )

    def replaced(self, **changes: Any) -> "Options":
        return dataclasses.replace(self, **changes)

    def allows(self, guard: str) -> bool:
        return guard in _guards_in(self.allow)

    def allowing(self, more: object) -> "Options":
        return self.replaced(allow=(*_guards_in(self.allow), *_guards_in(more)))

    def settled(self, has_differences: bool, has_expected: bool, has_rows: bool) -> "Options":
        """These options with every choice made. `has_rows` says whether a row has a likelihood of its own."""
        if self.information == "expected" and not has_expected:
            raise InputError(f"This family has no expected information. Use {option('information', 'observed')}.")
        efficient = self.efficient and self.pairs != "all"
        defaults: dict[str, Any] = {
            "information": "expected" if has_expected else "observed",
            "cluster_weighting": "rows" if efficient and has_rows else "pairs",
            "difference_weight": "auto" if efficient and has_differences else 0.0,
            "small_sample": efficient,
        }
        return self.replaced(**{key: value for key, value in defaults.items() if getattr(self, key) is None})


FIELDS = {field.name: field for field in dataclasses.fields(Options)}


def takes(
    *names: str, required: str = "", **defaults: object
) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """Turn `function(first, second, options)` into one with these options as keywords, in its signature and help."""

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        declared = inspect.signature(function)
        keywords = [
            inspect.Parameter(
                name,
                inspect.Parameter.KEYWORD_ONLY,
                default=inspect.Parameter.empty if name == required else defaults.get(name, FIELDS[name].default),
                annotation=FIELDS[name].type,
            )
            for name in names
        ]
        signature = declared.replace(parameters=[*list(declared.parameters.values())[:-1], *keywords])

        @functools.wraps(function)
        def with_keywords(*arguments: object, **given: object) -> Result:
            bound = signature.bind(*arguments, **given)
            bound.apply_defaults()
            if required and bound.kwargs[required] is None:
                raise InputError(f"{option(required)} is needed.")
            return function(*bound.args, Options(**bound.kwargs))

        helps = "".join(f"\n{name}: {FIELDS[name].metadata['help']}" for name in names)
        with_keywords.__doc__ = f"{inspect.getdoc(function)}\n{helps}"
        setattr(with_keywords, "__signature__", signature)  # noqa: B010
        return with_keywords

    return decorate
