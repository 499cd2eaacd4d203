"""The object that every estimator returns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxpl._errors import InputError, already_warned, check_choice
from jaxpl.api._research import PairArrays, arrays_of
from jaxpl.api._stored import with_only_their_rows
from jaxpl.design._replication import Replicates
from jaxpl.estimators import _criteria, _replicates
from jaxpl.estimators._fit import corrected, refit
from jaxpl.inference import _hypotheses, _marginal_effects, _margins, _prediction, _shares, _tables
from jaxpl.inference._joint_tests import DesignTest, FTest
from jaxpl.inference._means import of_part
from jaxpl.inference._settings import At
from jaxpl.inference._uncertainty import DEFAULT_VARIANCE_INTERVAL, Members, Uncertain, of_parameters
from jaxpl.reports import _plot, _summary
from jaxpl.reports._columns import Column, column_of, table_columns
from jaxpl.reports._maketables import TableColumn
from jaxpl.reports._overview import Overview
from jaxpl.reports._paper_table import labels_of
from jaxpl.storage._records import stored


@stored("fit", members="_stored_members")
class Fit(Overview, TableColumn):
    """A fitted model. Estimators, `resample` and `pool` make these; the constructor is not public."""

    # The reports read these too, so they are defined below `api`. This class lists its whole interface.
    formula = Overview.formula
    n_obs = Overview.n_obs
    n_pairs = Overview.n_pairs
    n_imputations = Overview.n_imputations
    n_failed_replicates = Overview.n_failed_replicates
    optimiser = Overview.optimiser
    summation = Overview.summation
    converged = Overview.converged
    singular = Overview.singular
    theta = Overview.theta
    sigma2 = Overview.sigma2
    deviance = Overview.deviance
    df = Overview.df
    difference_weight = Overview.difference_weight
    to_dict = Overview.to_dict

    def __init__(self, members: Members) -> None:
        self._model = members[0].model
        self._members = tuple(members)
        self._names = self._model.parameter_names

    @property
    def _stored_members(self) -> Members:
        return with_only_their_rows(self._members)

    @cached_property
    def _column(self) -> Column:
        return table_columns({"": self._members})[""]

    @cached_property
    def _fixed(self) -> Uncertain:
        return of_parameters(self._members).part(self._model.structure.fixed)

    def coef(self) -> pd.Series:
        return pd.Series(self._fixed.estimate, self._model.frame.recipe.fixed_names, name="estimate", copy=True)

    def se(self) -> pd.Series:
        return pd.Series(self._fixed.se, self._model.frame.recipe.fixed_names, name="se")

    def vcov(self, which: str = "fixed") -> pd.DataFrame:
        """Of β; of `"all"` parameters, with the variance components; or of β, `"theta"` and σ²."""
        check_choice("which", which, ["fixed", "all", "theta"])
        if which == "theta":
            return _tables.theta_covariance(self._members)
        covariance = (of_parameters(self._members) if which == "all" else self._fixed).covariance
        return pd.DataFrame(covariance, *[self._names[: len(covariance)]] * 2)

    def confint(self, level: float = 0.95) -> pd.DataFrame:
        """t intervals for the fixed effects."""
        return _tables.interval_table(self._fixed, level, self._model.frame.recipe.fixed_names)[["ci_low", "ci_high"]]

    def tidy(self, level: float = 0.95, *, exponentiate: bool = False) -> pd.DataFrame:
        """The fixed effects with tests and intervals; as odds, rate or hazard ratios with `exponentiate`."""
        if exponentiate:
            _shares.warn_unless_ratios(self._model)
        return _tables.fixed_table(self._members, level, exponentiate)

    def family_parameters(self, level: float = 0.95) -> pd.DataFrame:
        """Ordinal thresholds, a size or a shape, or a custom family's parameters, laid out as `tidy`."""
        return _tables.family_table(self._members, level)

    def residual_parameters(self, level: float = 0.95) -> pd.DataFrame:
        """The dispersion's coefficients, for the log of the variance, and the correlation's; laid out as `tidy`."""
        return _tables.residual_table(self._members, level)

    def varcomp(
        self, scale: str = "variance", *, level: float = 0.95, interval: str = DEFAULT_VARIANCE_INTERVAL
    ) -> pd.DataFrame:
        """Variances and covariances, or with `scale="sd"` standard deviations and correlations."""
        return _tables.component_table(self._members, scale, level, interval)

    def icc(self, level: float = 0.95) -> pd.DataFrame:
        """Each grouping factor's share of the variance; on the latent scale for discrete outcomes."""
        return _shares.icc_table(self._members, level)

    def r_squared(self, level: float = 0.95) -> pd.DataFrame:
        """The share of the variance from the fixed effects (marginal), and with the random effects (conditional)."""
        return _shares.r_squared_table(self._members, level)

    def median_odds_ratio(self, level: float = 0.95) -> pd.DataFrame:
        """The median odds ratio between like rows of two groups, by grouping factor; a rate ratio for counts."""
        return _shares.median_odds_ratio_table(self._members, level)

    def marginal_effects(
        self,
        variables: str | Sequence[str] | None = None,
        *,
        at: At = None,
        by: str | Sequence[str] | None = None,
        part: str | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Slopes and contrasts on the outcome's scale, averaged over the weighted sample and the random effects.

        variables: columns of the data; by default all that the fixed part reads.
        at: as in `margins`. This gives simple slopes: the effects with other columns held at those values.
        by: a column, or several, within whose levels to average.
        part: as in `predict`.
        """
        return _marginal_effects.marginal_effects(of_part(self._members, part), variables, at, by, level)

    def margins(
        self,
        at: At = None,
        *,
        by: str | Sequence[str] | None = None,
        contrast: str | None = None,
        part: str | None = None,
        level: float = 0.95,
    ) -> _plot.Margins:
        """Predictions averaged over the weighted sample and the random effects, as a table that has `plot()`.

        at: `{column: value or values}`. Every row is set to each combination in turn. A bare name stands for all of a
            column's levels, or for a grid over its range. A data frame gives one setting in each row. The column of an
            offset can be set too, and so can a group mean, as `"group_mean(x, school)"`.
            A Weibull model gives the chance of the event by the time that is set for its time
            column, and by default by the longest follow-up.
        by: a column, or several, within whose levels to average.
        contrast: `"difference"` or `"ratio"`, against the first combination in `at`; or if there is only one, against
            the first level of `by`. `"pairwise"` gives the difference between every two.
        part: as in `predict`.
        """
        table, titles = _margins.margins(of_part(self._members, part), at, by, contrast, level)
        return _plot.with_plot(table, titles, self._model.frame.recipe.titles)

    def derive(self, function: Callable[[_tables.Parameters], Any], level: float = 0.95) -> pd.DataFrame:
        """Estimate, error and interval for a JAX function of `Parameters` that gives a scalar, vector or dict."""
        return _tables.derived_table(
            self._members, function, level, lambda vector: _tables.Parameters(vector, self._members[0])
        )

    def criteria(self) -> pd.Series:
        """The `deviance`, the effective number of `parameters` and the `aic`, for models of the same rows and groups.

        Those of a pairwise fit take a further fit, and cannot be set beside maximum likelihood's.
        """
        return _criteria.criteria(self._members)

    def wald_test(self, hypothesis: Any, value: Any = 0) -> FTest:
        """Test that named terms, or the rows of a contrast matrix times β, equal `value`.

        The names of `residual_parameters()` count as terms, and so do `"dispersion"` and `"rho"` for all of theirs.
        """
        return _hypotheses.wald_test(self._members, hypothesis, value)

    def ratio_test(self, reduced: Any) -> FTest:
        """The Rao-Scott likelihood-ratio test against the model without the named terms, or a fit of it."""
        if self.n_imputations > 1:
            raise InputError("A pooled fit has no likelihood ratio. Use wald_test.")
        if isinstance(reduced, Fit):
            columns = _hypotheses.columns_dropped_in(self._model, reduced._model)
        elif names := _hypotheses.term_names(reduced):
            columns = _hypotheses.columns_of_terms(self._model.frame.recipe, names)
        else:
            raise InputError("Give the names of the terms to drop, or a fit without them.")
        full = self._members[0]
        if self._model.by_association:  # A ratio sets two maxima of one likelihood against each other.
            full = refit(replace(full.refittable, by_association=False))
            if (resampling := self._members[0].resampling) is not None:
                (full,) = _replicates.resample([full], resampling.replicates, resampling.about_mean, False, False)
        model = full.refittable.with_options(small_sample=False)
        restricted = refit(replace(model, frame=model.frame.without_columns(columns)))
        return _hypotheses.ratio_test(full, restricted, columns)

    def design_test(self, terms: str | Sequence[str] | None = None) -> DesignTest:
        """Do the weights change the estimates? An F test against the same estimator without them, with a `table`.

        terms: the terms, coefficients or variance components to test jointly; by default the fixed effects.
        """
        if self._model.method == "naive":
            raise InputError("A naive fit uses no weights, so there is nothing to test. Use a weighted fit.")
        weighted, unweighted = (corrected(self._members, weights) for weights in (True, False))
        return _hypotheses.design_test(weighted, unweighted, terms, bool(self._model.options.small_sample))

    def variance_test(self, group: str, term: str | None = None) -> FTest:
        """Is a random effect needed? A one-sided test that its variance is 0, or without `term` all the group's."""
        return _hypotheses.variance_test(corrected(self._members), group, term)

    def resample(
        self,
        replicates: Replicates | None = None,
        *,
        center: str = "estimate",
        progress: bool | None = None,
        allow: str | Sequence[str] | None = None,
    ) -> "Fit":
        """The same fit with replicate standard errors, about the `"estimate"` or the replicates' `"mean"`.

        replicates: by default the survey's own, for a design from `jaxpl.surveys`.
        allow: `"replicates"` takes weights whose pattern looks wrong.
        """
        check_choice("center", center, ["estimate", "mean"])
        is_checked = not self._model.options.allowing(allow).allows("replicates")
        return Fit(_replicates.resample(self._members, replicates, center == "mean", progress, is_checked))

    @property
    def replicate_estimates(self) -> pd.DataFrame | None:
        """Every replicate's parameters, NaN where it failed; None until `resample`."""
        tables = [pd.DataFrame(m.resampling.estimates, columns=self._names) for m in self._members if m.resampling]
        if len(tables) > 1:
            return pd.concat(tables, keys=range(len(tables)), names=["imputation", "replicate"])
        return tables[0].rename_axis("replicate") if tables else None

    def influence(self) -> pd.DataFrame:
        """H⁻¹T_a: to first order, how much each PSU's presence adds to each estimate."""
        (psus, labels), *others = (
            member.model.sample.psu_labels(member.model.frame.matrices.rows) for member in self._members
        )
        if any(not theirs.equals(labels) for _, theirs in others):
            raise InputError("The pooled fits have different PSUs.")
        return pd.DataFrame(np.mean([member.influence[psus] for member in self._members], 0), labels, self._names)

    def ranef(self, *, sd: bool = True, parameters: Any = None) -> pd.DataFrame:
        """Predicted group effects with conditional standard deviations, at the estimates or at `parameters`.

        They assume that sampling within a group is not informative, given the group's effects.
        """
        return _prediction.effects_table(self._members, sd, parameters)

    def predict(
        self,
        data: Any = None,
        *,
        effects: str = "conditional",
        scale: str = "response",
        part: str | None = None,
        se: bool = False,
    ) -> pd.Series | pd.DataFrame:
        """Predictions for the fitted rows or new `data`; NaN for a row with a missing predictor.

        An ordinal or a multinomial model gives a column of probabilities for each category. On the `"link"` scale,
        a model with several predictors gives a column for each.

        effects: `"conditional"` on predicted group effects (0 for a new group), with all effects `"zero"`,
            or `"marginal"`, averaged over them.
        part: in place of the outcome's mean: the chance of a `"zero"` or `"hurdle"` part's zero, the `"conditional"`
            mean of the other rows, or the size or shape of a `"dispersion"`.
        se: also give standard errors. A conditional prediction's includes that of its groups' effects.
        """
        return _prediction.predict(of_part(self._members, part), data, effects, scale, se)

    def residuals(self, *, effects: str = "conditional") -> pd.Series | pd.DataFrame:
        """The outcome less its prediction."""
        return _prediction.residuals(self._members, effects)

    def pair_arrays(self) -> PairArrays:
        """What `jaxpl.pair_arrays` would give for this fit, with its difference weights."""
        if self._model.method != "pairwise" or self.n_imputations > 1:
            raise InputError("Pair arrays belong to one pairwise fit, and not to a pooled fit or another estimator's.")
        with already_warned():
            return arrays_of(self._members[0].refittable.with_options(small_sample=False))

    def summary(self) -> _summary.Summary:
        """Printable text that shows as HTML in a notebook."""
        return _summary.summarise(self._members)

    def plot(
        self,
        kind: str = "estimates",
        *,
        level: float = 0.95,
        along: str | None = None,
        by: str | Sequence[str] | None = None,
        labels: Mapping[str, str] | None = None,
        exponentiate: bool = False,
    ) -> Any:
        """A matplotlib figure: the `"estimates"`, a caterpillar plot of `"ranef"`, average `"predictions"`, or the
        `"residuals"` and the group effects against what the model assumes.

        along, by: for predictions, the column to vary, and one with a line for each of its levels.
        labels: as for a table.
        exponentiate: a forest plot of odds, rate or hazard ratios.
        """
        check_choice("kind", kind, ["estimates", "ranef", "predictions", "residuals"])
        if exponentiate and (kind != "estimates" or along is not None):
            raise InputError("exponentiate applies to the plot of the estimates.")
        if along is not None:
            return self.margins(along, by=by, level=level).plot(labels=labels)
        if kind == "predictions" or by is not None:
            raise InputError("Say along which column to plot the predictions, as in plot('predictions', along='age').")
        column = column_of(self._members)
        words = labels_of([column], labels or {})
        if kind == "estimates":
            return _plot.estimates_figure(column, words, level, exponentiate)
        return (
            _plot.caterpillars(self._members, words, level)
            if kind == "ranef"
            else _plot.diagnostics(self._members, words)
        )

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def members_of(fit: object) -> Members:
    """The records behind a fit."""
    if not isinstance(fit, Fit):
        raise InputError(f"Expected a fit, not {type(fit).__name__}.")
    return fit._members
