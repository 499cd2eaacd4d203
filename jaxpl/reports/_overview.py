"""A fit's plain values, over all its imputations, and all its results as plain data."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpl._arrays import Vector
from jaxpl._structure import Entries, Structure
from jaxpl._version import __version__
from jaxpl.design._description import describe
from jaxpl.estimators._estimate import OptimiserRecord
from jaxpl.inference import _tables
from jaxpl.inference._uncertainty import Members, of_parameters


class Overview(NamedTuple):
    formula: str
    n_obs: int
    n_pairs: int
    n_imputations: int
    converged: bool
    singular: bool
    df: int
    deviance: float
    sigma2: float | None
    theta: np.ndarray
    n_failed_replicates: int
    difference_weight: float | dict[str, float]
    summation: str
    event: str | None
    optimiser: OptimiserRecord


def theta_of(structure: Structure, parameters: Vector) -> Entries:
    residual = parameters[structure.components.stop] if structure.has_residual else 1.0
    return structure.theta_of(parameters[structure.components] / residual)


def _difference_weight(members: Members) -> float | dict[str, float]:
    names = members[0].model.factor_names
    means = {name: float(np.mean([(member.differences or {}).get(name, 0) for member in members])) for name in names}
    return means[names[0]] if len(set(means.values())) == 1 else means


def _n_failed_replicates(members: Members) -> int:
    """Those that failed for any imputation."""
    failed = [np.flatnonzero(member.resampling.status != "converged") for member in members if member.resampling]
    return len(set().union(*failed))


def overview(members: Members) -> Overview:
    model, structure = members[0].model, members[0].structure
    n_obs, parameters = min(len(member.model.y) for member in members), np.mean([m.parameters for m in members], 0)
    correlated = min(member.counts.n_correlated_pairs for member in members)
    optimiser = min((member.optimiser for member in members), key=lambda record: record.status == "converged")
    return Overview(
        formula=model.frame.recipe.formula,
        n_obs=n_obs,
        n_pairs=n_obs * (n_obs - 1) // 2 if model.options.pairs == "all" else correlated,
        n_imputations=len(members),
        converged=optimiser.status == "converged",
        singular=any(member.singular for member in members),
        df=min(member.df for member in members),
        deviance=float(np.mean([member.deviance for member in members])),
        sigma2=float(parameters[structure.components.stop]) if structure.has_residual else None,
        theta=np.asarray(theta_of(structure, parameters)),
        n_failed_replicates=_n_failed_replicates(members),
        difference_weight=_difference_weight(members),
        summation=str(max((member.summation for member in members), key=lambda each: each.size)),
        event=model.event,
        optimiser=optimiser,
    )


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


def to_dict(members: Members) -> dict[str, Any]:
    (model, counts, resampling), options = (
        (members[0].model, members[0].counts, members[0].resampling),
        members[0].model.options,
    )
    sample = model.sample
    return plain(
        {
            "format_version": FORMAT_VERSION,
            "jaxpl_version": __version__,
            "model": model.title,
            "estimator": model.estimator if model.method == "pairwise" else model.method,
            "notes": model.notes,
            "design": describe(sample),
            "standard_errors": f"sandwich ({options.information})" if resampling is None else resampling.method,
            "n_replicates": 0 if resampling is None else len(resampling.status),
            **overview(members)._asdict(),
            "domain_rows": sample.domain.sum(),
            "domain_psus": sample.psus.holding(sample.domain).sum(),
            "n_psus": counts.present.sum(),
            "effective_clusters": counts.effective_clusters,
            "cluster": list(map(str, sample.psus.columns)) if sample.is_clustered else None,
            "two_way": model.unit_names if sample.crossed else None,
            "held_fixed": [model.factor_names[factor] for factor in model.held_fixed],
            "cluster_weighting": options.cluster_weighting if model.method == "pairwise" else None,
            "small_sample": bool(options.small_sample),
            "rests_on_one_psu": members[0].fragile,
            "fixed_effects": _tables.fixed_table(members, 0.95, False),
            "variance_components": _tables.component_table(members),
            "family_parameters": _tables.family_table(members, 0.95),
            "residual_parameters": _tables.residual_table(members, 0.95),
            "parameter_names": model.parameter_names,
            "vcov": of_parameters(members).covariance,
        }
    )
