"""Tables of the fixed effects, the variance components and functions of them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import special

from jaxpl._arrays import Scalar, Values, Vector, in_float64
from jaxpl._errors import InputError, check_choice, suggest
from jaxpl._structure import Entries, Structure
from jaxpl.estimators._estimate import Estimate
from jaxpl.families._family import Density, Family
from jaxpl.families._residuals import BOUNDED
from jaxpl.inference._uncertainty import (
    CAP,
    CAP_FOR_FEW_PSUS,
    DEFAULT_VARIANCE_INTERVAL,
    Interval,
    Members,
    Uncertain,
    for_correlation,
    for_variance,
    half_width,
    of_function,
    of_parameters,
    symmetric,
)
from jaxpl.models._model import Component, Model, apart_from


def signed_power(correlation: Values, power: float) -> Values:
    sign = 1 - 2 * (correlation < 0)
    return sign * (sign * correlation) ** power


def as_reported(model: Model, extras: Values) -> list[Values]:
    """From the scales on which the parameters are searched."""
    assert model.residuals is not None
    scales, step = model.residuals.scales, model.residuals.step
    found = [BOUNDED[scale](value) if scale else value for scale, value in zip(scales, extras, strict=True)]
    return found if step == 1 else [*found[:-1], signed_power(found[-1], 1 / step)]


def interval_table(
    values: Uncertain,
    level: float,
    index: Sequence[str] | pd.Index | None = None,
    interval: Callable[[np.ndarray, np.ndarray], Interval | np.ndarray] = symmetric,
) -> pd.DataFrame:
    """`interval(estimate, half width of the t interval)` gives the limits."""
    low, high = interval(values.estimate, half_width(values.se, values.df, level))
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


def fixed_table(members: Members, level: float, exponentiate: bool) -> pd.DataFrame:
    fixed = of_parameters(members).part(members[0].structure.fixed)
    return coefficient_table(fixed, members[0].model.frame.recipe.fixed_names, level, exponentiate)


def extra_parameters(model: Model) -> tuple[list[str], list[str]]:
    """The family's or the residuals' parameters as they are reported, and the scale on which each is searched."""
    if model.residuals is not None:
        return list(model.residuals.names), list(model.residuals.scales)
    names = list(model.family.parameters)
    if not isinstance(model.family, Family | Density) and all(name.startswith("log(") for name in names):
        return [name[4:-1] for name in names], ["log"] * len(names)
    return names, [""] * len(names)


def family_table(members: Members, level: float) -> pd.DataFrame:
    """A positive parameter has no test."""
    model = members[0].model
    names, scales = extra_parameters(model) if model.residuals is None else ([], [])
    values = of_parameters(members).part(model.structure.extras if names else [])
    table = coefficient_table(values, names, level, exponentiate=any(scales))
    return table.assign(statistic=np.nan, p_value=np.nan) if any(scales) else table


@in_float64
def residual_table(members: Members, level: float) -> pd.DataFrame:
    """Intervals are made on the scale of the search. Only a parameter that can be 0 has a test."""
    model = members[0].model
    if model.residuals is None:
        return coefficient_table(of_parameters(members).part([]), [], level, False)
    extras = model.structure.extras
    table = coefficient_table(of_parameters(members).part(extras), model.residuals.names, level, False)
    if not any(model.residuals.scales):
        return table
    reported = of_function(members, lambda parameters: jnp.stack(as_reported(model, parameters[extras])))
    limits = ["estimate", "ci_low", "ci_high"]
    table[limits] = np.array(as_reported(model, table[limits].to_numpy()))
    table["se"] = reported.se
    table.loc[~model.residuals.have_tests, ["statistic", "p_value"]] = np.nan
    return table


def variance_cap(members: Members) -> float:
    return CAP if members[0].correction is None else CAP_FOR_FEW_PSUS


def variance_positions(as_list: Sequence[Component]) -> tuple[np.ndarray, np.ndarray]:
    """For each component, where the variances of its two terms are."""
    first = [as_list.index(Component(group, term, term)) for group, term, _ in as_list]
    return np.array(first, int), np.array(
        [as_list.index(Component(group, term, term)) for group, _, term in as_list], int
    )


def component_table(
    members: Members, scale: str = "variance", level: float = 0.95, interval: str = DEFAULT_VARIANCE_INTERVAL
) -> pd.DataFrame:
    check_choice("scale", scale, ["variance", "sd"])
    as_list, chosen = members[0].model.components, members[0].structure.variances
    first, second = variance_positions(as_list)
    is_variance = first == second

    def limits(estimate: np.ndarray, half: np.ndarray) -> np.ndarray:
        return np.where(
            is_variance, for_variance(estimate, half, interval, variance_cap(members)), symmetric(estimate, half)
        )

    def deviations(parameters: Vector) -> Values:
        values = parameters[chosen]
        roots = jnp.sqrt(jnp.maximum(values[first], 0)), jnp.sqrt(jnp.maximum(values[second], 0))
        return jnp.where(is_variance, roots[0], values / (roots[0] * roots[1]))

    table = interval_table(of_parameters(members).part(chosen), level, interval=limits)
    if scale == "sd":
        variances = table.loc[is_variance, ["ci_low", "ci_high"]]
        table = interval_table(of_function(members, deviations), level, interval=for_correlation)
        table.loc[is_variance, ["ci_low", "ci_high"]] = np.sqrt(variances)
        table.loc[~is_variance, "estimate"] = table["estimate"].clip(-1, 1)
        table["se"] = table["se"].where(np.isfinite(table["se"]))
    labels = {name: [getattr(component, name) or "" for component in as_list] for name in Component._fields}
    return pd.concat([pd.DataFrame(labels), table], axis=1)


def interval_array(values: Uncertain, structure: Structure, level: float, cap: float = CAP) -> np.ndarray:
    """Every parameter's estimate, error, limits and degrees of freedom."""
    half = half_width(values.se, values.df, level)
    table = np.column_stack([values.estimate, values.se, *symmetric(values.estimate, half), values.df])
    places = structure.variance_places
    table[places, 2:4] = np.column_stack(for_variance(values.estimate[places], half[places], cap=cap))
    return table


