"""A deviance and an AIC for weighted fits, after Lumley and Scott (2015)."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxpl._errors import InputError
from jaxpl.comparators._weights import cluster_weights
from jaxpl.estimators._estimate import Estimate
from jaxpl.estimators._fit import refit
from jaxpl.models._plain_fit import rows_have_a_likelihood


def _on_its_likelihood(member: Estimate) -> Estimate:
    """A pairwise fit's criterion is the objective by rows, without differences, at that objective's own maximum."""
    model = member.refittable
    if model.method == "pairwise":
        if not rows_have_a_likelihood(model.with_options(cluster_weighting=None)) or model.options.pairs == "all":
            raise InputError("Criteria need a family whose rows have a likelihood, and the pairs that share a group.")
        # Weights of 0 find their kernels compiled, where no weights would not.
        no_differences = dict.fromkeys(member.differences or (), 0.0) or 0.0
        model = replace(model, by_association=False).with_options(
            cluster_weighting="rows", difference_weight=no_differences
        )
    elif member.correction is None and member.counts.observations is not None:
        return member
    return refit(model.with_options(small_sample=False))


def _mean_weight(member: Estimate) -> float:
    model = member.model
    if model.method in ("pairwise", "single"):  # A row counts once for each grouping factor.
        assert member.counts.observations is not None
        return member.counts.observations / len(model.y)
    weights = cluster_weights(model)
    return float(np.mean(weights.scaled()[1] if weights.groups is None else weights.groups.weight))


def _of_member(member: Estimate) -> tuple[float, float]:
    member = _on_its_likelihood(member)
    if member.optimiser.status != "converged":
        raise InputError(f"Criteria need a likelihood that has a maximum. {member.optimiser.message}")
    scale = _mean_weight(member)
    # A linear model's own deviance leaves out its weighted squares, which come to 1 for each observation.
    deviance = (member.deviance + member.model.is_linear * (member.counts.observations or 0)) / scale
    if member.model.method == "naive":
        return deviance, len(member.parameters)
    sizes = np.sqrt(np.abs(np.diag(member.inverse_information)))
    inverse, covariance = (
        matrix / np.outer(sizes, sizes) for matrix in (member.inverse_information, member.variance(member.influences))
    )
    return deviance, float(np.trace(np.linalg.solve(inverse, covariance))) / scale


def criteria(members: Sequence[Estimate]) -> pd.Series:
    """The effective number of parameters is tr(H⁻¹J). A pooled fit has its imputations' means."""
    deviance, parameters = np.mean(list(map(_of_member, members)), 0)
    return pd.Series(
        {"deviance": deviance, "parameters": parameters, "aic": deviance + 2 * parameters}, name="criteria"
    )
