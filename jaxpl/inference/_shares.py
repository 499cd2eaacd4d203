"""How the variance divides: intraclass correlations, R², and the median odds ratio."""

import functools
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import sparse

from jaxpl._arrays import Scalar, Values, Vector, in_float64, pad_rows
from jaxpl._errors import FormulaWarning, InputError, warn
from jaxpl.estimators._estimate import Estimate
from jaxpl.families._categorical import LINKS
from jaxpl.families._predictors import Multinomial
from jaxpl.formula._frame import Predictor
from jaxpl.inference._averages import Averaged, of_averages
from jaxpl.inference._means import ByRow, Slopes, component_predictors, variance_features
from jaxpl.inference._tables import interval_table, variance_cap
from jaxpl.inference._uncertainty import (
    Interval,
    Members,
    Uncertain,
    for_share,
    for_variance,
    of_function,
    of_parameters,
)
from jaxpl.models._model import Model

_UPPER_QUARTILE = 0.6744897501960817  # Of the standard normal.
_ROWS_AT_ONCE = 8192
_NO_RESIDUAL_VARIANCE = (
    "This model has no one residual variance, so its variance cannot be divided up. See median_odds_ratio() and "
    "derive(), or give from_density a latent_variance."
)
_Residual = Callable[[Vector, Scalar], Values]  # Of the parameters and the random effects' variance.


def _shares_of_weight(member: Estimate) -> np.ndarray:
    weight = member.model.row_weights
    return weight / weight.sum()


def _by_predictor(member: Estimate) -> dict[tuple[int, int], np.ndarray]:
    """For a predictor and a factor: times the parameters, the variance. That of slopes is the population's mean."""
    structure = member.structure
    means = _shares_of_weight(member) @ variance_features(member, member.model.frame.matrices)
    rows, columns = component_predictors(member.model)
    padding = structure.n_fixed, structure.n_parameters - structure.components.stop
    return {
        (predictor, factor): np.pad(
            means * (rows == predictor) * (columns == predictor) * (structure.owners == factor), padding
        )
        for predictor, factor in sorted(set(zip(rows.tolist(), structure.owners.tolist(), strict=True)))
    }


def variance_loadings(member: Estimate, factor: int) -> np.ndarray:
    """Times the parameters: a factor's variance, added over the predictors."""
    return np.sum([loadings for (_, other), loadings in _by_predictor(member).items() if other == factor], 0)


class GroupVariances(NamedTuple):
    """One for each predictor and factor."""

    predictors: list[Predictor]
    factors: list[str]
    loadings: Float[np.ndarray, "variances parameters"]

    def named(self, pattern: str = "{}") -> list[str]:
        return [
            predictor.named(pattern.format(factor))
            for predictor, factor in zip(self.predictors, self.factors, strict=True)
        ]


def group_variances(member: Estimate, wanted: Callable[[int], object] = lambda _: True) -> GroupVariances:
    """Of the predictors that are wanted, by their numbers."""
    model = member.model
    predictors = model.frame.recipe.predictors or (Predictor("", ""),)
    found = {key: loadings for key, loadings in _by_predictor(member).items() if wanted(key[0])}
    loadings = np.reshape(list(found.values()), (-1, len(member.parameters)))
    return GroupVariances(
        [predictors[number] for number, _ in found], [model.factor_names[factor] for _, factor in found], loadings
    )


def with_ratios(member: Estimate) -> GroupVariances:
    """Those that have a median ratio."""
    return group_variances(member, lambda number: member.model.ratio_names[number])


def with_iccs(member: Estimate) -> GroupVariances:
    """Of several predictors only the logistic ones have a residual variance."""
    if not member.model.frame.recipe.predictors:
        return group_variances(member, lambda _: has_residual_variance(member))
    return group_variances(
        member, lambda number: member.model.ratio_names[number] in ("odds ratio", Multinomial.ratio_name)
    )


@in_float64
def has_residual_variance(member: Estimate) -> bool:
    if (response := member.model.response) is None:
        return member.structure.has_residual
    if member.model.gives_prevalence_ratios:
        return False
    return response.latent_variance(np.ones(()), member.parameters[member.structure.extras]) is not None


