"""What a paper reports of a model, as a table and through maketables' plug-in hooks."""

from functools import cached_property

import numpy as np
import pandas as pd

from jaxpl._errors import InputError
from jaxpl.results import _shares, _tables
from jaxpl.results._intervals import DEFAULT_VARIANCE_INTERVAL
from jaxpl.results._overview import overview
from jaxpl.results._uncertainty import Members, of_parameters

_COLUMNS = ["estimate", "se", "ci_low", "ci_high", "p_value"]


def parameter_rows(members: Members, level: float, exponentiate: bool) -> dict[str, pd.DataFrame]:
    """The fixed effects, a family's own parameters and the variance components, each indexed by name."""
    model, structure = members[0].model, members[0].structure
    if exponentiate and not _shares.has_median_ratio(members[0]):
        raise InputError("Odds and rate ratios need the logit or the log link.")
    fixed = of_parameters(members).part(structure.fixed)
    variances = _tables.component_table(members, "variance", level, DEFAULT_VARIANCE_INTERVAL)
    parts = {
        "fixed": _tables.coefficient_table(fixed, model.frame.recipe.fixed_names, level, exponentiate).set_index(
            "term"
        ),
        "family": _tables.family_table(members, level).set_index("term"),
        "random": variances.set_axis([component.name for component in model.components]),
    }
    return {part: table.reindex(columns=_COLUMNS) for part, table in parts.items()}


def _factor_variances(members: Members) -> pd.Series:
    variances = _shares.variance_loadings(members[0]) @ of_parameters(members).estimate
    return pd.Series(variances, members[0].model.factor_names)


def paper_rows(members: Members, first: Members | None, level: float, exponentiate: bool) -> dict[str, pd.DataFrame]:
    """`first` is the model against which the change in each factor's variance is measured."""
    model, derived, counts = members[0].model, [], {"Rows": overview(members).n_obs}
    if _shares.has_residual_variance(members[0]):
        derived.append(_shares.icc_table(members, level).rename(index="ICC ({})".format))
    if _shares.has_median_ratio(members[0]):
        name = "Median odds ratio ({})" if getattr(model.family, "link", "") == "logit" else "Median rate ratio ({})"
        derived.append(_shares.median_odds_ratio_table(members, level).rename(index=name.format))
    if first is not None:
        change = (100 * (_factor_variances(members) / _factor_variances(first).replace(0, np.nan) - 1)).dropna()
        derived.append(change.rename(index="Change in variance, % ({})".format).to_frame("estimate"))
    counts |= {f"Groups ({factor.name})": len(factor.levels) for factor in model.frame.recipe.factors}
    rest = {"derived": pd.concat(derived or [pd.DataFrame()]), "counts": pd.Series(counts).to_frame("estimate")}
    return parameter_rows(members, level, exponentiate) | {k: v.reindex(columns=_COLUMNS) for k, v in rest.items()}


class TableColumn:
    """One model's column in a `maketables.ETable`. maketables finds these attributes without being imported."""

    def __init__(self, members: Members, first: Members | None = None, exponentiate: bool = False) -> None:
        self._members, self._baseline, self._exponentiate = members, first, exponentiate

    @cached_property
    def _paper_rows(self) -> dict[str, pd.DataFrame]:
        return paper_rows(self._members, self._baseline, 0.95, self._exponentiate)

    @cached_property
    def _statistics(self) -> dict[str, float | int]:
        values = pd.concat([self._paper_rows[part]["estimate"] for part in ("random", "derived")]).to_dict()
        counts = {name: int(count) for name, count in self._paper_rows["counts"]["estimate"].items()}
        return values | {"N" if name == "Rows" else name: count for name, count in counts.items()}

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        table = pd.concat([self._paper_rows["fixed"], self._paper_rows["family"]]).astype(float)
        table = table.set_axis(["b", "se", "ci95l", "ci95u", "p"], axis=1).rename_axis("Coefficient")
        plain = of_parameters(self._members)
        statistics = pd.Series(plain.estimate / plain.se, self._members[0].model.parameter_names)
        return table.assign(t=statistics.reindex(table.index))

    def __maketables_stat__(self, key: str) -> float | int | str | None:
        resampling = self._members[0].resampling
        return (
            ("sandwich" if resampling is None else resampling.method) if key == "se_type" else self._statistics.get(key)
        )

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return list(self._statistics)

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {key: "Rows" if key == "N" else key for key in self._statistics}

    @property
    def __maketables_depvar__(self) -> str:
        return str(self._members[0].model.frame.outcome.name)

    @property
    def __maketables_vcov_info__(self) -> dict[str, object]:
        psus = self._members[0].model.sample.psus
        return {"vcov_type": self.__maketables_stat__("se_type"), "clustervar": str(psus.columns[-1])}
