"""A row's predicted mean as a differentiable function of the parameters."""

from __future__ import annotations

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpl._arrays import Array, PerRow, Scalar, Values, Vector
from jaxpl._errors import CollinearityWarning, first_few, warn
from jaxpl.families._density import Density
from jaxpl.families._family import Family, identity
from jaxpl.formula._frame import Matrices
from jaxpl.results._estimate import Estimate
from jaxpl.results._model import Model

ROWS_AT_ONCE = 1024
Mean = Callable[[Scalar, Vector], Values]  # Of η and the family's own parameters.


def categories_of(model: Model) -> tuple[str, ...]:
    """Those of an ordinal outcome, each of which has a prediction."""
    return getattr(model.family, "categories", ())


def mean_function(model: Model) -> Mean | None:
    """None if the mean is η."""
    family = model.family
    if not isinstance(family, Family):
        return None if isinstance(family, Density) and family.mean_function is None else family.mean
    return None if family.inverse_link is identity else lambda eta, _: family.inverse_link(eta)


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


@functools.partial(jax.jit, static_argnums=0)
def _normal_averages(
    mean: Mean, eta: PerRow, variances: PerRow, extras: Vector, nodes: Values, masses: Values
) -> Float[Array, "rows categories"]:
    def at(value: Scalar) -> Values:
        return jnp.atleast_1d(mean(value, extras))

    def averaged(row: tuple[Scalar, Scalar]) -> Values:
        # A root has no derivative at 0. But a normal average changes with its variance by half the mean's bend.
        held = jax.lax.stop_gradient(row[1])
        etas = row[0] + jnp.sqrt(jnp.abs(held)) * nodes
        return masses @ (jax.vmap(at)(etas) + (row[1] - held) / 2 * jax.vmap(jax.jacfwd(jax.jacfwd(at)))(etas))

    return jax.lax.map(averaged, (eta, variances), batch_size=ROWS_AT_ONCE)


def row_means(
    member: Estimate, matrices: Matrices, mean: Mean | None, marginal: bool, shift: PerRow | float = 0
) -> Callable[[Vector], Float[Array, "rows categories"]]:
    """With the random effects averaged over if `marginal`, and else at the given `shift` of η."""
    structure = member.structure
    features = (
        variance_features(member, matrices) if marginal and mean else np.zeros((len(matrices.x), len(structure.basis)))
    )
    deviation = np.sqrt(np.abs(features @ member.parameters[structure.components]).max())
    nodes, masses = _normal_rule(1.3 * deviation / getattr(member.model.response, "unit", 1))

    def means(parameters: Vector) -> Float[Array, "rows categories"]:
        eta = matrices.fixed_part(parameters[structure.fixed]) + shift
        if mean is None:
            return eta[:, None]
        extras = parameters[structure.extras]
        if not marginal:
            return jax.vmap(lambda value: jnp.atleast_1d(mean(value, extras)))(eta)
        return _normal_averages(mean, eta, features @ parameters[structure.components], extras, nodes, masses)

    return means


def warn_of_no_data(model: Model, what: str) -> None:
    recipe = model.frame.recipe
    dropped = [repr(name) for name in recipe.fixed_columns if name not in recipe.fixed_names]
    warn(
        f"{what} need a combination of predictors that the fitted rows do not have, so they are NaN. The fit dropped "
        f"{first_few(dropped, 3)} as empty or collinear.",
        CollinearityWarning,
    )
