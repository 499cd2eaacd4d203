"""How the variance divides: intraclass correlations, R², and the median odds ratio."""

from __future__ import annotations

import re

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxpl._arrays import Array, Scalar, Values, Vector, in_float64
from jaxpl._errors import FormulaWarning, InputError, warn
from jaxpl.results import _intervals
from jaxpl.results._averages import Averaged, of_averages
from jaxpl.results._estimate import Estimate
from jaxpl.results._means import variance_features
from jaxpl.results._model import Model
from jaxpl.results._residual_results import relative_variances
from jaxpl.results._tables import interval_table, variance_cap
from jaxpl.results._uncertainty import Members, of_function, of_parameters

_UPPER_QUARTILE = 0.6744897501960817  # Of the standard normal.


def _shares_of_weight(member: Estimate) -> np.ndarray:
    weight = member.model.row_weights
    return weight / weight.sum()


def variance_loadings(member: Estimate) -> Float[np.ndarray, "factors parameters"]:
    """Times the parameters: each factor's variance, with that of slopes averaged over the population."""
    structure, loadings = member.structure, np.zeros((member.structure.n_factors, len(member.parameters)))
    means = _shares_of_weight(member) @ variance_features(member, member.model.frame.matrices)
    loadings[structure.owners, np.arange(structure.components.start, structure.components.stop)] = means
    return loadings


@in_float64
def has_residual_variance(member: Estimate) -> bool:
    if (response := member.model.response) is None:
        return member.structure.has_residual
    return response.latent_variance(np.ones(()), member.parameters[member.structure.extras]) is not None


def _residual_variance(member: Estimate, parameters: Vector, random: Scalar) -> Values | float:
    """σ², averaged over the population if it varies; or its counterpart on the scale of η."""
    structure, response = member.structure, member.model.response
    if not has_residual_variance(member):
        raise InputError(
            "This family has no residual variance, so its variance cannot be divided up. "
            "See derive(), or give from_density a latent_variance."
        )
    if response is None:
        relative = relative_variances(member.model, parameters[structure.extras])
        return parameters[structure.components.stop] * (_shares_of_weight(member) @ relative)
    eta = member.model.frame.matrices.fixed_part(parameters[structure.fixed])
    mean = _shares_of_weight(member) @ jnp.exp(eta + random / 2)
    return jnp.asarray(response.latent_variance(mean, parameters[structure.extras]))


def _factor_index(members: Members) -> pd.Index:
    return pd.Index(members[0].model.random_factors, name="group")


def icc_table(members: Members, level: float) -> pd.DataFrame:
    if not members[0].structure.sizes:
        raise InputError("The model has no random effects, so it has no ICC. See residual_parameters().")
    loadings = variance_loadings(members[0])

    def shares(parameters: Vector) -> Values:
        variances = loadings @ parameters
        return variances / (variances.sum() + _residual_variance(members[0], parameters, variances.sum()))

    def limits(estimate: np.ndarray, half: np.ndarray) -> _intervals.Interval:
        return _intervals.for_share(estimate, half, variance_cap(members))

    return interval_table(of_function(members, shares), level, _factor_index(members), limits)


def has_median_ratio(member: Estimate) -> bool:
    return getattr(member.model.response, "ratio_name", None) is not None


def warn_unless_ratios(model: Model) -> None:
    """exp(β) is also a ratio in a linear model of a logarithm. Of a custom family nothing is known."""
    if model.is_linear and not re.search("log|ln", str(model.frame.outcome.name), re.IGNORECASE):
        warn("In a linear model exp(β) is no odds or rate ratio, unless the outcome is a logarithm.", FormulaWarning)
    elif model.response is not None and model.response.link == "probit":
        warn("With the probit link exp(β) is no odds ratio. Use the logit link, or marginal effects.", FormulaWarning)


def median_odds_ratio_table(members: Members, level: float) -> pd.DataFrame:
    """exp(√(2v) Φ⁻¹(3/4)): the median ratio between like rows of two groups, the larger over the smaller."""
    if not has_median_ratio(members[0]):
        raise InputError(
            "The median odds ratio needs the logit link. The log and cloglog links give median rate or hazard ratios."
        )
    loadings = variance_loadings(members[0])

    def ratio(variances: Values) -> Values:
        return jnp.exp(jnp.sqrt(2 * jnp.abs(variances)) * _UPPER_QUARTILE)

    def limits(estimate: np.ndarray, half: np.ndarray) -> _intervals.Interval:
        return _intervals.for_variance(estimate, half, cap=variance_cap(members))

    variances = interval_table(of_parameters(members).linear(loadings), level, interval=limits)[["ci_low", "ci_high"]]
    table = interval_table(
        of_function(members, lambda parameters: ratio(loadings @ parameters)), level, _factor_index(members)
    )
    table[["ci_low", "ci_high"]] = np.exp(np.sqrt(2 * variances.to_numpy()) * _UPPER_QUARTILE)
    return table.assign(se=table["se"].where(np.isfinite(table["se"])))


def r_squared_table(members: Members, level: float) -> pd.DataFrame:
    """The share of the variance that the fixed effects explain, and that they and the random effects do."""

    def averaged(member: Estimate) -> Averaged:
        structure, matrices = member.structure, member.model.frame.matrices
        x, features = matrices.x - matrices.x.mean(0), variance_features(member, matrices)

        def per_row(parameters: Vector) -> Float[Array, "rows 3"]:
            eta = x @ parameters[structure.fixed]
            return jnp.column_stack([eta, eta**2, features @ parameters[structure.components]])

        def combine(means: Float[Array, "1 3"], parameters: Vector) -> Values:
            fixed, random = jnp.maximum(means[0, 1] - means[0, 0] ** 2, 0), means[0, 2]
            return jnp.stack([fixed, fixed + random]) / (
                fixed + random + _residual_variance(member, parameters, random)
            )

        return Averaged([per_row], np.zeros(len(x), int), combine)

    index = pd.Index(["marginal", "conditional"], name="r_squared")
    return interval_table(of_averages(members, averaged), level, index, _intervals.for_share)
