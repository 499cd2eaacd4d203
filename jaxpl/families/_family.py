"""Families that users write: from one row's log-density, or from a pair's log-likelihood."""

import hashlib
import inspect
import operator
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun

from jaxpl._arrays import PerRow, Scalar, Values, Vector, in_float64
from jaxpl._errors import InputError
from jaxpl.families._response import Function, Observation, OutcomeKind, Response
from jaxpl.storage._records import stored


class Snapshot:
    """A user's function of scalars as it is now, for arguments like these. `adapted` is how to call it, if not plainly.

    Compiled code is kept by what it was compiled from. A Python function is no safe key for that, since it may read a
    value that changes. So a fit traces the function once, runs that trace from then on, and knows it by its code.
    """

    @in_float64
    def __init__(self, function: Callable, arguments: tuple, keywords: dict, adapted: Callable | None = None) -> None:
        self._function = function
        leaves, tree = jax.tree.flatten((arguments, keywords))
        examples = [np.float64(0)] * len(leaves)

        def of_leaves(*given: Any) -> Any:
            positional, named = jax.tree.unflatten(tree, given)
            return jnp.asarray((adapted or function)(*positional, **named), float)

        traced = jax.make_jaxpr(of_leaves)(*examples)
        self._run = jaxpr_as_fun(traced)
        try:  # With the derivative, which may have a rule of its own.
            code = jax.jit(lambda given: jax.jvp(self._run, given, given)).lower(examples).as_text().encode()
        except Exception:  # It has none in some argument, so this trace is shared with no other.
            code = uuid.uuid4().bytes
        self._key = hashlib.sha256(
            b"".join([code, *(np.asarray(constant).tobytes() for constant in traced.consts)])
        ).digest()

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        leaves = jax.tree.leaves((arguments, keywords))
        return self._run(*(jnp.asarray(leaf, np.float64) for leaf in leaves))[0].astype(jnp.result_type(float, *leaves))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Snapshot) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __reduce__(self) -> tuple:
        """It is stored as the function itself."""
        return operator.getitem, ((self._function,), 0)


def snapshot(function: Any, arguments: tuple, names: Iterable[str] = (), adapted: Callable | None = None) -> Any:
    is_ready = function is None or isinstance(function, Snapshot)
    return function if is_ready else Snapshot(function, arguments, dict.fromkeys(names, 0), adapted)


def _keywords(function: Any, n_positional: int) -> dict[str, inspect.Parameter]:
    try:
        return dict(list(inspect.signature(function).parameters.items())[n_positional:])
    except (TypeError, ValueError):
        return {}


def _call(function: Function, arguments: tuple, available: Mapping[str, Values]) -> Values:
    """With those of the keywords that it takes."""
    taken = _keywords(function, len(arguments))
    takes_all = any(each.kind is each.VAR_KEYWORD for each in taken.values())
    return function(*arguments, **{name: value for name, value in available.items() if takes_all or name in taken})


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
    other_predictors: tuple[str, ...] = ()
    mean_columns: tuple[str, ...] = ()  # Those of its columns that the mean reads.

    largest = np.inf  # η may be in the outcome's own units.

    @property
    def name(self) -> str:
        return self.label

    @property
    def outcome(self) -> OutcomeKind:
        return "binary" if self.is_binary else "any"

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.starts)

    @property
    def predictors(self) -> tuple[str, ...]:
        return self.other_predictors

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
        names = self.columns + self.parameters + self.predictors
        return replace(
            self,
            function=snapshot(self.function, (0, 0), names),
            mean_function=snapshot(
                mean,
                (0,),
                self.mean_columns + names[len(self.columns) :],
                lambda eta, **named: _call(mean, (eta,), named),
            ),
        )

    def start(self, y: PerRow) -> Vector:
        return np.array([value for _, value in self.starts], float)

    def log_density(self, row: Observation, eta: Values) -> Values:
        def of_one_row(y: Values, at: Values, *rest: Values) -> Values:
            return self.function(
                y, at, **dict(zip(self.columns + self.parameters + self.predictors, rest, strict=True))
            )

        return jnp.vectorize(of_one_row)(row.y, eta, *row.columns, *row.ancillary)

    def _named(self, parameters: Vector) -> dict[str, Values]:
        return dict(zip(self.parameters, parameters, strict=True))

    def mean(self, eta: Values, parameters: Vector) -> Values:
        """After the parameters and the further predictors come the columns that it reads."""
        named = dict(zip(self.parameters + self.predictors + self.mean_columns, parameters, strict=True))
        return eta if self.mean_function is None else _call(self.mean_function, (eta,), named)

    def latent_variance(self, mean: Values, parameters: Vector) -> Values | float | None:
        given = self.variance_function
        return _call(given, (), self._named(parameters)) if callable(given) else given


def identity(values: Values) -> Values:
    return values


