"""What a family of rows is: the distribution of one outcome, given its linear predictor η and perhaps others."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Literal, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpl._arrays import Array, PerRow, Values, Vector

LARGEST_EXPONENT = 60
LARGEST_ON_A_LINK = 500.0  # On a link's scale this is as good as infinite.
Function = Callable[..., Values]
Item = TypeVar("Item")


class Observation(NamedTuple):
    y: Values
    columns: tuple[Values, ...] = ()  # Further data, such as its trials.
    ancillary: tuple[
        Values, ...
    ] = ()  # Its share of the family's parameters, such as its two thresholds; and then its further predictors.


OutcomeKind = Literal["binary", "successes", "count", "ordered", "nominal", "positive", "survival", "any"]


@dataclass(frozen=True)
class Response(ABC):
    """A family needs `log_density` and `mean`. The rest has defaults, which give it a start and a quadrature."""

    link: str
    # The predictors that have random terms, with 0 for the main one.
    random: tuple[int, ...] = field(default=(0,), kw_only=True)

    family: ClassVar[str]
    links: ClassVar[tuple[str, ...]]  # The first is the default.
    residual_variance: ClassVar[bool] = False
    at_limit: ClassVar[str] = ""  # What to say when a parameter passes its limit.
    largest: ClassVar[float] = LARGEST_ON_A_LINK  # Of a standardised coefficient or variance.
    # The integrand is cut where its logarithm has fallen by this much. Derivatives in a variance cancel terms of the
    # order of a count squared, so the tails must be followed far.
    drop: ClassVar[float] = 40.0
    is_sharper_when_high: ClassVar[bool] = False  # The density in η is, by orders of magnitude.

    @property
    @abstractmethod
    def outcome(self) -> OutcomeKind: ...

    @property
    def name(self) -> str:
        return f"{self.family.replace('_', ' ')} ({self.link})"

    @property
    def parameters(self) -> tuple[str, ...]:
        """Its ancillary parameters, which are unbounded."""
        return ()

    @property
    def predictors(self) -> tuple[str, ...]:
        """Its linear predictors after the main one, each of which has a formula."""
        return ()

    @property
    def n_ancillary(self) -> int:
        """How many parameters and further predictors one observation has."""
        return len(self.parameters) + len(self.predictors)

    @property
    def columns(self) -> tuple[str, ...]:
        """What it reads of a row beside the outcome."""
        return ()

    @property
    def unit(self) -> float:
        """A large step in η."""
        return 1.0

    @property
    def is_concave(self) -> bool:
        """Whether the log-density is, in η. Only then is a rule that is centred on one mode safe."""
        return True

    @property
    def ratio_name(self) -> str | None:
        """What exp(β) is."""
        return {"logit": "odds ratio", "log": "rate ratio", "cloglog": "hazard ratio"}.get(self.link)

    @property
    def ratio_names(self) -> tuple[str | None, ...]:
        """For each predictor."""
        return self.ratio_name, *[None] * len(self.predictors)

    @property
    def nodes(self) -> tuple[float, float]:
        """Trapezoid nodes needed: a base, and so many more per unit of the random effect's standard deviation."""
        return 24, 26 / self.unit

    @abstractmethod
    def log_density(self, row: Observation, eta: Values) -> Values:
        """log f(y | η). Every derivative of it is by autodiff."""

    def frozen(self) -> Response:
        """With a `Snapshot` in place of each function that a user wrote."""
        return self

    @abstractmethod
    def mean(self, eta: Values, parameters: Vector) -> Values:
        """What is predicted for one η. Any further predictors follow the parameters."""

    def working_response(self, row: Observation) -> Values | None:
        """y roughly on the scale of η, for starting values. Without it they come from a fit without random effects."""
        return None

    def latent_variance(self, mean: Values, parameters: Vector) -> Values | float | None:
        """The residual variance on the scale of η, at the population's mean prediction, if there is such a thing."""
        return None

    def start(self, y: PerRow) -> Vector:
        """Starting values of the family's parameters."""
        return np.zeros(len(self.parameters))

    def start_given(self, y: PerRow, residual_variance: float) -> tuple[float, Vector]:
        """Once the working response's residual variance is known: by how much η exceeds its mean, and a start."""
        return 0.0, self.start(y)

    def limits(self, y: PerRow) -> Vector:
        """Parameters beyond these are on their way to infinity."""
        return np.full(len(self.parameters), np.inf)

    def sharpness(self, row: Observation) -> float:
        """Roughly the largest -∂² log f/∂η² that an integral will meet."""
        return 0.5 if self.link == "logit" else 1.0

    def ancillary_features(self, y: PerRow) -> list[Float[Array, "*rows parameters"]]:
        """An observation's ancillary parameters are these features times the family's."""
        return [np.broadcast_to(unit, (*y.shape, len(unit))) for unit in np.eye(len(self.parameters), dtype=y.dtype)]

    def observation(
        self, y: PerRow, columns: tuple[PerRow, ...], parameters: Vector, further: Sequence[PerRow] = ()
    ) -> Observation:
        return Observation(y, columns, (*(features @ parameters for features in self.ancillary_features(y)), *further))

    # The integrals know one predictor as η, and the others as ancillary. For them, the first predictor that has random
    # terms changes places with the main one.

    def swapped(self, by_predictor: Sequence[Item]) -> list[Item]:
        items = list(by_predictor)
        first = self.random[0] if self.random else 0
        items[0], items[first] = items[first], items[0]
        return items

    @property
    def random_axes(self) -> tuple[int, ...]:
        """The places of the predictors with random terms among (η, *ancillary)."""
        return 0, *(len(self.parameters) + predictor for predictor in self.random[1:])

    def log_integrand(self, row: Observation, eta: Values) -> Values:
        """`log_density` with those two swapped."""
        count = len(row.ancillary) - len(self.predictors)
        eta, *further = self.swapped([eta, *row.ancillary[count:]])
        return self.log_density(row._replace(ancillary=(*row.ancillary[:count], *further)), eta)

    def arguments(
        self, y: PerRow, x: Sequence[Values], offset: PerRow | None, beta: Values, extras: Values, product: Function
    ) -> tuple[Values, tuple[Values, ...]]:
        """η and the ancillary values for `log_integrand`. The `extras` end with the coefficients of `x[1:]`."""
        stops = np.cumsum([len(self.parameters), *(columns.shape[-1] for columns in x[1:])])
        parameters, *coefficients = jnp.split(extras, stops[:-1], -1)
        main, *others = self.swapped(list(map(product, x, [beta, *coefficients])))
        eta, *further = self.swapped([main if offset is None else main + offset, *others])
        return eta, (*(product(features, parameters) for features in self.ancillary_features(y)), *further)


def capped_exp(x: Values) -> Values:
    """Its powers stay finite, and a density that it enters has long been 0."""
    return jnp.exp(jnp.minimum(x, LARGEST_EXPONENT))
