"""What a family of pair likelihoods is."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace

from jaxpl._arrays import Scalar, Values
from jaxpl._errors import InputError
from jaxpl._storage import stored
from jaxpl.families._density import density_family
from jaxpl.families._response import Response
from jaxpl.families._snapshot import snapshot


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

    @staticmethod
    def from_density(
        name: str,
        log_density: Callable[..., Scalar],
        *,
        parameters: Mapping[str, float] | None = None,
        columns: Sequence[str] = (),
        mean: Callable[..., Scalar] | None = None,
        latent_variance: Callable[..., Scalar] | float | None = None,
    ) -> Response:
        """A family from one row's log-density, given its linear predictor. It has all that a built-in family has.

        log_density: `f(y, eta, **columns, **parameters)`, a JAX function of scalars. It need not be concave.
        parameters: names and starting values of further, unbounded parameters.
        columns: further columns of the data. With `Surv(time, event)` the first one is the event.
        mean: `f(eta, **parameters)`, for predictions and marginal effects. Without it there are only those of eta.
        latent_variance: the residual variance on that scale, for `icc()`: a number, or `f(**parameters)`.

        A pickled fit refers to these functions by name, so they must be importable, and not lambdas.
        """
        return density_family(name, log_density, parameters, columns, mean, latent_variance)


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