def parameter_intervals(members: Members, level: float) -> tuple[list[str], np.ndarray]:
    """The names and that array, with any further parameters as their table gives them."""
    structure = members[0].structure
    table = interval_array(of_parameters(members), structure, level, variance_cap(members))
    names = members[0].model.parameter_names
    if structure.n_extra:
        extras = (family_table if members[0].model.residuals is None else residual_table)(members, level)
        table[structure.extras] = extras[["estimate", "se", "ci_low", "ci_high", "df"]]
        names[structure.extras] = apart_from(names[structure.fixed], extras["term"])
    return names, table


class Parameters:
    """What `Fit.derive` passes to a function: the parameters as JAX scalars.

    coef: the fixed effects, and a family's or the residuals' parameters, by name.
    vector: all parameters, in the order of `Fit.vcov("all")`.
    """

    def __init__(self, vector: Vector, estimate: Estimate) -> None:
        model, structure = estimate.model, estimate.structure
        fixed = model.frame.recipe.fixed_names
        names = [*fixed, *apart_from(fixed, model.extra_names)]
        self.vector = vector
        self.coef = _Named(zip(names, [*vector[structure.fixed], *vector[structure.extras]], strict=True))
        if model.residuals is not None:
            reported = as_reported(model, vector[structure.extras])
            self.coef.update(zip(apart_from(fixed, model.residuals.names), reported, strict=True))
        self._components = _Named(zip([c.name for c in model.components], vector[structure.variances], strict=True))

    @property
    def sigma2(self) -> Scalar:
        return self._components["var(Residual)"]

    def variance(self, group: str, term: str = "Intercept") -> Scalar:
        return self.covariance(group, term, term)

    def covariance(self, group: str, term1: str, term2: str) -> Scalar:
        swapped = Component(group, term2, term1).name
        return self._components[swapped if swapped in self._components else Component(group, term1, term2).name]


class _Named(dict[str, Scalar]):
    def __missing__(self, name: str) -> Scalar:
        raise InputError(f"The model has no parameter {name!r}.{suggest(name, self)}")


@in_float64
def derived_table(
    members: Members, function: Callable[[Any], Any], level: float, named: Callable[[Vector], Any]
) -> pd.DataFrame:
    """`named` turns the parameter vector into the function's argument."""

    def flat(vector: Vector) -> Values:
        result = function(named(vector))
        return jnp.ravel(jnp.asarray(list(result.values()) if isinstance(result, Mapping) else result, float))

    example = function(named(jnp.asarray(members[0].parameters)))
    return interval_table(of_function(members, flat), level, list(example) if isinstance(example, Mapping) else None)


def theta_covariance(members: Members) -> pd.DataFrame:
    """The covariance of β, θ and σ². A zero column of L has no derivative, and gets NaN."""
    estimate, chosen, names = members[0], members[0].structure.components, members[0].model.parameter_names
    values = of_function(
        members, lambda parameters: jnp.asarray(parameters).at[chosen].set(theta_of(estimate.structure, parameters))
    )
    covariance, structure = values.covariance, estimate.structure
    if estimate.resampling is None:
        zero = np.diag(structure.matrix(values.estimate[chosen]))[structure.entries[1]] == 0
        undefined = structure.n_fixed + np.flatnonzero(zero)
        covariance[undefined, :] = covariance[:, undefined] = np.nan
    labels = [*names[: chosen.start], *(f"theta{name[3:]}" for name in names[chosen]), *names[chosen.stop :]]
    return pd.DataFrame(covariance, labels, labels)


def theta_of(structure: Structure, parameters: Vector) -> Entries:
    residual = parameters[structure.components.stop] if structure.has_residual else 1.0
    return structure.theta_of(parameters[structure.components] / residual)
