"""A fit's plain values, over all its imputations."""

from typing import NamedTuple

import numpy as np

from jaxpl._arrays import Vector
from jaxpl._structure import Entries, Structure
from jaxpl.results._estimate import OptimiserRecord
from jaxpl.results._uncertainty import Members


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
        summation=str(max(member.summation for member in members)),
        event=model.event,
        optimiser=optimiser,
    )
