"""A row's predicted mean, and its derivatives in the parameters."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpl._arrays import Array, PerRow, Scalar, Values, Vector, in_float64, in_pieces
from jaxpl._errors import CollinearityWarning, InputError, check_choice, first_few, warn
from jaxpl.estimators._estimate import Estimate
from jaxpl.families._family import Density, Family, identity
from jaxpl.families._predictors import WithParts
from jaxpl.formula._frame import Matrices
from jaxpl.inference._uncertainty import Members
from jaxpl.integrals._product import product_rule
from jaxpl.models._model import Model

Mean = Callable[[Scalar, Vector], Values]  # Of η; and of the family's parameters and any further predictors.
ByRow = Float[np.ndarray, "rows values"]


def categories_of(model: Model) -> tuple[str, ...]:
    """Those of an ordinal or a multinomial outcome, each of which has a prediction."""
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


def of_part(members: Members, part: str | None) -> Members:
    """The same fits, with one part's mean in place of the outcome's."""
    family = members[0].model.family
    if part is None:
        return members
    if not isinstance(family, WithParts):
        raise InputError("Only a model with a zero, a hurdle or a dispersion formula has parts.")
    check_choice("part", part, family.parts)
    return [replace(member, model=replace(member.model, family=replace(family, part=part))) for member in members]


def component_predictors(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """The predictors of each component's two effects."""
    rows, columns = model.structure.entries
    owners = model.frame.recipe.random_owners
    return owners[rows], owners[columns]


def variance_features(member: Estimate, matrices: Matrices) -> Float[np.ndarray, "rows components"]:
    """The derivative in the components of the variance of each row's random effects, added over its predictors."""
    structure = member.structure
    features = np.asarray(structure.covariance_features(matrices.z, matrices.z))
    for factor, (codes, related) in enumerate(zip(matrices.groups, member.counts.relatedness, strict=False)):
        if related is not None:
            features[:, structure.owners == factor] *= np.where(codes >= 0, related.diagonal()[codes], 1)[:, None]
    return features


def _normal_rule(deviations: np.ndarray) -> tuple[Float[np.ndarray, "nodes axes"], np.ndarray]:
    """Fine enough for a probit curve, and far-reaching enough for an exponential. Similar fits get the same one."""
    if len(deviations) > 1:
        return product_rule(tuple(2 * np.ceil(2.5 + 2 * deviations**2).clip(max=24).astype(int)))
    deviation = np.ceil(2 * deviations[0]) / 2
    nodes = np.arange(-7.5, 7.5 + min(2 * deviation, 12), min(0.7, 0.5 / max(deviation, 0.05)))
    masses = np.exp(-(nodes**2) / 2)
    return nodes[:, None], masses / masses.sum()


@functools.partial(jax.jit, static_argnums=(0, 1))
def _normal_averages(
    mean: Mean,
    with_slopes: bool,
    predictors: Float[Array, "rows predictors"],
    roots: Float[Array, "rows predictors axes"],
    constants: Float[Array, "rows constants"],
    extras: Vector,
    rule: tuple[Values, Values],
) -> tuple[Values, ...]:
    """Each row's mean, and perhaps its derivatives in the predictors, their covariance and the family's parameters."""

    def at(point: Vector, parameters: Vector, of_row: Vector) -> Values:
        return jnp.atleast_1d(mean(point[0], jnp.concatenate([parameters, point[1:], of_row])))

    def of_row(*arguments: Vector) -> tuple[Values, ...]:
        if not with_slopes:
            return (at(*arguments),)
        # A root has no derivative at 0. But a normal average changes with its variance by half the mean's curvature.
        curvature = jax.jacfwd(jax.jacfwd(at))(*arguments)
        return at(*arguments), jax.jacfwd(at)(*arguments), curvature / 2, jax.jacfwd(at, 1)(*arguments)

    def at_node(node: Vector) -> tuple[Values, ...]:
        return jax.vmap(of_row, (0, None, 0))(predictors + roots @ node, extras, constants)

    def add(sums: tuple[Values, ...], place: tuple[Values, Values]) -> tuple[tuple[Values, ...], None]:
        return jax.tree.map(lambda so_far, found: so_far + place[1] * found, sums, at_node(place[0])), None

    return jax.lax.scan(add, jax.tree.map(jnp.zeros_like, jax.eval_shape(at_node, rule[0][0])), rule)[0]


