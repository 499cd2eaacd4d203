"""Tables of the fixed effects, the variance components and functions of them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import special

from jaxpl._errors import InputError, check_choice, suggest
from jaxpl.core._arrays import Array, in_float64
from jaxpl.core._discrete import response_of
from jaxpl.results import _intervals
from jaxpl.results._records import Component, Estimate, components
from jaxpl.results._uncertainty import Uncertain, of_function, of_parameters


def interval_table(
    values: Uncertain,
    level: float,
    index: Any = None,
    interval: Callable[..., _intervals.Interval] = _intervals.symmetric,
) -> pd.DataFrame:
    """`interval(estimate, half width of the t interval)` gives the limits."""
    low, high = interval(values.estimate, _intervals.half_width(values.se, values.df, level))
    columns = {"estimate": values.estimate, "se": values.se, "ci_low": low, "ci_high": high}
    if values.n_imputations > 1:
        columns |= {"df": values.df, "fmi": values.missing_information}
    return pd.DataFrame(columns, index)


def coefficient_table(values: Uncertain, names: Sequence[str], level: float, exponentiate: bool) -> pd.DataFrame:
    table = interval_table(values, level).drop(columns="df", errors="ignore")
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = values.estimate / values.se
    table.insert(0, "term", list(names))
    table.insert(3, "statistic", statistic)
    table.insert(4, "df", values.df)
    table.insert(5, "p_value", 2 * special.stdtr(values.df, -np.abs(statistic)))
    if exponentiate:
        table[["estimate", "ci_low", "ci_high"]] = np.exp(table[["estimate", "ci_low", "ci_high"]])
        table["se"] *= table["estimate"]
    return table


def variance_positions(listed: Sequence[Component]) -> tuple[np.ndarray, np.ndarray]:
    """For each component, where the variances of its two terms are."""
    first = [listed.index(Component(group, term, term)) for group, term, _ in listed]
    return np.array(first), np.array([listed.index(Component(group, term, term)) for group, _, term in listed])


def component_table(members: Sequence[Estimate], scale: str, level: float, interval: str) -> pd.DataFrame:
    check_choice("scale", scale, ["variance", "sd"])
    source, chosen = members[0].source, members[0].structure.variances
    listed = components(source.frame.recipe, source.family)
    first, second = variance_positions(listed)
    is_variance = first == second

    def limits(estimate: np.ndarray, half: np.ndarray) -> Any:
        return np.where(
            is_variance, _intervals.for_variance(estimate, half, interval), _intervals.symmetric(estimate, half)
        )

    def deviations(parameters: Array) -> Array:
        values = parameters[chosen]
        roots = jnp.sqrt(jnp.maximum(values[first], 0)), jnp.sqrt(jnp.maximum(values[second], 0))
        return jnp.where(is_variance, roots[0], values / (roots[0] * roots[1]))

    table = interval_table(of_parameters(members).part(chosen), level, interval=limits)
    if scale == "sd":
        variances = table.loc[is_variance, ["ci_low", "ci_high"]]
        table = interval_table(of_function(members, deviations), level, interval=_intervals.for_correlation)
        table.loc[is_variance, ["ci_low", "ci_high"]] = np.sqrt(variances)
        table.loc[~is_variance, "estimate"] = table["estimate"].clip(-1, 1)
        table["se"] = table["se"].where(np.isfinite(table["se"]))
    labels = {name: [getattr(component, name) or "" for component in listed] for name in Component._fields}
    return pd.concat([pd.DataFrame(labels), table], axis=1)


class Parameters:
    """What `Fit.derive` passes to a function: the parameters as JAX scalars.

    coef: the fixed effects, and a custom family's own parameters, by name.
    vector: all parameters, in the order of `Fit.vcov("all")`.
    """

    def __init__(self, vector: Array, estimate: Estimate) -> None:
        source, structure = estimate.source, estimate.structure
        names = [*source.frame.recipe.fixed_names, *source.family.parameters]
        self.vector = vector
        self.coef = _Named(zip(names, [*vector[structure.fixed], *vector[structure.extras]], strict=True))
        listed = components(source.frame.recipe, source.family)
        self._components = _Named(zip([c.name for c in listed], vector[structure.variances], strict=True))

    @property
    def sigma2(self) -> Array:
        return self._components["var(Residual)"]

    def variance(self, group: str, term: str = "Intercept") -> Array:
        return self.covariance(group, term, term)

    def covariance(self, group: str, term1: str, term2: str) -> Array:
        swapped = Component(group, term2, term1).name
        return self._components[swapped if swapped in self._components else Component(group, term1, term2).name]


class _Named(dict[str, Any]):
    def __missing__(self, name: str) -> Any:
        raise InputError(f"The model has no parameter {name!r}.{suggest(name, self)}")


@in_float64
def derived_table(members: Sequence[Estimate], function: Callable[[Parameters], Any], level: float) -> pd.DataFrame:
    def flat(vector: Array) -> Array:
        result = function(Parameters(vector, members[0]))
        return jnp.ravel(jnp.asarray(list(result.values()) if isinstance(result, Mapping) else result, float))

    example = function(Parameters(jnp.asarray(members[0].parameters), members[0]))
    return interval_table(of_function(members, flat), level, list(example) if isinstance(example, Mapping) else None)


def icc_table(members: Sequence[Estimate], level: float) -> pd.DataFrame:
    """Each factor's share of the variance, with slopes' variance averaged over the population."""
    source, structure, matrices = members[0].source, members[0].structure, members[0].source.frame.matrices
    response, weight = response_of(source.family), source.design._weight[matrices.rows]
    if response is None and not structure.has_residual:
        raise InputError("This family has no residual variance, so it has no intraclass correlation. See derive().")
    weight, loadings = weight / weight.sum(), []
    for factor, related in enumerate(members[0].counts.relatedness):
        z = matrices.z * np.isin(np.arange(matrices.z.shape[1]), structure.factor_columns(factor))
        own = weight if related is None else weight * related.diagonal()[matrices.groups[factor]]
        loadings.append(np.tensordot(structure.basis, (z * own[:, None]).T @ z))

    def shares(parameters: Array) -> Array:
        variances = np.array(loadings) @ parameters[structure.components]
        if response is None:
            residual = parameters[structure.components.stop]
        elif response.latent_variance is not None:
            residual = response.latent_variance
        else:  # The log-normal approximation, at the mean count.
            eta = matrices.fixed_part(parameters[structure.fixed])
            residual = jnp.log1p(1 / (weight @ jnp.exp(eta + variances.sum() / 2)))
        return variances / (variances.sum() + residual)

    names = pd.Index([factor.name for factor in source.frame.recipe.factors], name="group")
    return interval_table(of_function(members, shares), level, names, _intervals.for_share)


def theta_of(estimate: Estimate, parameters: Array) -> Array:
    structure = estimate.structure
    residual = parameters[structure.components.stop] if structure.has_residual else 1.0
    return structure.theta_of(parameters[structure.components] / residual)


def theta_covariance(members: Sequence[Estimate], names: list[str]) -> pd.DataFrame:
    """The covariance of β, θ and σ². A zero column of L has no derivative, and gets NaN."""
    estimate, chosen = members[0], members[0].structure.components
    values = of_function(members, lambda parameters: parameters.at[chosen].set(theta_of(estimate, parameters)))
    covariance, structure = values.covariance, estimate.structure
    if estimate.resampling is None:
        zero = np.diag(structure.matrix(values.estimate[chosen]))[structure.entries[1]] == 0
        undefined = structure.n_fixed + np.flatnonzero(zero)
        covariance[undefined, :] = covariance[:, undefined] = np.nan
    labels = [*names[: chosen.start], *(f"theta{name[3:]}" for name in names[chosen]), *names[chosen.stop :]]
    return pd.DataFrame(covariance, labels, labels)
