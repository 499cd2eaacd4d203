"""A row's predicted mean, and its derivatives in the parameters."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpl._arrays import PerRow, Scalar, Values, Vector, in_float64, in_pieces
from jaxpl._errors import CollinearityWarning, InputError, first_few, warn
from jaxpl.estimators._estimate import Estimate
from jaxpl.families._family import Density, Family, identity
from jaxpl.formula._frame import Matrices
from jaxpl.models._model import Model

_NO_EFFECTS = np.zeros(1), np.ones(1)

Mean = Callable[[Scalar, Vector], Values]  # Of η and the family's own parameters.
ByRow = Float[np.ndarray, "rows values"]


def categories_of(model: Model) -> tuple[str, ...]:
    """Those of an ordinal outcome, each of which has a prediction."""
    return getattr(model.family, "categories", ())


@dataclass(frozen=True)
class _InverseLink:
    function: Callable[[Values], Values]

    def __call__(self, eta: Scalar, _: Vector) -> Values:
        return self.function(eta)


def mean_function(model: Model) -> Mean | None:
    """None if the mean is η."""
    family = model.family
    if isinstance(family, Family) and family.inverse_link is not identity:
        return _InverseLink(family.inverse_link)
    if isinstance(family, Family) and family.residual_variance:
        return None
    if isinstance(family, Family) or (isinstance(family, Density) and family.mean_function is None):
        argument = "inverse_link" if isinstance(family, Family) else "mean"
        raise InputError(
            f"The family {family.name!r} does not say what the outcome's mean is. Give it {argument}=, which may be "
            "the identity; or for the linear predictor, use predict(scale='link')."
        )
    return family.mean


def variance_features(member: Estimate, matrices: Matrices) -> Float[np.ndarray, "rows components"]:
    """The derivative of each row's random-effect variance in the components."""
    structure = member.structure
    features = np.asarray(structure.covariance_features(matrices.z, matrices.z))
    for factor, (codes, related) in enumerate(zip(matrices.groups, member.counts.relatedness, strict=False)):
        if related is not None:
            features[:, structure.owners == factor] *= np.where(codes >= 0, related.diagonal()[codes], 1)[:, None]
    return features


def _normal_rule(deviation: float) -> tuple[np.ndarray, np.ndarray]:
    """A trapezoid rule that is fine enough for a probit curve, and reaches far enough for an exponential."""
    deviation = np.ceil(2 * deviation) / 2  # So that similar fits share compiled code.
    nodes = np.arange(-7.5, 7.5 + min(2 * deviation, 12), min(0.7, 0.5 / max(deviation, 0.05)))
    masses = np.exp(-(nodes**2) / 2)
    return nodes, masses / masses.sum()


@functools.partial(jax.jit, static_argnums=(0, 1))
def _normal_averages(
    mean: Mean, with_slopes: bool, eta: PerRow, variances: PerRow, extras: Vector, nodes: Values, masses: Values
) -> tuple[Values, ...]:
    """Each row's mean, and perhaps its derivatives in η, in the variance and in the family's parameters."""

    def at(value: Scalar, ancillary: Vector) -> Values:
        return jnp.atleast_1d(mean(value, ancillary))

    def at_node(value: Scalar) -> tuple[Values, ...]:
        if not with_slopes:
            return (at(value, extras),)
        # A root has no derivative at 0. But a normal average changes with its variance by half the mean's curvature.
        curvature = jax.jacfwd(jax.jacfwd(at))(value, extras)
        return at(value, extras), jax.jacfwd(at)(value, extras), curvature / 2, jax.jacfwd(at, 1)(value, extras)

    etas = eta[:, None] + jnp.sqrt(jnp.abs(variances))[:, None] * nodes[None, :]
    return tuple(jnp.tensordot(on_nodes, masses, (1, 0)) for on_nodes in jax.vmap(jax.vmap(at_node))(etas))


class Slopes(NamedTuple):
    """One of a row's values has the derivative `by_row` times its row of `columns` in these parameters."""

    places: slice
    by_row: ByRow
    columns: np.ndarray | None  # None stands for one column of ones.


class RowMeans(NamedTuple):
    """The random effects are averaged over if there are `features`, and are otherwise part of `shift`."""

    member: Estimate
    matrices: Matrices
    mean: Mean | None
    features: np.ndarray | None
    shift: PerRow | float = 0
    constants: tuple[float, ...] = ()  # The mean gets them after the family's parameters.

    @in_float64
    def _evaluated(self, parameters: np.ndarray, with_slopes: bool) -> list[np.ndarray]:
        structure = self.member.structure
        eta = self.matrices.fixed_part(parameters[structure.fixed]) + self.shift
        if self.mean is None:
            return [eta[:, None], np.ones((len(eta), 1))]
        variances, rule = np.zeros(len(eta)), _NO_EFFECTS
        if self.features is not None:
            variances = self.features @ parameters[structure.components]
            widest = np.abs(self.features @ self.member.parameters[structure.components]).max()
            rule = _normal_rule(1.3 * np.sqrt(widest) / getattr(self.member.model.response, "unit", 1))
        extras = np.append(parameters[structure.extras], self.constants)
        return list(
            in_pieces(lambda *rows: _normal_averages(self.mean, with_slopes, *rows, extras, *rule), eta, variances)
        )

    def at(self, parameters: np.ndarray) -> ByRow:
        return self._evaluated(parameters, False)[0]

    def linearised(self) -> tuple[ByRow, list[Slopes]]:
        """At the estimates. The first slopes are those in β."""
        structure = self.member.structure
        values, in_eta, *others = self._evaluated(self.member.parameters, True)
        slopes = [Slopes(structure.fixed, in_eta, self.matrices.x)]
        if others:
            places = enumerate(range(structure.extras.start, structure.extras.stop))
            slopes += [Slopes(slice(place, place + 1), others[1][..., number], None) for number, place in places]
            slopes += [] if self.features is None else [Slopes(structure.components, others[0], self.features)]
        return values, slopes


def row_means(
    member: Estimate, matrices: Matrices, mean: Mean | None, marginal: bool, shift: PerRow | float = 0
) -> RowMeans:
    return RowMeans(member, matrices, mean, variance_features(member, matrices) if marginal and mean else None, shift)


def warn_of_no_data(model: Model, what: str) -> None:
    recipe = model.frame.recipe
    dropped = [repr(name) for name in recipe.fixed_columns if name not in recipe.fixed_names]
    warn(
        f"{what} need a combination of predictors that the fitted rows do not have, so they are NaN. The fit dropped "
        f"{first_few(dropped, 3)} as empty or collinear.",
        CollinearityWarning,
    )