def _mean_exponential(member: Estimate, columns: np.ndarray, offset: Any = 0) -> Callable[[Vector], Scalar]:
    """The population's mean of exp(columns @ coefficients + offset).

    The rows are taken a fixed number at a time, so that nothing is compiled for a new number of them.
    """
    size = -(-len(columns) // _ROWS_AT_ONCE) * _ROWS_AT_ONCE
    arrays = _shares_of_weight(member), columns, offset + np.zeros(len(columns))
    pieces = list(zip(*(np.split(pad_rows(array, size), size // _ROWS_AT_ONCE) for array in arrays), strict=True))
    return lambda at: sum((shares @ jnp.exp(rows @ at + shift) for shares, rows, shift in pieces), jnp.zeros(()))


def _residual_variance(member: Estimate) -> _Residual:
    """σ², averaged over the population if it varies; or its counterpart on the scale of η."""
    model, structure = member.model, member.structure
    if not has_residual_variance(member):
        raise InputError(_NO_RESIDUAL_VARIANCE)
    if (response := model.response) is not None:
        matrices = model.frame.matrices
        mean = _mean_exponential(member, matrices.x, matrices.fixed_part(np.zeros(structure.n_fixed)))

        def latent(parameters: Vector, random: Scalar) -> Values:
            count = (
                mean(parameters[structure.fixed]) * jnp.exp(random / 2) if response.outcome == "count" else jnp.ones(())
            )
            return jnp.asarray(response.latent_variance(count, parameters[structure.extras]))

        return latent
    if not (size := model.residuals.covariance.n_dispersion if model.residuals else 0):
        return lambda parameters, _: parameters[structure.components.stop]
    relative = _mean_exponential(member, np.column_stack(model.columns[:size]))
    return lambda parameters, _: parameters[structure.components.stop] * relative(parameters[structure.extras][:size])


def iccs(members: Members) -> Uncertain:
    if not members[0].structure.sizes:
        raise InputError("The model has no random effects, so it has no ICC. See residual_parameters().")
    predictors, _, loadings = with_iccs(members[0])
    if not predictors:
        raise InputError(_NO_RESIDUAL_VARIANCE)
    is_alike = np.array([[one == other for other in predictors] for one in predictors], float)
    is_logistic = bool(members[0].model.frame.recipe.predictors)
    residual = (lambda *_: LINKS["logit"].variance) if is_logistic else _residual_variance(members[0])

    def shares(parameters: Vector) -> Values:
        variances = loadings @ parameters
        return variances / (is_alike @ variances + residual(parameters, variances.sum()))

    return of_function(members, shares)


def icc_table(members: Members, level: float) -> pd.DataFrame:
    limits = functools.partial(for_share, cap=variance_cap(members))
    return interval_table(iccs(members), level, pd.Index(with_iccs(members[0]).named(), name="group"), limits)


def warn_unless_ratios(model: Model) -> None:
    """exp(β) is also a ratio in a linear model of a logarithm. Of a custom family nothing is known."""
    if model.is_linear and not re.search("log|ln", str(model.frame.outcome.name), re.IGNORECASE):
        warn("In a linear model exp(β) is no odds or rate ratio, unless the outcome is a logarithm.", FormulaWarning)
    elif model.response is not None and model.response.link == "probit":
        warn("With the probit link exp(β) is no odds ratio. Use the logit link, or marginal effects.", FormulaWarning)


def median_ratio(variances: np.ndarray) -> np.ndarray:
    return np.exp(np.sqrt(2 * variances) * _UPPER_QUARTILE)


def median_odds_ratio_table(members: Members, level: float) -> pd.DataFrame:
    """exp(√(2v) Φ⁻¹(3/4)): the median ratio between like rows of two groups, the larger over the smaller."""
    variances = with_ratios(members[0])
    if not variances.factors:
        raise InputError(
            "The median odds ratio needs random effects and the logit link. The log and cloglog links give median rate "
            "or hazard ratios."
        )
    loadings = variances.loadings

    def limits(estimate: np.ndarray, half: np.ndarray) -> Interval:
        return for_variance(estimate, half, cap=variance_cap(members))

    bounds = interval_table(of_parameters(members).linear(loadings), level, interval=limits)[["ci_low", "ci_high"]]
    table = interval_table(
        of_function(
            members, lambda parameters: jnp.exp(jnp.sqrt(2 * jnp.abs(loadings @ parameters)) * _UPPER_QUARTILE)
        ),
        level,
        pd.Index(variances.named(), name="group"),
    )
    table[["ci_low", "ci_high"]] = median_ratio(bounds.to_numpy())
    return table.assign(se=table["se"].where(np.isfinite(table["se"])))


class _Explained(NamedTuple):
    """The values whose means R² needs: η, its square, and the random effects' variance."""

    member: Estimate
    x: np.ndarray  # Centred.
    features: np.ndarray

    def at(self, parameters: np.ndarray) -> ByRow:
        eta = self.x @ parameters[self.member.structure.fixed]
        return np.column_stack([eta, eta**2, self.features @ parameters[self.member.structure.components]])

    def linearised(self) -> tuple[ByRow, list[Slopes]]:
        structure = self.member.structure
        values = self.at(self.member.parameters)
        in_beta = Slopes(structure.fixed, values[:, :1] * [0, 2, 0] + [1, 0, 0], self.x)
        return values, [in_beta, Slopes(structure.components, np.tile([0.0, 0, 1], (len(values), 1)), self.features)]


class _RSquared(NamedTuple):
    residual: _Residual

    def _shares(self, means: Values, parameters: Vector) -> Values:
        fixed, random = jnp.maximum(means[0, 1] - means[0, 0] ** 2, 0), means[0, 2]
        return jnp.stack([fixed, fixed + random]) / (fixed + random + self.residual(parameters, random))

    @in_float64
    def at(self, means: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        return np.asarray(self._shares(means, parameters))

    @in_float64
    def slopes(self, means: np.ndarray, parameters: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
        in_means, in_parameters = jax.jacfwd(self._shares, (0, 1))(means, parameters)
        return sparse.csr_array(np.asarray(in_means)[:, 0]), np.asarray(in_parameters)


def _explained(member: Estimate) -> _Explained:
    matrices = member.model.frame.matrices
    return _Explained(member, matrices.x - matrices.x.mean(0), variance_features(member, matrices))


def r_squared(members: Members) -> np.ndarray:
    """The share of the variance that the fixed effects explain, and that they and the random effects do."""

    def of_member(member: Estimate) -> np.ndarray:
        means = _shares_of_weight(member) @ _explained(member).at(member.parameters)
        return _RSquared(_residual_variance(member)).at(means[None], member.parameters)

    return np.mean(list(map(of_member, members)), 0)


def r_squared_table(members: Members, level: float) -> pd.DataFrame:
    def averaged(member: Estimate) -> Averaged:
        return Averaged([_explained(member)], np.zeros(len(member.model.y), int), _RSquared(_residual_variance(member)))

    index = pd.Index(["marginal", "conditional"], name="r_squared")
    return interval_table(of_averages(members, averaged), level, index, for_share)
