"""The object that every estimator returns."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxpl._errors import InputError, JaxplWarning, check_choice, warn
from jaxpl._version import __version__
from jaxpl.design._replicates import Replicates
from jaxpl.results import _export, _hypotheses, _plot, _prediction, _resampling, _summary, _tables
from jaxpl.results._hypotheses import FTest
from jaxpl.results._intervals import DEFAULT_VARIANCE_INTERVAL
from jaxpl.results._records import Estimate, OptimiserRecord, parameter_names
from jaxpl.results._uncertainty import of_parameters


class Fit:
    """A fitted model. Estimators, `resample` and `pool` make these; the constructor is not public."""

    def __init__(self, members: tuple[Estimate, ...]) -> None:
        self._members, self._first = members, members[0]
        self._recipe, self._structure = self._first.source.frame.recipe, self._first.structure
        self._names = parameter_names(self._recipe, self._first.source.family)
        self._all = of_parameters(members)
        self._fixed = self._all.part(self._structure.fixed)

    def __getstate__(self) -> dict[str, Any]:
        return {"version": __version__, "members": self._members}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["version"] != __version__:
            warn(f"This fit was pickled by jaxpl {state['version']}, and may not work in {__version__}.", JaxplWarning)
        Fit.__init__(self, state["members"])

    @property
    def formula(self) -> str:
        return self._recipe.formula

    @property
    def n_obs(self) -> int:
        """Complete rows, in a pair or not."""
        return min(len(member.source.y) for member in self._members)

    @property
    def n_pairs(self) -> int:
        """Pairs that share a group, or all pairs under `pairs="all"`."""
        if self._first.counts.all_pairs:
            return self.n_obs * (self.n_obs - 1) // 2
        return min(member.counts.n_correlated_pairs for member in self._members)

    @property
    def n_imputations(self) -> int:
        return len(self._members)

    @property
    def optimiser(self) -> OptimiserRecord:
        """The search's record; for a pooled fit, that of the first fit that failed, else of the first."""
        return min((member.optimiser for member in self._members), key=lambda record: record.status == "converged")

    @property
    def converged(self) -> bool:
        """Whether the optimum passed the boundary test."""
        return self.optimiser.status == "converged"

    @property
    def singular(self) -> bool:
        """Whether a variance is 0 or a correlation ±1; for a pooled fit, in any of its fits."""
        return any(member.singular for member in self._members)

    @property
    def theta(self) -> np.ndarray:
        """The lower triangles of the relative Cholesky factors, column by column, as in lme4."""
        return _tables.theta_of(self._first, self._all.estimate)

    @property
    def sigma2(self) -> float | None:
        """The residual variance, if the family has one."""
        return float(self._all.estimate[self._structure.components.stop]) if self._structure.has_residual else None

    @property
    def deviance(self) -> float:
        """The minimised criterion. It is no basis for AIC or an unadjusted test: see `ratio_test`."""
        return float(np.mean([member.deviance for member in self._members]))

    @property
    def df(self) -> int:
        """Design degrees of freedom."""
        return self._all.complete_df

    def coef(self) -> pd.Series:
        return pd.Series(self._fixed.estimate, self._recipe.fixed_names, name="estimate", copy=True)

    def se(self) -> pd.Series:
        return pd.Series(self._fixed.se, self._recipe.fixed_names, name="se")

    def vcov(self, which: str = "fixed") -> pd.DataFrame:
        """Of β; of `"all"` parameters, with the variance components; or of β, `"theta"` and σ²."""
        check_choice("which", which, ["fixed", "all", "theta"])
        if which == "theta":
            return _tables.theta_covariance(self._members, self._names)
        covariance = (self._all if which == "all" else self._fixed).covariance
        return pd.DataFrame(covariance, *[self._names[: len(covariance)]] * 2)

    def confint(self, level: float = 0.95) -> pd.DataFrame:
        """t intervals for the fixed effects."""
        return _tables.interval_table(self._fixed, level, self._recipe.fixed_names)[["ci_low", "ci_high"]]

    def tidy(self, level: float = 0.95, *, exponentiate: bool = False) -> pd.DataFrame:
        """The fixed effects with tests and intervals; as odds or rate ratios with `exponentiate`."""
        return _tables.coefficient_table(self._fixed, self._recipe.fixed_names, level, exponentiate)

    def family_parameters(self, level: float = 0.95) -> pd.DataFrame:
        """A custom family's own parameters, laid out as `tidy`."""
        extras = self._structure.extras
        return _tables.coefficient_table(self._all.part(extras), self._names[extras], level, False)

    def varcomp(
        self, scale: str = "variance", *, level: float = 0.95, interval: str = DEFAULT_VARIANCE_INTERVAL
    ) -> pd.DataFrame:
        """Variances and covariances, or with `scale="sd"` standard deviations and correlations."""
        return _tables.component_table(self._members, scale, level, interval)

    def icc(self, level: float = 0.95) -> pd.DataFrame:
        """Each grouping factor's share of the variance; on the latent scale for binary and count outcomes."""
        return _tables.icc_table(self._members, level)

    def derive(self, function: Callable[[_tables.Parameters], Any], level: float = 0.95) -> pd.DataFrame:
        """Estimate, error and interval for a JAX function of `Parameters` that gives a scalar, vector or dict."""
        return _tables.derived_table(self._members, function, level)

    def wald_test(self, hypothesis: Any, value: Any = 0) -> FTest:
        """Test that named terms, or the rows of a contrast matrix times β, equal `value`."""
        return _hypotheses.wald_test(self._recipe, self._fixed, hypothesis, value)

    def ratio_test(self, reduced: Any) -> FTest:
        """The Rao-Scott likelihood-ratio test against the model without the named terms, or a fit of it."""
        if self.n_imputations > 1:
            raise InputError("A pooled fit has no likelihood ratio. Use wald_test.")
        return _hypotheses.ratio_test(self._first, reduced._first if isinstance(reduced, Fit) else reduced)

    def resample(self, replicates: Replicates, *, center: str = "estimate", progress: bool | None = None) -> "Fit":
        """The same fit with replicate standard errors, about the `"estimate"` or the replicates' `"mean"`."""
        return Fit(tuple(_resampling.resample(member, replicates, center, progress) for member in self._members))

    @property
    def replicate_estimates(self) -> pd.DataFrame | None:
        """Every replicate's parameters, NaN where it failed; None until `resample`."""
        tables = [pd.DataFrame(m.resampling.estimates, columns=self._names) for m in self._members if m.resampling]
        if len(tables) > 1:
            return pd.concat(tables, keys=range(len(tables)), names=["imputation", "replicate"])
        return tables[0].rename_axis("replicate") if tables else None

    @property
    def n_failed_replicates(self) -> int:
        return sum(int((m.resampling.status != "converged").sum()) for m in self._members if m.resampling)

    def influence(self) -> pd.DataFrame:
        """H⁻¹T_a: to first order, how much each PSU's presence adds to each estimate."""
        labels = self._first.source.design._psu_labels()
        if any(not member.source.design._psu_labels().equals(labels) for member in self._members[1:]):
            raise InputError("The pooled fits have different PSUs.")
        return pd.DataFrame(np.mean([member.influence for member in self._members], 0), labels, self._names)

    def ranef(self, *, sd: bool = True, parameters: Any = None) -> pd.DataFrame:
        """Predicted group effects with conditional standard deviations, at the estimates or at `parameters`.

        They assume that sampling within a group is not informative, given the group's effects.
        """
        return _prediction.effects_table(self._members, sd, parameters)

    def predict(
        self, data: Any = None, *, effects: str = "conditional", scale: str = "response", se: bool = False
    ) -> Any:
        """Predictions for the fitted rows or new `data`; NaN for a row with a missing predictor.

        effects: `"conditional"` on predicted group effects (0 for a new group), with all effects `"zero"`,
            or `"marginal"`, averaged over them.
        se: also give standard errors, which treat predicted group effects as known.
        """
        return _prediction.predict(self._members, data, effects, scale, se)

    def residuals(self, *, effects: str = "conditional") -> pd.Series:
        """The outcome less its prediction."""
        return _prediction.residuals(self._members, effects)

    def summary(self) -> _summary.Summary:
        """Printable text that shows as HTML in a notebook."""
        return _summary.summarise(self)

    def plot(self, kind: str = "estimates", *, level: float = 0.95) -> Any:
        """A matplotlib figure of the `"estimates"` with intervals, or a caterpillar plot of `"ranef"`."""
        return _plot.plot(self, kind, level)

    def to_dict(self) -> dict[str, Any]:
        """The results as plain lists, numbers and strings, at full precision and ready for JSON."""
        return _export.to_dict(self)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
