"""Errors and warnings, and the helpers that word them."""

import difflib
import itertools
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType
from typing import Protocol, TypeVar

Value = TypeVar("Value")

_ON_COMMAND_LINE = ContextVar("on_command_line", default=False)
_SUBJECT = ContextVar("subject", default="")
_SILENT = ContextVar("silent", default=False)


class InputError(ValueError):
    """The data, design, formula or an option cannot be used as given."""


class DesignError(InputError):
    """The survey design is inconsistent or incomplete."""


class FormulaError(InputError):
    """The formula cannot be read, or asks for something the data cannot estimate."""


class SeparationError(InputError):
    """A fixed effect predicts some outcomes perfectly, so its estimate is infinite."""


class LimitError(InputError):
    """The problem is larger than a stated limit."""


class FileError(InputError):
    """A data file is unreadable or ambiguous."""


class JaxplWarning(UserWarning):
    """Base class of every warning that jaxpl gives."""


class DesignWarning(JaxplWarning):
    """The design is usable, but may not be what was meant."""


class DataWarning(JaxplWarning):
    """A column holds values that may not be what they seem, such as a code for "don't know"."""


class FormulaWarning(JaxplWarning):
    """Part of the formula probably does not do what was meant."""


class CollinearityWarning(JaxplWarning):
    """Redundant fixed-effect columns were dropped."""


class ConvergenceWarning(JaxplWarning):
    """A fit, or some replicate fits, did not reach a verified optimum."""


class DomainWarning(JaxplWarning):
    """One of several domains could not be fitted, and was left out."""


class QuadratureWarning(JaxplWarning):
    """The estimates move when the pair integrals use more nodes."""


class FileWarning(JaxplWarning):
    """A data file was read under an assumption that it does not confirm."""


def warn(message: str, category: type[JaxplWarning]) -> None:
    """Warn at the first caller outside the package."""
    if _SILENT.get():
        return
    package = Path(__file__).parent
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and (
        package in Path(frame.f_code.co_filename).parents or frame.f_globals.get("__name__") == "contextlib"
    ):
        frame = frame.f_back
        level += 1
    warnings.warn(_SUBJECT.get() + message, category, stacklevel=level)


@contextmanager
def _setting(variable: ContextVar[Value], value: Value) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def already_warned() -> AbstractContextManager[None]:
    """Silence jaxpl's warnings, for a refit of a model that has given them once."""
    return _setting(_SILENT, True)


def about(subject: str) -> AbstractContextManager[None]:
    """Begin each warning with what it is about, such as a country."""
    return _setting(_SUBJECT, f"{subject}: ")


def naming_flags() -> AbstractContextManager[None]:
    """Word messages for the command line."""
    return _setting(_ON_COMMAND_LINE, True)


def either(in_python: str, on_command_line: str) -> str:
    return on_command_line if _ON_COMMAND_LINE.get() else in_python


def option(name: str, value: object = None) -> str:
    """An argument as this user would type it: `lonely_psu='adjust'`, or `--lonely-psu adjust`."""
    flag = name.replace("_", "-")
    if value is None:
        return either(name, f"--{flag}")
    if isinstance(value, bool):
        return either(f"{name}={value}", f"--{flag}" if value else f"--no-{flag}")
    return either(f"{name}={value!r}", f"--{flag} {value}")


class _Listable(Protocol):
    def __len__(self) -> int: ...
    def __iter__(self) -> Iterator[object]: ...


def first_few(items: _Listable, shown: int = 5) -> str:
    """List the first items and count the rest."""
    listed = ", ".join(str(item) for item in itertools.islice(items, shown))
    return listed if len(items) <= shown else f"{listed} and {len(items) - shown:,} more"


def suggest(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or nothing if none is near."""
    by_folded = {str(item).casefold(): item for item in known}
    near = difflib.get_close_matches(str(name).casefold(), by_folded, n=1, cutoff=0.5)
    return f" Did you mean {by_folded[near[0]]!r}?" if near else ""


def check_choice(argument: str, value: object, choices: Sequence[str], wording: str = "") -> None:
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(repr(choice) for choice in choices)
        raise InputError(f"{wording or option(argument)} must be one of {listed}, not {value!r}.")
