"""A family that is a user's function for one row's log-density."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxpl._arrays import PerRow, Values, Vector
from jaxpl._errors import InputError
from jaxpl._storage import stored
from jaxpl.families._response import Function, Observation, Outcome, Response
from jaxpl.families._snapshot import snapshot


def _call(function: Function, arguments: tuple, available: Mapping[str, Values]) -> Values:
    """With those of the keywords that it takes."""
    try:
        taken = inspect.signature(function).parameters
    except ValueError:
        return function(*arguments)
    takes_all = any(own.kind is own.VAR_KEYWORD for own in taken.values())
    named = list(taken)[len(arguments) :]
    return function(*arguments, **{name: value for name, value in available.items() if takes_all or name in named})


@stored("density")
@dataclass(frozen=True)
class Density(Response):
    """What `Family.from_density` makes."""

    label: str
    function: Function
    starts: tuple[tuple[str, float], ...]
    further: tuple[str, ...]
    mean_function: Function | None
    variance_function: Function | float | None
    # These are found from the data.
    is_binary: bool = False
    scale: float = 1.0
    has_one_mode: bool = True

    largest = np.inf  # η may be in the outcome's own units.

    @property
    def name(self) -> str:
        return self.label

    @property
    def outcome(self) -> Outcome:
        return "binary" if self.is_binary else "any"

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.starts)

    @property
    def columns(self) -> tuple[str, ...]:
        return self.further

    @property
    def unit(self) -> float:
        return self.scale

    @property
    def is_concave(self) -> bool:
        return self.has_one_mode

    def frozen(self) -> "Density":
        mean: Any = self.mean_function
        return replace(
            self,
            function=snapshot(self.function, (0, 0), self.columns + self.parameters),
            mean_function=snapshot(mean, (0,), self.parameters, lambda eta, **named: _call(mean, (eta,), named)),
        )

    def start(self, y: PerRow, weight: PerRow) -> Vector:
        return np.array([value for _, value in self.starts], float)

    def log_density(self, row: Observation, eta: Values, step: Values | float) -> Values:
        def of_one_row(y: Values, at: Values, *rest: Values) -> Values:
            return self.function(y, at, **dict(zip(self.columns + self.parameters, rest, strict=True)))

        return jnp.vectorize(of_one_row)(row.y, eta + step, *row.columns, *row.own)

    def _named(self, parameters: Vector) -> dict[str, Values]:
        return dict(zip(self.parameters, parameters, strict=True))

    def mean(self, eta: Values, parameters: Vector) -> Values:
        return eta if self.mean_function is None else _call(self.mean_function, (eta,), self._named(parameters))

    def latent_variance(self, mean: Values, parameters: Vector) -> Values | float | None:
        given = self.variance_function
        return _call(given, (), self._named(parameters)) if callable(given) else given


def density_family(
    name: str,
    log_density: Function,
    parameters: Mapping[str, float] | None,
    columns: str | Sequence[str],
    mean: Function | None,
    latent_variance: Callable[..., Values] | float | None,
) -> Density:
    if not isinstance(name, str) or not callable(log_density) or not (mean is None or callable(mean)):
        raise InputError("from_density takes a name and then a function log_density(y, eta). mean is a function too.")
    try:
        starts = tuple((key, float(value)) for key, value in (parameters or {}).items())
    except (AttributeError, TypeError, ValueError):
        raise InputError("parameters must map each name to a starting value, as in {'log_sd': 0.0}.") from None
    further = (columns,) if isinstance(columns, str) else tuple(columns)
    names = [*further, *(key for key, _ in starts)]
    if len(set(names)) < len(names) or not np.isfinite([value for _, value in starts]).all():
        raise InputError("Each column and parameter needs a name of its own, and each parameter a finite start.")
    try:
        inspect.signature(log_density).bind(0, 0, **dict.fromkeys(names))
    except TypeError as error:
        wanted = ", ".join(["y", "eta", *map(str, names)])
        raise InputError(f"log_density must take ({wanted}), with those after eta by name, but: {error}.") from None
    return Density("own", name, log_density, starts, further, mean, latent_variance)