class Slopes(NamedTuple):
    """One of a row's values has the derivative `by_row` times its row of `columns` in these parameters."""

    places: slice
    by_row: ByRow
    columns: np.ndarray | None  # None stands for one column of ones.


class RowMeans(NamedTuple):
    """The random effects are averaged over if there are `features`, and are otherwise part of `shift`."""

    member: Estimate
    matrices: Matrices
    mean: Mean | None  # None gives the predictors themselves.
    features: np.ndarray | None
    shift: ByRow | float = 0  # For each predictor.
    constants: Sequence[PerRow | float] = ()  # The mean gets them after the further predictors.

    def _roots(self, parameters: np.ndarray) -> Float[np.ndarray, "rows predictors axes"]:
        """Of the covariance of each row's predictors, with the widest axis first."""
        model = self.member.model
        structure = self.member.structure
        places = np.eye(len(model.frame.recipe.spans))[:, np.unique(model.frame.recipe.random_owners)]
        if not structure.predictors:
            return np.sqrt(np.abs(self.features @ parameters[structure.components]))[:, None, None] * places
        values, vectors = np.linalg.eigh(np.nan_to_num(structure.by_factor(parameters[structure.components]).sum(0)))
        return np.tile((places @ vectors * np.sqrt(np.abs(values)))[:, ::-1], (len(self.matrices.x), 1, 1))

    @in_float64
    def _evaluated(self, parameters: np.ndarray, with_slopes: bool) -> list[np.ndarray]:
        structure = self.member.structure
        predictors = self.member.model.frame.recipe.fixed_parts(self.matrices, parameters[structure.fixed]) + self.shift
        if self.mean is None:
            return [predictors, np.tile(np.eye(predictors.shape[1]), (len(predictors), 1, 1))]
        roots = np.zeros((*predictors.shape, 1))
        rule = np.zeros((1, 1)), np.ones(1)
        if self.features is not None:
            roots = self._roots(parameters)
            widest = np.linalg.norm(self._roots(self.member.parameters), axis=1).max(0)
            rule = _normal_rule(1.3 * widest / getattr(self.member.model.response, "unit", 1))
        constants = np.column_stack([predictors[:, :0], *(each + np.zeros(len(predictors)) for each in self.constants)])
        averages = functools.partial(
            _normal_averages, self.mean, with_slopes, extras=parameters[structure.extras], rule=rule
        )
        return list(in_pieces(averages, predictors, roots, constants))

    def at(self, parameters: np.ndarray) -> ByRow:
        return self._evaluated(parameters, False)[0]

    def linearised(self) -> tuple[ByRow, list[Slopes]]:
        """At the estimates. The first slopes are those in each predictor's coefficients."""
        model = self.member.model
        structure = self.member.structure
        values, in_predictors, *others = self._evaluated(self.member.parameters, True)
        spans = enumerate(model.frame.recipe.spans)
        slopes = [Slopes(span, in_predictors[..., number], self.matrices.x[:, span]) for number, span in spans]
        if others:
            places = enumerate(range(structure.extras.start, structure.extras.stop))
            slopes += [Slopes(slice(place, place + 1), others[1][..., number], None) for number, place in places]
        if others and self.features is not None:
            rows, columns = component_predictors(model)
            for row, column in set(zip(rows, columns, strict=True)):
                features = self.features * ((rows == row) & (columns == column))
                slopes.append(Slopes(structure.components, others[0][..., row, column], features))
        return values, slopes


def row_means(
    member: Estimate,
    matrices: Matrices,
    mean: Mean | None,
    marginal: bool,
    shift: ByRow | float = 0,
    columns: Mapping[str, np.ndarray] | None = None,
) -> RowMeans:
    """`columns` are those of a user's family, if the rows are not the fitted ones."""
    family = member.model.family
    columns = (
        dict(zip(getattr(family, "columns", ()), member.model.columns, strict=False)) if columns is None else columns
    )
    constants = [columns[name] for name in getattr(family, "mean_columns", ()) if mean]
    features = variance_features(member, matrices) if marginal and mean and member.structure.sizes else None
    return RowMeans(member, matrices, mean, features, shift, constants)


def warn_of_no_data(model: Model, what: str) -> None:
    recipe = model.frame.recipe
    dropped = [repr(name) for name in recipe.fixed_columns if name not in recipe.fixed_names]
    warn(
        f"{what} need a combination of predictors that the fitted rows do not have, so they are NaN. The fit dropped "
        f"{first_few(dropped, 3)} as empty or collinear.",
        CollinearityWarning,
    )
