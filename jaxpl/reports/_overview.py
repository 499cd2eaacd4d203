"""A fit's plain values, over all its imputations, and all its results as plain data."""

import math
from typing import Any

import numpy as np
import pandas as pd

from jaxpl._version import __version__
from jaxpl.design._description import design_lines
from jaxpl.estimators._estimate import OptimiserRecord
from jaxpl.inference._tables import component_table, family_table, fixed_table, residual_table, theta_of
from jaxpl.inference._uncertainty import Members, of_parameters

FORMAT_VERSION = 1  # Keys may be added within a version. None is removed or changes its meaning.


def plain(value: Any) -> Any:
    """Python's own types, with None for a number that JSON cannot hold."""
    if isinstance(value, pd.DataFrame):
        return plain(value.to_dict("records"))
    if hasattr(value, "_asdict"):
        return plain(value._asdict())
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not np.isfinite(value) else value


class Overview:
    """A fit's plain values."""

    def __init__(self, members: Members) -> None:
        self._members = tuple(members)
        self._model = members[0].model

    @property
    def formula(self) -> str:
        return self._model.frame.recipe.formula

    @property
    def n_obs(self) -> int:
        """Complete rows, in a pair or not."""
        return min(len(member.model.y) for member in self._members)

    @property
    def n_pairs(self) -> int:
        """Pairs that share a group, or all pairs under `pairs="all"`."""
        correlated = min(member.counts.n_correlated_pairs for member in self._members)
        return math.comb(self.n_obs, 2) if self._model.options.pairs == "all" else correlated

    @property
    def n_imputations(self) -> int:
        return len(self._members)

    @property
    def n_failed_replicates(self) -> int:
        """Those that failed for any imputation."""
        resamplings = (member.resampling for member in self._members if member.resampling)
        return len(set().union(*(np.flatnonzero(each.status != "converged") for each in resamplings)))

    @property
    def optimiser(self) -> OptimiserRecord:
        """The search's record; for a pooled fit, that of the first fit that failed, else of the first."""
        return min((member.optimiser for member in self._members), key=lambda record: record.status == "converged")

    @property
    def summation(self) -> str:
        """How the likelihood was summed: by row sums, tiles or clusters, and on how many nodes."""
        return str(max((member.summation for member in self._members), key=lambda each: each.size))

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
        return np.asarray(theta_of(self._model.structure, of_parameters(self._members).estimate))

    @property
    def sigma2(self) -> float | None:
        """The residual variance, if the family has one."""
        structure = self._model.structure
        return (
            float(of_parameters(self._members).estimate[structure.components.stop]) if structure.has_residual else None
        )

    @property
    def deviance(self) -> float:
        """The minimised criterion. To compare models, use `criteria` or `ratio_test` instead."""
        return float(np.mean([member.deviance for member in self._members]))

    @property
    def df(self) -> int:
        """Design degrees of freedom: the PSUs with a row in the likelihood, less their strata."""
        return min(member.df for member in self._members)

    @property
    def difference_weight(self) -> float | dict[str, float]:
        """The weight that was used, by grouping factor if those differ. For a pooled fit, the mean."""
        names = self._model.factor_names
        means = {
            name: float(np.mean([(member.differences or {}).get(name, 0) for member in self._members]))
            for name in names
        }
        return means[names[0]] if len(set(means.values())) == 1 else means

    def to_dict(self) -> dict[str, Any]:
        """The results as plain lists, numbers and strings, at full precision and ready for JSON."""
        members = self._members
        model = self._model
        counts = members[0].counts
        resampling = members[0].resampling
        sample = model.sample
        values = {
            "format_version": FORMAT_VERSION,
            "jaxpl_version": __version__,
            "model": model.title,
            "estimator": model.estimator if model.method == "pairwise" else model.method,
            "notes": model.notes,
            "design": design_lines(sample),
            "standard_errors": f"sandwich ({model.information})" if resampling is None else resampling.method,
            "n_replicates": 0 if resampling is None else len(resampling.status),
            **{name: getattr(self, name) for name, value in vars(Overview).items() if isinstance(value, property)},
            "event": model.event,
            "domain_rows": sample.domain.sum(),
            "domain_psus": sample.psus.holding(sample.domain).sum(),
            "n_psus": counts.present.sum(),
            "effective_clusters": counts.effective_clusters,
            "cluster": list(map(str, sample.psus.columns)) if sample.is_clustered else None,
            "two_way": model.unit_names if sample.crossed else None,
            "held_fixed": [model.factor_names[factor] for factor in model.held_fixed],
            "cluster_weighting": model.options.cluster_weighting if model.method == "pairwise" else None,
            "small_sample": bool(model.options.small_sample),
            "rests_on_one_psu": members[0].fragile,
            "fixed_effects": fixed_table(members, 0.95, False),
            "variance_components": component_table(members),
            "family_parameters": family_table(members, 0.95),
            "residual_parameters": residual_table(members, 0.95),
            "parameter_names": model.parameter_names,
            "vcov": of_parameters(members).covariance,
        }
        return plain(values)