@stored("family")
@dataclass(frozen=True)
class Family:
    """A pair log-likelihood, and what is needed to fit it. Most families are easier with `from_density`.

    `pair_loglik(outcomes, means, variances, covariance, **parameters)` is a JAX function of one pair.
    The first three arguments are 2-tuples of scalars: y, Xβ plus any offset, and the variance z'Vz of each
    row's random effects. `covariance` is the covariance of the two rows' random effects.

    residual_variance: estimate a σ² ≥ 0 and add it to both `variances`.
    parameters: names and starting values of further, unbounded parameters.
    inverse_link: maps the linear predictor to the mean, for predictions. Without it, that is the mean only if
        there is a `residual_variance`.
    working_response: maps y roughly to the linear predictor's scale, for starting values.
    expected_loglik: `f(truth, means, variances, covariance, **parameters)`, the log-likelihood's expectation
        when the pair has the moments `truth = (means, variances, covariance, parameters)`.
        Without it the information is the observed one.
    cost: the work of one pair, in Gaussian pairs. It sets the size of tiles and chunks.
    """

    name: str
    pair_loglik: Callable[..., Scalar]
    _: KW_ONLY
    residual_variance: bool = False
    parameters: Mapping[str, float] = field(default_factory=dict, hash=False)
    inverse_link: Callable[[Values], Values] = identity
    working_response: Callable[[Values], Values] = identity
    expected_loglik: Callable[..., Scalar] | None = None
    cost: int = 1

    def __post_init__(self) -> None:
        if not callable(self.pair_loglik):
            raise InputError("A Family takes a name and then its pair log-likelihood function.")
        # Sorted, because equal families share compiled code and dictionaries are equal in any order.
        object.__setattr__(self, "parameters", dict(sorted(self.parameters.items())))

    @property
    def has_expected_information(self) -> bool:
        return self.expected_loglik is not None

    @staticmethod
    def from_density(
        name: str,
        log_density: Callable[..., Scalar],
        *,
        parameters: Mapping[str, float] | None = None,
        columns: Sequence[str] = (),
        predictors: Sequence[str] = (),
        mean: Callable[..., Scalar] | None = None,
        latent_variance: Callable[..., Scalar] | float | None = None,
    ) -> Response:
        """A family from one row's log-density, given its linear predictor. It has all that a built-in family has.

        log_density: `f(y, eta, **columns, **parameters, **predictors)`, a JAX function of scalars, concave or not.
        parameters: names and starting values of further, unbounded parameters.
        columns: further columns of the data. With `Surv(time, event)` the first one is the event.
        predictors: names of further linear predictors. A fit's `predictors` gives each its formula.
        mean: `f(eta, ...)`, with any of those by name, for predictions and margins. Without it there are only eta's.
        latent_variance: the residual variance on that scale, for `icc()`: a number, or `f(**parameters)`.

        A pickled fit refers to these functions by name, so they must be importable, and not lambdas.
        """
        if not isinstance(name, str) or not callable(log_density) or not (mean is None or callable(mean)):
            raise InputError(
                "from_density takes a name and then a function log_density(y, eta). mean is a function too."
            )
        try:
            starts = tuple((key, float(value)) for key, value in (parameters or {}).items())
        except (AttributeError, TypeError, ValueError):
            raise InputError("parameters must map each name to a starting value, as in {'log_sd': 0.0}.") from None
        further = (columns,) if isinstance(columns, str) else tuple(columns)
        others = (predictors,) if isinstance(predictors, str) else tuple(predictors)
        names = [*further, *(key for key, _ in starts), *others]
        if len(set(names)) < len(names) or not np.isfinite([value for _, value in starts]).all():
            raise InputError(
                "Each column, parameter and predictor needs a name of its own, and each parameter a finite start."
            )
        try:
            inspect.signature(log_density).bind(0, 0, **dict.fromkeys(names))
        except TypeError as error:
            wanted = ", ".join(["y", "eta", *map(str, names)])
            raise InputError(f"log_density must take ({wanted}), with those after eta by name, but: {error}.") from None
        read = tuple(column for column in further if column in _keywords(mean, 1))
        return Density(
            "own", name, log_density, starts, further, mean, latent_variance, other_predictors=others, mean_columns=read
        )


def frozen(family: Family | Response) -> Family | Response:
    """With a `Snapshot` in place of each function that a user wrote."""
    if isinstance(family, Response):
        return family.frozen()
    moments = (0, 0), (0, 0), 0
    truth = *moments, dict.fromkeys(family.parameters, 0)
    return replace(
        family,
        pair_loglik=snapshot(family.pair_loglik, ((0, 0), *moments), family.parameters),
        expected_loglik=snapshot(family.expected_loglik, (truth, *moments), family.parameters),
        inverse_link=identity if family.inverse_link is identity else snapshot(family.inverse_link, (0,)),
    )
